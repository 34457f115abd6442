"""A node's features, dense or sparse: their layout, and their products in pure JAX."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cold_jax._problem import host_arrays
from cold_jax._problem.shards import deal

PIECE_WIDTHS = (1, 2, 4, 8, 16)
_PIECE_OVERHEAD = 4  # entries, in time: what it takes XLA to add a piece to its row


class SparseRows(NamedTuple):
    """Each row's entries, cut into pieces of one width. XLA sums a piece far faster than it scatters its entries.

    Zeros fill up a row's last piece, and pieces of zeros in the last row bring all nodes to one length.
    """

    rows: Any  # of each piece, rising
    columns: Any  # (pieces, width)
    values: Any
    lengths: Any  # the entries of each row


def deal_dense(features: Any, shards: list[np.ndarray], dtype: np.dtype) -> Any:
    """Rows that fill whole vector registers multiply a quarter faster, so all but short ones are padded."""
    columns = features.shape[1]
    return deal(features, shards, dtype, -columns % 8 if columns > 64 else 0)


def piece_counts(lengths: np.ndarray) -> np.ndarray:
    """How many rows of these lengths would take, for each of `PIECE_WIDTHS`."""
    return np.array([np.sum(-(-lengths // width)) for width in PIECE_WIDTHS])


def best_width(counts: np.ndarray) -> int:
    return PIECE_WIDTHS[np.argmin(counts * np.add(PIECE_WIDTHS, _PIECE_OVERHEAD))]


def deal_sparse(features: Any, shards: list[np.ndarray], dtype: np.dtype) -> SparseRows:
    """From a CSR matrix."""
    every_length = np.diff(features.indptr)
    lengths = [every_length[shard] for shard in shards]
    dealt = empty_rows(lengths, best_width(piece_counts(np.concatenate(lengths))), max(map(len, shards)), 1, dtype)
    for node, shard in enumerate(shards):
        block = features[shard]
        fill(dealt, node, block.indices, block.data)
    return dealt


def empty_rows(lengths: Sequence[np.ndarray], width: int, rows: int, least_pieces: int, dtype: np.dtype) -> SparseRows:
    """With room for each node's rows of these `lengths`."""
    counts, index = [-(-own // width) for own in lengths], np.dtype(np.int32)
    shape = (len(counts), max(least_pieces, *(int(own.sum()) for own in counts)))
    parts = [(shape, index), ((*shape, width), index), ((*shape, width), dtype), ((len(counts), rows), index)]
    empty = SparseRows(*(host_arrays.zeros(*part) for part in parts))
    for node, own in enumerate(counts):
        empty.lengths[node, : len(own)] = lengths[node]
        empty.rows[node] = rows - 1
        empty.rows[node, : own.sum()] = np.repeat(np.arange(len(own)), own)
    return empty


def places(lengths: np.ndarray, width: int) -> np.ndarray:
    """Of one node's entries, among its pieces laid end to end."""
    filling = -lengths % width
    return np.arange(lengths.sum()) + np.repeat(np.cumsum(filling) - filling, lengths)


def fill(dealt: SparseRows, node: int, columns: np.ndarray, values: np.ndarray) -> None:
    taken = places(dealt.lengths[node], dealt.columns.shape[-1])
    with np.errstate(over="ignore"):
        dealt.columns[node].ravel()[taken], dealt.values[node].ravel()[taken] = columns, values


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


def product(features: Any, slopes: jax.Array) -> jax.Array:
    """With the samples as the last axis."""
    if isinstance(features, SparseRows):
        picked = slopes.at[features.columns].get(mode="clip", wrap_negative_indices=False)
        pieces = jnp.sum((picked.T * features.values.T).T, axis=1)
        return jax.ops.segment_sum(pieces, features.rows, len(features.lengths), indices_are_sorted=True).T
    slopes = jnp.pad(slopes, [(0, features.shape[1] - len(slopes))] + [(0, 0)] * (slopes.ndim - 1))
    return features @ slopes if slopes.ndim == 1 else _class_scores(features, slopes)


def column_moments(features: Any, weights: jax.Array, columns: int) -> jax.Array:
    """The weighted sums of each column and of its square."""
    if not isinstance(features, SparseRows):
        return jnp.stack([(weights @ features**power)[:columns] for power in (1, 2)])
    terms = [weights[features.rows][:, None] * features.values**power for power in (1, 2)]
    return jnp.stack([jnp.zeros(columns, term.dtype).at[features.columns].add(term) for term in terms])
