"""The weighted sum of a linear model's losses. On a CPU, a kernel finds its gradient in one pass over the data."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from cold_jax._kernels import door
from cold_jax._problem import score_losses
from cold_jax._problem.features import SparseRows, product
from cold_jax._problem.score_losses import OfScores

_IN_KERNEL = {  # as `Loss` in losses.h
    score_losses.squared: 0,
    score_losses.huber: 1,
    score_losses.parabola_above_huber: 1,
    score_losses.logistic: 2,
    score_losses.cross_entropy: 3,
    score_losses.softmax_curvature: 4,
}


@dataclasses.dataclass(frozen=True)
class ScoreSum:
    """Its methods take the coefficients, the rows' weights, and the samples as (features, targets)."""

    of_scores: OfScores
    intercept: bool

    def __call__(self, *arguments: Any) -> jax.Array:
        return _with_fused_gradient(self, *arguments) if self._fits_kernel(*arguments) else self.plain(*arguments)[0]

    def scores(self, *arguments: Any) -> jax.Array:
        """Of no meaning where the weight is zero."""
        return (self.fused if self._fits_kernel(*arguments) else self.plain)(*arguments)[1]

    def plain(self, coefficients: jax.Array, weights: jax.Array, samples: Any) -> tuple[jax.Array, jax.Array]:
        """The sum, and the scores."""
        scores = product(samples[0], coefficients[:-1] if self.intercept else coefficients)
        if self.intercept:
            scores = scores + coefficients[-1][..., None]
        return jnp.sum(weights * self.of_scores(scores, samples[1])), scores

    def fused(self, coefficients: jax.Array, weights: jax.Array, samples: Any) -> tuple[jax.Array, ...]:
        """The sum, the scores and the gradient."""
        leaves, structure = jax.tree.flatten(samples)

        def reference(coefficients: jax.Array, weights: jax.Array, *leaves: jax.Array) -> tuple[jax.Array, ...]:
            return jax.grad(self.plain, has_aux=True)(coefficients, weights, jax.tree.unflatten(structure, leaves))[
                ::-1
            ]

        classes, dtype = coefficients.shape[1:], coefficients.dtype
        kernel = door.Kernel(
            "sparse" if isinstance(samples[0], SparseRows) else "dense",
            reference,
            [jax.ShapeDtypeStruct(shape, dtype) for shape in ((*classes, len(weights)), coefficients.shape)],
            [_IN_KERNEL[self.of_scores], self.intercept, *(classes or [1])],
        )
        scores, gradient = kernel(coefficients, weights, *leaves)
        return jnp.sum(weights * self.of_scores(scores, samples[1])), scores, gradient

    def _fits_kernel(self, coefficients: jax.Array, weights: jax.Array, samples: Any) -> bool:
        """A problem's `loss` is public, so it may be called with anything. The kernel gets only what it can read."""
        (features, targets), dtype, rows = samples, coefficients.dtype, weights.shape
        if isinstance(features, SparseRows):
            pieces = features.values.shape
            layout = [(pieces[:1], "int32"), (pieces, "int32"), (pieces, dtype), (rows, "int32")]
        else:
            layout = [((*rows, features.shape[-1]), dtype)]
        if self.of_scores is score_losses.cross_entropy:
            layout.append((rows, "int32"))
        else:
            layout += [((*coefficients.shape[1:], *rows), dtype)] * len(jax.tree.leaves(targets))
        found = [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(samples)]
        return door.in_use() and dtype == weights.dtype and found == layout


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_fused_gradient(summed: ScoreSum, *arguments: Any) -> jax.Array:
    return summed.fused(*arguments)[0]


@functools.partial(_with_fused_gradient.defjvp, symbolic_zeros=True)
def _change(summed: ScoreSum, arguments: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    leaves, structure = jax.tree.flatten(arguments)
    given = [None if isinstance(leaf, SymbolicZero) else leaf for leaf in jax.tree.leaves(tangents)]
    if any(tangent is not None for tangent in given[1:]):
        return door.derivative(lambda *leaves: summed.plain(*jax.tree.unflatten(structure, leaves))[0], leaves, given)
    total, _, gradient = summed.fused(*arguments)
    return total, jnp.zeros_like(total) if given[0] is None else jnp.sum(gradient * given[0])
