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

_SITES = ("north", "east", "west")
_COLUMNS = 10
_L2 = 0.01


def run_three_sites() -> bool:
    from sklearn import datasets

    cancer = datasets.load_breast_cancer()
    features = cancer.data[:, :_COLUMNS]
    labels = cancer.target
    header = [*cancer.feature_names[:_COLUMNS], "benign"]
    print(f"Three processes on this machine each hold a third of {len(labels)} tumours, and talk over encrypted links.")
    with tempfile.TemporaryDirectory(prefix="cold-jax-") as name:
        folder = Path(name)
        print(f"\nstudy.toml:\n\n{_write_study(folder)}")
        thirds = np.array_split(np.column_stack([features, labels]), len(_SITES))
        for site, rows in zip(_SITES, thirds, strict=True):
            write_csv(folder / f"{site}.csv", header, rows.tolist())
        if not _run_sites(folder):
            return False
        reports = [json.loads((folder / f"{site}.json").read_text()) for site in _SITES]

    pooled_log_odds = _pooled_log_odds(features, labels)
    table = []
    for report in reports:
        log_odds = features @ report["coefficients"] + report["intercept"]
        distance = abs(log_odds - pooled_log_odds).max()
        counts = [f"{report[name]:,}" for name in ("steps", "rounds", "bits", "wire_bytes")]
        table.append([report["site"], report["status"], *counts, f"{distance:.0e}"])
    print(f"\n{format_table(['site', 'status', 'steps', 'rounds', 'bits', 'wire bytes', 'distance'], table)}")
    print("\nThe distance is the largest difference in log-odds from scikit-learn's fit to the pooled rows.")
    return True


def _write_study(folder: Path) -> str:
    """Write the sites' keys and a study in which only east listens, and return the study's text."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        _, port = probe.getsockname()
    text = f'target = "benign"\nloss = "logistic"\nl2 = {_L2}\npatience = 60\n'
    text += 'links = [["north", "east"], ["east", "west"]]\n'
    for site in _SITES:
        key = write_key(folder / f"{site}.key")
        text += f"\n[sites.{site}]\n"
        if site == "east":
            text += f'address = "127.0.0.1:{port}"\n'
        text += f'key = "{key}"\n'
    (folder / "study.toml").write_text(text)
    return text


def _run_sites(folder: Path) -> bool:
    """Run each site in a process of its own, and tell whether all have succeeded."""
    # Left to preallocate, the first site would take three quarters of a GPU's memory.
    environment = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", **os.environ}
    with contextlib.ExitStack() as running:
        processes = []
        for site in _SITES:
            command = ["site", "study.toml", site, f"{site}.csv", "--key", f"{site}.key", "--out", f"{site}.json"]
            print("$ cold-jax", *command, flush=True)
            process = subprocess.Popen(
                [sys.executable, "-m", "cold_jax", *command], cwd=folder, env=environment, stdout=subprocess.DEVNULL
            )
            running.enter_context(process)
            running.callback(process.kill)
            processes.append(process)
        exit_codes = [process.wait() for process in processes]
    return not any(exit_codes)


def _pooled_log_odds(features: np.ndarray, labels: np.ndarray) -> np.ndarray:
    from sklearn import linear_model, pipeline, preprocessing

    solver = linear_model.LogisticRegression(C=1 / (_L2 * len(labels)), tol=1e-12, solver="newton-cholesky")
    model = pipeline.make_pipeline(preprocessing.StandardScaler(), solver)
    return model.fit(features, labels).decision_function(features)
