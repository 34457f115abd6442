"""Standard errors match statsmodels', and are refused where they would mean nothing."""

import dataclasses

import jax
import jax.numpy as jnp
import networkx
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import sparse

import cold_jax as cj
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
from tests.problems import Ridge, counting_compilations, mostly_slow, quietly

pytestmark = pytest.mark.usefixtures("x64")


def assert_matches(found, expected, rtol=1e-7):
    np.testing.assert_allclose(found.standard_errors, expected.bse, rtol=rtol)
    np.testing.assert_allclose(found.z, expected.tvalues, rtol=rtol)
    np.testing.assert_allclose(found.p_values, expected.pvalues, rtol=1000 * rtol)
    np.testing.assert_allclose(np.transpose(found.intervals(0.9)), expected.conf_int(0.1), rtol=1000 * rtol)


CASES = [(name, robust) for name in ("least_squares", "logistic", "poisson") for robust in (False, True)]


@pytest.mark.parametrize("case", mostly_slow([*CASES, ("cox", False)], quick=CASES[:1]), ids=str)
def test_it_matches_statsmodels_with_weights_and_an_offset(case):
    name, robust = case
    problem = objective(name, sample_weight=WEIGHTS, offset=OFFSET)
    expected = by_statsmodels(name, weights=WEIGHTS, offset=OFFSET, robust=robust)
    found = cj.inference(problem, NETWORK, expected.params, robust=robust)
    assert_matches(found, expected)
    np.testing.assert_allclose(found.covariance, expected.cov_params(), rtol=1e-6)
    assert found.log_likelihood == pytest.approx(expected.llf, rel=1e-10)
    assert found.deviance == pytest.approx(getattr(expected, "deviance", getattr(expected, "ssr", None)))


@pytest.mark.parametrize(("factor", "robust", "is_advised"), [(1, False, False), (4, False, True), (4, True, False)])
def test_the_dispersion_is_pearsons_and_a_large_one_calls_for_the_sandwich(factor, robust, is_advised):
    counts, a = factor * TARGETS["poisson"], sm.add_constant(FEATURES.to_numpy(), prepend=False)
    weights = 1 + WEIGHTS
    expected = sm.GLM(counts, a, sm.families.Poisson(), offset=OFFSET, freq_weights=weights).fit(tol=1e-12)
    problem = cj.objectives.poisson(FEATURES, counts, SHARDS, intercept=True, sample_weight=weights, offset=OFFSET)
    found = cj.inference(problem, NETWORK, expected.params, robust=robust)
    assert found.dispersion == pytest.approx(expected.pearson_chi2 / expected.df_resid)
    assert f"The dispersion is {found.dispersion:.3g}." in str(found) and ("robust=True" in str(found)) == is_advised


SURVEY = 1 + WEIGHTS * np.arange(ROWS) % 7


@pytest.mark.parametrize("name", mostly_slow(["least_squares", "logistic", "poisson"], quick=["least_squares"]))
def test_sampling_weights_give_the_sandwich_with_their_squares_at_any_scale(name):
    a = sm.add_constant(FEATURES.to_numpy(), prepend=False)
    family = {"least_squares": sm.families.Gaussian, "logistic": sm.families.Binomial, "poisson": sm.families.Poisson}
    expected = sm.GLM(TARGETS[name], a, family[name](), var_weights=SURVEY).fit(cov_type="HC0", tol=1e-12)
    for scale, options in ((1234.5, {"robust": True}), (1e-7, {}), (1, {"weights_are": "sampling"})):
        found = cj.inference(objective(name, sample_weight=scale * SURVEY), NETWORK, expected.params, **options)
        assert_matches(found, expected)
        assert "taken as sampling weights" in str(found) and found.log_likelihood is None


def test_fractions_may_be_declared_counts():
    expected = by_statsmodels("least_squares", weights=SURVEY)
    halves = objective("least_squares", sample_weight=SURVEY / 2)
    found = cj.inference(halves, NETWORK, expected.params, robust=True, weights_are="counts")
    whole = by_statsmodels("least_squares", weights=SURVEY, robust=True)
    np.testing.assert_allclose(found.standard_errors, 2**0.5 * whole.bse, rtol=1e-7)
    assert "taken as counts" in str(found)


