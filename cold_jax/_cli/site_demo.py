"""Start three sites on this machine, as their owners would, and show them reach the model of the pooled rows."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from cold_jax._sites.keys import write_key
from cold_jax._utils.csv_output import write_csv
from cold_jax._utils.formatting import format_table

_SITES, _COLUMNS, _L2 = ("north", "east", "west"), 10, 0.01


def run_three_sites() -> bool:
    from sklearn import datasets, linear_model, pipeline, preprocessing

    cancer = datasets.load_breast_cancer()
    features, labels = cancer.data[:, :_COLUMNS], cancer.target
    print(f"Three processes on this machine each hold a third of {len(labels)} tumours, and talk over encrypted links.")
    # Otherwise the first site would take three quarters of a GPU's memory.
    environment = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", **os.environ}
    with tempfile.TemporaryDirectory(prefix="cold-jax-") as name, contextlib.ExitStack() as running:
        folder, processes = Path(name), []
        print(f"\nstudy.toml:\n\n{_write_study(folder)}")
        for site, rows in zip(_SITES, np.array_split(np.column_stack([features, labels]), len(_SITES)), strict=True):
            write_csv(folder / f"{site}.csv", [*cancer.feature_names[:_COLUMNS], "benign"], rows.tolist())
            command = ["site", "study.toml", site, f"{site}.csv", "--key", f"{site}.key", "--out", f"{site}.json"]
            print("$ cold-jax", *command, flush=True)
            process = subprocess.Popen(
                [sys.executable, "-m", "cold_jax", *command], cwd=folder, env=environment, stdout=subprocess.DEVNULL
            )
            running.enter_context(process)
            running.callback(process.kill)
            processes.append(process)
        if any([process.wait() for process in processes]):  # noqa: C419 (Every site must be waited for.)
            return False
        reports = [json.loads((folder / f"{site}.json").read_text()) for site in _SITES]
    solver = linear_model.LogisticRegression(C=1 / (_L2 * len(labels)), tol=1e-12, solver="newton-cholesky")
    pooled = (
        pipeline.make_pipeline(preprocessing.StandardScaler(), solver).fit(features, labels).decision_function(features)
    )
    table = []
    for report in reports:
        distance = abs(features @ report["coefficients"] + report["intercept"] - pooled).max()
        counts = (f"{report[name]:,}" for name in ("steps", "rounds", "bits", "wire_bytes"))
        table.append([report["site"], report["status"], *counts, f"{distance:.0e}"])
    print(f"\n{format_table(['site', 'status', 'steps', 'rounds', 'bits', 'wire bytes', 'distance'], table)}")
    print("\nThe distance is the largest difference in log-odds from scikit-learn's fit to the pooled rows.")
    return True


def _write_study(folder: Path) -> str:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f'address = "127.0.0.1:{probe.getsockname()[1]}"\n'
    text = f'target = "benign"\nloss = "logistic"\nl2 = {_L2}\npatience = 60\n'
    text += 'links = [["north", "east"], ["east", "west"]]\n'
    for site in _SITES:
        key = write_key(folder / f"{site}.key")
        text += f"\n[sites.{site}]\n" + address * (site == "east") + f'key = "{key}"\n'
    (folder / "study.toml").write_text(text)
    return text
