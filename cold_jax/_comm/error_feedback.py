"""Average vectors along the spanning tree in compressed messages, for an optimiser that takes the mean as a gradient.

    sᵢ = vᵢ + ρeᵢ + Σ ŝⱼ over the children j of i;   ŝᵢ = Q(sᵢ);   eᵢ += sᵢ − ŝᵢ − ρeᵢ
    m = Q(s at the root / n);   result = m + κ(m − the last m)

All nodes decode the root's one message m. By *error feedback*, a node sends later what its messages have lost, so that
the sum of the results is true, and no noise piles up where the loss is flat.

A compressor that shrinks its vector must send the error at once, with ρ = 1 and κ = 0. Even so a part of each vector
arrives late, and momentum β bears little delay: a mean delay of τ steps makes it unstable once rate · curvature exceeds
about (1 − β)/τ.

An unbiased compressor has no delay. Its noise is in proportion to the gradient, though, and can keep up an oscillation
that momentum barely damps. So ρ is small, since sending the error at once would double the noise at high frequencies.
And the *lead* κ is a negative delay, which adds κ · rate · curvature to the damping 1 − β.

Two more things lower the noise, and cost no bits:

- A node subtracts a *shift*, the running mean of what it sent less what it received. The shifts sum to zero, and take
  out the lasting differences between the nodes' vectors.
- Each entry is divided by its usual size in the results, so that it gets noise in proportion to that size.
"""

import functools
from collections.abc import Hashable
from typing import NamedTuple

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
from cold_jax.compressors import Compressor, Rotated
from cold_jax.compressors._packing import pack_payload, unpack_payload
from cold_jax.compressors._rotated import lloyd_max
from cold_jax.networks._internal import SpanningTree

Links = list[tuple[int, int]]  # Each pair is a sender and its receiver.

# A shift takes in this share of a message, times the share that the compressor keeps.
_SHIFT_RATE = 0.2
# A shift forgets at this share of its rate, so that the round-off of one huge vector does not stay for ever.
# That share of the nodes' differences stays in their messages, and its noise limits the accuracy.
_LEAK = 0.01
_LEAK_IF_UNBIASED = 1e-4
# With an unbiased compressor, a node sends this share of its error in each message.
_SLOW_FEEDBACK = 0.1
# The usual size of an entry follows the results at this rate, and its square is at least this share of the mean's.
_SIZE_RATE = 0.01
_LEAST_SQUARE = 1e-3
# A lead κ divides the largest stable rate by up to 1 + 2κ, and amplifies the noise of minibatches, which slows Adam.
# So it is only as large as the compressor's relative squared error, and at most this.
_LARGEST_LEAD = 0.2
_MOST_BITS = 8  # `Rotated` has no finer levels.


class Feedback(NamedTuple):
    """What the nodes keep between two means. The error and the shift are one node's, or have a row for each node."""

    error: jax.Array
    shift: jax.Array
    squares: jax.Array  # The running mean of the results' squares, each result scaled to length 1. All nodes share it.
    last_mean: jax.Array | None = None  # The root's last message, which only a lead needs. All nodes share it.


class _Rule(NamedTuple):
    """How the nodes make up for the error of one kind of compressor."""

    feedback: float  # The share ρ.
    shift_rate: float = 0.0
    leak: float = _LEAK
    lead: float = 0.0


class _Carried(NamedTuple):
    """The mean that all nodes have decoded, and what each node's own message has lost."""

    mean: jax.Array
    lost: jax.Array


def default_compressor(tree: SpanningTree) -> Compressor:
    """Return the nearly unbiased quantizer with the fewest bits, from two on, that suits the tree's depth.

    Each hop compresses the noise of those before it too. With a noise of ω in one, a path of k hops has (1 + ω)ᵏ − 1,
    which grows only linearly while kω ≤ 1.
    """
    depth = tree.depths.max()
    for width in range(2, _MOST_BITS):
        _, error = lloyd_max(width)
        noise = error / (1 - error)
        if depth * noise <= 1:
            return Rotated(width, shrink=False)
    return Rotated(_MOST_BITS, shrink=False)


def no_feedback(compressor: Compressor, vectors: jax.Array) -> Feedback:
    """Return what the nodes keep before their first mean. This raises if the compressor does not fit the vectors."""
    dimension = vectors.shape[-1]
    has_lead = _rule(compressor, dimension).lead > 0
    return Feedback(
        error=jnp.zeros_like(vectors),
        shift=jnp.zeros_like(vectors),
        squares=jnp.zeros_like(vectors, shape=(dimension,)),
        last_mean=jnp.zeros_like(vectors, shape=(dimension,)) if has_lead else None,
    )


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
    size = len(tree.depths)
    dimension = vectors.shape[-1]
    keys = prng.fold_in_each(prng.fold_in(key, calls), np.arange(size))
    if axis is None:
        carry = functools.partial(_mean_of_rows, tree, compressor, keys)
        is_root = tree.depths[:, None] == 0
    else:
        carry = functools.partial(_mean_over_devices, tree, compressor, keys, axis=axis)
        is_root = jnp.asarray(tree.depths)[lax.axis_index(axis)] == 0
    if compressor.guarantee(dimension).relative == 0:
        return carry(vectors).mean, kept

    rule = _rule(compressor, dimension)
    repaid = rule.feedback * kept.error
    offered = vectors - kept.shift + repaid
    units = _usual_sizes(kept.squares, calls)
    carried = carry(offered / units)
    mean = units * carried.mean
    lost = units * carried.lost

    # The root has sent the mean to all nodes, which takes the whole sum back out of the network.
    sent_less_received = offered - lost - jnp.where(is_root, size * mean, 0)
    updated = Feedback(
        error=(kept.error - repaid) + lost if rule.feedback else kept.error,
        shift=kept.shift + rule.shift_rate * (sent_less_received - rule.leak * kept.shift),
        squares=kept.squares + _SIZE_RATE * (normalised(mean) ** 2 - kept.squares),
        last_mean=None if kept.last_mean is None else mean,
    )
    # A vector that is not finite spoils this result, which an optimiser may skip, and must spoil no later one.
    is_finite = jnp.isfinite(mean).all()
    updated = jax.tree.map(lambda new, old: jnp.where(is_finite & jnp.isfinite(new), new, old), updated, kept)
    if kept.last_mean is None:
        return mean, updated
    return mean + rule.lead * (mean - kept.last_mean), updated


