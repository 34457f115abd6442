"""Carry compressed messages up the spanning tree and down again, inside a compiled program.

A node can send only when it has heard from its children. So the leaves send first, and then the inner nodes in *turns*,
the deepest first. A turn has a fixed number of rows, and the work follows the number of nodes at any depth.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cold_jax._comm.exchange import Exchange, boundaries
from cold_jax._utils.module import Module, PyTree, static, with_fields
from cold_jax.compressors import Compressor
from cold_jax.compressors._packing import pack_payload, unpack_payload
from cold_jax.networks._internal import SpanningTree


class Turn(NamedTuple):
    """A turn has places for this device's senders, and then for the messages that other devices send it."""

    rows: Any  # This gives the sender's row or halo row for each place. An empty place points beyond them.
    parents: Any  # This gives the row of its parent, or points beyond the rows if that is not on this device.
    outgoing: tuple[Any, ...]  # Each transfer between devices carries these places.
    crosses: Any  # It is true if any message of this turn leaves its device.


class Senders(Module):
    """These are the turns of a device's leaves, or of its inner nodes."""

    turns: Turn  # Each array has a leading axis of turns.
    places: int  # A turn has this many for the device's own nodes.
    transfers: tuple[Any, ...] = static()


class Routes(Module):
    """This is one device's share of the spanning tree. Where the network has no such senders, they are None."""

    leaves: Senders | None
    inner: Senders | None
    root: Any  # It is the root's row, or −1 on the other devices.
    depth: int

    def mean_at_root(self, exchange: Exchange, rows: PyTree) -> PyTree:
        return exchange.mean(rows)

    def compressed_mean_at_root(
        self,
        exchange: Exchange,
        exact: PyTree,
        compressors: tuple[Compressor, Compressor],
        keys: jax.Array,
        vectors: jax.Array,
        estimate: jax.Array,
    ) -> tuple[PyTree, jax.Array, jax.Array]:
        total, estimate = sum_at_root(exchange, compressors, keys, vectors, estimate)
        return exchange.mean(exact), total / exchange.size, estimate

    def from_root(self, exchange: Exchange, values: PyTree) -> PyTree:
        """Give every device the very bits that the root's device holds."""

        def shared(leaf: jax.Array) -> jax.Array:
            return lax.psum(jnp.where(self.root >= 0, leaf, 0), exchange.axis).astype(leaf.dtype)

        return values if exchange.axis is None else jax.tree.map(shared, values)


def routes(tree: SpanningTree, ids: np.ndarray, rows: int, transfers: tuple[Any, ...]) -> Routes:
    """Return the routes of all devices along a leading axis. `ids[k]` names the `rows` and the halo of device k."""
    bounds, root = boundaries(len(tree.depths), len(ids)), int(tree.depths.argmin())
    leaves, inner = np.flatnonzero(tree.leaves), np.flatnonzero(~tree.leaves & (tree.depths > 0))

    def senders(nodes: np.ndarray, levels: np.ndarray) -> Senders | None:
        return (
            _senders(nodes, tree.parents[nodes], levels, bounds, ids[:, rows:], rows, transfers) if nodes.size else None
        )

    root_rows = np.where((bounds[:-1] <= root) & (root < bounds[1:]), root - bounds[:-1], -1).astype(np.int32)
    inner_levels = tree.hops_up - 1 - tree.depths[inner]
    return Routes(senders(leaves, 0 * leaves), senders(inner, inner_levels), root_rows, tree.hops_up)


