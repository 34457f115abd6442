"""The command on columns with many categories, and on columns that others determine."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import sparse
from sklearn import linear_model

from cold_jax._cli.main import _parser, main
from cold_jax._cli.setting import set_up
from cold_jax.data import _encoding

ROWS = 1200
_random = np.random.default_rng(0)
TABLE = pd.DataFrame({"year": _random.normal(2010, 3, ROWS), "town": [f"t{k % 240:03}" for k in range(ROWS)]})
TABLE["w"] = _random.integers(1, 4, ROWS)
TABLE["y"] = TABLE["year"] / 3 + np.sin(np.arange(ROWS) % 240) + _random.normal(size=ROWS)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fit(table, flags, capsys):
    table.to_csv("table.csv", index=False)
    assert main(f"fit table.csv --target y --nodes 3 --json --out model.json {flags}".split()) == 0
    printed = capsys.readouterr()
    return json.loads(printed.out), printed.err


@pytest.mark.slow
def test_many_indicators_stay_sparse_and_give_the_model_of_dense_ones(capsys):
    table = TABLE.assign(town=TABLE["town"].mask(np.arange(ROWS) % 101 == 0), level=0.1)
    report, _ = fit(table, "--weights w --missing mean --l2 0.1", capsys)
    assert sparse.issparse(set_up(_parser().parse_args(["fit", "table.csv", "--missing", "mean"])).training.features)
    design = pd.get_dummies(table[["year", "town"]], dtype=float)
    design.loc[table["town"].isna(), design.columns[1:]] = design[table["town"].notna()].mean().to_numpy()[1:]
    spread = np.sqrt(np.diag(np.cov(design.T, fweights=table["w"], ddof=0)))
    expected = linear_model.Ridge(0.1 * table["w"].sum()).fit(design / spread, table["y"], table["w"])
    np.testing.assert_allclose(report["coefficients"], [*expected.coef_ / spread, 0], atol=1e-6)
    assert main(["predict", "model.json", "table.csv", "--out", "found.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("found.csv")["prediction"], expected.predict(design / spread), atol=1e-5)


@pytest.mark.slow
def test_a_summary_of_many_indicators_is_that_of_statsmodels(capsys):
    report, _ = fit(TABLE, "--drop w --summary", capsys)
    design = pd.get_dummies(TABLE[["year", "town"]], drop_first=True, dtype=float)
    expected = sm.OLS(TABLE["y"], sm.add_constant(design)).fit()
    np.testing.assert_allclose(report["coefficients"], expected.params[1:], atol=1e-6)
    np.testing.assert_allclose(report["standard_errors"], expected.bse[1:], rtol=1e-6)


def test_too_many_categories_for_a_summary_are_named_before_any_matrix_is_built(capsys, monkeypatch):
    monkeypatch.delattr(_encoding, "feature_matrix")
    pd.DataFrame({"x": 0.5, "town": [f"t{k % 2100}" for k in range(6300)], "y": 1}).to_csv("table.csv", index=False)
    assert main(["fit", "table.csv", "--summary"]) == 2
    assert "Leave out 'town', which has 2,100 categories, with --drop." in capsys.readouterr().err
