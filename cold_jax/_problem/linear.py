"""Losses of a linear model, on dense or sparse features."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cold_jax._module import Module, PyTree, Scalar
from cold_jax._problem.sample_loss import ShardLoss
from cold_jax._problem.shards import Shards, deal


class SparseRows(NamedTuple):
    """A node's non-zero features, padded with zeros to one length."""

    rows: Any
    columns: Any
    values: Any


def deal_dense(features: Any, shards: list[np.ndarray], dtype: np.dtype) -> Any:
    """Rows that fill whole vector registers multiply a quarter faster, so all but short ones are padded."""
    columns = features.shape[1]
    return deal(features, shards, dtype, -columns % 8 if columns > 64 else 0)


def deal_sparse(features: Any, shards: list[np.ndarray], dtype: np.dtype) -> SparseRows:
    blocks = [features[shard].tocoo() for shard in shards]
    shape = (len(blocks), max(1, *(block.nnz for block in blocks)))
    dealt = SparseRows(np.zeros(shape, np.int32), np.zeros(shape, np.int32), np.zeros(shape, dtype))
    for node, block in enumerate(blocks):
        for whole, part in zip(dealt, (block.row, block.col, block.data), strict=True):
            whole[node, : block.nnz] = part
    return dealt


@jax.custom_vjp
def _class_scores(features: jax.Array, weights: jax.Array) -> jax.Array:
    """(classes, samples). Both products are pinned to the operand layout that a CPU runs twice as fast."""
    return lax.optimization_barrier(features @ weights).T


def _class_scores_forward(features: jax.Array, weights: jax.Array) -> tuple[jax.Array, Any]:
    return lax.optimization_barrier(features @ weights).T, (features, weights)


def _class_scores_backward(inputs: Any, slope: jax.Array) -> tuple[jax.Array, jax.Array]:
    features, weights = inputs
    return (weights @ slope).T, lax.optimization_barrier(slope @ features).T


_class_scores.defvjp(_class_scores_forward, _class_scores_backward)


@dataclasses.dataclass(frozen=True)
class LinearLoss(ShardLoss):
    """Samples are (features, targets). With an intercept, it is the last row of params and is not penalised."""

    of_scores: Callable[[jax.Array, Any], jax.Array]
    intercept: bool

    def penalised(self, params: PyTree) -> PyTree:
        return params[:-1] if self.intercept else params

    def select(self, samples: PyTree, drawn: jax.Array, weight: jax.Array) -> tuple[PyTree, jax.Array]:
        if not isinstance(samples[0], SparseRows):
            return super().select(samples, drawn, weight)
        # Sparse rows differ in length and cannot be picked out, so the draw sets their weights.
        return samples, jnp.zeros(self.rows(samples), weight.dtype).at[drawn].add(weight)

    def weighted_sum(self, params: PyTree, samples: PyTree, weights: jax.Array) -> jax.Array:
        (features, targets), slopes = samples, self.penalised(params)
        if slopes.ndim == 2:
            # A shift of all classes changes no loss. Left in, it gathers round-off that only l2 holds back.
            slopes = slopes - jnp.mean(slopes, axis=1, keepdims=True)
        if isinstance(features, SparseRows):
            terms = (slopes[features.columns].T * features.values).T
            scores = jax.ops.segment_sum(terms, features.rows, weights.size).T
        else:
            slopes = jnp.pad(slopes, [(0, features.shape[1] - len(slopes))] + [(0, 0)] * (slopes.ndim - 1))
            scores = features @ slopes if slopes.ndim == 1 else _class_scores(features, slopes)
        if self.intercept:
            scores = scores + params[-1][..., None]
        total = jnp.sum(weights * self.of_scores(scores, targets))
        # A shift of all classes' intercepts changes no loss. This picks those that sum to zero, at no cost there.
        return total + jnp.mean(params[-1]) ** 2 / 2 if self.intercept and params.ndim == 2 else total


def huber(scores: jax.Array, targets: tuple[jax.Array, jax.Array]) -> jax.Array:
    size, delta = jnp.abs(scores - targets[0]), targets[1]
    return jnp.where(size <= delta, (scores - targets[0]) ** 2 / 2, delta * (size - delta / 2))


def _parabola_above_huber(scores: jax.Array, targets: tuple[jax.Array, jax.Array]) -> jax.Array:
    residuals, delta = scores - targets[0], targets[1]
    return lax.stop_gradient(delta / jnp.maximum(jnp.abs(residuals), delta)) * residuals**2 / 2


def with_smooth_curvature(loss: Any) -> Any:
    """A loss with the same gradient, whose Hessian tells of the way ahead. Huber's is zero at most samples."""
    is_huber = isinstance(loss, LinearLoss) and loss.of_scores is huber
    return dataclasses.replace(loss, of_scores=_parabola_above_huber) if is_huber else loss


def column_moments(loss: Any, shard: Shards, columns: int) -> jax.Array:
    """A node's weighted sums of each column and of its square. Their means over nodes are those over samples."""
    features, weights = shard.samples[0], loss.weights(shard)
    if not isinstance(features, SparseRows):
        return jnp.stack([(weights @ features**power)[:columns] for power in (1, 2)])
    terms = [weights[features.rows] * features.values**power for power in (1, 2)]
    return jnp.stack([jax.ops.segment_sum(term, features.columns, columns) for term in terms])


class SparingIntercept(Module):
    """A prox applied to all but the last row."""

    inner: Any

    def __call__(self, params: jax.Array, step: Scalar) -> jax.Array:
        return jnp.concatenate([self.inner(params[:-1], step), params[-1:]])

    def with_entry_steps(self, params: jax.Array, steps: jax.Array) -> jax.Array:
        return jnp.concatenate([self.inner.with_entry_steps(params[:-1], steps[:-1]), params[-1:]])

    def value(self, params: jax.Array) -> Scalar:
        return self.inner.value(params[:-1]) if hasattr(self.inner, "value") else 0.0
