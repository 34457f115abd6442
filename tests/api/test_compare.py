"""The user's columns of the history, comparisons over several keys, and their figures."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import cold_jax as cj
from tests.problems import NODES, RING, Ridge, after, assert_identical, failing

RIDGE = Ridge()
PROBLEM, METHOD = RIDGE.problem(), cj.COLD(cj.compressors.C1, 0.1, 1.5)
DISTANCE = {"distance / 1.0": lambda x: np.linalg.norm(x - RIDGE.optimum)}


@pytest.fixture(autouse=True)
def no_figures_left():
    yield
    pyplot.close("all")


def test_a_metric_sees_the_params_of_each_row_and_changes_nothing(tmp_path):
    watched, plain = (cj.solve(PROBLEM, RING, METHOD, metrics=metrics) for metrics in (DISTANCE, None))
    watched.save(tmp_path / "solution")
    column = watched.history.pop("distance / 1.0")
    assert_identical(watched, plain)
    assert column[2] == DISTANCE["distance / 1.0"](after(20, PROBLEM, RING, METHOD).params) and column[-1] < 1e-4
    np.testing.assert_array_equal(cj.load_solution(tmp_path / "solution").history["distance / 1.0"], column)


def test_a_metric_of_an_average_gets_its_pytree():
    values = {"a": np.arange(NODES, dtype=np.float32)}
    solution = cj.average(values, RING, cj.Gossip(), metrics={"a": lambda mean: mean["a"]})
    np.testing.assert_allclose(solution.history["a"], np.full(solution.steps + 1, 2.5), rtol=1e-5)


def test_a_checkpoint_keeps_its_metrics_and_takes_new_ones(tmp_path):
    first = after(20, PROBLEM, RING, METHOD, metrics=DISTANCE, checkpoint=tmp_path)
    history = after(40, PROBLEM, RING, METHOD, metrics={"one": lambda _: 1}, checkpoint=tmp_path).history
    np.testing.assert_array_equal(history["distance / 1.0"], [first.history["distance / 1.0"][0], np.nan, np.nan])
    np.testing.assert_array_equal(history["one"], [np.nan, 1, 1])


def test_a_metric_is_spared_params_that_overflowed():
    metrics = {"sum": lambda x: np.asarray_chkfinite(x).sum()}
    method = dataclasses.replace(METHOD, gamma=1e6)
    assert np.isnan(failing("Diverged", PROBLEM, RING, method, metrics=metrics).history["sum"][-1])


@pytest.mark.parametrize(
    ("metrics", "message"),
    [
        (np.sum, "must be a dict"),
        ({"a": 1.0}, "names to functions"),
        ({"loss": np.sum}, "'loss', which is taken"),
        ({"gradients": np.sum}, "'gradients', which is taken"),
        ({"a": np.abs}, r"metrics\['a'\] must return one real number, found shape \(8,\)"),
        ({"a": lambda x: None}, "found None"),
        ({"a": lambda x, data: 0}, r"raised by metrics\['a'\]"),
    ],
)
def test_a_bad_metric_is_refused_before_the_run(metrics, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cj.solve(PROBLEM, RING, METHOD, metrics=metrics)


def test_repeats_give_medians_and_bands_over_keys():
    key, options = jax.random.key(3), {"tol": 1e-4, "record_every": 1, "metrics": DISTANCE}
    comparison = cj.compare(PROBLEM, RING, {"COLD": METHOD}, repeats=5, key=key, **options)
    runs, (row,) = comparison.runs["COLD"], comparison.table
    assert_identical(runs[0], cj.solve(PROBLEM, RING, METHOD, key=key, **options))
    assert_identical(runs[3], cj.solve(PROBLEM, RING, METHOD, key=jax.random.fold_in(key, 3), **options))
    bits = sorted(run.bits for run in runs)
    assert bits[0] < bits[-1] and row["bits_band"] == (bits[0], bits[-1])
    assert row["bits"] == comparison.solutions["COLD"].bits == bits[2] and row["converged"] == 5
    assert row["distance / 1.0"] == np.median([run.history["distance / 1.0"][-1] for run in runs])
    assert "5 of 5" in repr(comparison) and "distance / 1.0" in repr(comparison)

    axes = comparison.plot(error="distance / 1.0").axes[0]
    tenth = [run.history["distance / 1.0"][10] for run in runs]
    assert axes.lines[0].get_ydata()[10] == np.median(tenth) and axes.get_yscale() == "log"
    corners = axes.collections[0].get_paths()[0].vertices
    assert set(corners[corners[:, 0] == 10, 1]) == {min(tenth), max(tenth)}


def test_a_run_that_failed_early_does_not_lower_the_median():
    run = cj.solve(PROBLEM, RING, METHOD)
    runs = [dataclasses.replace(run, bits=10), dataclasses.replace(run, bits=20)]
    comparison = cj.Comparison({"a": run}, {"a": [*runs, dataclasses.replace(run, bits=1, status="diverged")]})
    assert (comparison.table[0]["bits"], comparison.table[0]["converged"]) == (20, 2)
    assert comparison.plot().axes[0].lines[0].get_label() == "a (1 of 3 diverged)"


def test_a_score_is_drawn_on_a_linear_scale():
    solution = cj.solve(PROBLEM, RING, METHOD, metrics={"score": lambda x: float(x[0] > RIDGE.optimum[0])})
    assert cj.plot.convergence(solution, error="score").axes[0].get_yscale() == "linear"
    with pytest.raises(ValueError, match="error must be one of .*'score', found 'scores'"):
        cj.plot.convergence(solution, error="scores")


def test_a_comparison_shows_the_time_on_a_link():
    comparison = cj.compare(PROBLEM, RING, [METHOD], bandwidth=1e3, latency=0.01)
    (run,), (row,), by_time = comparison.solutions.values(), comparison.table, comparison.plot().axes[2]
    assert row["seconds"] == pytest.approx(run.steps * 0.01 + run.bits / 1e3) and "seconds" in repr(comparison)
    assert by_time.lines[0].get_xdata()[-1] == row["seconds"] and "1 kbit/s with 10 ms" in by_time.get_xlabel()
    assert cj.Comparison(comparison.solutions, latency=2).table[0]["seconds"] == 2 * run.rounds


def test_a_metric_may_be_called_seconds_and_the_count_of_gradients_is_no_metric():
    (row,) = cj.compare(PROBLEM, RING, [METHOD], metrics={"seconds": lambda _: 0.5}).table
    assert row["seconds"] == 0.5 and "gradients" not in row


def test_the_table_is_saved_as_csv_with_bands_as_two_columns(tmp_path):
    run = after(3, PROBLEM, RING, METHOD)
    runs = [dataclasses.replace(run, bits=bits) for bits in (10, 30, 20)]
    comparison = cj.Comparison({"COLD, 1 bit": runs[2], "=one": run}, {"COLD, 1 bit": runs})
    comparison.to_csv(tmp_path / "table.csv")
    table = pd.read_csv(tmp_path / "table.csv")
    assert table["method"].tolist() == ["COLD, 1 bit", "'=one"] and table["saving"].isna().all()
    assert table.loc[0, ["bits", "bits_min", "bits_max"]].tolist() == [20, 10, 30] and np.isnan(table["bits_min"][1])
    assert table["grad_norm"].tolist() == pytest.approx([row["grad_norm"] for row in comparison.table], rel=1e-14)


def test_a_saving_is_printed_only_where_there_is_one():
    def sending(bits):
        history = dict.fromkeys(["step", "bits", "grad_norm", "consensus_error"], np.zeros(1))
        return cj.Solution(np.zeros(10, np.float32), None, "converged", "", 3, 3, bits, cj.Gossip(), history)

    assert "240 bit a node, a saving of 4× on" in str(sending(240))
    assert all("saving" not in str(sending(bits)) for bits in (0, 959, 960, 2560))
    printed = str(cj.Comparison({str(bits): sending(bits) for bits in (960, 240, 2560)}))
    assert [line.split()[-2] for line in printed.splitlines()[2:]] == ["1.0x", "4.0x", "none"]