def _rule(compressor: Compressor, dimension: int) -> _Rule:
    if isinstance(compressor, Rotated) and not compressor.shrink:
        # Its bias is too small to matter and its error is known, though neither has a proof.
        _, error = lloyd_max(compressor.width)
        # A message may be longer than its vector, so the shift takes in half as much of it.
        shift_rate = _SHIFT_RATE / 2 * (1 - error)
        return _Rule(_SLOW_FEEDBACK, shift_rate, _LEAK_IF_UNBIASED, lead=min(error, _LARGEST_LEAD))
    bounds = compressor.guarantee(dimension)
    if bounds.relative is None:
        # An error that may outgrow its vector would grow without end, and an unbiased one averages out by itself.
        return _Rule(feedback=0.0 if bounds.unbiased else 1.0)
    return _Rule(feedback=1.0, shift_rate=_SHIFT_RATE * (1 - bounds.relative))


def _usual_sizes(squares: jax.Array, calls: jax.Array) -> jax.Array:
    """Return each entry's size relative to the others. While few results are known, the sizes stay nearly equal."""
    least = _LEAST_SQUARE + 1 / (1 + calls.astype(squares.dtype))
    return jnp.sqrt(squares / nonzero(squares.mean()) + least)


def _mean_of_rows(tree: SpanningTree, compressor: Compressor, keys: jax.Array, rows: jax.Array) -> _Carried:
    """Carry the mean with all nodes on one device."""
    size = len(rows)
    root = int(tree.depths.argmin())
    nodes = np.arange(size, dtype=np.int32)
    routes = jax.tree.map(lambda leaf: leaf[0], along_tree.routes(tree, nodes[None], size, ()))
    exchange = Exchange(None, nodes, size, size, routes=routes)  # type: ignore[arg-type]
    total, sent = along_tree.sum_at_root(exchange, (compressor, compressor), keys, rows, jnp.zeros_like(rows))
    mean = compressor(keys[root], total / size).astype(rows.dtype)
    subtree_sums = rows.at[tree.parents].add(sent)
    return _Carried(mean, lost=subtree_sums - sent.at[root].set(size * mean))


def _mean_over_devices(
    tree: SpanningTree, compressor: Compressor, keys: jax.Array, vector: jax.Array, axis: Hashable
) -> _Carried:
    """Carry the mean with one node on each device. Only payloads cross between devices, along the tree's links."""
    size = len(keys)
    root = int(tree.depths.argmin())
    me = lax.axis_index(axis)
    divisor = jnp.where(me == root, size, 1).astype(vector.dtype)
    upwards = _turns(tree.parents, tree.depths)[::-1]
    downwards = [[(parent, child) for child, parent in links] for links in _turns(tree.sources, tree.levels)]

    def encode(total: jax.Array) -> PyTree:
        return compressor.encode(keys[me], total / divisor)

    def decode(sender: int | jax.Array, payload: PyTree) -> jax.Array:
        return compressor.decode(keys[sender], payload, vector).astype(vector.dtype)

    def pass_on(turns: list[Links], turn: jax.Array, payload: PyTree) -> tuple[jax.Array, PyTree]:
        """Return who sends to this node in a turn, or −1, and what arrives."""
        senders = np.full((len(turns), size), -1, np.int32)
        for index, links in enumerate(turns):
            for sender, receiver in links:
                senders[index, receiver] = sender
        transfers = [functools.partial(lax.ppermute, axis_name=axis, perm=links) for links in turns]
        packed = lax.switch(turn, transfers, pack_payload(payload))
        return jnp.asarray(senders)[turn, me], unpack_payload(packed, payload)

    def up(turn: jax.Array, so_far: tuple[jax.Array, PyTree]) -> tuple[jax.Array, PyTree]:
        total, payload = so_far
        sender, arrived = pass_on(upwards, turn, payload)
        total = jnp.where(sender < 0, total, total + decode(sender, arrived))
        return total, tree_where(sender < 0, payload, encode(total))

    def down(turn: jax.Array, payload: PyTree) -> PyTree:
        sender, arrived = pass_on(downwards, turn, payload)
        return tree_where(sender < 0, payload, arrived)

    total, own_payload = lax.fori_loop(0, len(upwards), up, (vector, encode(vector)))
    lost = total - divisor * decode(me, own_payload)
    root_payload = lax.fori_loop(0, len(downwards), down, own_payload)
    return _Carried(decode(root, root_payload), lost)


def _turns(parents: np.ndarray, depths: np.ndarray) -> list[Links]:
    """Group the links from child to parent, nearest to the root first, so that a node has one link in each turn."""
    children = np.flatnonzero(depths)
    places_among_siblings = along_tree.ranks(parents[children])
    turns: dict[tuple[int, int], Links] = {}
    for child, place in zip(children.tolist(), places_among_siblings.tolist(), strict=True):
        turns.setdefault((depths[child], place), []).append((child, int(parents[child])))
    return [turns[turn] for turn in sorted(turns)]
