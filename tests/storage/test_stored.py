"""What earlier releases stored still opens, whole. The samples are in tests/stored/ and are never made again."""

import dataclasses
import json
import shutil

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn import datasets, linear_model, pipeline, preprocessing

import cold_jax as cj
from cold_jax._cli.main import main
from cold_jax._runtime.history import History
from cold_jax._storage.names import TABLE
from tests.problems import ROOT, mostly_slow, relative_error
from tests.stored.calls import CALLS, Labelled, first_entry

SAMPLES = ROOT / "tests" / "stored"
# These were stored with a metric called "gradients", which their calls have since renamed.
OWN_GRADIENTS = ("0.2/metric-called-gradients", "0.3/metric-called-gradients")


def flat(tree, *lead):
    return np.concatenate([np.reshape(leaf, (*lead, -1)) for leaf in jax.tree.leaves(tree)], axis=-1)


def assert_history_kept(resumed, stored):
    """All but the stored run's last row, which was taken because it ended there."""
    for name, column in stored.history.items():
        np.testing.assert_array_equal(resumed.history[name][: len(column) - 1], column[:-1], err_msg=name)


@pytest.mark.parametrize("name", mostly_slow(CALLS, quick=["0.1/own-loss", "0.1/average"]))
def test_the_same_call_resumes_keeps_its_past_and_reaches_the_answer(tmp_path, name):
    call, stored = CALLS[name], cj.load_solution(SAMPLES / name / "solution.npz")
    if name in OWN_GRADIENTS:
        stored.history["own_gradients"] = stored.history.pop("gradients")
    first, second = (shutil.copytree(SAMPLES / name / "checkpoint", tmp_path / copy) for copy in ("first", "second"))

    with pytest.warns(cj.ConvergenceWarning, match="Raise steps"):
        again = call.as_stored(first)
    assert_history_kept(again, stored)
    assert (again.steps, again.bits, again.gradient_evaluations) == (
        stored.steps,
        stored.bits,
        stored.gradient_evaluations,
    )
    assert (again.max_bits, again.rounds) == (stored.max_bits, stored.rounds)
    np.testing.assert_allclose(flat(again.node_params, 4), flat(stored.node_params, 4), rtol=1e-6, atol=1e-6)

    # Straight from the release's save, and from the one that this release has just written over it.
    for folder in (second, first):
        finished = call(folder)
        assert_history_kept(finished, stored)
        assert (finished.history["bits"][finished.history["step"] > stored.steps] > stored.bits).all()
        assert finished.status == "converged" and finished.steps > stored.steps
        assert finished.gradient_evaluations >= stored.gradient_evaluations
        assert relative_error(flat(finished.node_params, 4), call.answer()) < (1e-7 if call.x64 else 1e-4)


@pytest.mark.parametrize("name", CALLS)
def test_a_stored_solution_opens_and_was_stopped_part_way(name):
    call, stored = CALLS[name], cj.load_solution(SAMPLES / name / "solution.npz")
    assert stored.status == "max_steps"
    assert stored.history["step"].tolist() == sorted({*stored.history["step"], *range(0, call.stopped_at, 3)})
    assert (stored.history["step"][-1], stored.history["bits"][-1]) == (call.stopped_at, stored.bits)
    assert (
        stored.max_bits >= stored.bits and stored.seconds(bandwidth=np.inf, latency=1) == stored.rounds >= stored.steps
    )
    assert flat(stored.params).dtype == (np.float64 if call.x64 else np.float32)
    error = relative_error(flat(stored.node_params, 4), call.answer())
    assert 1e-3 < error < 1
    assert np.isnan(stored.estimated_error) if name.startswith("0.1/") else error / 2 < stored.estimated_error < np.inf
    if name == "0.3/subclass":  # A user's own class comes back as its description.
        assert stored.method.startswith("Labelled(") and stored.method.endswith("precondition=False)")
        return
    assert isinstance(stored.method, cj.Method)
    with np.load(SAMPLES / name / "solution.npz") as file:
        fields = json.loads(str(file["manifest"]))["method"]["fields"]
    if "metric" in fields:
        fields["precondition"] = fields.pop("metric")
    numbers = {field: value for field, value in fields.items() if isinstance(value, int | float)}
    assert numbers and numbers == {field: getattr(stored.method, field) for field in numbers}