@pytest.mark.parametrize(
    ("name", "weights", "weights_are", "message"),
    [
        ("logistic", SURVEY, "survey", "must be one of 'counts', 'sampling'"),
        ("logistic", None, "sampling", "this problem has none"),
        ("cox", SURVEY, "sampling", "Give weights_are='sampling' to cj.objectives.cox"),
    ],
)
def test_a_kind_of_weights_that_does_not_fit_is_refused(name, weights, weights_are, message):
    problem = objective(name, sample_weight=weights)
    with pytest.raises(ValueError, match=message):
        cj.inference(problem, NETWORK, problem.params, weights_are=weights_are)


@pytest.mark.slow
def test_coxs_errors_with_sampling_weights_are_those_of_binder():
    problem = objective("cox", ties="breslow", sample_weight=SURVEY, weights_are="sampling")
    params = by_statsmodels("cox", weights=SURVEY, ties="breslow").params
    inverse = by_statsmodels("cox", weights=SURVEY, ties="breslow").cov_params()
    a, times = (FEATURES - FEATURES.mean()).to_numpy(), TARGETS["cox"]
    at_risk = (times >= times[:, None]) * (SITE[:, None] == SITE) * SURVEY * np.exp(a @ params)
    chances = at_risk / at_risk.sum(axis=1, keepdims=True)
    residuals = np.einsum("j,jk,jkd->kd", SURVEY * EVENTS, np.eye(ROWS) - chances, a - (chances @ a)[:, None])
    found = cj.inference(problem, NETWORK, params)
    np.testing.assert_allclose(found.standard_errors, np.linalg.norm(residuals @ inverse, axis=0), rtol=1e-7)


@pytest.mark.slow
def test_coxs_robust_errors_are_those_of_lin_and_wei():
    fit, a, times = by_statsmodels("cox", ties="breslow"), (FEATURES - FEATURES.mean()).to_numpy(), TARGETS["cox"]
    at_risk = (times >= times[:, None]) * (SITE[:, None] == SITE) * np.exp(a @ fit.params)
    chances = at_risk / at_risk.sum(axis=1, keepdims=True)
    residuals = np.einsum("j,jk,jkd->kd", EVENTS, np.eye(ROWS) - chances, a - (chances @ a)[:, None])
    found = cj.inference(objective("cox", ties="breslow"), NETWORK, fit.params, robust=True)
    np.testing.assert_allclose(found.standard_errors, np.linalg.norm(residuals @ fit.cov_params(), axis=0), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("robust", [False, True])
def test_a_softmax_gives_the_contrasts_of_a_multinomial_logit(robust):
    expected = by_statsmodels("softmax", robust=robust)
    found = cj.inference(objective("softmax"), NETWORK, np.pad(expected.params, [(0, 0), (1, 0)]), robust=robust)
    contrasts = np.kron(np.eye(5), [[-1, 1, 0], [-1, 0, 1]])
    np.testing.assert_allclose(
        np.diag(contrasts @ found.covariance @ contrasts.T), expected.bse.ravel() ** 2, rtol=1e-6
    )
    assert abs(found.params.sum(axis=1)).max() < 1e-9 and found.names[4] == "income, class 1"


@pytest.mark.slow
@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("is_opaque", [False, True], ids=["exact", "differences"])
def test_a_users_loss_on_a_pytree(is_opaque, robust):
    # JAX cannot take a second derivative through this rule.
    opaque_exp = jax.custom_vjp(lambda score: jnp.exp(score))
    opaque_exp.defvjp(lambda score: (opaque_exp(score),) * 2, lambda value, cotangent: (value * cotangent,))

    def loss(params, sample):
        score = sample[0] @ params["slopes"] + params["zero"]
        return (opaque_exp if is_opaque else jnp.exp)(score) - sample[1] * score

    expected = by_statsmodels("poisson", robust=robust)
    problem = cj.Problem.from_samples(
        loss, {"slopes": np.zeros(4), "zero": 0.0}, (FEATURES, TARGETS["poisson"]), SHARDS
    )
    found = cj.inference(problem, NETWORK, {"slopes": expected.params[:4], "zero": expected.params[4]}, robust=robust)
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(found.standard_errors)), expected.bse, rtol=1e-5)
    assert found.names[-2:] == ("slopes[3]", "zero") and found.log_likelihood is None
    assert ("taken for a negative log-likelihood" in str(found)) != robust


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "degree", "rtol"), [(np.float64, 2, 1e-7), (np.float32, 1, 1e-3)])
def test_powers_of_a_year_lose_no_digits(dtype, degree, rtol):
    year = FEATURES["year"].to_numpy()
    expected = by_statsmodels("logistic", np.vander(year - 2010, degree + 1)[:, :-1])
    problem = objective("logistic", np.vander(year, degree + 1)[:, :-1].astype(dtype))
    found = cj.inference(problem, NETWORK, np.poly1d(expected.params)(np.poly1d([1, -2010])).coeffs)
    assert found.standard_errors[0] == pytest.approx(expected.bse[0], rel=rtol)


