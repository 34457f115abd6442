"""`converged` means the same for `solve` and for `argmin`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cold_jax as cj
from experiments.suite.random import Case
from tests.problems import RING, failing, quietly, relative_error

pytestmark = pytest.mark.slow

NODES, ROWS, D = 6, 30, 10


def by_both(problem, network=RING, **options):
    """Whether each loop converged, and its answer."""
    solution = quietly(cj.solve, problem, network, cj.TreeNewton(), **options)
    found = cj.argmin(problem, network, **options)
    return [(solution.status == "converged", solution.params), (bool(found.converged), found.params)]


def either_loss(w, data):
    """One program serves several tests, since `argmin` takes long to compile."""
    features, targets, is_logistic = data
    scores = features @ w
    return jnp.mean(jnp.where(is_logistic, jax.nn.softplus(-targets * scores), (scores - targets) ** 2))


def problem_of(features, targets, is_logistic):
    data = (np.float32(features), np.float32(targets), np.full(NODES, is_logistic))
    return cj.Problem(either_loss, jnp.zeros(D), data)


def test_a_rare_indicator_that_is_only_ever_positive_never_converges():
    for seed in range(20):
        generator = np.random.default_rng(seed)
        features = generator.normal(size=(NODES, ROWS, D))
        signs = np.sign(features[..., 0] + 2 * generator.normal(size=(NODES, ROWS)))
        assert all(converged for converged, _ in by_both(problem_of(features, signs, True)))
        features[..., -1] = 0
        features[0, :3, -1] = signs[0, :3] = 1
        assert not cj.argmin(problem_of(features, signs, True), RING).converged
        failing(r"of 'params\[9\]' grow without bound", problem_of(features, signs, True), RING, cj.TreeNewton())


def test_a_column_of_zeros_is_no_obstacle():
    generator = np.random.default_rng(0)
    features = np.float32(generator.normal(size=(NODES, ROWS, D)) * (np.arange(D) != 4))
    targets = np.float32(generator.normal(size=(NODES, ROWS)))
    expected = np.linalg.lstsq(np.vstack(features).astype(float), targets.ravel())[0]
    for converged, params in by_both(problem_of(features, targets, False)):
        assert converged and relative_error(np.delete(params, 4), np.delete(expected, 4)) < 1e-5


def test_a_gradient_that_has_cancelled_to_zero_is_no_minimiser(x64):
    """No row with a 1 has an event, so both coefficients fall for ever."""
    features = np.c_[np.arange(12) % 2, np.arange(12) >= 6].astype(float)
    problem = cj.objectives.cox(features, 1.0 + np.arange(12), ~features.any(axis=1), [np.arange(12)])
    alone = cj.networks.path(1)
    failing("'column 0', 'column 1' grow without bound", problem, alone, cj.TreeNewton())


@pytest.mark.parametrize("seed", [488, 1208])
def test_random_problems_that_hide_a_flat_direction(seed):
    """One is flat beyond its preconditioner. In the other, two equal columns round alike and hide the penalty."""
    case = Case(seed)
    solution = quietly(cj.solve, case.problem(), cj.networks.ring(case.family.nodes), cj.TreeNewton())
    if solution.status == "converged":
        assert case.reference().has_minimiser()
        assert relative_error(solution.params, case.reference().minimiser_near(np.array(solution.params))) < 1e-3
    else:
        assert solution.status == "stalled"