@pytest.mark.slow
def test_four_local_steps_may_stand_for_the_default_only_where_they_were_it(tmp_path):
    for name in (old := "0.1/named-default-float64", new := "format-4/four-local-steps"):
        shutil.copytree(SAMPLES / name / "checkpoint", tmp_path / name)
    for name, steps in ((old, 3), (new, None)):
        with pytest.raises(ValueError, match="differs in the method"):
            dataclasses.replace(CALLS[name], method=lambda steps=steps: cj.AutoCOLD(local_steps=steps))(tmp_path / name)
    resumed = dataclasses.replace(CALLS[old], method=lambda: cj.AutoCOLD(local_steps=4))(tmp_path / old)
    assert_history_kept(resumed, cj.load_solution(SAMPLES / old / "solution.npz"))


@pytest.mark.parametrize(
    ("name", "kind"),
    [("0.2/metric-off", cj.AutoCOLD), ("0.3/precondition-off", cj.AutoCOLD), ("0.3/subclass", Labelled)],
)
@pytest.mark.slow
def test_a_run_without_a_preconditioner_is_not_resumed_as_one_with_it(tmp_path, name, kind):
    folder = shutil.copytree(SAMPLES / name / "checkpoint", tmp_path / "checkpoint")
    with pytest.raises(ValueError, match="differs in the method"):
        dataclasses.replace(CALLS[name], method=lambda: kind(precondition=True))(folder)


@pytest.mark.parametrize("name", OWN_GRADIENTS)
def test_a_stored_solution_keeps_its_metric_called_gradients(name):
    stored = cj.load_solution(SAMPLES / name / "solution.npz")
    assert stored.history["gradients"][-1] == pytest.approx(first_entry(stored.params))
    assert cj.Comparison({"stored": stored}).table[0]["gradient_evaluations"] == stored.gradient_evaluations


@pytest.mark.parametrize("name", mostly_slow(OWN_GRADIENTS, quick=["0.3/metric-called-gradients"]))
def test_a_run_keeps_its_count_and_its_metric_called_gradients_under_any_new_name(tmp_path, name):
    folder = shutil.copytree(SAMPLES / name / "checkpoint", tmp_path / "checkpoint")
    past = cj.load_solution(SAMPLES / name / "solution.npz").history["gradients"][:-1]
    resumed = dataclasses.replace(CALLS[name], metrics={"first": first_entry})(folder)

    np.testing.assert_array_equal(resumed.history["own_gradients"][: len(past)], past)
    assert np.isnan(resumed.history["own_gradients"][len(past) :]).all()
    assert np.isfinite(resumed.history["first"][len(past) :]).all()
    assert resumed.history["gradients"][-1] == resumed.gradient_evaluations
    if name.startswith("0.3/"):  # Release 0.2 did not store the count.
        assert resumed.history["gradients"][: len(past)].tolist() == [24, 27, 30, 33, 36]


def test_a_metric_called_gradients_takes_no_name_that_another_has():
    history = History({name: np.zeros(1) for name in TABLE["History"].fields})
    history.add_metrics({"gradients": 1.0, "own_gradients": 2.0})
    shown = History.from_stored(history.to_stored()).public()
    assert [shown[name].item() for name in ("gradients", "own_own_gradients", "own_gradients")] == [0, 1, 2]


def test_every_sample_has_its_call():
    assert {path.parent.relative_to(SAMPLES).as_posix() for path in SAMPLES.glob("*/*/checkpoint")} == set(CALLS)


