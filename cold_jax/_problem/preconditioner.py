"""A preconditioner is a change of variables x = Tu that evens out the curvature.

A method works on u, and the objective stays the user's. Each map acts on the last axis, of NumPy and JAX arrays alike.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from cold_jax._problem import oracle
from cold_jax._problem.linear import LinearLoss
from cold_jax._problem.problem import Problem
from cold_jax._utils.control_flow import select
from cold_jax._utils.module import Array, Module, Scalar, array_module, is_traced, with_fields
from cold_jax._utils.platforms import has_accelerator

_ALWAYS_DENSE = 64  # With at most this many parameters, multiplying by a matrix costs next to nothing.
_MOST_FOR_BRANCH = 1024  # With at most this many, so does holding a matrix that may never be used.


class Preconditioner(Module):
    """This base class is the identity, which keeps the user's own coordinates."""

    is_identity: ClassVar[bool] = True
    is_dense: ClassVar[bool] = False

    @property
    def has_scales(self) -> bool:
        """Tell whether this is diagonal, and changes the unit of some parameter."""
        return False

    @property
    def description(self) -> str:
        """Return the phrase by which a solution's message names this preconditioner."""
        return ""

    def to_params(self, u: Any) -> Any:
        """Return Tu."""
        return u

    def from_params(self, x: Any) -> Any:
        """Return T⁻¹x."""
        return x

    def gradient_in_u(self, gradient: Any) -> Any:
        """Return the gradient in u, from that in x."""
        return gradient

    def gradient_in_x(self, gradient: Any) -> Any:
        """Return the gradient in x, from that in u."""
        return gradient

    def proximal(self, problem: Problem, u: jax.Array, step: Scalar) -> jax.Array:
        """Apply the proximal map of u ↦ r(Tu) to one vector, where r is the problem's regulariser."""
        return oracle.proximal(problem, u, step)

    def feasible_params(self, problem: Problem, u: jax.Array) -> jax.Array:
        """Return Tu for a result of `proximal`, such that round-off leaves it within the problem's constraint."""
        return self.to_params(u)

    def as_diagonal(self, like: Array) -> "DiagonalPreconditioner":
        """Return the same map with a scale that can be changed. A dense one gives the identity."""
        return DiagonalPreconditioner(np.ones(len(like), like.dtype))

    def with_diagonal(self, diagonal: "DiagonalPreconditioner") -> "Preconditioner":
        """Return `diagonal` in place of this map, unless that is dense."""
        return diagonal

    def with_dense(self, dense: "DensePreconditioner") -> "Preconditioner":
        """Return `dense` in place of this map."""
        return dense

    def row_norms(self, random_signs: Array) -> Array:
        """Return about how far each parameter moves with a unit vector in u."""
        return array_module(random_signs).ones_like(random_signs)

    def amplification(self, d: int) -> Scalar:
        """Return about how much larger the relative round-off of x is in u."""
        xp = array_module(self)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (2, 4, d))
        some, others = signs if xp is np else signs.astype(np.float32)
        return xp.sqrt(xp.mean(self.from_params(others * self.to_params(some)) ** 2))

    def in_common_form(self, problem: Problem) -> "Preconditioner":
        """Return the same map in a form that all kinds share, so that a run which tries several compiles once.

        On raw data, compiling for each kind made a first solve take about 75% longer.
        """
        if is_traced(self) or isinstance(self, _DenseOrDiagonal):
            return self
        d = problem.dimension
        dtype = problem.dtype
        is_smooth = problem.prox is None
        if is_smooth and d <= _ALWAYS_DENSE:
            return self if self.is_dense else self.as_matrix(d, dtype)
        may_branch = is_smooth and d <= _MOST_FOR_BRANCH and not has_accelerator()
        if not oracle.takes_entry_steps(problem) or (self.is_dense and not may_branch):
            return self
        return self.in_fixed_form(problem, may_be_dense=may_branch)

    def in_fixed_form(self, problem: Problem, may_be_dense: bool) -> "Preconditioner":
        """Return the same map as a pytree that keeps its shapes, whichever preconditioner later takes its place."""
        d = problem.dimension
        dtype = problem.dtype
        diagonal = self.as_diagonal(np.ones(d, dtype))
        if diagonal.means is None and isinstance(problem.loss, LinearLoss):
            diagonal = DiagonalPreconditioner(diagonal.scale, *np.zeros((2, len(problem.params)), dtype))
        if not may_be_dense:
            return diagonal
        unused = np.zeros((d, d), dtype)
        dense = self if isinstance(self, DensePreconditioner) else DensePreconditioner(unused, unused)
        return _DenseOrDiagonal(np.bool_(self.is_dense), dense, diagonal).with_diagonal(diagonal)

    def as_matrix(self, d: int, dtype: DTypeLike) -> "DensePreconditioner":
        """Return the same map as matrices. The host computes them in float64."""
        identity = jnp.eye(d, dtype=dtype) if is_traced(self) else np.eye(d)
        return DensePreconditioner(self.to_params(identity).T.astype(dtype), self.from_params(identity).T.astype(dtype))


