"""Carry compressed messages up the spanning tree and down again, inside a compiled program.

A node can send only when it has heard from its children. So the leaves send first, and then the inner nodes in *turns*,
the deepest first. A turn has a fixed number of rows, and the work follows the number of nodes at any depth.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cold_jax._comm.exchange import Exchange, Transfer, boundaries
from cold_jax._utils.module import Array, Module, PyTree, Scalar, static, with_fields
from cold_jax.compressors import Compressor
from cold_jax.compressors._packing import pack_payload, unpack_payload
from cold_jax.networks._internal import SpanningTree


class Turn(NamedTuple):
    """A turn has places for this device's senders, and then for the messages that other devices send it."""

    rows: Array  # The sender's row or halo row for each place. An empty place points beyond them.
    parents: Array  # The row of the sender's parent. It points beyond the rows if the parent is on another device.
    outgoing: tuple[Array, ...]  # Each transfer between devices carries these places.
    crosses: Array  # Whether any message of this turn leaves its device.


class Senders(Module):
    """The turns of a device's leaves, or of its inner nodes."""

    turns: Turn  # Each array has a leading axis of turns.
    places: int  # A turn has this many places for the device's own nodes.
    transfers: tuple[Transfer, ...] = static()
    has_empty_turns: bool = False


class Routes(Module):
    """One device's share of the spanning tree. Where the network has no such senders, they are None."""

    leaves: Senders | None
    inner: Senders | None
    root: Scalar  # The root's row, or −1 on the other devices.
    depth: int

    def mean_at_root(self, exchange: Exchange, rows: PyTree) -> PyTree:
        return exchange.mean(rows)

    def modular_sum_at_root(self, exchange: Exchange, codes: jax.Array, bits: int) -> jax.Array:
        return exchange.total(codes, jnp.int32) % 2**bits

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


def routes(tree: SpanningTree, ids: np.ndarray, rows: int, transfers: tuple[Transfer, ...]) -> Routes:
    """Return the routes of all devices along a leading axis. `ids[k]` names the `rows` and the halo of device k."""
    bounds = boundaries(len(tree.depths), len(ids))

    def senders(nodes: np.ndarray, levels: np.ndarray) -> Senders | None:
        if not nodes.size:
            return None
        return _senders(nodes, tree.parents[nodes], levels, bounds, ids[:, rows:], rows, transfers)

    leaves = np.flatnonzero(tree.leaves)
    inner = np.flatnonzero(~tree.leaves & (tree.depths > 0))
    root = int(tree.depths.argmin())
    has_root = (bounds[:-1] <= root) & (root < bounds[1:])
    return Routes(
        leaves=senders(leaves, levels=np.zeros_like(leaves)),
        inner=senders(inner, levels=tree.hops_up - 1 - tree.depths[inner]),
        root=np.where(has_root, root - bounds[:-1], -1).astype(np.int32),
        depth=tree.hops_up,
    )


def routes_of_any_tree(tree: SpanningTree) -> Routes:
    """Return one device's routes in shapes that depend only on the number of nodes, so that trees share a program.

    Each sender has a turn of its own. That suits only a CPU, which skips the turns that stay empty.
    """
    size = len(tree.depths)

    def senders(nodes: np.ndarray) -> Senders:
        rows, parents = np.full((2, size, 1), size, np.int32)
        rows[: len(nodes), 0] = nodes
        parents[: len(nodes), 0] = tree.parents[nodes]
        return Senders(Turn(rows, parents, (), np.zeros(size, bool)), 1, (), has_empty_turns=True)

    deepest_first = np.argsort(-tree.depths, kind="stable")[:-1]
    is_leaf = tree.leaves[deepest_first]
    root = np.int32(tree.depths.argmin())
    return Routes(senders(deepest_first[is_leaf]), senders(deepest_first[~is_leaf]), root, tree.hops_up)


class _Timetable(NamedTuple):
    """The turn and the place of each sender, and how many turns and places there are."""

    turn: np.ndarray
    place: np.ndarray
    turns: int
    places: int