def by_scikit_learn(path):
    """The coefficients in the file's units, then the intercept."""
    if path.suffix == ".svm":
        features, labels = datasets.load_svmlight_file(path)
        scaler, centre = preprocessing.MaxAbsScaler().fit(features), np.zeros(features.shape[1])
    else:
        cells = np.loadtxt(path, str, delimiter=",", skiprows=1)
        features, labels = cells[:, :-1].astype(float), cells[:, -1]
        scaler = preprocessing.StandardScaler().fit(features)
        centre = scaler.mean_
    if path.stem == "prices":
        model, labels = linear_model.Ridge(1.0), labels.astype(float)
    else:
        model = linear_model.LogisticRegression(solver="newton-cg", tol=1e-11)
    model.fit(scaler.transform(features), labels, np.full(len(labels), 1 / (0.1 * len(labels))))
    slopes = np.squeeze(model.coef_ / scaler.scale_).T
    return slopes, np.squeeze(model.intercept_) - centre @ slopes


@pytest.mark.parametrize("name", mostly_slow(["prices.csv", "sizes.csv", "flags.svm"], quick=["prices.csv"]))
def test_a_stored_model_means_what_a_new_one_does(tmp_path, name):
    table = SAMPLES / "0.1" / "fit" / name
    assert main(["fit", str(table), "--nodes", "3", "--l2", "0.1", "--out", str(tmp_path / "model.json")]) == 0
    stored, new = (json.loads(path.read_text()) for path in (table.with_suffix(".json"), tmp_path / "model.json"))
    assert {key: type(new.get(key, ...)) for key in stored} == {key: type(value) for key, value in stored.items()}
    for key in ("status", "loss", "nodes", "target", "classes", "features"):
        assert new[key] == stored[key]
    assert new["objective"] == pytest.approx(stored["objective"], rel=1e-9)
    for key, expected in zip(("coefficients", "intercept"), by_scikit_learn(table), strict=True):
        np.testing.assert_allclose([stored[key], new[key]], [expected, expected], rtol=1e-6)


def predicted_by_a_stored_model(folder, name, rows):
    (folder / "new").write_text(rows)
    assert main(["predict", str(SAMPLES / name), str(folder / "new"), "--out", str(folder / "p.csv")]) == 0
    return pd.read_csv(folder / "p.csv")


def test_a_stored_model_of_version_2_keeps_its_words_units_and_means(tmp_path):
    flats = pd.read_csv(SAMPLES / "model-2" / "flats.csv")
    walls, fees = pd.get_dummies(flats["wall"], dtype=float).where(flats["wall"].notna()), flats["fee"].str[1:]
    features = pd.concat([flats["area"], walls, flats["lift"], fees], axis=1).astype(float)
    means, model = features.mean(), pipeline.make_pipeline(preprocessing.StandardScaler(), linear_model.Ridge(0.9))
    model.fit(features.fillna(means).to_numpy(), flats["rent"])
    rows = "fee,lift,wall,area\n$8,True,wood,?\n$9,False,?,50\n"
    found = predicted_by_a_stored_model(tmp_path, "model-2/flats.json", rows)
    expected = model.predict([[means["area"], 0, 0, 1, 1, 8], [50, *means[walls.columns], 0, 9]])
    np.testing.assert_allclose(found["prediction"], expected, rtol=1e-7)


def test_a_stored_model_of_version_2_keeps_its_libsvm_indices(tmp_path):
    features, labels = datasets.load_svmlight_file(SAMPLES / "model-2" / "from-zero.svm")
    logistic = linear_model.LogisticRegression(C=1 / 0.6, solver="newton-cg", tol=1e-11)
    model = pipeline.make_pipeline(preprocessing.MaxAbsScaler(), logistic).fit(features[:, [0, 1, 3]], labels)
    found = predicted_by_a_stored_model(tmp_path, "model-2/from-zero.json", "1 1:2 2:9 3:5\n")
    np.testing.assert_allclose(found.iloc[:, 1:], model.predict_proba([[0, 2, 5]]), rtol=1e-7)


def test_a_stored_model_of_version_3_keeps_its_reference_level_and_its_offset(tmp_path):
    table = pd.read_csv(SAMPLES / "model-3" / "visits.csv")
    features, days = np.c_[table["age"], table["ward"] == "day", table["ward"] == "long"], np.exp(table["log_days"])
    model = linear_model.PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-11)
    model.fit(features, table["visits"] / days, table["rows"] * days)
    found = predicted_by_a_stored_model(tmp_path, "model-3/visits.json", "log_days,ward,age\n0,acute,50\n1,long,60\n")
    np.testing.assert_allclose(found["prediction"], model.predict([[50, 0, 0], [60, 0, 1]]) * [1, np.e], rtol=1e-7)


