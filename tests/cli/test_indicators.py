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


SMALL = pd.DataFrame({"x": _random.normal(size=240), "sex": _random.choice(["f", "m"], 240)})
SMALL["arm"], SMALL["ward"] = np.tile(list("abcd"), 60), _random.choice(list("pqr"), 240, p=[0.2, 0.3, 0.5])
SMALL["y"] = SMALL["x"] + (SMALL["sex"] == "m") + np.arange(240) % 4 - (SMALL["ward"] == "q") + _random.normal(size=240)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("l1", "references"), [(0.05, ["sex=f", "arm=a"]), (0, ["sex=f", "arm=a", "ward=p"])], ids=["lasso", "no penalty"]
)
def test_without_a_ridge_categories_have_one_minimiser(l1, references, capsys):
    report, _ = fit(SMALL, f"--l2 0 --l1 {l1}", capsys)
    design = pd.get_dummies(SMALL.drop(columns="y"), prefix_sep="=", dtype=float).drop(columns=references)
    model = linear_model.Lasso(l1, tol=1e-12, max_iter=10**5) if l1 else linear_model.LinearRegression()
    expected = model.fit(design / design.std(ddof=0), SMALL["y"]).coef_ / design.std(ddof=0)
    assert report["features"] == list(design)
    np.testing.assert_allclose(report["coefficients"], expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["", "--no-standardise"])
def test_a_summary_leaves_out_constant_columns_and_levels_without_weight(flags, capsys):
    table = SMALL.assign(one=1, country="NZ", alive=True, w=1 * (SMALL["arm"] != "a"))
    table.drop(columns=["one", "country"])[table["w"] > 0].to_csv("new.csv", index=False)
    report, notes = fit(table, f"--weights w --summary --test new.csv {flags}", capsys)
    rows = SMALL[table["w"] > 0]
    design = pd.get_dummies(rows.drop(columns="y"), prefix_sep="=", drop_first=True, dtype=float)
    expected = sm.OLS(rows["y"], sm.add_constant(design)).fit()
    assert "were left out: 'arm=a', 'one', 'country=NZ', 'alive=True'." in notes and report["features"] == list(design)
    np.testing.assert_allclose(report["coefficients"], expected.params[1:], rtol=1e-6)
    np.testing.assert_allclose(report["standard_errors"], expected.bse[1:], rtol=1e-6)
    assert report["test"]["r2"] == pytest.approx(expected.rsquared)


@pytest.mark.parametrize(
    ("content", "flags", "features"),
    [
        ("one,zero,x,y\n1,0,1,1.5\n1,0,2,2.5\n1,0,4,2\n", "--no-intercept", ["one", "x"]),
        ("1,0,1,1.5\n1,0,2,2.5\n1,0,4,2\n", "", ["3"]),
        ("1.5 1:0.1 3:1\n2.5 1:0.1 3:2\n2 1:0.1 4:1\n", "", ["3", "4"]),
    ],
)
def test_which_columns_are_constant(saved, content, flags, features):
    path = saved(content)
    setting = set_up(_parser().parse_args(f"fit {path} --summary --test {path} {flags}".split()))
    assert setting.training.schema.features == features and setting.test.dataset.features.shape == (3, len(features))


def test_a_table_of_constants_is_refused(saved, capsys):
    assert main(["fit", str(saved("one,y\n1,1.5\n1,2\n1,4\n")), "--summary"]) == 2
    assert "Every column is constant" in capsys.readouterr().err