def _timetable(levels: np.ndarray, device: np.ndarray, devices: int) -> _Timetable:
    """Give each level enough turns for the device that has the most senders in it."""
    rank = ranks(levels * devices + device)
    widths = np.zeros(levels.max() + 1, int)
    np.maximum.at(widths, levels, rank + 1)
    # With the mean width of a level, at most half of the places stay empty.
    places = -(-int(widths.sum()) // len(widths))
    turns_of_level = -(-widths // places)
    first_turns = np.cumsum([0, *turns_of_level])
    return _Timetable(first_turns[levels] + rank // places, rank % places, int(first_turns[-1]), places)


def _senders(
    nodes: np.ndarray,
    parents: np.ndarray,
    levels: np.ndarray,
    bounds: np.ndarray,
    halos: np.ndarray,
    rows: int,
    transfers: tuple[Transfer, ...],
) -> Senders:
    """Lay out turns in which `nodes` send to their `parents`, level by level."""
    devices = len(halos)
    nowhere = rows + halos.shape[1]
    source = np.searchsorted(bounds, nodes, side="right") - 1
    target = np.searchsorted(bounds, parents, side="right") - 1
    parent_row = parents - bounds[target]
    turn, place, turns, places = _timetable(levels, source, devices)

    def table(
        device: np.ndarray, chosen: np.ndarray, columns: np.ndarray, values: np.ndarray, filler: int
    ) -> np.ndarray:
        """Return an array by device, turn and column that holds the values of the chosen senders."""
        filled = np.full((devices, turns, columns.max() + 1), filler, np.int32)
        filled[device[chosen], turn[chosen], columns] = values
        return filled

    everyone = np.ones(len(nodes), bool)
    sender_rows = [table(source, everyone, place, nodes - bounds[source], nowhere)]
    parent_rows = [table(source, everyone, place, np.where(source == target, parent_row, nowhere), nowhere)]
    outgoing = []
    used_transfers = []
    for pairs in transfers:
        sent = np.isin(source * devices + target, [a * devices + b for a, b in pairs])
        if not sent.any():
            continue
        slots = ranks(turn[sent] * devices + source[sent])
        in_halo = [np.argmax(halos[k] == node) for k, node in zip(target[sent], nodes[sent], strict=True)]
        outgoing.append(table(source, sent, slots, place[sent], 0))
        sender_rows.append(table(target, sent, slots, rows + np.array(in_halo), nowhere))
        parent_rows.append(table(target, sent, slots, parent_row[sent], nowhere))
        used_pairs = set(zip(source[sent].tolist(), target[sent].tolist(), strict=True))
        used_transfers.append(tuple(sorted(used_pairs)))

    crosses = np.isin(np.arange(turns), turn[source != target])
    stacked_turns = Turn(
        rows=np.concatenate(sender_rows, axis=2),
        parents=np.concatenate(parent_rows, axis=2),
        outgoing=tuple(outgoing),
        crosses=np.tile(crosses, (devices, 1)),
    )
    return Senders(stacked_turns, places, tuple(used_transfers))


def ranks(groups: np.ndarray) -> np.ndarray:
    """Return for each entry how many earlier ones are in its group."""
    order = np.argsort(groups, kind="stable")
    first_of_group = np.searchsorted(groups[order], groups[order])
    ranks_in_order = np.arange(len(groups)) - first_of_group
    return ranks_in_order[np.argsort(order)]


class _Climb(NamedTuple):
    sums: jax.Array  # Each node's vector, plus what it has heard from its children so far.
    estimate: jax.Array


def sum_at_root(
    exchange: Exchange,
    compressors: tuple[Compressor, Compressor],
    keys: jax.Array,
    vectors: jax.Array,
    estimate: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Return the root's estimate of the sum, which no other device has, and the next `estimate`.

    The estimate has a halo, as `keys` do. A node's row in it is what the node's parent knows of the sum over its
    subtree. The leaves use the first compressor, and the inner nodes the second.
    """

    def send(senders: Senders, compressor: Compressor, so_far: _Climb, turn: Turn) -> _Climb:
        known = so_far.estimate.at[turn.rows].get(mode="clip")
        own_rows = turn.rows[: senders.places]
        innovations = so_far.sums.at[own_rows].get(mode="clip") - known[: senders.places]
        links = with_fields(exchange, rows=senders.places, outgoing=turn.outgoing, transfers=senders.transfers)
        keys_of_senders = keys[jnp.minimum(turn.rows, len(keys) - 1)]
        known += links.broadcast(compressor, keys_of_senders, innovations, turn.crosses)
        sums = so_far.sums.at[turn.parents].add(known, mode="drop")
        estimate = so_far.estimate.at[turn.rows].set(known, mode="drop")
        return _Climb(sums, estimate)

    def take_turn(senders: Senders, compressor: Compressor, so_far: _Climb, turn: Turn) -> tuple[_Climb, None]:
        sent = functools.partial(send, senders, compressor, turn=turn)
        if not senders.has_empty_turns:
            return sent(so_far), None
        return lax.cond(turn.rows[0] < len(vectors), sent, lambda same: same, so_far), None

    tree = exchange.routes
    climb = _Climb(vectors, estimate)
    for senders, compressor in zip((tree.leaves, tree.inner), compressors, strict=True):
        if senders is not None:
            climb, _ = lax.scan(functools.partial(take_turn, senders, compressor), climb, senders.turns)
    return climb.sums[tree.root], climb.estimate


def compressed_from_root(
    exchange: Exchange, exact: PyTree, compressor: Compressor, key: jax.Array, vector: jax.Array
) -> tuple[PyTree, jax.Array]:
    """Return the root's `exact` values, and what its message decodes to. Inner nodes pass the payload on as it is."""
    if exchange.axis is None and not exchange.is_remote:
        return exact, compressor(key, vector).astype(vector.dtype)
    own_payload = compressor.encode(key, vector)
    exact, packed = exchange.routes.from_root(exchange, (exact, pack_payload(own_payload)))
    payload = unpack_payload(packed, own_payload)
    return exact, compressor.decode(key, payload, vector).astype(vector.dtype)