def _senders(
    nodes: np.ndarray,
    parents: np.ndarray,
    levels: np.ndarray,
    bounds: np.ndarray,
    halos: np.ndarray,
    rows: int,
    transfers: Any,
) -> Senders:
    """Lay out turns in which `nodes` send to their `parents`, level by level."""
    devices, nowhere = len(halos), rows + halos.shape[1]
    source, target = (np.searchsorted(bounds, ends, side="right") - 1 for ends in (nodes, parents))
    rank, widest = ranks(levels * devices + source), np.zeros(levels.max() + 1, int)
    np.maximum.at(widest, levels, rank + 1)
    # With the mean width of a level, at most half of the places stay empty.
    places = -(-int(widest.sum()) // len(widest))
    first_turns = np.cumsum([0, *-(-widest // places)])
    turn, place, count = first_turns[levels] + rank // places, rank % places, first_turns[-1]

    def table(device: np.ndarray, chosen: Any, columns: np.ndarray, values: Any, filler: int) -> np.ndarray:
        filled = np.full((devices, count, columns.max() + 1), filler, np.int32)
        filled[device[chosen], turn[chosen], columns] = values
        return filled

    parent_row = parents - bounds[target]
    sender_rows = [table(source, slice(None), place, nodes - bounds[source], nowhere)]
    parent_rows = [table(source, slice(None), place, np.where(source == target, parent_row, nowhere), nowhere)]
    outgoing, used = [], []
    for links in transfers:
        if (sent := np.isin(source * devices + target, [a * devices + b for a, b in links])).any():
            slots = ranks(turn[sent] * devices + source[sent])
            in_halo = [np.argmax(halos[k] == node) for k, node in zip(target[sent], nodes[sent], strict=True)]
            outgoing.append(table(source, sent, slots, place[sent], 0))
            sender_rows.append(table(target, sent, slots, rows + np.array(in_halo), nowhere))
            parent_rows.append(table(target, sent, slots, parent_row[sent], nowhere))
            used.append(tuple(sorted(set(zip(source[sent].tolist(), target[sent].tolist(), strict=True)))))
    crosses = np.tile(np.isin(np.arange(count), turn[source != target]), (devices, 1))
    turns = Turn(np.concatenate(sender_rows, axis=2), np.concatenate(parent_rows, axis=2), tuple(outgoing), crosses)
    return Senders(turns, places, tuple(used))


def ranks(groups: np.ndarray) -> np.ndarray:
    """Return for each entry how many earlier ones are in its group."""
    order = np.argsort(groups, kind="stable")
    return (np.arange(len(groups)) - np.searchsorted(groups[order], groups[order]))[np.argsort(order)]


def sum_at_root(
    exchange: Exchange,
    compressors: tuple[Compressor, Compressor],
    keys: jax.Array,
    vectors: jax.Array,
    estimate: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Return the root's estimate of the sum, which no other device has, and the next `estimate`.

    That has a halo, as `keys` do. Its row for a node is what the node's parent knows of the sum over its subtree.
    The leaves use the first compressor, and the inner nodes the second.
    """

    def send(senders: Senders, compressor: Compressor, so_far: Any, turn: Turn) -> tuple[Any, None]:
        sums, estimate = so_far
        known, own = estimate.at[turn.rows].get(mode="clip"), turn.rows[: senders.places]
        innovations = sums.at[own].get(mode="clip") - known[: senders.places]
        links = with_fields(exchange, rows=senders.places, outgoing=turn.outgoing, transfers=senders.transfers)
        known += links.broadcast(compressor, keys[jnp.minimum(turn.rows, len(keys) - 1)], innovations, turn.crosses)
        return (sums.at[turn.parents].add(known, mode="drop"), estimate.at[turn.rows].set(known, mode="drop")), None

    sums, tree = vectors, exchange.routes
    for senders, compressor in zip((tree.leaves, tree.inner), compressors, strict=True):
        if senders is not None:
            sums, estimate = lax.scan(functools.partial(send, senders, compressor), (sums, estimate), senders.turns)[0]
    return sums[tree.root], estimate


def compressed_from_root(
    exchange: Exchange, exact: PyTree, compressor: Compressor, key: jax.Array, vector: jax.Array
) -> tuple[PyTree, jax.Array]:
    """Return the root's `exact` values, and what its message decodes to. Inner nodes pass the payload on as it is."""
    if exchange.axis is None and not exchange.is_remote:
        return exact, compressor(key, vector).astype(vector.dtype)
    exact, packed = exchange.routes.from_root(exchange, (exact, pack_payload(own := compressor.encode(key, vector))))
    payload = unpack_payload(packed, own)
    return exact, compressor.decode(key, payload, vector).astype(vector.dtype)
