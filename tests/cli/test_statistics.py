"""The command on counts, survival times and weights, and its summary."""

import json

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

from cold_jax._cli.main import _parser, main
from cold_jax._cli.model import concordance
from cold_jax._cli.setting import set_up
from cold_jax.data._dataset import ReadOptions
from cold_jax.data._read import read_files, read_like
from tests.cohort import EVENTS, FEATURES, OFFSET, ROWS, SHARDS, SITE, TARGETS, WEIGHTS, by_statsmodels

WARD = np.array(["day", "acute", "long"])[np.arange(ROWS) % 3]
DESIGN = FEATURES.assign(day=WARD == "day", long=WARD == "long")
FILES = "0.csv 1.csv 2.csv 3.csv"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(loss, **changes):
    table = FEATURES.assign(ward=WARD, y=TARGETS[loss], w=WEIGHTS, o=OFFSET, status=EVENTS + 1).assign(**changes)
    for site, rows in enumerate(SHARDS):
        table.iloc[rows, :: (-1) ** site].to_csv(f"{site}.csv", index=False)
    return table


def fit(flags):
    return main(f"fit {FILES} --target y {flags}".split())


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["least_squares", "logistic", "poisson", "cox"])
def test_a_summary_is_that_of_statsmodels_and_its_model_predicts(loss, capsys):
    table, event = write(loss), "--event status" if loss == "cox" else "--drop status"
    assert fit(f"--loss {loss} {event} --weights w --offset o --summary --test 1.csv --out model.json") == 0
    printed, expected = capsys.readouterr().out, by_statsmodels(loss, DESIGN, WEIGHTS, OFFSET)
    with open("model.json") as file:
        report = json.load(file)
    assert report["features"] == [*FEATURES, "ward=day", "ward=long"] and "reference level: ward=acute." in printed
    last = ["intercept", "intercept_standard_error"] if loss != "cox" else []
    np.testing.assert_allclose([*report["coefficients"], *map(report.get, last[:1])], expected.params, rtol=1e-6)
    np.testing.assert_allclose([*report["standard_errors"], *map(report.get, last[1:])], expected.bse, rtol=1e-5)
    np.testing.assert_allclose(report["summary"]["intervals"], expected.conf_int(), rtol=1e-5)
    assert report["summary"]["log_likelihood"] == pytest.approx(expected.llf)
    assert report["weights_are"] == "counts" and "give --weights-are sampling" in printed
    treated = next(line for line in printed.splitlines() if line.startswith("treated")).split()
    assert treated[7:8] == [f"{np.exp(expected.params[3]):.4g}"] * (loss != "least_squares")

    table.drop(columns=["y", "w", "status"]).to_csv("new.csv", index=False)
    assert main(["predict", "model.json", "new.csv", "--out", "found.csv"]) == 0
    scores = DESIGN.to_numpy(float) @ expected.params[:6] + expected.params[6:].sum() + OFFSET
    means = {"poisson": np.exp(scores), "logistic": 1 / (1 + np.exp(-scores))}.get(loss, scores)
    np.testing.assert_allclose(pd.read_csv("found.csv").iloc[:, -1], means, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scale", "flags"), [(1234.5, "--robust"), (0.01, "--summary"), (1, "--summary --weights-are sampling")]
)
def test_sampling_weights_give_the_same_errors_at_any_scale(scale, flags, capsys):
    write("logistic", w=scale * (1 + WEIGHTS))
    assert fit(f"--drop o status --weights w {flags} --json") == 0
    report = json.loads(capsys.readouterr().out)
    model = sm.GLM(TARGETS["logistic"], sm.add_constant(DESIGN * 1.0), sm.families.Binomial(), var_weights=1 + WEIGHTS)
    np.testing.assert_allclose(report["standard_errors"], model.fit(cov_type="HC0").bse[1:], rtol=1e-5)
    assert report["weights_are"] == "sampling"


