"""Data on an accelerator is checked and split there. A CPU's arrays stand in for it, and none may be read whole."""

import contextlib
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import cold_jax as cj
from cold_jax._api.site import row_sets_of
from cold_jax._problem.shards import Groups
from cold_jax._sites import samples
from cold_jax._sites.data_digest import data_digest
from cold_jax._sites.disclosure import Thresholds
from cold_jax._utils import platforms
from tests.problems import distance
from tests.programs import MESH
from tests.sites.harness import Study

ROWS = 600
_random = np.random.default_rng(0)
FEATURES = _random.normal(size=(ROWS, 67)).astype(np.float32)  # They are wide enough to be padded.
NUMBERS = _random.gamma(2.0, size=ROWS).astype(np.float32)
LABELS = _random.integers(3, size=ROWS).astype(np.int32)
SHARDS = np.split(_random.permutation(ROWS), [150, 280, 440])


@contextlib.contextmanager
def on_an_accelerator():
    """Yields the sizes of the arrays that NumPy has read."""
    read = []

    def watched(function):
        def call(values, *more, **options):
            read.extend(leaf.size for leaf in jax.tree.leaves(values) if isinstance(leaf, jax.Array))
            return function(values, *more, **options)

        return call

    def is_concrete(array):
        return isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer)

    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.object(platforms, "is_on_an_accelerator", is_concrete))
        for name in ("asarray", "array", "concatenate", "isfinite", "unique"):
            stack.enter_context(mock.patch.object(np, name, watched(getattr(np, name))))
        yield read


def assert_same_data(found, expected):
    assert found.params.shape == expected.params.shape
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), found.data, expected.data)


BUILDERS = {
    "least squares": lambda put: cj.objectives.least_squares(put(FEATURES), put(NUMBERS), SHARDS, offset=put(LABELS)),
    "huber": lambda put: cj.objectives.huber(put(FEATURES > 0), put(NUMBERS), SHARDS),
    "logistic": lambda put: cj.objectives.logistic(put(FEATURES), put(LABELS > 0), SHARDS, offset=put(NUMBERS)),
    "softmax": lambda put: cj.objectives.softmax(put(FEATURES), put(LABELS), SHARDS),
    "poisson": lambda put: cj.objectives.poisson(put(FEATURES), put(LABELS), SHARDS),
    "samples": lambda put: cj.Problem.from_samples(distance, FEATURES[0], put(FEATURES), SHARDS),
    "nodes": lambda put: cj.Problem(distance, FEATURES[0], put(FEATURES[:20])),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_no_data_goes_to_the_host_and_the_problem_is_the_same(name):
    with on_an_accelerator() as read, jax.transfer_guard("disallow"):
        found = BUILDERS[name](jax.device_put)
    assert 0 < max(read) < ROWS
    assert_same_data(found, BUILDERS[name](np.asarray))


def test_the_host_reads_only_the_columns_that_order_the_rows_and_some_rows_for_a_median():
    def built(put):
        times = put(1_700_000_000 + np.arange(ROWS, dtype=np.int32))  # As float32, most of them would be tied.
        return cj.objectives.cox(put(FEATURES), times, put(LABELS > 0), SHARDS, sample_weight=put(NUMBERS))

    with on_an_accelerator() as read:
        found = built(jnp.asarray)
    assert max(read) <= 100 * FEATURES.shape[1]
    assert_same_data(found, built(np.asarray))


def test_an_offset_on_the_device_cancels_the_digits_of_targets_on_the_host():
    with on_an_accelerator():
        found = cj.objectives.least_squares(FEATURES, NUMBERS + np.float64(1e6), SHARDS, offset=jnp.full(ROWS, 1e6))
    assert_same_data(found, cj.objectives.least_squares(FEATURES, NUMBERS, SHARDS))


def with_entry(array, row, value):
    return jnp.asarray(array).at[row].set(value)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: cj.objectives.huber(with_entry(FEATURES, SHARDS[2][0], np.nan), NUMBERS, SHARDS), "at node 2"),
        (lambda: cj.Problem(distance, 0.0, with_entry(NUMBERS, 9, -np.inf)), "at node 9"),
        (lambda: cj.objectives.softmax(FEATURES, with_entry(LABELS, 5, -1), SHARDS), r"targets\[5\] is -1"),
        (lambda: cj.objectives.softmax(FEATURES, with_entry(LABELS * 1.0, 5, np.nan), SHARDS), r"\[5\] is nan"),
        (lambda: cj.objectives.logistic(FEATURES, jnp.asarray(LABELS), SHARDS), r"holds \[0.0, 1.0, 2.0\]"),
        (lambda: cj.objectives.poisson(FEATURES, with_entry(LABELS, 7, -2), SHARDS), r"counts\[7\] is -2"),
    ],
)
def test_a_bad_value_on_the_device_is_named(build, message):
    with on_an_accelerator(), pytest.raises(ValueError, match=message):
        build()


