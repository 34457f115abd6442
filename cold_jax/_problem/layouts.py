"""Dealt samples in other layouts: that of release 0.1, and one that several processes have in common."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cold_jax._module import PyTree
from cold_jax._problem import features
from cold_jax._problem.features import SparseRows
from cold_jax._problem.groups import Groups, each_group, longest
from cold_jax._problem.shards import Shards


def sparse_rows(shards: Shards) -> SparseRows | None:
    is_sparse = type(shards.samples) is tuple and isinstance(shards.samples[0], SparseRows)
    return shards.samples[0] if is_sparse else None


def most_entries(data: Shards | Groups) -> int:
    """Of any node's sparse features, and at least 1."""
    found = filter(None, map(sparse_rows, each_group(data)))
    return max([1, *(int(rows.lengths.sum(axis=1).max()) for rows in found)])


def as_first_released(shard: Shards, rows: int, entries: int) -> list[jax.Array]:
    """One node's leaves, padded to the `rows` and `entries` of the largest. Sparse features are a list of entries."""

    def padded(samples: PyTree) -> list[jax.Array]:
        return [_padded(jnp, leaf, 0, rows, "edge") for leaf in jax.tree.leaves(samples)]

    if (sparse := sparse_rows(shard)) is None:
        return [*padded(shard.samples), *shard[1:]]
    width, owners, lengths = sparse.columns.shape[1], sparse.rows[:, None], sparse.lengths
    room = lengths + -lengths % width
    within = jnp.arange(sparse.columns.size).reshape(-1, width) - (jnp.cumsum(room) - room)[owners]
    places = jnp.where(within < lengths[owners], (jnp.cumsum(lengths) - lengths)[owners] + within, entries)
    listed = [jnp.zeros(entries, part.dtype).at[places].set(part, mode="drop") for part in (owners, *sparse[1:3])]
    return [*listed, *padded(shard.samples[1:]), *shard[1:]]


def piece_counts(data: Shards | Groups) -> np.ndarray:
    """For each width of a piece, how many each node's sparse features would take. No rows for dense features."""
    found = filter(None, map(sparse_rows, each_group(data)))
    counts = [features.piece_counts(own) for rows in found for own in np.asarray(rows.lengths)]
    return np.array(counts, np.int64).reshape(-1, len(features.PIECE_WIDTHS))


def in_one_group(data: Shards | Groups, rows: int, width: int, pieces: int) -> Shards:
    """On the host, with so many `rows` a node, and sparse features in so many `pieces` of this `width`."""
    groups = jax.device_get(each_group(data))
    order = np.asarray(data.places) if isinstance(data, Groups) else slice(None)
    sparse = list(filter(None, map(sparse_rows, groups)))

    def joined(*leaves: Any) -> np.ndarray:
        return np.concatenate(leaves)[order]

    def joined_rows(*leaves: Any) -> np.ndarray:
        # A user's loss may not be finite on zeros. Checkpoints know sparse features' targets as ending in them.
        own = joined(*(_padded(np, leaf, 1, longest(data), "edge") for leaf in leaves))
        return _padded(np, own, 1, rows, "constant" if sparse else "edge")

    samples = jax.tree.map(joined_rows, *(group.samples[1] if sparse else group.samples for group in groups))
    if sparse:
        nodes = [SparseRows(*node) for group in sparse for node in zip(*group, strict=True)]
        nodes = [nodes[place] for place in np.arange(len(nodes))[order]]
        cut = features.empty_rows([node.lengths for node in nodes], width, rows, pieces, sparse[0].values.dtype)
        for number, node in enumerate(nodes):
            taken = features.places(node.lengths, node.columns.shape[1])
            features.fill(cut, number, node.columns.ravel()[taken], node.values.ravel()[taken])
        samples = (cut, samples)
    return Shards(samples, *jax.tree.map(joined, *(group[1:] for group in groups)))


def _padded(xp: Any, leaf: Any, axis: int, length: int, mode: str) -> Any:
    widths = [(0, length - leaf.shape[axis] if other == axis else 0) for other in range(leaf.ndim)]
    return leaf if leaf.shape[axis] == length else xp.pad(leaf, widths, mode)
