"""`converged` is true, and any other status names its cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from sklearn import linear_model

import cold_jax as cj
from cold_jax._jax_versions import enable_x64
from tests import raw
from tests.problems import RING, D, Ridge, after, failing, mostly_slow, quietly
from tests.raw import RING_OF_8, assert_honest, assert_solved, worst_node

RIDGE = Ridge()
BOTH_DTYPES = mostly_slow([np.float32, np.float64], quick=[np.float32])


@pytest.mark.parametrize("dtype", BOTH_DTYPES)
@pytest.mark.parametrize("method", [None, cj.NIDS()], ids=repr)
def test_no_run_in_random_units_claims_too_much(dtype, method):
    solved = 0
    with enable_x64(dtype == np.float64):
        for seed in range(40):
            problem, answer = raw.disguised(seed, dtype)
            solution = quietly(cj.solve, problem, RING, method, steps=3000)
            assert_honest(solution, worst_node(solution, answer))
            solved += solution.status == "converged"
    assert solved >= (38 if method is None else 5)


@pytest.mark.parametrize("dtype", BOTH_DTYPES)
@pytest.mark.parametrize("method", mostly_slow([None, cj.Gossip(), cj.CCS(cj.compressors.C4)], quick=[None]), ids=repr)
def test_no_leaf_of_random_size_is_drowned(dtype, method):
    generator = np.random.default_rng(0)
    with enable_x64(dtype == np.float64):
        for _ in range(20):
            values = [
                dtype(
                    10 ** generator.uniform(-8, 8) * (generator.normal(size=(6, size)) + 10 ** generator.uniform(0, 3))
                )
                for size in (1, 4, 70)
            ]
            solution = quietly(cj.average, values, RING, method, steps=5000)
            means = [leaf.mean(axis=0, dtype=float) for leaf in values]
            errors = [
                np.linalg.norm(found - mean, axis=1).max() / np.linalg.norm(mean)
                for found, mean in zip(jax.device_get(solution.node_params), means, strict=True)
            ]
            assert_honest(solution, max(errors))
            assert solution.status == "converged" or isinstance(method, cj.CCS)


def test_rates_beside_totals():
    generator = np.random.default_rng(0)
    values = {
        "rate": np.float32(generator.uniform(4e-4, 6e-4, (8, 4))),
        "total": np.float32(generator.normal(1e7, 1e6, 8)),
    }
    solution = cj.average(values, RING_OF_8)
    assert solution.status == "converged"
    for name, leaf in values.items():
        np.testing.assert_allclose(solution.node_params[name], np.broadcast_to(leaf.mean(0), leaf.shape), rtol=1e-5)


def steep_and_flat():
    centres = np.random.default_rng(0).normal(1, 1, (6, 3)).astype(np.float32)
    curvatures = np.tile(np.float32([1e6, 1, 1]), (6, 1))
    return cj.Problem(raw.quadratic, jnp.zeros(3), (curvatures, centres)), centres.mean(0, dtype=float)


def test_a_method_that_sees_only_the_steep_direction_is_told_so():
    problem, centre = steep_and_flat()
    solution = failing("curvature differs about 1e\\+06.*default method", problem, RING, cj.NIDS(), steps=2000)
    assert solution.estimated_error == pytest.approx(worst_node(solution, centre), rel=0.5)


def test_a_tolerance_keeps_its_meaning_and_the_estimate_tells_the_rest():
    problem, centre = steep_and_flat()
    solution = cj.solve(problem, RING, cj.NIDS(), tol=10.0)
    assert solution.status == "converged" and solution.history["grad_norm"][-1] <= 10
    assert solution.estimated_error > worst_node(solution, centre) / 2 > 0.1


@pytest.mark.parametrize("steps", [3, 10, 30])
def test_the_estimate_of_a_quadratic_is_the_error(steps):
    solution = failing("Raise steps", RIDGE.problem(), RING, cj.NIDS(0.1), steps=steps)
    assert solution.estimated_error == pytest.approx(worst_node(solution, RIDGE.optimum), rel=0.5)
    assert after(steps, RIDGE.problem(), RING, cj.NIDS(0.1)).estimated_error == np.inf


@pytest.mark.parametrize("method", mostly_slow([None, cj.NIDS()], quick=[None]), ids=repr)
def test_separable_classes_have_no_minimiser(method):
    features = RIDGE.a.reshape(72, D)
    problem = cj.objectives.logistic(features, features.sum(1) > 0, np.split(np.arange(72), 6))
    solution = failing("no minimiser.*l2", problem, RING, method)
    assert solution.status == "stalled" and solution.steps < 5000


@pytest.mark.slow
@pytest.mark.parametrize("offset", [0, 2000])
def test_a_rare_column_that_separates_its_samples_has_none_either(offset):
    generator = np.random.default_rng(0)
    x, rare = generator.normal(size=300), np.arange(300) < 10
    labels = rare | (generator.logistic(size=300) < 3 * x)
    problem = cj.objectives.logistic(np.c_[x + offset, rare], labels, np.split(np.arange(300), 6), intercept=True)
    solution = failing("no minimiser.*l2", problem, RING)
    assert solution.status == "stalled" and solution.steps < 10_000


@pytest.mark.slow
def test_a_softmax_without_l2_is_solved_but_for_a_shift_of_its_classes():
    generator = np.random.default_rng(0)
    features, labels = np.float32(generator.normal(size=(300, 3)) * [100, 1, 0.1]), generator.integers(0, 3, 300)
    solution = cj.solve(cj.objectives.softmax(features, labels, np.split(np.arange(300), 6)), RING)
    model = linear_model.LogisticRegression(C=1e12, fit_intercept=False, solver="newton-cg", tol=1e-12)
    shift = np.mean(solution.params, axis=1, keepdims=True)
    assert_solved(solution, model.fit(features.astype(float), labels).coef_.T + shift)


def test_a_mean_that_nearly_cancels_is_not_claimed_and_one_that_does_is():
    values = RIDGE.b - RIDGE.b.mean(axis=0)
    assert abs(cj.average(np.float32(values), RING).node_params).max() < 1e-4
    assert failing("nearly cancel", np.float32(values + 1e-4), RING, drive=cj.average).status == "stalled"


def ridge_on(features, targets, start=0.0):
    data = (np.float32(features), np.float32(targets))
    return cj.Problem(raw.squares, (jnp.full(2, start), jnp.full(4, start)), data)


def test_a_column_that_repeats_another_leaves_no_single_minimiser():
    features = RIDGE.a[..., [0, 1, 2, 3, 4, 4]]
    assert failing("flat in some direction.*l2", ridge_on(features, RIDGE.b), RING).status == "stalled"


def test_a_parameter_that_the_loss_does_not_use_is_no_obstacle():
    features = np.float32(RIDGE.a[..., :6] * [1, 1, 1, 1, 1, 0])
    answer = np.r_[raw.fitted(features.reshape(72, 6)[:, :5], RIDGE.b.ravel()), 0]
    solution = cj.solve(ridge_on(features, RIDGE.b), RING)
    np.testing.assert_allclose(np.hstack(solution.params)[:5], answer[:5], rtol=1e-4)


@pytest.mark.parametrize("start", [0.0, 3.0])
def test_a_minimiser_at_zero(start):
    solution = cj.solve(ridge_on(RIDGE.a[..., :6], 0 * RIDGE.b, start), RING)
    assert abs(np.hstack(solution.node_params)).max() <= 1e-8 * start


def test_a_start_far_larger_than_the_answer_leaves_no_round_off_behind():
    features, targets = np.float32(RIDGE.a[..., :6]), np.float32(RIDGE.b * 1e-7)
    solution = cj.solve(ridge_on(features, targets, start=1.0), RING)
    assert_solved(solution, raw.fitted(features.reshape(72, 6), targets.ravel()))


@pytest.mark.slow
def test_what_float32_cannot_resolve_stalls_and_float64_can():
    features = RIDGE.a[..., :6].copy()
    features[..., 5] = features[..., 4] + 1e-5 * features[..., 5]
    features, targets = np.float32(features), np.float32(RIDGE.b)
    solution = failing("float32.*float64", ridge_on(features, targets), RING)
    assert solution.status == "stalled" and solution.steps < 10_000
    with enable_x64():
        problem = cj.Problem(raw.squares, (np.zeros(2), np.zeros(4)), (features, targets))
        assert_solved(cj.solve(problem, RING), raw.fitted(features.reshape(72, 6), targets.ravel()))


def test_a_saddle_is_no_minimiser():
    problem = cj.Problem(raw.quadratic, jnp.zeros(3), (np.tile(np.float32([1, 1, -1]), (6, 1)), np.zeros((6, 3))))
    assert failing("not convex|unbounded", problem, RING, cj.NIDS(0.1)).status != "converged"


@pytest.mark.parametrize("method", mostly_slow([None, cj.NIDS()], quick=[None]), ids=repr)
def test_huber_on_large_targets_ends_soon(method):
    features = np.float32(RIDGE.a.reshape(72, D))
    targets = np.float32(1e5 + RIDGE.b.ravel())
    problem = cj.objectives.huber(features, targets, np.split(np.arange(72), 6), 0.01, intercept=True)
    solution = cj.solve(problem, RING, method)

    def gradient(x):
        slopes = np.clip(features @ x[:-1] + x[-1] - (targets - 1e5), -1, 1) / 72
        return np.r_[features.T @ slopes + 0.01 * x[:-1], slopes.sum()]

    assert_solved(solution, optimize.root(gradient, np.zeros(D + 1)).x + 1e5 * np.eye(D + 1)[-1])
    assert solution.steps < 5000


@pytest.mark.slow
def test_minibatch_noise_is_named():
    problem = cj.objectives.least_squares(
        RIDGE.a.reshape(72, D), RIDGE.b.ravel(), np.split(np.arange(72), 6), 0.5, batch_size=2
    )
    solution = failing("variance_reduction=True", problem, RING)
    assert solution.status == "stalled"
    assert_honest(solution, worst_node(solution, RIDGE.optimum))