@pytest.mark.parametrize(("folder", "unit", "sign"), [("0.3/fit", "ms", 1), ("model-4", "us", -1)])
def test_a_stored_model_keeps_the_unit_of_its_durations_and_its_positive_class(tmp_path, folder, unit, sign):
    """Both were fitted to milliseconds. The older model knows no other unit, and the newer has "no" as positive."""
    stays = pd.read_csv(SAMPLES / "model-4" / "stays.csv")
    expected = sm.Logit(stays["relapse"] == "yes", sm.add_constant(stays["seconds"])).fit(disp=False)
    pd.DataFrame({"stay": pd.to_timedelta(stays["seconds"], unit="s").dt.as_unit(unit)}).to_parquet(tmp_path / "new")
    model = SAMPLES / folder / "stays.json"
    assert main(["predict", str(model), str(tmp_path / "new"), "--out", str(tmp_path / "found.csv")]) == 0
    found = pd.read_csv(tmp_path / "found.csv")
    np.testing.assert_allclose(found["probability_yes"], expected.predict(), rtol=1e-6)
    assert json.loads(model.read_text())["classes"] == ["no", "yes"][::sign]


def test_a_model_of_0_3_has_the_summary_and_the_predictions_of_statsmodels(tmp_path):
    folder = SAMPLES / "0.3" / "fit"
    table = pd.read_csv(folder / "patients.csv")
    features = np.c_[table["age"], table["ward"] == "day", table["ward"] == "long", table["smoker"]]
    expected = sm.Logit(table["outcome"] == "well", sm.add_constant(features, prepend=False)).fit(disp=False)

    stored = json.loads((folder / "patients.json").read_text())
    assert stored["features"] == ["age", "ward=day", "ward=long", "smoker=True"]
    np.testing.assert_allclose([*stored["coefficients"], stored["intercept"]], expected.params, rtol=1e-7)
    np.testing.assert_allclose([*stored["standard_errors"], stored["intercept_standard_error"]], expected.bse)
    np.testing.assert_allclose(stored["summary"]["intervals"], expected.conf_int(), rtol=1e-6)

    rows = "smoker,ward,age\nFalse,acute,50\nTrue,long,80\n"
    found = predicted_by_a_stored_model(tmp_path, "0.3/fit/patients.json", rows)
    assert found["prediction"].tolist() == ["well", "relapse"]
    np.testing.assert_allclose(found["probability_well"], expected.predict([[50, 0, 0, 0, 1], [80, 0, 1, 1, 1]]))


def stored_problem():
    """Whole numbers, so that its data is the same on every machine."""
    features = np.float32(np.arange(48).reshape(16, 3) ** 2 % 7 - 3)
    shards = np.split(np.arange(16), [2, 7, 12])
    return cj.objectives.least_squares(features, features @ [1, -2, 3], shards, 0.5), cj.networks.ring(4)


@pytest.mark.slow
def test_a_stored_checkpoint_of_version_1_resumes(tmp_path):
    shutil.copytree(SAMPLES / "checkpoint-v1", tmp_path / "saves")
    resumed, stored = (
        cj.solve(*stored_problem(), checkpoint=tmp_path / "saves"),
        cj.load_solution(SAMPLES / "solution-v1.npz"),
    )
    np.testing.assert_array_equal(resumed.history["loss"][:3], stored.history["loss"][:3])
    assert relative_error(resumed.params, cj.solve(*stored_problem(), cj.NIDS(0.05)).params) < 1e-4


def test_a_stored_solution_of_version_1_opens():
    stored = cj.load_solution(SAMPLES / "solution-v1.npz")
    assert (stored.status, stored.steps, stored.gradient_evaluations) == ("max_steps", 6, 23 + 1 + 4 * 6)
    assert isinstance(stored.method, cj.AutoCOLD) and stored.history["step"].tolist() == [0, 2, 4, 6]
    np.testing.assert_allclose(stored.node_params.mean(axis=0), stored.params, rtol=1e-5)
