"""Counts, survival times, weights and offsets."""

from unittest import mock

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import sparse
from sklearn import linear_model

import cold_jax as cj
from cold_jax._problem import features as layouts
from cold_jax._problem.problem import with_groups_as_data
from cold_jax._utils.module import with_fields
from tests.cohort import (
    EVENTS,
    FEATURES,
    NETWORK,
    OFFSET,
    ROWS,
    SHARDS,
    SITE,
    TARGETS,
    WEIGHTS,
    by_statsmodels,
    objective,
)
from tests.problems import after, assert_identical, mostly_slow, quietly, relative_error

pytestmark = pytest.mark.usefixtures("x64")
PLAIN = ((FEATURES - FEATURES.mean()) / FEATURES.std()).to_numpy()
POINT = np.array([0.3, -0.2, 0.1, 0.5, 0.4])


@jax.jit
def loss_and_gradient(problem, x):
    return jax.value_and_grad(lambda x: jax.vmap(problem.loss, (None, 0))(x, problem.data).mean())(x)


def somewhere(problem):
    return np.random.default_rng(1).normal(size=problem.params.shape) / 3


def assert_same_objective(one, other):
    for found, expected in zip(*(loss_and_gradient(problem, somewhere(one)) for problem in (one, other)), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-11)


def own_loss(name, features, rows=slice(None), shards=SHARDS, **options):
    def squared(x, sample):
        return (sample[0] @ x - sample[1]) ** 2 / 2

    return cj.Problem.from_samples(squared, np.zeros(4), (features, TARGETS["poisson"][rows]), shards, **options)


@pytest.mark.parametrize("name", mostly_slow([*TARGETS, "own"], quick=["logistic", "own"]))
def test_whole_weights_equal_repeated_rows(name):
    build, rows = own_loss if name == "own" else objective, np.repeat(np.arange(ROWS), WEIGHTS)
    repeated = build(name, PLAIN[rows], rows, [np.flatnonzero(SITE[rows] == k) for k in range(4)], l2=0.1)
    assert_same_objective(build(name, PLAIN, l2=0.1, sample_weight=WEIGHTS), repeated)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["poisson", "cox"])
def test_sparse_grouped_and_merged_layouts_hold_the_same_objective(name):
    thin, options = PLAIN * (abs(PLAIN) > 0.7), {"sample_weight": WEIGHTS / 3, "offset": OFFSET}
    with mock.patch.multiple("cold_jax._problem.shards", _LEAST_SAVING=1, _LEAST_SHARE=0.1):
        grouped = objective(name, sparse.csr_array(thin), **options)
    assert_same_objective(grouped, objective(name, thin, **options))
    opened = with_groups_as_data(grouped)
    assert_same_objective(grouped, with_fields(opened, data=layouts.merge_groups(opened.data, 250, 2, 600)))


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_coxs_loss_is_the_stratified_partial_likelihood(ties):
    model = sm.PHReg(TARGETS["cox"], PLAIN, EVENTS, strata=SITE, offset=OFFSET, ties=ties)
    loss, gradient = loss_and_gradient(objective("cox", PLAIN, ties=ties, offset=OFFSET), POINT[:4])
    np.testing.assert_allclose([loss, *gradient], np.r_[model.loglike(POINT[:4]), model.score(POINT[:4])] / -ROWS)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("form", ["differences of ages", "tiny units", "a clock's seconds", "one far time"])
def test_times_are_tied_only_if_they_differ_by_round_off(form, ties):
    exact, ages = TARGETS["cox"], FEATURES["age"].to_numpy()
    times = {
        "differences of ages": (ages + exact / 10) - ages,
        "tiny units": exact * 1e-12,
        "a clock's seconds": exact + 1.7e9,
        "one far time": np.where(exact == exact.max(), 1e15, exact / 100),
    }[form]
    problem = cj.objectives.cox(PLAIN, times, EVENTS, SHARDS, ties=ties)
    assert_same_objective(problem, objective("cox", PLAIN, ties=ties))