def test_arrays_that_a_jitted_function_closes_over_are_still_checked():
    labels, broken = jnp.asarray(LABELS), with_entry(FEATURES, 0, np.nan)
    with on_an_accelerator(), pytest.raises(ValueError, match="NaN or infinity"):
        jax.jit(lambda l2: cj.objectives.softmax(broken, labels, SHARDS, l2).data.l2)(0.1)


@pytest.mark.parametrize("devices", [1, 4])
def test_samples_and_data_under_the_users_own_mesh(devices):
    mesh = jax.make_mesh((devices,), ("rows",), axis_types=(jax.sharding.AxisType.Explicit,))
    with on_an_accelerator(), jax.set_mesh(mesh):
        sharding = NamedSharding(mesh, PartitionSpec("rows"))
        found = {name: BUILDERS[name](lambda array: jax.device_put(array, sharding)) for name in ("softmax", "nodes")}
    for name, problem in found.items():
        assert_same_data(problem, BUILDERS[name](np.asarray))


@pytest.mark.parametrize("is_grouped", [False, True])
def test_a_mesh_takes_its_blocks_from_the_device(is_grouped, monkeypatch):
    monkeypatch.setattr("cold_jax._problem.shards._LEAST_SAVING", 0)
    shards = np.split(np.arange(ROWS), [400, 440, 480, 520, 560] if is_grouped else 6)
    network, method = cj.networks.ring(6), cj.NIDS(0.01)

    def solved(put):
        problem = cj.objectives.least_squares(put(FEATURES), put(NUMBERS), shards, 0.1)
        assert isinstance(getattr(problem.loss, "groups", None), Groups) == is_grouped
        return cj.solve(problem, network, method, mesh=MESH, steps=3, tol=0).node_params

    with on_an_accelerator() as read:
        found = solved(jnp.asarray)
    assert max(read) < 40 * FEATURES.shape[1]
    np.testing.assert_array_equal(found, solved(np.asarray))


def test_a_site_applies_its_limits_to_samples_where_they_lie(tmp_path):
    used = row_sets_of(Study(tmp_path).site("north"))
    features = FEATURES.copy()
    problem = cj.objectives.least_squares(features, NUMBERS, [np.arange(ROWS)])
    on_host = samples.row_set(samples.check_limits(problem, Thresholds()), used)
    features[1:, 5] = 0
    rare = cj.objectives.least_squares(features, NUMBERS, [np.arange(ROWS)])
    with on_an_accelerator() as read:
        columns = samples.check_limits(problem, Thresholds())
        np.testing.assert_array_equal(samples.row_set(columns, used), on_host)
        assert data_digest(problem) != data_digest(rare)
        with pytest.raises(ValueError, match="column 5 of the features"):
            samples.check_limits(rare, Thresholds())
    assert max(read) <= 2 * ROWS
