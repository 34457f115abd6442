"""Test arrays whose type hides a fault: masked ones, and sparse ones with wrong indices or no columns."""

import contextlib

import numpy as np
import pytest
from scipy import sparse

import cold_jax as cj
from cold_jax.estimators import Regressor
from tests.problems import distance

ROWS, LABELS, SHARDS = np.arange(8.0, dtype=np.float32).reshape(4, 2), np.array([0, 1, 0, 1]), [[0, 1], [2, 3]]
PAIR = cj.networks.ring(2)


def masked(values):
    values = np.ma.array(values, copy=True)
    values[-1] = np.ma.masked
    return values


CALLS = {
    "features": lambda: cj.objectives.least_squares(masked(ROWS), LABELS, SHARDS),
    "features (as a list)": lambda: cj.objectives.least_squares(list(masked(ROWS)), LABELS, SHARDS),
    "targets": lambda: cj.objectives.least_squares(ROWS, masked(LABELS), SHARDS),
    "targets (as classes)": lambda: cj.objectives.softmax(ROWS, masked(LABELS), SHARDS),
    "labels": lambda: cj.data.split_by_label(masked(LABELS), 2),
    "sample_weight": lambda: cj.objectives.logistic(ROWS, LABELS, SHARDS, sample_weight=masked(np.ones(4))),
    "events": lambda: cj.objectives.cox(ROWS, LABELS + 1.0, masked(LABELS == 1), SHARDS),
    "data": lambda: cj.Problem(distance, ROWS[0], masked(ROWS)),
    "params": lambda: cj.Problem(distance, masked(ROWS[0]), ROWS),
    "samples": lambda: cj.Problem.from_samples(distance, ROWS[0], masked(ROWS), SHARDS),
    "shards": lambda: cj.Problem.from_samples(distance, ROWS[0], ROWS, masked(SHARDS)),
    "values": lambda: cj.average(masked(ROWS[:2]), PAIR),
    "start": lambda: cj.solve(cj.Problem(distance, ROWS[0], ROWS[:2]), PAIR, start=masked(ROWS[0])),
    "weights": lambda: cj.Network(masked(PAIR.weights)),
    "X": lambda: Regressor().fit(masked(ROWS), LABELS),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_masked_entry_is_a_missing_value(name):
    with pytest.raises(ValueError, match=rf"{name.split()[0]}\S* has a missing value, which is masked"):
        CALLS[name]()


def test_a_row_that_no_shard_holds_may_be_masked():
    pairs = (masked(ROWS), masked(LABELS)), (ROWS, LABELS)
    found, expected = (cj.objectives.least_squares(*pair, [[0, 1], [2]]).data.samples for pair in pairs)
    np.testing.assert_array_equal(found[0], expected[0])


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csc_array])
@pytest.mark.parametrize("index", [-1, 4])
def test_a_sparse_index_out_of_range_is_refused_before_any_product(kind, index):
    features = kind(ROWS)
    features.indices[-1] = index
    with pytest.raises(ValueError, match="name a column or an entry that does not exist"):
        cj.objectives.least_squares(features, LABELS, SHARDS)


@pytest.mark.slow
@pytest.mark.parametrize("context", [contextlib.nullcontext, cj.kernels.disabled])
def test_sparse_features_without_columns_leave_the_intercept(context):
    with context():
        problem = cj.objectives.least_squares(sparse.csr_array(ROWS[:, :0]), LABELS, SHARDS, intercept=True)
        assert cj.solve(problem, PAIR).params == pytest.approx([0.5], abs=1e-4)