@pytest.mark.slow
def test_classes_are_compared_with_the_first(capsys):
    write("softmax")
    assert fit("--drop w o status --robust --out table.csv") == 0
    found, expected = pd.read_csv("table.csv"), by_statsmodels("softmax", DESIGN, robust=True)
    np.testing.assert_allclose(
        found[["estimate", "std. error"]].T, [expected.params.T.ravel(), expected.bse.T.ravel()], rtol=1e-5
    )
    assert found["feature"][7] == "2: age" and "--loss poisson" in capsys.readouterr().err


@pytest.mark.slow
def test_weights_equal_repeated_rows_under_a_penalty(capsys):
    table, reports = write("poisson"), []
    table.loc[table.index.repeat(WEIGHTS)].to_csv("repeated.csv", index=False)
    for rows in (f"{FILES} --weights w", "repeated.csv --drop w"):
        assert main(f"fit {rows} --target y --drop o status --loss poisson --l2 0.3 --json".split()) == 0
        reports.append(json.loads(capsys.readouterr().out))
    for key in ("coefficients", "intercept", "d2"):
        np.testing.assert_allclose(reports[0][key], reports[1][key], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "match"),
    [
        ({"year": TARGETS["logistic"] * (WARD == "day")}, "classes are separable"),
        ({"year": 1 * (WARD == "day")}, "'year', 'ward=day' are linearly dependent"),
    ],
)
def test_a_fit_without_standard_errors_prints_no_table(changes, match, capsys):
    write("logistic", **changes)
    assert fit("--drop status --weights w --offset o --summary") == 2
    printed = capsys.readouterr()
    assert match in printed.err and "std. error" not in printed.out


