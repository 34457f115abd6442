"""Average vectors along the spanning tree with error feedback: what a hop loses is added to its next message.

    sᵢ = vᵢ + eᵢ + Σ ŝⱼ over the children j of i;   ŝᵢ = Q(sᵢ);   eᵢ = sᵢ − ŝᵢ

The root compresses s/n in place of s, and all nodes decode that one message. Feedback keeps the sum of the results
true, but an optimiser such as Adam also heeds the noise of each. Two things lower that noise, and cost no bits:

- A node subtracts a *shift*, the running mean of what it sent less what it received. The shifts sum to zero, and take
  out the lasting differences between the nodes' vectors.
- Each entry is divided by its usual size in the results, so that it gets noise in proportion to that size.
"""

import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cold_jax._comm import tree as along_tree
from cold_jax._comm.exchange import Exchange
from cold_jax._kernels.norms import nonzero, normalised
from cold_jax._utils import prng
from cold_jax._utils.module import PyTree
from cold_jax._utils.platforms import tree_where
from cold_jax.compressors import Compressor
from cold_jax.compressors._packing import pack_payload, unpack_payload
from cold_jax.networks._internal import SpanningTree

Links = list[tuple[int, int]]  # Each pair is a sender and its receiver.

_SHIFT_RATE = 0.2  # A shift takes in this share of a message, times the share that the compressor is sure to keep.
_LEAK = 0.01  # It forgets at this share of that rate, so that the round-off of one huge vector does not stay for ever.
_SIZE_RATE, _LEAST_SQUARE = 0.01, 1e-3


class Feedback(NamedTuple):
    """The nodes keep this between two means. Its vectors are one node's, or have a row for each node."""

    error: jax.Array
    shift: jax.Array
    squares: jax.Array  # It is the running mean of the results' squares, each scaled to length 1. All nodes share it.


def no_feedback(vectors: jax.Array) -> Feedback:
    return Feedback(jnp.zeros_like(vectors), jnp.zeros_like(vectors), jnp.zeros_like(vectors, shape=vectors.shape[-1:]))


def mean_with_feedback(
    tree: SpanningTree,
    compressor: Compressor,
    axis: Hashable | None,
    key: jax.Array,
    calls: jax.Array,
    vectors: jax.Array,
    kept: Feedback,
) -> tuple[jax.Array, Feedback]:
    """Return about the mean of the nodes' vectors, and what to keep for the next call after this many `calls`.

    Without an `axis` the vectors are rows. With one, this runs in a `shard_map` that has one node on each device.
    """
    nodes, bounds = np.arange(len(tree.depths)), compressor.guarantee(vectors.shape[-1])
    keys = prng.fold_in_each(prng.fold_in(key, calls), nodes)
    if axis is None:
        carry, is_root = functools.partial(_mean_of_rows, tree, compressor, keys), tree.depths[:, None] == 0
    else:
        carry = functools.partial(_mean_over_devices, tree, compressor, keys, axis=axis)
        is_root = jnp.asarray(tree.depths)[lax.axis_index(axis)] == 0
    if bounds.relative == 0:
        return carry(vectors)[0], kept
    # While few results are known, the units stay nearly equal.
    least = _LEAST_SQUARE + 1 / (1 + calls.astype(vectors.dtype))
    units, offered = jnp.sqrt(kept.squares / nonzero(kept.squares.mean()) + least), vectors - kept.shift + kept.error
    mean, error = (units * found for found in carry(offered / units))
    # An error that may outgrow its vector would grow without end, and an unbiased one averages out by itself.
    error_to_keep = jnp.zeros_like(error) if bounds.unbiased and bounds.relative is None else error
    rate = 0 if bounds.relative is None else _SHIFT_RATE * (1 - bounds.relative)
    shift = kept.shift + rate * (offered - error - jnp.where(is_root, len(nodes) * mean, 0) - _LEAK * kept.shift)
    squares = kept.squares + _SIZE_RATE * (normalised(mean) ** 2 - kept.squares)
    ahead, is_finite = Feedback(error_to_keep, shift, squares), jnp.isfinite(mean).all()
    # A vector that is not finite spoils this result, which an optimiser may skip, and must spoil no later one.
    return mean, jax.tree.map(lambda new, old: jnp.where(is_finite & jnp.isfinite(new), new, old), ahead, kept)


