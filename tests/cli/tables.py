"""Tables for three sites, and what each site makes of its own."""

import numpy as np
import pandas as pd

from cold_jax._api.site import calls_of, new_call, row_sets_of
from cold_jax._cli import preprocessing, setting
from cold_jax._cli.main import _parser
from cold_jax._cli.own_file import OwnFile
from cold_jax._cli.pool import OneProcess
from cold_jax._cli.reconcile import reconciled
from cold_jax._sites.disclosure import Thresholds
from cold_jax.data._read import read_files
from tests.sites.harness import Study

ROWS = {"north": 24, "east": 60, "west": 36}
Y = ["--target", "y"]


def table(name, **columns):
    random, rows = np.random.default_rng(ROWS[name]), ROWS[name]
    usual = {"age": random.normal(60, 9, rows).round(1), "y": random.gamma(2, 9, rows)}
    return pd.DataFrame({key: np.resize(np.array(value, object), rows) for key, value in (usual | columns).items()})


def prepared(folder, tables, *flags, **limits):
    """What each site makes of its table, and what `fit` makes of all."""
    study, files = Study(folder), [folder / f"{name}.csv" for name in ROWS]
    for file, content in zip(files, tables, strict=True):
        file.write_text(content if isinstance(content, str) else content.to_csv(index=False))
    options = _parser().parse_args(["fit", "file", *flags])
    reading = setting.settle_model_flags(options)

    def finished(rows, values, pool, count):
        loss = options.loss or (
            "least_squares" if values is None else preprocessing.infer_loss(rows.dataset, values, count)[0]
        )
        return preprocessing.prepare(rows, values, loss, options, pool)

    def at_site(site, name):
        own = OwnFile(folder / f"{name}.csv", reading, options, Thresholds(min_rows=3), row_sets_of(site))
        return calls_of(site).make(
            new_call(site, lambda call: finished(*reconciled(own, call.collectives), call.collectives, 120))
        )

    def pooled():
        rows = read_files(files, reading, options.columns, options.drop)
        return finished(rows, np.unique(rows.dataset.labels), OneProcess(), 120)

    sites = {name: study.site(name, **limits) for name in ROWS}
    return list(study.in_threads(at_site, **sites).values()), pooled
