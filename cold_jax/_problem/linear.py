"""Losses of a linear model, on dense or sparse features."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from cold_jax._kernels import door
from cold_jax._module import Module, PyTree, Scalar
from cold_jax._problem import score_losses
from cold_jax._problem.features import SparseRows
from cold_jax._problem.groups import each_group
from cold_jax._problem.sample_loss import ShardLoss
from cold_jax._problem.score_sum import ScoreSum
from cold_jax._problem.shards import Shards


@dataclasses.dataclass(frozen=True)
class LinearLoss(ShardLoss):
    """Samples are (features, targets). With an intercept, it is the last row of params and is not penalised."""

    of_scores: score_losses.OfScores
    intercept: bool

    def penalised(self, params: PyTree) -> PyTree:
        return params[:-1] if self.intercept else params

    def select(self, samples: PyTree, drawn: jax.Array, weight: jax.Array) -> tuple[PyTree, jax.Array]:
        if not isinstance(samples[0], SparseRows):
            return super().select(samples, drawn, weight)
        # Sparse rows differ in length and cannot be picked out, so the draw sets their weights.
        return samples, jnp.zeros(self.rows(samples), weight.dtype).at[drawn].add(weight)

    def weighted_sum(self, params: PyTree, samples: PyTree, weights: jax.Array) -> jax.Array:
        total = ScoreSum(self.of_scores, self.intercept)(self._centred(params), weights, samples)
        # A shift of all classes' intercepts changes no loss. This picks those that sum to zero, at no cost there.
        return total + jnp.mean(params[-1]) ** 2 / 2 if self.intercept and params.ndim == 2 else total

    def second_order(self, params: jax.Array, shard: Shards, key: jax.Array | None) -> tuple[jax.Array, jax.Array]:
        """What each sample adds to the Hessian at `params`."""
        samples, weights = self.drawn(shard, key)
        scores = ScoreSum(self.of_scores, self.intercept).scores(self._centred(params), weights, samples)
        return score_losses.quadratic_part(self.of_scores, scores, samples[1], weights)

    def hessian(self, second_order: Any, shard: Shards, key: jax.Array | None) -> Callable[[jax.Array], jax.Array]:
        """Its product with a direction. That is the gradient of another linear model, so it takes one pass too."""
        (targets, weights), features = second_order, self.drawn(shard, key)[0][0]
        part = dataclasses.replace(self, of_scores=score_losses.quadratic_loss(self.of_scores))
        return jax.grad(lambda direction: part.total(direction, (features, targets), weights, shard.l2))

    def _centred(self, params: jax.Array) -> jax.Array:
        """A shift of all classes changes no loss. Left in, it gathers round-off that only l2 holds back."""
        if params.ndim == 1:
            return params
        is_slope = jnp.arange(len(params), dtype=jnp.int32)[:, None] < len(params) - self.intercept
        return params - jnp.where(is_slope, jnp.mean(params, axis=1, keepdims=True), 0)


def read_by_kernel(loss: Any, data: PyTree) -> int:
    """How many of the data's numbers."""
    if not (isinstance(loss, LinearLoss) and door.in_use()):
        return 0
    return sum(leaf.size for shards in each_group(data) for leaf in jax.tree.leaves(shards.samples[0]))


def with_smooth_curvature(loss: Any) -> Any:
    """A loss with the same gradient, whose Hessian tells of the way ahead. Huber's is zero at most samples."""
    is_huber = isinstance(loss, LinearLoss) and loss.of_scores is score_losses.huber
    return dataclasses.replace(loss, of_scores=score_losses.parabola_above_huber) if is_huber else loss


class SparingIntercept(Module):
    """A prox applied to all but the last row."""

    inner: Any

    def __call__(self, params: jax.Array, step: Scalar) -> jax.Array:
        return jnp.concatenate([self.inner(params[:-1], step), params[-1:]])

    def with_entry_steps(self, params: jax.Array, steps: jax.Array) -> jax.Array:
        return jnp.concatenate([self.inner.with_entry_steps(params[:-1], steps[:-1]), params[-1:]])

    def value(self, params: jax.Array) -> Scalar:
        return self.inner.value(params[:-1]) if hasattr(self.inner, "value") else 0.0
