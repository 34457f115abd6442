"""On a linear model with few parameters, TreeNewton takes whole steps of Newton's method."""

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import sparse
from sklearn.datasets import load_breast_cancer, load_iris
from sklearn.linear_model import LogisticRegression

import cold_jax as cj

RING = cj.networks.ring(4)
GENERATOR = np.random.default_rng(0)
FEATURES = GENERATOR.normal(size=(200, 5))
COUNTS = GENERATOR.poisson(np.exp(FEATURES[:, 0] / 2))
SHARDS = cj.data.split_randomly(200, 4)


def poisson(features=FEATURES, **options):
    return cj.objectives.poisson(features, COUNTS, SHARDS, intercept=True, **options)


def assert_fits_the_counts(solution, features=FEATURES):
    expected = sm.GLM(COUNTS, sm.add_constant(FEATURES, prepend=False), sm.families.Poisson()).fit(tol=1e-14).params
    assert solution.status == "converged"
    np.testing.assert_allclose(solution.params * np.append(features[0] / FEATURES[0], 1), expected, rtol=1e-7)


def test_raw_columns_take_about_ten_steps(x64):
    features, labels = load_breast_cancer(return_X_y=True)
    problem = cj.objectives.logistic(features, labels, cj.data.split_randomly(569, 8), 1 / 569, intercept=True)
    solution = cj.solve(problem, cj.networks.ring(8), cj.TreeNewton())
    model = LogisticRegression(solver="newton-cholesky", tol=1e-13).fit(features, labels)
    np.testing.assert_allclose(solution.params, np.append(model.coef_, model.intercept_), rtol=1e-7)
    assert solution.gradient_evaluations <= 30 and solution.rounds <= 150 and solution.bits <= 200_000


@pytest.mark.parametrize("units", [np.full(5, 1e25), np.geomspace(1e-30, 1e30, 5)], ids=["huge", "unlike"])
def test_units_beyond_the_range_of_the_hessians_float32(units, x64):
    solution = cj.solve(poisson(FEATURES * units), RING, cj.TreeNewton())
    assert_fits_the_counts(solution, FEATURES * units)
    assert solution.steps < 10


@pytest.mark.parametrize("start", [-60.0, 6.0])
def test_a_start_where_the_loss_is_straight_or_steep(start, x64):
    assert_fits_the_counts(cj.solve(poisson(), RING, cj.TreeNewton(), start=np.append(np.full(5, start / 10), start)))


def test_a_quadratic_loss_keeps_its_hessian(x64):
    problem = cj.objectives.least_squares(sparse.csr_array(FEATURES), COUNTS, SHARDS, 0.1)
    history = cj.solve(problem, RING, cj.TreeNewton(), steps=3, tol=0, record_every=1).history
    assert np.diff(history["gradients"]).tolist() == [2, 2, 1] and history["grad_norm"][-1] < 1e-12


@pytest.mark.parametrize("l2", [0, 1e-8])
def test_classes_sum_to_zero_however_weak_the_penalty(l2, x64):
    features, labels = load_iris(return_X_y=True)
    features = 100 * features[:, 1:2]
    solution = cj.solve(
        cj.objectives.softmax(features, labels, cj.data.split_randomly(150, 4), l2, intercept=True), RING
    )
    expected = sm.MNLogit(labels, sm.add_constant(features, prepend=False)).fit(disp=False, tol=1e-12).params
    expected = np.pad(expected, [(0, 0), (1, 0)])
    assert solution.status == "converged" and solution.steps < 12
    np.testing.assert_allclose(solution.params, expected - expected.mean(axis=1, keepdims=True), rtol=1e-6)


def test_round_off_moves_no_parameter_along_a_flat_direction():
    problem = poisson(np.column_stack([FEATURES[:, :4], FEATURES[:, :2].sum(axis=1)]))
    early, late = (cj.solve(problem, RING, steps=steps, tol=0).params for steps in (8, 13))
    np.testing.assert_allclose(late, early, atol=1e-4)


def test_every_message_and_pass_is_counted():
    history = cj.solve(poisson(), RING, cj.TreeNewton(), steps=2, tol=0, record_every=1).history
    # In a ring of four, three nodes send up and two send down. There are six parameters, and two flags.
    up, down = 32 * (1 + 6 + 21), 32 * 6 + 2 * 8
    assert np.diff(history["bits"]).tolist() == [(3 * up + 2 * down) / 4] * 2
    assert np.diff(history["round"]).tolist() == [4, 4] and np.diff(history["gradients"]).tolist() == [2, 2]


def test_a_warm_start_brings_its_hessian(x64):
    first = cj.solve(poisson(l2=0.01), RING)
    warm = cj.solve(poisson(l2=0.011), RING, start=first)
    assert warm.status == "converged" and set(np.diff(warm.history["gradients"])) == {1}


@pytest.mark.slow
def test_a_warm_start_may_change_the_kind_of_steps():
    solution = None
    for whole_steps in (True, False, True):
        method = cj.TreeNewton(whole_steps=whole_steps)
        solution = cj.solve(poisson(l2=0.1 + whole_steps), RING, method, start=solution)
        assert solution.status == "converged" and solution.method.whole_steps == whole_steps


def own_loss():
    return cj.Problem.from_samples(lambda x, row: (row @ x - 1) ** 2, jnp.zeros(5), FEATURES, SHARDS)


@pytest.mark.parametrize(
    ("problem", "method"),
    [
        (poisson, cj.TreeNewton(whole_steps=False)),
        (poisson, cj.TreeNewton(precondition=False)),
        (poisson, cj.TreeNewton(width=4)),
        (lambda: poisson(prox=cj.prox.l1(0.1)), cj.TreeNewton(whole_steps=True)),
        (own_loss, cj.TreeNewton(whole_steps=True)),
    ],
)
def test_no_hessian_is_sent_where_it_is_unwanted_or_dear(problem, method):
    assert not cj.solve(problem(), RING, method, steps=0, tol=0).method.whole_steps


def test_a_bad_choice_is_refused():
    with pytest.raises(TypeError, match="whole_steps must be True, False or None, found 'yes'"):
        cj.TreeNewton(whole_steps="yes")


def test_in_float64_they_go_on_until_masks_change_no_ninth_digit(x64):
    features, labels = load_breast_cancer(return_X_y=True)
    problem = cj.objectives.logistic(features[:, :10], labels, np.array_split(np.arange(569), 4), intercept=True)
    plain, masked = (cj.solve(problem, cj.networks.path(4), cj.TreeNewton(masked=masked)) for masked in (False, True))
    np.testing.assert_allclose(masked.params, plain.params, rtol=1e-10)