@pytest.mark.slow
def test_a_perfect_fit_has_no_uncertainty():
    problem = cj.objectives.least_squares(FEATURES, FEATURES @ [1, 1e-3, -2, 5] + 7, SHARDS, intercept=True)
    assert cj.inference(problem, NETWORK, cj.solve(problem, NETWORK, cj.TreeNewton())).standard_errors.max() < 1e-6


@pytest.mark.slow
def test_sparse_features_a_mesh_and_a_directed_network_change_nothing():
    expected, mesh = by_statsmodels("logistic"), jax.sharding.Mesh(np.array(jax.devices()[:3]), ("nodes",))
    network = cj.DirectedNetwork.from_graph(networkx.DiGraph([(0, 1), (1, 2), (2, 3), (3, 0)]))
    problem = objective("logistic", sparse.csr_array(FEATURES.to_numpy()), batch_size=4)
    assert_matches(cj.inference(problem, network, expected.params, mesh=mesh), expected)


def test_the_table_and_the_bits_of_a_penalised_fit():
    a, b = np.column_stack([OFFSET, WEIGHTS]), TARGETS["least_squares"] - 100
    hessian = a.T @ a + 0.5 * ROWS * np.eye(2)
    params = np.linalg.solve(hessian, a.T @ b)
    found = cj.inference(cj.objectives.least_squares(a, b, SHARDS, 0.5), NETWORK, params, names=["dose", "visits"])
    variance = np.sum((a @ params - b) ** 2) / (ROWS - 2)
    np.testing.assert_allclose(found.covariance, variance * np.linalg.inv(hessian))
    header, _, dose, *rest = str(found).splitlines()
    assert header.split()[3] == "t" and dose.split()[:2] == ["dose", f"{params[0]:.6g}"]
    assert "penalised fit, with l2 = 0.5" in rest[-1]
    # Three nodes of four send up and two send down: four sums, the gradient, a triangle and a checksum.
    assert found.bits == 5 / 4 * (64 * (4 + 2 + 3) + 32)
    with pytest.raises(ValueError, match="level must be below 1"):
        found.intervals(95)
    assert np.isnan(dataclasses.replace(found, params=0 * params, covariance=0 * hessian).p_values).all()


@pytest.mark.slow
def test_hubers_loss_always_takes_the_sandwich():
    solution = cj.solve(problem := objective("huber", delta=1.5), NETWORK, cj.TreeNewton())
    a = sm.add_constant(FEATURES.to_numpy(), prepend=False)
    residuals = a @ solution.params - TARGETS["huber"]
    influence = np.linalg.pinv(a[inner := abs(residuals) < 1.5])
    influence = (a * residuals.clip(-1.5, 1.5)[:, None]) @ (influence @ influence.T)
    found = cj.inference(problem, NETWORK, solution)
    np.testing.assert_allclose(found.standard_errors, np.linalg.norm(influence, axis=0), rtol=1e-6)
    assert not inner.all() and "sandwich" in str(found)