def test_efrons_rule_gives_tied_events_their_mean_fractional_weight():
    problem = cj.objectives.cox([[1.0], [2.0], [0.0]], [3, 3, 4], [1, 1, 0], [[0, 1, 2]], sample_weight=[0.5, 2, 1.5])
    tied = 0.5 * np.e + 2 * np.e**2
    expected = (1.25 * np.log((1.5 + tied) * (1.5 + tied / 2)) - 4.5) / 4
    assert loss_and_gradient(problem, np.ones(1))[0] == pytest.approx(expected)


@pytest.mark.parametrize(("weights", "weights_are"), [([2, 1, 1, 0.5], None), ([4, 2, 2, 1], "sampling")])
def test_coxs_gradient_does_not_depend_on_the_scale_of_sampling_weights(weights, weights_are):
    def gradient(weights, **options):
        features, times, events = [[1.0], [2.0], [0.0], [1.0]], [3, 3, 4, 1], [1, 1, 0, 0]
        problem = cj.objectives.cox(features, times, events, [[0, 1, 2], [3]], sample_weight=weights, **options)
        return loss_and_gradient(problem, np.ones(1))[1]

    assert gradient(weights, weights_are=weights_are) == pytest.approx(gradient(np.divide(weights, 7)))
    assert gradient(weights, weights_are="counts") != pytest.approx(gradient(np.divide(weights, 7)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"),
    [("poisson", None), ("cox", None), ("poisson", cj.TreeNewton()), ("logistic", cj.TreeNewton())],
    ids=str,
)
def test_estimates_match_statsmodels_on_raw_columns(name, method):
    solution = cj.solve(objective(name, sample_weight=WEIGHTS, offset=OFFSET), NETWORK, method)
    np.testing.assert_allclose(solution.params, by_statsmodels(name, weights=WEIGHTS, offset=OFFSET).params, rtol=1e-6)


@pytest.mark.slow
def test_weighted_minibatches_reach_scikit_learns_answer_past_a_node_without_weight():
    weights = (SITE > 0) * (WEIGHTS + 0.5)
    problem = objective("poisson", PLAIN, l2=0.5, sample_weight=weights, batch_size=16, variance_reduction=True)
    model = linear_model.PoissonRegressor(alpha=0.5, solver="newton-cholesky", tol=1e-12)
    model.fit(PLAIN, TARGETS["poisson"], weights)
    assert relative_error(cj.solve(problem, NETWORK, tol=1e-7).params, [*model.coef_, model.intercept_]) < 1e-5


@pytest.mark.slow
def test_a_checkpoint_knows_its_weights(tmp_path):
    def run(steps, weights=WEIGHTS + 1.0, **options):
        return after(steps, objective("logistic", PLAIN, sample_weight=weights), NETWORK, cj.NIDS(0.1), **options)

    run(20, checkpoint=tmp_path)
    assert_identical(run(40, checkpoint=tmp_path), run(40))
    with pytest.raises(ValueError, match="data"):
        run(60, (WEIGHTS + 1.0)[::-1], checkpoint=tmp_path)


@pytest.mark.slow
def test_the_minimiser_has_a_derivative_by_the_weights():
    def mean(weights):
        problem = cj.objectives.poisson(np.ones((3, 1)), [1.0, 0.0, 8.0], [[0], [1, 2]], sample_weight=weights)
        return jax.numpy.exp(cj.argmin(problem, cj.networks.path(2)).params[0])

    np.testing.assert_allclose(jax.grad(mean)(np.array([1.0, 0.0, 1.0])), [-1.75, -2.25, 1.75], rtol=1e-6)


def with_large_offset(shift=100.0, **options):
    return objective("poisson", PLAIN.astype(np.float32), sample_weight=WEIGHTS, offset=OFFSET + shift, **options)


def test_poisson_starts_at_the_mean_rate_unless_it_is_given_a_start():
    rate = np.log(WEIGHTS @ TARGETS["poisson"] / (WEIGHTS @ np.exp(OFFSET)))
    given = np.float32([0, 0, 0, 0, -101])
    for start, intercept in ((None, rate - 100), (given, -101)):
        solution = quietly(cj.solve, with_large_offset(), NETWORK, cj.NIDS(1e-9), steps=1, tol=0, start=start)
        np.testing.assert_allclose(solution.params, [0, 0, 0, 0, intercept], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["default", "TreeNewton", "mesh", "argmin", "run", "resumed"])
def test_an_offset_of_a_hundred_does_not_overflow(way, tmp_path):
    problem = with_large_offset()
    if way == "argmin":
        params = jax.jit(lambda shift: cj.argmin(with_large_offset(shift), NETWORK).params)(100.0)
    elif way == "run":
        params = cj.run(problem, NETWORK, cj.NIDS(), steps=3000).params
    elif way == "resumed":
        after(8, problem, NETWORK, cj.NIDS(), checkpoint=tmp_path)
        params = cj.solve(problem, NETWORK, cj.NIDS(), checkpoint=tmp_path).params
    else:
        options = {"TreeNewton": {"method": cj.TreeNewton()}, "mesh": {"mesh": jax.make_mesh((2,), ("nodes",))}}
        params = cj.solve(problem, NETWORK, **options.get(way, {})).params
    expected = by_statsmodels("poisson", PLAIN, WEIGHTS, OFFSET).params
    np.testing.assert_allclose(params + np.float32([0, 0, 0, 0, 100]), expected, atol=2e-3)


def test_a_sample_without_weight_may_have_no_finite_loss():
    problem = cj.objectives.poisson([[1.0], [9999.0]], [1, 0], [[0, 1]], sample_weight=[2, 0])
    np.testing.assert_allclose(np.hstack(loss_and_gradient(problem, np.ones(1))), [np.e - 2, np.e - 1])


def changed(values, row, value):
    return np.where(np.arange(ROWS) == row, value, values)


@pytest.mark.parametrize(
    ("build", "match"),
    [
        (lambda: cj.objectives.poisson(PLAIN, changed(1, 17, -2), SHARDS), r"counts\[17\] is -2"),
        (lambda: cj.objectives.cox(PLAIN, changed(1, 3, -1), EVENTS, SHARDS), r"times\[3\] is -1"),
        (lambda: cj.objectives.cox(PLAIN, OFFSET**2, changed(EVENTS, 5, 2), SHARDS), r"events\[5\] is 2"),
        (lambda: cj.objectives.cox(PLAIN, OFFSET**2, 0 * EVENTS, SHARDS), "no event"),
        (lambda: objective("cox", sample_weight=~EVENTS), "no event"),
        (lambda: objective("cox", intercept=True), "no intercept"),
        (lambda: objective("cox", batch_size=4), "no batch_size"),
        (lambda: objective("cox", ties="exact"), "'efron', 'breslow'"),
        (lambda: objective("cox", sample_weight=1e12), "memory.*Breslow"),
        (lambda: objective("huber", sample_weight=changed(1, 9, -0.5)), r"sample_weight\[9\] is -0.5"),
        (lambda: objective("softmax", sample_weight=0 * WEIGHTS), "zero for every sample"),
        (lambda: own_loss("own", PLAIN, sample_weight=WEIGHTS[1:]), "each of the 400 samples, found 399"),
        (lambda: objective("logistic", offset=changed(0, 8, -np.inf)), r"offset\[8\] is -inf"),
        (lambda: objective("least_squares", offset=PLAIN), "offset must hold one number a sample"),
    ],
)
def test_bad_input_is_named(build, match):
    with pytest.raises(ValueError, match=match):
        build()
