"""Check each method and entry point against a closed form, or against scikit-learn or NumPy in float64."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn import linear_model

import cold_jax as cj
from cold_jax._comm.channel import Faults
from cold_jax._utils.tolerances import promised_error
from cold_jax.compressors import C1, C2, C3, C4, Rounding
from experiments.accelerator import samples
from experiments.accelerator.case import Case, Figures, require
from experiments.accelerator.samples import Samples
from experiments.benchmarks import by_hand

L1 = 0.1
L2 = 0.1


class Size(samples.Split):
    @staticmethod
    def of(quick: bool) -> "Size":
        return Size(nodes=4, rows=256, columns=12) if quick else Size(nodes=16, rows=16_384, columns=200)

    def regression(self) -> Samples:
        return samples.for_regression(jax.random.key(0), self.rows, self.columns)


def in_float64(data: Samples) -> tuple[np.ndarray, np.ndarray]:
    return np.asarray(data.features, float), np.asarray(data.targets, float)


def ridge_hessian(data: Samples) -> np.ndarray:
    features, _ = in_float64(data)
    return features.T @ features / len(features) + L2 * np.eye(features.shape[1])


def ridge_minimiser(data: Samples) -> np.ndarray:
    features, targets = in_float64(data)
    return np.linalg.solve(ridge_hessian(data), features.T @ targets / len(features))


def checked_error(found: ArrayLike, expected: np.ndarray, most: float | None = None) -> float:
    """Return the relative error of an answer, or of the worst node's. By default it may be what `converged` allows."""
    found = np.asarray(found)
    dtype = jax.dtypes.canonicalize_dtype(float)
    require(found.dtype == dtype, f"The answer has dtype {found.dtype}, and not {dtype}.")
    distances = np.linalg.norm(found.reshape(-1, expected.size) - expected.ravel(), axis=1)
    error = float(distances.max() / np.linalg.norm(expected))
    most = promised_error(dtype) if most is None else most
    require(error <= most, f"The error is {error:.1e}, above {most:.0e}.")
    return error


def require_converged_on_the_device(solution: cj.Solution) -> None:
    require(solution.status == "converged", solution.message)
    require(solution.params.devices() == {jax.devices()[0]}, "The answer is not on the device.")


def _judged(solution: cj.Solution, expected: np.ndarray) -> Figures:
    require_converged_on_the_device(solution)
    return {"error": checked_error(solution.node_params, expected), "steps": solution.steps}


def ridge(method: cj.Method | None, quick: bool, faults: Faults = None) -> Figures:
    size = Size.of(quick)
    data = size.regression()
    problem = cj.objectives.least_squares(*data, size.shards, L2)
    return _judged(cj.solve(problem, size.network, method, faults=faults), ridge_minimiser(data))


def first_steps_of_cold(compressor: Rounding, quick: bool) -> Figures:
    """Compare COLD's iterates with NumPy's, since with fixed levels it does not reach the minimiser."""
    size = Size.of(quick)
    method = cj.COLD(compressor, gamma=0.2, tau=0.5)
    steps = 5
    data = size.regression()
    problem = cj.objectives.least_squares(*data, size.shards, L2)
    found = cj.run(problem, size.network, method, steps=steps).node_params

    def to_nearest_level(x: np.ndarray, _: int) -> np.ndarray:
        levels = np.array(compressor.levels)
        return levels[abs(x[..., None] - levels).argmin(axis=-1)]

    features, targets = (part.reshape(size.nodes, -1, *part.shape[1:]) for part in in_float64(data))
    gradient = by_hand.ridge_gradient(features, targets, L2)
    laplacian = np.eye(size.nodes) - size.network.weights
    start = np.zeros(found.shape)
    expected = by_hand.cold(gradient, laplacian, to_nearest_level, method.gamma, method.tau, start, steps)
    return {"error": checked_error(found, expected), "steps": steps}


def _logistic_regression(features: np.ndarray | sparse.csr_array, labels: np.ndarray) -> np.ndarray:
    """Return scikit-learn's coefficients, with the intercept as their last row."""
    model = linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-13)
    # The weights set the penalty, whose own argument has another name in each version of scikit-learn.
    model.fit(features, labels, sample_weight=1 / (L2 * len(labels)))
    return np.vstack([model.coef_.T, model.intercept_])


def raw_softmax(method: cj.Method, quick: bool, columns: int | None = None) -> Figures:
    """Fit correlated columns that are neither centred nor scaled, for which the nodes need a preconditioner."""
    size = Size.of(quick)
    size = size._replace(columns=columns or size.columns)
    features, labels = samples.for_classification(jax.random.key(1), size.rows, size.columns, 3, correlation=0.7)
    data = Samples((features + 1) * jnp.geomspace(0.1, 3, size.columns), labels)
    problem = cj.objectives.softmax(*data, size.shards, L2, intercept=True)
    return _judged(cj.solve(problem, size.network, method), _logistic_regression(*in_float64(data)))


def sparse_features(quick: bool) -> Figures:
    size = Size.of(quick)
    dense, labels = samples.for_classification(jax.random.key(2), size.rows, size.columns, 2)
    features = sparse.csr_array(np.asarray(jnp.where(abs(dense) > 1.5, dense, 0)))
    problem = cj.objectives.logistic(features, labels, size.shards, L2, intercept=True)
    return _judged(
        cj.solve(problem, size.network, cj.AutoCOLD()), _logistic_regression(features.astype(float), np.asarray(labels))
    )


def _with_scikit_learns_zeros(solution: cj.Solution, data: Samples) -> Figures:
    model = linear_model.ElasticNet(L1 + L2, l1_ratio=L1 / (L1 + L2), fit_intercept=False, tol=1e-14)
    expected = model.fit(*in_float64(data)).coef_
    require(np.array_equal(solution.params == 0, expected == 0), "The zeros are not those of scikit-learn.")
    return {**_judged(solution, expected), "zeros": np.sum(expected == 0)}


