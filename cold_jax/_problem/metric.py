"""A change of variables x = Tu. A method works on u, and the objective stays the user's.

Each map acts on the last axis, of NumPy and JAX arrays alike.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cold_jax._module import Module, Scalar
from cold_jax._problem import oracle
from cold_jax._problem.flat import flatten, unflatten
from cold_jax._problem.leaves import only_parameters
from cold_jax._problem.linear import SparingIntercept
from cold_jax._problem.problem import Problem

_SMALL_DIMENSION = 64


class Metric(Module):
    """The user's own coordinates: T = I."""

    @property
    def description(self) -> str:
        """What the nodes have agreed on."""
        return ""

    def to_params(self, u: Any) -> Any:
        """Tu."""
        return u

    def from_params(self, x: Any) -> Any:
        """T⁻¹x."""
        return x

    def pull_gradient(self, gradient: Any) -> Any:
        """The gradient in u, from that in x."""
        return gradient

    def push_gradient(self, gradient: Any) -> Any:
        """The gradient in x, from that in u."""
        return gradient

    def proximal(self, problem: Problem, u: jax.Array, step: Scalar) -> jax.Array:
        """The proximal map of u ↦ r(Tu), for one vector."""
        return oracle.proximal(problem, u, step)


class DiagonalMetric(Metric):
    """A scale for each parameter, and then for a linear model x ↦ x − carrier · (means · x), class by class.

    If the carrier is the intercept, that centres the columns.
    """

    scale: Any
    means: Any = None
    carrier: Any = None

    @property
    def description(self) -> str:
        parts = ["the columns' means"] * (self.means is not None) + ["a scale for each parameter"] * any(
            self.scale != 1
        )
        return " and ".join(parts)

    def to_params(self, u: Any) -> Any:
        return self._sheared(u * self.scale, self.carrier, self.means)

    def from_params(self, x: Any) -> Any:
        return self._sheared(x, self.carrier, self.means, back=True) / self.scale

    def pull_gradient(self, gradient: Any) -> Any:
        return self._sheared(gradient, self.means, self.carrier) * self.scale

    def push_gradient(self, gradient: Any) -> Any:
        return self._sheared(gradient / self.scale, self.means, self.carrier, back=True)

    def proximal(self, problem: Problem, u: jax.Array, step: Scalar) -> jax.Array:
        # With a prox the carrier is the intercept, which no prox touches.
        x, steps = u * self.scale, step * self.scale * self.scale
        moved = entrywise_proximal(problem, x, steps)
        return jnp.where(moved == x, u, moved / self.scale).astype(u.dtype)

    def _sheared(self, x: Any, along: Any, by: Any, back: bool = False) -> Any:
        if along is None:
            return x
        rows, factor = x.reshape(*x.shape[:-1], len(by), -1), 1 / (1 - by @ along) if back else -1
        return (rows + along[:, None] * (factor * (by[None] @ rows))).reshape(x.shape)


class FullMetric(Metric):
    """Any T. No proximal map has a closed form in it."""

    matrix: Any
    inverse: Any

    @property
    def description(self) -> str:
        return "the metric of the Hessian"

    def to_params(self, u: Any) -> Any:
        return u @ self.matrix.T

    def from_params(self, x: Any) -> Any:
        return x @ self.inverse.T

    def pull_gradient(self, gradient: Any) -> Any:
        return gradient @ self.matrix

    def push_gradient(self, gradient: Any) -> Any:
        return gradient @ self.inverse


def amplification(metric: Metric, d: int) -> float:
    """About how much larger the round-off of x is in u, if both are taken relative."""
    some, others = np.random.default_rng(0).choice([-1.0, 1.0], (2, 4, d))
    return float(np.sqrt(np.mean(metric.from_params(others * metric.to_params(some)) ** 2)))


def as_matrix_if_small(metric: Metric, problem: Problem) -> Metric:
    """The same map. Where a matrix costs next to nothing, one compiled program then serves every kind of metric."""
    if problem.dimension > _SMALL_DIMENSION or problem.prox is not None or isinstance(metric, FullMetric):
        return metric
    identity = np.eye(problem.dimension)
    return FullMetric(*(change(identity).T.astype(problem.dtype) for change in (metric.to_params, metric.from_params)))


def as_arrays(metric: Metric) -> dict[str, np.ndarray]:
    return {name: np.asarray(value) for name, value in vars(metric).items() if value is not None}


def from_arrays(arrays: dict[str, np.ndarray]) -> Metric:
    return (FullMetric if "matrix" in arrays else DiagonalMetric if arrays else Metric)(**arrays)


def takes_entry_steps(problem: Problem) -> bool:
    """Whether a diagonal metric is possible: a user's own prox takes one step for all entries."""
    prox = problem.prox.inner if isinstance(problem.prox, SparingIntercept) else problem.prox
    return prox is None or hasattr(prox, "with_entry_steps")


def entrywise_proximal(problem: Problem, x: jax.Array, steps: jax.Array) -> jax.Array:
    """With a step for each entry; they must be equal unless the problem `takes_entry_steps`."""
    if not takes_entry_steps(problem):
        return oracle.proximal(problem, x, steps[0])
    like = only_parameters(problem.params)
    return flatten(problem.prox.with_entry_steps(unflatten(x, like), unflatten(steps, like)))