def _mean_of_rows(tree: SpanningTree, compressor: Compressor, keys: jax.Array, rows: jax.Array) -> tuple[Any, Any]:
    """Return the mean of every node's row, and what each node's message has lost."""
    size, root = len(rows), int(tree.depths.argmin())
    nodes = np.arange(size, dtype=np.int32)
    routes = jax.tree.map(lambda leaf: leaf[0], along_tree.routes(tree, nodes[None], size, ()))
    exchange = Exchange(None, nodes, size, size, routes=routes)  # type: ignore[arg-type]
    total, sent = along_tree.sum_at_root(exchange, (compressor, compressor), keys, rows, jnp.zeros_like(rows))
    mean = compressor(keys[root], total / size).astype(rows.dtype)
    return mean, rows.at[tree.parents].add(sent) - sent.at[root].set(size * mean)


def _mean_over_devices(
    tree: SpanningTree, compressor: Compressor, keys: jax.Array, vector: jax.Array, axis: Hashable
) -> tuple[Any, Any]:
    """Do the same with one node on each device. Only payloads cross between devices, along the tree's links."""
    size, root, me = len(keys), int(tree.depths.argmin()), lax.axis_index(axis)
    upwards = _turns(tree.parents, tree.depths)[::-1]
    downwards = [[(parent, child) for child, parent in links] for links in _turns(tree.sources, tree.levels)]

    def encode(total: jax.Array) -> PyTree:
        return compressor.encode(keys[me], total / jnp.where(me == root, size, 1).astype(total.dtype))

    def decode(sender: Any, payload: PyTree) -> jax.Array:
        return compressor.decode(keys[sender], payload, vector).astype(vector.dtype)

    def pass_on(turns: list[Links], turn: jax.Array, payload: PyTree) -> tuple[jax.Array, PyTree]:
        """Return who sends to this node in a turn, or −1, and what arrives."""
        senders = np.full((len(turns), size), -1, np.int32)
        for row, links in zip(senders, turns, strict=True):
            row[[receiver for _, receiver in links]] = [sender for sender, _ in links]
        transfers = [functools.partial(lax.ppermute, axis_name=axis, perm=links) for links in turns]
        return jnp.asarray(senders)[turn, me], unpack_payload(
            lax.switch(turn, transfers, pack_payload(payload)), payload
        )

    def up(turn: jax.Array, so_far: Any) -> Any:
        total, payload = so_far
        sender, arrived = pass_on(upwards, turn, payload)
        total = jnp.where(sender < 0, total, total + decode(sender, arrived))
        return total, tree_where(sender < 0, payload, encode(total))

    def down(turn: jax.Array, payload: PyTree) -> PyTree:
        sender, arrived = pass_on(downwards, turn, payload)
        return tree_where(sender < 0, payload, arrived)

    total, payload = lax.fori_loop(0, len(upwards), up, (vector, encode(vector)))
    error = total - jnp.where(me == root, size, 1).astype(total.dtype) * decode(me, payload)
    return decode(root, lax.fori_loop(0, len(downwards), down, payload)), error


def _turns(parents: np.ndarray, depths: np.ndarray) -> list[Links]:
    """Group the links from child to parent, nearest to the root first, so that a node has one link in each turn."""
    children = np.flatnonzero(depths)
    places, turns = along_tree.ranks(parents[children]), dict[tuple[int, int], Links]()
    for child, place in zip(children.tolist(), places.tolist(), strict=True):
        turns.setdefault((depths[child], place), []).append((child, int(parents[child])))
    return [turns[turn] for turn in sorted(turns)]
