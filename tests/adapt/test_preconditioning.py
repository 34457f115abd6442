"""AutoCOLD does not care about units."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse
from sklearn import datasets, linear_model

import cold_jax as cj
from cold_jax._adapt.parameters import first_stage
from cold_jax._comm.host_nodes import HostNodes
from cold_jax._runtime.device import DeviceBackend
from cold_jax._utils.jax_versions import enable_x64
from tests import raw
from tests.problems import RING, Ridge, after, assert_identical, by_auto_cold, mostly_slow, quietly, relative_error
from tests.raw import RING_OF_8, assert_solved

SHARDS = cj.data.split_randomly(200, 8)


@pytest.mark.parametrize("seed", range(10))
def test_curvatures_a_million_apart(seed):
    """For some seeds the first estimate at round-off falls just short, which must not cost two windows."""
    centres = np.random.default_rng(seed).normal(1, 1, (6, 3)).astype(np.float32)
    problem = cj.Problem(raw.quadratic, jnp.zeros(3), (np.tile(np.float32([1e6, 1, 1]), (6, 1)), centres))
    solution = by_auto_cold(problem, RING)
    assert_solved(solution, centres.mean(0, dtype=float))
    assert solution.steps < 100 and "a scale for each parameter" in solution.message


def test_a_column_of_years():
    solution = by_auto_cold(cj.objectives.least_squares(*raw.years(), SHARDS, 1e-3, intercept=True), RING_OF_8)
    assert_solved(solution, raw.ridge_with_intercept(*raw.years(), 1e-3))
    np.testing.assert_allclose(solution.params, [0.5, 2, -1003], rtol=5e-3)


@pytest.mark.slow
def test_the_default_for_minibatches_takes_a_preconditioner_too():
    options = {"intercept": True, "batch_size": 8, "variance_reduction": True}
    solution = cj.solve(cj.objectives.least_squares(*raw.years(), SHARDS, 1e-3, **options), RING_OF_8)
    assert_solved(solution, raw.ridge_with_intercept(*raw.years(), 1e-3))


@pytest.mark.slow
def test_a_column_of_unix_times(x64):
    solution = by_auto_cold(cj.objectives.least_squares(*raw.unix_times(), SHARDS, 1e-3, intercept=True), RING_OF_8)
    assert_solved(solution, raw.ridge_with_intercept(*raw.unix_times(), 1e-3))
    np.testing.assert_allclose(solution.params[1:], [3, 100], rtol=2e-3)


def own_logistic(params, sample):
    score = sample[0] @ params[0] + params[1]
    return jax.nn.softplus(score) - sample[1] * score + params[0] @ params[0] / (2 * 569)


@pytest.mark.parametrize("loss", mostly_slow(["built-in", "own"], quick=["built-in"]))
def test_raw_breast_cancer(loss):
    features, labels, shards, l2 = raw.breast_cancer()
    if loss == "own":
        problem = cj.Problem.from_samples(own_logistic, (jnp.zeros(30), 0.0), (features, labels), shards)
    else:
        problem = cj.objectives.logistic(features, labels, shards, l2, intercept=True)
    solution = by_auto_cold(problem, RING_OF_8)
    assert_solved(solution, raw.logistic_with_intercept(features, labels, l2))
    assert np.hstack(solution.params)[-1] == pytest.approx(28.09, abs=0.03)
    assert solution.history["loss"][-1] == pytest.approx(0.0945, abs=1e-4)


def scaled_ridge(x, data):
    features, targets, units = data
    return jnp.mean((features @ (units * x) - targets) ** 2) / 2 + jnp.sum((units * x) ** 2) / 4


@pytest.mark.slow
@pytest.mark.parametrize("d", [10, 5000])
def test_a_factor_for_each_parameter_costs_at_most_three_times_the_bits(d):
    generator = np.random.default_rng(d)
    features, targets = (
        np.float32(generator.normal(size=(6, 12, d)) / d**0.5),
        np.float32(generator.normal(size=(6, 12))),
    )
    pooled = features.reshape(72, d).astype(float)
    answer = pooled.T @ np.linalg.solve(pooled @ pooled.T + 36 * np.eye(72), targets.ravel())
    bits = []
    for units in (np.ones(d, np.float32), np.float32(10 ** generator.uniform(-3, 3, d))):
        solution = by_auto_cold(
            cj.Problem(scaled_ridge, jnp.zeros(d), (features, targets, np.tile(units, (6, 1)))), RING
        )
        assert_solved(solution, answer / units)
        assert relative_error(solution.node_params * units, answer) < 1e-4
        bits.append(solution.bits)
    assert bits[1] <= 3 * bits[0]


@pytest.mark.parametrize("decades", mostly_slow([0, 2], quick=[0]))
def test_columns_far_from_centred_cost_little_without_an_intercept(decades):
    generator = np.random.default_rng(0)
    columns, units = generator.normal(size=(200, 24)), 10 ** generator.uniform(-decades, decades, 24)
    targets, solutions = np.float32(columns.sum(axis=1) + generator.normal(size=200)), []
    for features in (np.float32(columns), np.float32((columns + 3) * units)):
        solutions.append(by_auto_cold(cj.objectives.least_squares(features, targets, SHARDS), RING_OF_8))
        assert_solved(solutions[-1], raw.fitted(features, targets))
    assert ["the columns' means" in solution.message for solution in solutions] == [False, True]
    assert solutions[1].bits < 2 * solutions[0].bits


def raw_diabetes():
    """Ages, pressures and counts, in units that are up to 1e5 apart."""
    features, targets = datasets.load_diabetes(return_X_y=True, scaled=False)
    return np.float32(features * np.geomspace(0.01, 10, 10)), np.float32(targets), cj.data.split_randomly(442, 8)


def by_elastic_net(l1, l2):
    def fit(features, targets):
        model = linear_model.ElasticNet(l1 + l2, l1_ratio=l1 / (l1 + l2), tol=1e-14, max_iter=10**6)
        return np.r_[model.fit(features, targets).coef_, model.intercept_]

    return fit


def in_a_box(features, targets):
    bounds = np.r_[np.full(10, -5), -np.inf], np.r_[np.full(10, 5), np.inf]
    return optimize.lsq_linear(np.column_stack([features, np.ones(442)]), targets, bounds, "bvls", 1e-14).x


def in_a_ball(features, targets):
    def ridge(log_l2):
        return raw.ridge_with_intercept(features, targets, np.exp(log_l2))

    return ridge(optimize.brentq(lambda log_l2: np.linalg.norm(ridge(log_l2)[:-1]) - 20, -20, 20))


REGULARISERS = {
    "l1": (cj.prox.l1(2.0), by_elastic_net(2.0, 0.0)),
    "elastic net": (cj.prox.elastic_net(2.0, 0.1), by_elastic_net(2.0, 0.1)),
    "box": (cj.prox.box(-5, 5), in_a_box),
    "ball": (cj.prox.ball(20.0), in_a_ball),
}


@pytest.mark.parametrize("name", mostly_slow(REGULARISERS, quick=["l1"]))
def test_a_built_in_prox_works_in_the_preconditioner(name):
    (features, targets, shards), (prox, reference) = raw_diabetes(), REGULARISERS[name]
    solution = by_auto_cold(
        cj.objectives.least_squares(features, targets, shards, intercept=True, prox=prox), RING_OF_8
    )
    answer = reference(features.astype(float), targets.astype(float))
    assert_solved(solution, answer)
    assert "a scale for each parameter" in solution.message
    assert (np.asarray(solution.params) == 0).tolist() == (answer == 0).tolist()
    np.testing.assert_allclose(prox(solution.params[:-1], 0.0), solution.params[:-1], rtol=3e-7)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_ball_with_a_step_for_each_entry(dtype):
    generator = np.random.default_rng(0)
    project = jax.jit(lambda x, steps, radius: cj.prox.ball(radius).with_entry_steps(x, steps))
    with enable_x64(dtype == np.float64):
        for _ in range(200):
            x, steps = (
                generator.normal(size=20) * 10 ** generator.uniform(-3, 3, 20),
                10 ** generator.uniform(-6, 6, 20),
            )
            radius = np.linalg.norm(x) * 10 ** generator.uniform(-6, -0.01)
            power = optimize.brentq(lambda t: np.linalg.norm(x / (1 + np.exp(t) * steps)) - radius, -50, 50)  # noqa: B023
            found = project(dtype(x), dtype(steps), dtype(radius))
            assert relative_error(found, x / (1 + np.exp(power) * steps)) < max(100 * np.finfo(dtype).eps, 1e-11)


@pytest.mark.slow
def test_a_users_prox_gets_no_preconditioner_and_the_advice_says_what_to_do():
    features, targets, shards = raw_diabetes()
    problem = cj.objectives.least_squares(
        features, targets, shards, intercept=True, prox=lambda x, _: jnp.maximum(x, 0)
    )
    with pytest.warns(cj.ConvergenceWarning, match="centre and scale the columns"):
        assert by_auto_cold(problem, RING_OF_8, steps=2000).method.precondition is False
    with pytest.warns(cj.ConvergenceWarning, match="centre and scale the columns"):
        cj.solve(problem, RING_OF_8, steps=2000)


@pytest.mark.slow
def test_raw_sparse_columns():
    generator = np.random.default_rng(0)
    features = np.float32((generator.random((200, 40)) < 0.2) * 10 ** generator.uniform(-2, 4, 40))
    targets = np.float32(generator.normal(50, 1, 200))
    problem = cj.objectives.least_squares(sparse.csr_array(features), targets, SHARDS, 1e-3, intercept=True)
    assert_solved(by_auto_cold(problem, RING_OF_8), raw.ridge_with_intercept(features, targets, 1e-3))


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1, 10])
def test_raw_wine_with_three_classes(factor):
    features, labels = datasets.load_wine(return_X_y=True)
    features[:, -1] *= factor  # proline, near 1,000
    problem = cj.objectives.softmax(features, labels, cj.data.split_by_label(labels, 8), 1 / 178, intercept=True)
    model = linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(features, labels)
    assert_solved(by_auto_cold(problem, RING_OF_8), np.vstack([model.coef_.T, model.intercept_]))


@pytest.mark.slow
def test_a_model_with_a_prox_in_a_preconditioner():
    features, targets, _ = raw_diabetes()
    features, targets = features[:432, :3] - features[:432, :3].mean(0), targets[:432]
    model = eqx.nn.MLP(3, "scalar", 1, 0, use_final_bias=False, key=jax.random.key(0))

    def loss(model, batch):
        return jnp.mean((jax.vmap(model)(batch[0]) - batch[1]) ** 2) / 2

    problem = cj.Problem(loss, model, (features.reshape(6, 72, 3), targets.reshape(6, 72)), prox=cj.prox.l1(0.1))
    solution = by_auto_cold(problem, RING)
    expected = linear_model.Lasso(0.1, fit_intercept=False, tol=1e-12).fit(features.astype(float), targets).coef_
    assert solution.method.precondition and relative_error(solution.params.layers[0].weight, expected) < 1e-3


def test_even_curvature_pays_for_no_preconditioner():
    problem = Ridge().problem()
    allowed, refused = (after(20, problem, RING, method) for method in (cj.AutoCOLD(), cj.AutoCOLD(precondition=False)))
    assert allowed.bits == refused.bits and np.array_equal(allowed.node_params, refused.node_params)


def test_a_preconditioner_can_be_refused_and_is_counted():
    problem = cj.objectives.least_squares(*raw.years(), SHARDS, 1e-3, intercept=True)
    refused, agreed = (after(0, problem, RING_OF_8, cj.AutoCOLD(precondition=allowed)) for allowed in (False, None))
    assert (refused.method.precondition, agreed.method.precondition) == (
        False,
        True,
    ) and "agreed" not in refused.message
    # The majority, two means, and three scales of nine bits; each goes up a tree and down again.
    assert agreed.max_bits - refused.max_bits >= 2 * (32 + 2 * 32 + 3 * 9)


@pytest.mark.slow
def test_a_run_resumes_and_spreads_across_changes_of_its_preconditioner(tmp_path):
    features, labels, shards, l2 = raw.breast_cancer()
    arguments = (cj.objectives.logistic(features, labels, shards, l2, intercept=True), RING_OF_8)
    whole = by_auto_cold(*arguments)
    for steps in range(14, whole.steps, 98):
        quietly(by_auto_cold, *arguments, steps=steps, checkpoint=tmp_path)
    assert "Hessian" in whole.message
    assert_identical(by_auto_cold(*arguments, checkpoint=tmp_path), whole)
    spread = by_auto_cold(*arguments, mesh=jax.sharding.Mesh(np.array(jax.devices()[:3]), "nodes"))
    assert_solved(spread, raw.logistic_with_intercept(features, labels, l2))


@pytest.mark.slow
def test_a_neural_network_keeps_its_own_coordinates():
    generator = np.random.default_rng(0)
    features = np.float32(generator.normal(size=(6, 40, 5)))
    targets = np.sin(features[..., 0]) + features[..., 1] / 2

    def loss(model, batch):
        weights = jax.tree.leaves(eqx.filter(model, eqx.is_array))
        return jnp.mean((jax.vmap(model)(batch[0]) - batch[1]) ** 2) + sum(jnp.sum(w**2) for w in weights) / 100

    model = eqx.nn.MLP(5, "scalar", 8, 1, activation=jnp.tanh, key=jax.random.key(0))
    solution = by_auto_cold(cj.Problem(loss, model, (features, targets)), RING, tol=1e-4, steps=1000)
    assert solution.method.precondition is False
    assert np.mean((jax.vmap(solution.params)(features[0]) - targets[0]) ** 2) < 0.05


def test_damping_leaves_the_shift_of_all_classes_as_it_is():
    """The loss is flat along it, so noise that a shorter direction took in would take many steps to leave."""
    features = np.random.default_rng(0).normal(3, 1, (200, 24)).astype(np.float32)
    problem = cj.objectives.softmax(features, np.arange(200) % 3, SHARDS, 0.1)
    nodes = HostNodes(DeviceBackend(problem, RING_OF_8, jax.random.key(0)))
    damping = first_stage(cj.TreeNewton(), nodes, preconditioned=True).preconditioner
    shift, contrast = (np.outer(features.mean(axis=0), classes).ravel() for classes in ([1, 1, 1], [1, -1, 0]))
    np.testing.assert_allclose(damping.to_params(shift), shift, rtol=1e-5)
    assert np.linalg.norm(damping.to_params(contrast)) < np.linalg.norm(contrast) / 4
    np.testing.assert_allclose(damping.from_params(damping.to_params(shift + contrast)), shift + contrast, atol=1e-4)
