"""Samples dealt to nodes, padded to one length."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from cold_jax._module import PyTree
from cold_jax._problem import host_arrays, inputs


class Shards(NamedTuple):
    """One row a node. Node i's loss is weightᵢ · (sum over its first countᵢ samples) + (l2ᵢ / 2)‖x‖²."""

    samples: PyTree
    count: Any  # type: ignore[assignment]
    weight: Any
    l2: Any


def checked_shards(shards: Sequence[Any], total: int) -> list[np.ndarray]:
    if not hasattr(shards, "__len__") or len(shards) == 0:
        raise TypeError(
            f"shards must be a list of index arrays, one a node, found {shards!r}; see cj.data.split_randomly."
        )
    arrays = [np.asarray(shard) for shard in shards]
    for node, shard in enumerate(arrays):
        if shard.size == 0:
            raise ValueError(f"shards[{node}] is empty, but node {node} needs a sample; use fewer nodes.")
        if shard.ndim != 1 or shard.dtype.kind not in "iu":
            raise TypeError(
                f"shards[{node}] must be a one-dimensional array of integer indices, found dtype {shard.dtype} "
                f"and shape {shard.shape}."
            )
        if shard.min() < 0 or shard.max() >= total:
            outside = shard.min() if shard.min() < 0 else shard.max()
            raise ValueError(f"shards[{node}] holds index {outside}, but samples are numbered 0 to {total - 1}.")
    return arrays


def deal(samples: PyTree, shards: list[np.ndarray], dtype: np.dtype, spare_columns: int = 0) -> PyTree:
    """Leaves of shape (nodes, longest shard, ...). A short shard repeats its last sample, whose loss is finite.

    `spare_columns` of zeros are added to the last axis.
    """
    counts = np.array([len(shard) for shard in shards])
    offsets = np.minimum(np.arange(counts.max()), counts[:, None] - 1) + (np.cumsum(counts) - counts)[:, None]
    rows = np.concatenate(shards)[offsets]

    def gather(leaf: Any) -> Any:
        if isinstance(leaf, jax.core.Tracer):
            return leaf[rows]
        if not inputs.is_readable(leaf):
            raise ValueError(
                "Samples that are spread over processes cannot be dealt to shards. Pass each process the samples "
                "of cj.local_nodes(n, mesh), or give cj.Problem data with a leading node axis."
            )
        leaf = np.asarray(leaf)
        if not inputs.is_float(leaf) and not spare_columns:
            return leaf[rows]
        *lead, last = rows.shape + leaf.shape[1:]
        dealt = host_arrays.zeros((*lead, last + spare_columns), dtype)
        batch = max(1, 2**20 // max(1, dealt[0].size))
        with np.errstate(over="ignore"):
            for first in range(0, len(rows), batch):
                dealt[first : first + batch, ..., :last] = leaf[rows[first : first + batch]]
        return dealt

    return jax.tree.map(gather, samples)