@pytest.mark.parametrize(
    ("name", "column", "match"),
    [
        ("least_squares", 1 - FEATURES["treated"], r": 'treated', 'year', '\(intercept\)' are linearly dependent"),
        ("least_squares", FEATURES["age"] / 3 + FEATURES["income"] * 1e-3, ": 'age', 'income', 'year' are"),
        ("least_squares", 0.0, ": 'year' is zero"),
        pytest.param("cox", SITE / 7, ": 'year' is constant within each node", marks=pytest.mark.slow),
    ],
)
def test_dependent_columns_are_named(name, column, match):
    problem = objective(name, FEATURES.drop(columns="year").assign(year=column), sample_weight=WEIGHTS, offset=OFFSET)
    with pytest.raises(ValueError, match=match):
        cj.inference(problem, NETWORK, np.zeros(problem.dimension))


@pytest.mark.slow
def test_so_is_a_sparse_column_that_is_constant_within_each_stratum():
    with pytest.raises(ValueError, match="'column 2' is constant within each node"):
        cj.inference(
            objective("cox", sparse.csr_array(FEATURES.assign(year=SITE / 7).to_numpy())), NETWORK, np.zeros(4)
        )


RARE = FEATURES["age"] > 78


@pytest.mark.slow
@pytest.mark.parametrize("tol", [None, 1e-5])
@pytest.mark.parametrize(
    ("name", "column", "match"),
    [
        ("logistic", TARGETS["logistic"] + OFFSET / 10, "classes are separable"),
        ("logistic", TARGETS["logistic"] * RARE, "classes are separable.* by 'year'\\."),
        ("logistic", 1 - TARGETS["logistic"] * RARE, r"classes are separable.* by 'year', '\(intercept\)'\."),
        ("poisson", (TARGETS["poisson"] == 0) & (OFFSET > 0), "separable.* no event.*'year'"),
    ],
    ids=["completely", "by a rare level", "by the reference level", "no counts"],
)
def test_separable_data_gets_no_table(name, column, match, tol):
    problem = objective(name, FEATURES.assign(year=column), sample_weight=WEIGHTS, offset=OFFSET)
    with pytest.raises(ValueError, match=match):
        cj.inference(problem, NETWORK, quietly(cj.solve, problem, NETWORK, cj.TreeNewton(), tol=tol))


def test_the_answer_to_another_problem_is_refused():
    with pytest.raises(ValueError, match="not the minimiser"):
        problem = objective("least_squares", sample_weight=WEIGHTS, offset=OFFSET)
        cj.inference(problem, NETWORK, by_statsmodels("least_squares").params)


def test_counts_that_sum_to_one_leave_no_degrees_of_freedom():
    problem = objective("least_squares", sample_weight=WEIGHTS / WEIGHTS.sum(), offset=OFFSET)
    with pytest.raises(ValueError, match="there are 1. A weight that is a count"):
        cj.inference(problem, NETWORK, np.zeros(5), weights_are="counts")


@pytest.mark.parametrize(
    ("build", "options", "match"),
    [
        (lambda: objective("logistic", prox=cj.prox.l1(0.1)), {}, "no prox"),
        (lambda: Ridge(nodes=4).problem(), {}, "from_samples"),
        (lambda: objective("logistic", sparse.eye_array(ROWS, 2000)), {}, "limited to 2,000 .* has 2,001"),
        (lambda: objective("softmax"), {}, "solution must be .* shaped as"),
        (lambda: objective("logistic"), {"names": "abcde"}, "names must list 4 names"),
        (lambda: objective("logistic", shards=SHARDS[1:]), {}, "3 nodes .* network has 4"),
    ],
)
def test_refusals_compile_nothing(build, options, match):
    problem = build()
    with counting_compilations() as compiled, pytest.raises(ValueError, match=match):
        cj.inference(problem, NETWORK, np.zeros(5), **options)
    assert not compiled