class DiagonalPreconditioner(Preconditioner):
    """This scales each parameter. For a linear model it may then map x ↦ x − direction · (means · x) in each class.

    If `direction` picks the intercept, this centres the columns. Otherwise it damps the direction of their means. A
    softmax is flat where all classes shift together, so a damping that `spares_the_shift` acts on their differences.
    """

    scale: Any
    means: Any = None
    direction: Any = None
    spares_the_shift: Scalar = np.False_

    is_identity = False

    @property
    def has_scales(self) -> bool:
        return any(self.scale != 1)

    @property
    def has_means(self) -> Scalar:
        """Tell whether this centres the columns or damps the direction of their means."""
        return np.False_ if self.direction is None else self.direction.any()

    @property
    def description(self) -> str:
        parts = {"the columns' means": self.means is not None, "a scale for each parameter": self.has_scales}
        return " and ".join(part for part, is_used in parts.items() if is_used)

    def to_params(self, u: Any) -> Any:
        return self._sheared(u * self.scale, self.direction, self.means)

    def from_params(self, x: Any) -> Any:
        return self._sheared(x, self.direction, self.means, back=True) / self.scale

    def gradient_in_u(self, gradient: Any) -> Any:
        return self._sheared(gradient, self.means, self.direction) * self.scale

    def gradient_in_x(self, gradient: Any) -> Any:
        return self._sheared(gradient / self.scale, self.means, self.direction, back=True)

    def proximal(self, problem: Problem, u: jax.Array, step: Scalar) -> jax.Array:
        # With a prox the direction is the intercept, which no prox touches, so only the scale matters.
        x, steps = u * self.scale, step * self.scale * self.scale
        moved = oracle.entrywise_proximal(problem, x, steps)
        return jnp.where(moved == x, u, moved / self.scale).astype(u.dtype)

    def feasible_params(self, problem: Problem, u: jax.Array) -> jax.Array:
        return oracle.proximal(problem, self.to_params(u), 0)

    def as_diagonal(self, like: Array) -> "DiagonalPreconditioner":
        return self

    def row_norms(self, random_signs: Array) -> Array:
        return array_module(random_signs).maximum(abs(self.to_params(random_signs)), self.scale)

    def _sheared(self, x: Any, along: Any, by: Any, back: bool = False) -> Any:
        if along is None:
            return x
        rows = x.reshape(*x.shape[:-1], len(by), -1)
        factor = 1 / (1 - by @ along) if back else -1
        scores = by[None] @ rows
        if rows.shape[-1] > 1:
            scores -= self.spares_the_shift * scores.mean(axis=-1, keepdims=True)
        return (rows + along[:, None] * (factor * scores)).reshape(x.shape)


class DensePreconditioner(Preconditioner):
    """T may be any matrix here. That rules out a regulariser, whose prox has no closed form in these coordinates."""

    matrix: Any
    inverse: Any

    is_identity, is_dense = False, True

    @property
    def description(self) -> str:
        return "the Hessian"

    def to_params(self, u: Any) -> Any:
        return u @ self.matrix.T

    def from_params(self, x: Any) -> Any:
        return x @ self.inverse.T

    def gradient_in_u(self, gradient: Any) -> Any:
        return gradient @ self.matrix

    def gradient_in_x(self, gradient: Any) -> Any:
        return gradient @ self.inverse

    def with_diagonal(self, diagonal: DiagonalPreconditioner) -> Preconditioner:
        return self

    def row_norms(self, random_signs: Array) -> Array:
        return array_module(random_signs).linalg.norm(self.matrix.astype(random_signs.dtype), axis=1)


class _DenseOrDiagonal(Preconditioner):
    """This chooses between two kinds as the program runs, so that one program serves both.

    With few parameters `dense` always holds the map in use, which spares the program its branches.
    """

    takes_dense: Scalar
    dense: DensePreconditioner
    diagonal: DiagonalPreconditioner

    is_identity = False

    @property
    def is_dense(self) -> Scalar:  # type: ignore[override]
        return self.takes_dense

    def to_params(self, u: Array) -> Array:
        return self._either(self.dense.to_params, self.diagonal.to_params, u)

    def from_params(self, x: Array) -> Array:
        return self._either(self.dense.from_params, self.diagonal.from_params, x)

    def gradient_in_u(self, gradient: Array) -> Array:
        return self._either(self.dense.gradient_in_u, self.diagonal.gradient_in_u, gradient)

    def gradient_in_x(self, gradient: Array) -> Array:
        return self._either(self.dense.gradient_in_x, self.diagonal.gradient_in_x, gradient)

    def as_diagonal(self, like: Array) -> DiagonalPreconditioner:
        return self.diagonal

    def with_diagonal(self, diagonal: DiagonalPreconditioner) -> Preconditioner:
        dense = self.dense
        if self._is_small:
            dense = select(self.takes_dense, dense, diagonal.as_matrix(len(dense.matrix), dense.matrix.dtype))
        return with_fields(self, dense=dense, diagonal=diagonal)

    def with_dense(self, dense: DensePreconditioner) -> Preconditioner:
        return with_fields(self, takes_dense=np.True_, dense=dense)

    def row_norms(self, random_signs: Array) -> Array:
        return self._either(self.dense.row_norms, self.diagonal.row_norms, random_signs)

    @property
    def _is_small(self) -> bool:
        return len(self.dense.matrix) <= _ALWAYS_DENSE

    def _either(self, if_dense: Callable[[Array], Array], otherwise: Callable[[Array], Array], vector: Array) -> Array:
        if self._is_small:
            return if_dense(vector)
        if not is_traced(self.takes_dense):
            return if_dense(vector) if self.takes_dense else otherwise(vector)
        return lax.cond(self.takes_dense, if_dense, otherwise, vector)