def elastic_net(quick: bool) -> Figures:
    size = Size.of(quick)
    data = size.regression()
    problem = cj.objectives.least_squares(*data, size.shards, L2, prox=cj.prox.l1(L1))
    return _with_scikit_learns_zeros(cj.solve(problem, size.network, cj.AutoCOLD()), data)


def elastic_net_on_sparse_rows(quick: bool) -> Figures:
    """Let TreeNewton fit a loss of one's own with a prox."""
    size = Size.of(quick)
    dense, targets = size.regression()
    data = Samples(jnp.where(abs(dense) > 1, dense, 0), targets)
    rows = (sparse.csr_array(np.asarray(data.features)), targets)
    start = jnp.zeros(size.columns)
    problem = cj.Problem.from_samples(_squared_error, start, rows, size.shards, L2, prox=cj.prox.l1(L1))
    return _with_scikit_learns_zeros(cj.solve(problem, size.network, cj.TreeNewton()), data)


def average(quick: bool) -> Figures:
    size = Size.of(quick)
    values = size.regression().features.reshape(size.nodes, -1)
    return _judged(cj.average(values, size.network), np.asarray(values, float).mean(axis=0))


def _squared_error(x: jax.Array, sample: Samples) -> jax.Array:
    row, target = sample
    return (row @ x - target) ** 2 / 2


def own_problem(data: Samples, shards: list[np.ndarray], l2: float | jax.Array = L2) -> cj.Problem:
    """Return ridge regression as a user would write it."""
    return cj.Problem.from_samples(_squared_error, jnp.zeros(data.features.shape[1]), data, shards, l2)


def argmin(quick: bool) -> Figures:
    """Differentiate half the minimiser's squared length by l2. The minimiser x moves by −H⁻¹x."""
    size = Size.of(quick)
    data = size.regression()

    def half_square(l2: jax.Array, data: Samples) -> tuple[jax.Array, jax.Array]:
        x = cj.argmin(own_problem(data, size.shards, l2), size.network).params
        return x @ x / 2, x

    derivative, found = jax.jit(jax.grad(half_square, has_aux=True))(jnp.asarray(L2), data)
    x = ridge_minimiser(data)
    expected = -x @ np.linalg.solve(ridge_hessian(data), x)
    return {"error": checked_error(found, x), "error of the derivative": checked_error(derivative, expected)}


def all_reduce(quick: bool) -> Figures:
    """Descend with Optax on the compressed mean of the nodes' gradients."""
    size = Size.of(quick)
    steps = 3000
    data = size.regression()
    problem = own_problem(data, size.shards)
    optimiser = optax.chain(cj.all_reduce(size.network), optax.sgd(0.05))

    @jax.jit
    def descend(problem: cj.Problem, x: jax.Array) -> jax.Array:
        def step(_: int, carry: tuple[jax.Array, optax.OptState]) -> tuple[jax.Array, optax.OptState]:
            x, state = carry
            updates, state = optimiser.update(jax.vmap(jax.grad(problem.loss))(x, problem.data), state)
            return x + updates, state

        return jax.lax.fori_loop(0, steps, step, (x, optimiser.init(x)))[0]

    found = descend(problem, jnp.zeros((size.nodes, size.columns)))
    require((found == found[0]).all(), "The nodes' parameters differ.")
    # Some noise of compression stays for as long as the nodes' gradients differ, whatever the precision.
    return {"error": checked_error(found, ridge_minimiser(data), most=1e-3), "steps": steps}


def in_both_precisions(part: str, checks: dict[str, Callable[[bool], Figures]]) -> list[Case]:
    return [
        Case(f"{part}: {name}, {dtype}", check, x64=dtype == "float64")
        for name, check in checks.items()
        for dtype in ("float32", "float64")
    ]


_FAULTS = (cj.faults.MessageLoss(0.2), cj.faults.Outages(0.05), cj.faults.Sleep(0.1))

# Those that take longest to compile come first, so that the workers end together.
CASES = in_both_precisions(
    "answers",
    {
        "argmin and its derivative": argmin,
        "faults": functools.partial(ridge, None, faults=_FAULTS),
        "AutoCOLD": functools.partial(raw_softmax, cj.AutoCOLD()),
        "TreeNewton": functools.partial(raw_softmax, cj.TreeNewton(whole_steps=False)),
        "TreeNewton with masks": functools.partial(ridge, cj.TreeNewton(4, precondition=False, masked=True)),
        "TreeNewton with whole steps": functools.partial(raw_softmax, cj.TreeNewton(), columns=12),
        "sparse features": sparse_features,
        "TreeNewton with a prox on sparse rows": elastic_net_on_sparse_rows,
        "prox": elastic_net,
        "COLD with C1": functools.partial(ridge, cj.COLD(C1)),
        "COLD with C2": functools.partial(ridge, cj.COLD(C2)),
        "COLD with C3": functools.partial(first_steps_of_cold, C3),
        "COLD with C4": functools.partial(first_steps_of_cold, C4),
        "Dyna-COLD with C1": functools.partial(ridge, cj.DynaCOLD(C1)),
        "Dyna-COLD with C2": functools.partial(ridge, cj.DynaCOLD(C2)),
        "Dyna-COLD with C3": functools.partial(ridge, cj.DynaCOLD(C3)),
        "Dyna-COLD with C4": functools.partial(ridge, cj.DynaCOLD(C4)),
        "NIDS": functools.partial(ridge, cj.NIDS()),
        "average": average,
        "all_reduce": all_reduce,
    },
)