def report_of(command, capsys):
    assert main([*command.split(), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.slow
def test_one_file_is_one_stratum_whatever_the_seed(capsys):
    write("cox").to_csv("all.csv", index=False)
    expected = sm.PHReg(TARGETS["cox"], DESIGN - DESIGN.mean(), EVENTS, ties="efron").fit()
    for seed in (0, 1):
        report = report_of(f"fit all.csv --target y --event status --drop w o --summary --seed {seed}", capsys)
        np.testing.assert_allclose(report["coefficients"], expected.params, rtol=1e-6)
        np.testing.assert_allclose(report["standard_errors"], expected.bse, rtol=1e-5)


@pytest.mark.slow
def test_the_values_of_a_site_column_are_strata_as_files_are(capsys):
    write("cox").assign(centre=np.array(list("dcab"))[SITE]).sample(frac=1, random_state=0).to_csv(
        "all.csv", index=False
    )
    flags = "--target y --event status --drop w o --summary"
    report = report_of(f"fit all.csv {flags} --site-column centre --test all.csv --out model.json", capsys)
    np.testing.assert_allclose(report["coefficients"], by_statsmodels("cox", DESIGN).params, rtol=1e-6)
    within = concordance(
        TARGETS["cox"], 1 * EVENTS, DESIGN.to_numpy(float) @ report["coefficients"], np.ones(ROWS), SITE
    )
    assert report["concordance"] == report["test"]["concordance"] == pytest.approx(within)
    assert report_of(f"fit {FILES} {flags}", capsys)["concordance"] == pytest.approx(within)
    assert main(["predict", "model.json", "1.csv"]) == 0


@pytest.mark.slow
def test_a_trial_of_sas_gives_the_hazard_ratios_of_statsmodels(public_tables, capsys):
    path = public_tables / "adtte.xpt"
    trial = pd.DataFrame(pyreadstat.read_xport(path, output_format="dict")[0])
    design = pd.get_dummies(trial[["AGE", "TRTP"]], drop_first=True) * 1.0
    expected = sm.PHReg(trial["AVAL"], design, 1 - trial["CNSR"], ties="efron").fit()
    report = report_of(f"fit {path} --target AVAL --censored CNSR --columns AGE TRTP --summary", capsys)
    np.testing.assert_allclose(report["coefficients"], expected.params, rtol=1e-6)


@pytest.mark.parametrize(
    ("flags", "sizes"),
    [
        ("--event status", [400]),
        ("--event status --nodes 2", [200] * 2),
        ("--event status --split label", [40] * 10),
        ("--site-column centre --test 1.csv", [143, 7, 40, 210]),
        ("--site-column centre --graph centres.edges", [143, 7, 40, 210]),
    ],
)
def test_which_rows_a_node_holds(flags, sizes, tmp_path):
    write("cox").assign(centre=np.array([2.0, 1, 3, 4])[SITE]).to_csv("all.csv", index=False)
    (tmp_path / "centres.edges").write_text("1 2\n2 3\n3 4\n")
    shards = set_up(_parser().parse_args(f"fit all.csv --target y {flags}".split())).shards
    assert list(map(len, shards)) == sizes


@pytest.mark.parametrize(("loss", "measure"), [("poisson", "d2"), ("least_squares", "r2")])
def test_the_null_model_keeps_the_offset(loss, measure):
    write(loss)
    setting = set_up(
        _parser().parse_args(f"fit {FILES} --target y --loss {loss} --weights w --offset o --columns age".split())
    )
    fit = by_statsmodels(loss, FEATURES[["age"]], WEIGHTS, OFFSET)
    expected = fit.rsquared if loss == "least_squares" else 1 - fit.deviance / fit.null_deviance
    assert setting.training.model(fit.params).quality(setting.rows)[measure] == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "positive", "sign"), [(["ill", "well"], "ill", -1), ([0, 1], "0.0", -1), ([0, 1], "1", 1)]
)
def test_the_positive_class_is_modelled_and_named(names, positive, sign, capsys):
    table = write("logistic", y=np.array(names)[TARGETS["logistic"]])
    named, expected = names[sign > 0], by_statsmodels("logistic", DESIGN)
    assert fit(f"--drop w o status --positive {positive} --summary --out table.csv") == 0
    head = next(line for line in capsys.readouterr().out.splitlines() if "std. error" in line)
    found = pd.read_csv("table.csv")
    assert head.startswith(f"log-odds of {named!r}") and set(found["positive"]) == {named}
    np.testing.assert_allclose(found["estimate"], sign * expected.params, rtol=1e-6)
    report = report_of(f"fit {FILES} --target y --drop w o status --positive {positive} --summary --out m.json", capsys)
    assert report["accuracy"] == np.mean((expected.fittedvalues > 0.5) == TARGETS["logistic"])
    table.to_csv("all.csv", index=False)
    assert main(["predict", "m.json", "all.csv", "--out", "found.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("found.csv")[f"probability_{names[1]}"], expected.fittedvalues, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("names", [["a", "b", "c"], [3, 5, 7]])
def test_a_class_without_weight_is_left_out(names, capsys):
    write("logistic", y=np.array(names)[np.where(WEIGHTS == 0, 1, 2 * TARGETS["logistic"])])
    report = report_of(f"fit {FILES} --target y --drop o status --weights w --summary", capsys)
    expected = by_statsmodels("logistic", DESIGN, WEIGHTS)
    assert (report["loss"], report["classes"]) == ("logistic", names[::2])
    np.testing.assert_allclose(report["coefficients"], expected.params[:-1], rtol=1e-6)
    assert report["accuracy"] == pytest.approx(np.mean((expected.fittedvalues > 0.5) == expected.model.endog))


def test_a_summary_has_no_penalty_unless_one_is_given(capsys):
    write("poisson")
    for flags, l2 in (("--summary", 0), ("--robust --l2 0.001", 0.001), ("", 0.001)):
        set_up(_parser().parse_args(f"fit {FILES} --target y {flags}".split()))
        assert capsys.readouterr().out.endswith(f"l2 = {l2}\n\n")


def with_cell(values, cell):
    return [cell if row == 9 else value for row, value in enumerate(values)]


@pytest.mark.parametrize(
    ("flags", "changes", "match"),
    [
        ("--loss poisson", {"y": with_cell(WEIGHTS, -1)}, "1.csv: row 4, column 4 ('y') holds '-1', but a count"),
        ("--event status", {"y": with_cell(WEIGHTS, -2)}, "holds '-2', but a time cannot be negative"),
        ("--weights w", {"w": with_cell(WEIGHTS, -3)}, "holds '-3', but a weight cannot"),
        ("--weights w", {"w": with_cell(WEIGHTS, None)}, "is empty or missing"),
        ("--weights w", {"w": 0}, "All the weights in 'w' are zero"),
        ("--weights-are counts", {}, "give that too"),
        ("--site-column ward --nodes 2", {}, "Each of the 3 values of --site-column is a node"),
        ("--site-column w", {"w": with_cell(WEIGHTS, None)}, "is empty or missing"),
        ("--positive 1 --loss poisson", {}, "but the loss is poisson"),
        ("--positive yes", {"y": TARGETS["logistic"]}, "one of the classes 0, 1, found 'yes'"),
        ("--offset ward", {}, "holds the text 'day'"),
        ("--event status", {"status": 0}, "There is no event"),
        ("--event status", {"status": "No"}, "There is no event"),
        ("--event status", {"status": with_cell(EVENTS + 1, 9)}, "holds '9', but censored times and events"),
        ("--event ward", {}, "holds 'day', but censored times and events"),
        ("--censored status", {}, "holds '2', but events and censored times"),
        ("--censored status --event w", {}, "give one of them"),
        ("--loss cox", {}, "--event COLUMN"),
        ("--loss poisson --event status", {}, "--event COLUMN"),
        ("--loss poisson", {"y": 0}, "Every count is zero"),
        ("--weights y", {}, "both the target and the weights"),
        ("--offset none", {}, "offset 'none' is not a column"),
        ("--offset o --loss softmax", {}, "one score"),
        ("--summary --l1 0.1", {}, "no --l1"),
    ],
)
def test_bad_input_is_named(flags, changes, match, capsys):
    write("poisson", **changes)
    assert fit(flags) == 2 and match in capsys.readouterr().err


@given(st.lists(st.tuples(*[st.integers(0, most) for most in (5, 1, 3, 2, 2)]), min_size=12, max_size=40))
def test_the_concordance_counts_every_pair(rows):
    times, events, scores, weights, strata = np.transpose(rows)
    outlasts = (times > times[:, None]) | ((times == times[:, None]) & (events == 0))
    pairs = outlasts * (strata == strata[:, None]) * np.outer(events * weights, weights)
    expected = np.sum(pairs * (1 + np.sign(scores[:, None] - scores))) / 2 / pairs.sum() if pairs.any() else np.nan
    np.testing.assert_allclose(concordance(times, events, scores, weights, strata), expected)


@pytest.mark.parametrize("cells", ["1 0", "yes no", "True False", "Censored Event", "alive dead"])
def test_a_column_of_censoring_is_the_opposite_of_events(saved, cells):
    path = saved("x,t,c\n1,5,{}\n2,6,{}\n".format(*cells.split()))
    found = read_files([path], ReadOptions("t", roles={"censored": "c"}))
    again = read_like(path, found.dataset.schema, ReadOptions())
    assert found.roles["event"].tolist() == again.roles["event"].tolist() == [0, 1]


def test_a_file_without_a_header_gives_its_columns_roles_by_position(saved):
    path = saved("2,5.5,1,NA,30\n1,NA,0,0.5,10\n3,7.5,1,0.25,20\n1,9.5,1,0.75,40\n")
    options = ReadOptions(4, missing="mean", roles={"weights": "0", "event": "2", "offset": "3"})
    found = read_files([path], options)
    assert (found.dataset.features.tolist(), found.dataset.labels.tolist()) == ([[8.5], [7.5], [9.5]], [10, 20, 40])
    assert [values.tolist() for values in found.roles.values()] == [[1, 3, 1], [0, 1, 1], [0.5, 0.25, 0.75]]
    again = read_like(path, found.dataset.schema, ReadOptions(labelled=False))
    assert {role: values.tolist() for role, values in again.roles.items()} == {"offset": [0.5, 0.25, 0.75]}


@pytest.mark.slow
def test_a_column_that_separates_is_named(capsys):
    """Every row of the night has the outcome, and none of the day."""
    write("logistic", ward=np.where(TARGETS["logistic"] * (WARD == "day"), "night", WARD))
    fit("--drop status,w,o --l2 0")
    assert "the coefficients of 'ward=day', 'ward=night' grow without bound" in capsys.readouterr().err
