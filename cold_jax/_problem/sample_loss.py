"""A node's loss as a weighted sum over its samples, whole or in minibatches."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from cold_jax import _checks
from cold_jax._module import PyTree
from cold_jax._problem.leaves import parameters
from cold_jax._problem.shards import Shards


@dataclasses.dataclass(frozen=True)
class Minibatch:
    size: int
    variance_reduction: bool

    @staticmethod
    def checked(batch_size: int | None, variance_reduction: bool) -> "Minibatch | None":
        if batch_size is not None:
            return Minibatch(_checks.count("batch_size", batch_size), bool(variance_reduction))
        if variance_reduction:
            raise ValueError("variance_reduction applies to minibatches; give batch_size too.")
        return None


@dataclasses.dataclass(frozen=True)
class ShardLoss:
    """Compared by value, so that two problems with the same loss share a compiled program."""

    minibatch: Minibatch | None

    def __init_subclass__(cls, holds_arrays: bool = False) -> None:
        if not holds_arrays:
            jax.tree_util.register_static(cls)

    def weighted_sum(self, params: PyTree, samples: PyTree, weights: jax.Array) -> jax.Array:
        raise NotImplementedError

    def penalised(self, params: PyTree) -> PyTree:
        return params

    def rows(self, samples: PyTree) -> int:
        return jax.tree.leaves(samples)[-1].shape[0]

    def weights(self, shard: Shards) -> jax.Array:
        """Of each row, and zero for padding."""
        return jnp.where(jnp.arange(self.rows(shard.samples), dtype=jnp.int32) < shard.count, shard.weight, 0)

    def select(self, samples: PyTree, drawn: jax.Array, weight: jax.Array) -> tuple[PyTree, jax.Array]:
        return jax.tree.map(lambda leaf: leaf[drawn], samples), jnp.full(drawn.shape, weight)

    def drawn(self, shard: Shards, key: jax.Array | None) -> tuple[PyTree, jax.Array]:
        """The samples and their weights: all, or with a key a minibatch drawn with replacement."""
        if key is None or self.minibatch is None:
            return shard.samples, self.weights(shard)
        drawn = jax.random.randint(key, (self.minibatch.size,), 0, shard.count, jnp.int32)
        weight = shard.weight * shard.count.astype(shard.weight.dtype) / self.minibatch.size
        return self.select(shard.samples, drawn, weight)

    def total(self, params: PyTree, samples: PyTree, weights: jax.Array, l2: jax.Array) -> jax.Array:
        squares = sum(jnp.sum(leaf**2) for leaf in parameters(self.penalised(params)))
        return self.weighted_sum(params, samples, weights) + l2 / 2 * squares

    def __call__(self, params: PyTree, shard: Shards, key: jax.Array | None = None) -> jax.Array:
        """The node's loss; with a key, its unbiased estimate from a minibatch."""
        return self.total(params, *self.drawn(shard, key), shard.l2)


@dataclasses.dataclass(frozen=True)
class SampleLoss(ShardLoss, holds_arrays=True):
    """A user's loss of one sample."""

    loss: Callable[[PyTree, Any], jax.Array]

    def weighted_sum(self, params: PyTree, samples: PyTree, weights: jax.Array) -> jax.Array:
        return jnp.sum(weights * jax.vmap(lambda sample: self.loss(params, sample))(samples))


jax.tree_util.register_dataclass(SampleLoss, data_fields=["loss"], meta_fields=["minibatch"])
