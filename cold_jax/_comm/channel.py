"""The channel model says which links of a faulty network work in each round, and what nodes know of that in advance.

An *arc* is one direction of a link. Every device holds the whole channel, which is small beside the nodes' vectors,
so the faults are the same on any mesh.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cold_jax._utils import prng
from cold_jax._utils.module import Module, Scalar, array_module, with_fields
from cold_jax.faults import MessageLoss, Outages, Schedule, Sleep
from cold_jax.networks import Network
from cold_jax.networks._internal import (
    arc_indices,
    describe_cut_off,
    edge_weights,
    kind_of,
    node_names,
    scaled_spectral_gap,
)

Fault = MessageLoss | Outages | Sleep | Schedule
Faults = Fault | Sequence[Fault] | None

_KINDS = {MessageLoss: "loss", Outages: "outage", Sleep: "sleep"}
_STREAM = np.uint32(2**31)  # Faults derive their key from this number, which no step uses.
_LARGEST_SCHEDULE = 10**8  # This bounds its rounds times the network's arcs.
_LASTING_BURST = 300  # A burst of far more rounds acts as a change of the graph, after which a run settles again.
_MISSED_LINKS = 0.1  # About this share of the links stays unusable in a step that retransmits.


class MarkovChain(Module):
    """Each arc, link or node has this fault for the share `rate` of the rounds."""

    rate: Any
    leave: Any  # A burst ends after each round with this chance.
    kind: str  # It is "loss", "outage" or "sleep".


class ChannelState(NamedTuple):
    """This holds the faults of one round."""

    round: Any
    down: tuple[Any, ...]  # Each chain has a mask of the arcs or nodes that are in a burst.
    worked: Any  # For the monitor, this gives the last earlier round in which each arc's link worked both ways.


class Availability(NamedTuple):
    """These mask the nodes that are awake, the arcs that are up as far as their ends know, and those that deliver."""

    awake: jax.Array
    expected: jax.Array
    arrives: jax.Array


class Channel(Module):
    """A channel holds a network's arcs in the order of their receivers, their faults, and the protocol's settings."""

    receivers: Any
    senders: Any
    reverse: Any  # For each arc, this gives the number of the arc that leads back.
    degrees: Any
    chains: tuple[MarkovChain, ...]
    schedule: Any  # Each round of the period has a mask of the arcs that exist.
    key: jax.Array
    dual_damping: Any
    patience: Any  # After this many rounds without contact, the network counts as cut.
    tries: Any  # At most this many messages are sent again with no sign that the link works.
    silence_is_a_miss: Any  # It is true if a neighbour that did not answer has probably missed the message.
    window: Any = None  # A step takes this many rounds if the method retransmits within it.
    to_parent: Any = None  # These arcs lead up the spanning tree, for a method that may send along it.

    @property
    def size(self) -> int:
        return len(self.degrees)

    @property
    def needs_answers(self) -> bool:
        """Tell whether a sender needs acknowledgements to know who has received its message."""
        return any(chain.kind != "outage" for chain in self.chains)

    def initial_state(self) -> ChannelState:
        down = tuple(self._drawn(index, 0) < chain.rate for index, chain in enumerate(self.chains))
        return ChannelState(jnp.int32(0), down, jnp.full(len(self.senders), -1, jnp.int32))

    def next_state(self, state: ChannelState) -> ChannelState:
        def followed(index: int, chain: MarkovChain) -> jax.Array:
            enter = chain.leave * chain.rate / (1 - chain.rate)
            return self._drawn(index, state.round + 1) < jnp.where(state.down[index], 1 - chain.leave, enter)

        arrives = self.availability(state).arrives
        worked = jnp.where(arrives & arrives[self.reverse], state.round, state.worked)
        return ChannelState(state.round + 1, tuple(map(followed, range(len(self.chains)), self.chains)), worked)

    def availability(self, state: ChannelState, ready: Any = 0) -> Availability:
        """Return what works in this round. A node that is not `ready` until a later round counts as asleep."""

        def spared(kind: str, by_others: jax.Array) -> jax.Array:
            for chain, down in zip(self.chains, state.down, strict=True):
                by_others = by_others & ~down if chain.kind == kind else by_others
            return by_others

        awake = spared("sleep", jnp.broadcast_to(state.round >= ready, self.size))
        expected = spared("outage", jnp.asarray(self.schedule)[state.round % len(self.schedule)])
        return Availability(awake, expected, spared("loss", expected & awake[self.receivers] & awake[self.senders]))

    def sum_at_receivers(self, values: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(values.astype(jnp.uint32), self.receivers, self.size, indices_are_sorted=True)

    def max_at_receivers(self, values: jax.Array) -> jax.Array:
        return jax.ops.segment_max(values.astype(jnp.uint32), self.receivers, self.size, indices_are_sorted=True)

    def _drawn(self, index: int, round: Any) -> jax.Array:
        kind, key = self.chains[index].kind, prng.fold_in(prng.fold_in(self.key, _STREAM), index)
        size = self.size if kind == "sleep" else len(self.senders)
        drawn = prng.uniform(prng.fold_in(key, round), size, np.float32)
        return drawn[jnp.minimum(jnp.arange(size), self.reverse)] if kind == "outage" else drawn


@dataclasses.dataclass(frozen=True)
class ChannelStatistics:
    """These figures follow from a channel's rates before any fault is drawn, so every node knows them."""

    channel: Channel
    spectral_gap: Scalar  # This is the gap of the weights' mean over time.
    wait: Scalar  # A link is next usable after this many steps on average.

    @property
    def settling_gap(self) -> float:
        """Return the spectral gap of a perfect network on which a run would oscillate as slowly."""
        return float(min(self.spectral_gap * self.channel.dual_damping, 4 / max(self.wait, 1) ** 2))


def checked_faults(faults: Any) -> tuple[Fault, ...]:
    """Return the user's argument `faults` as a tuple."""
    found = () if faults is None else tuple(faults) if isinstance(faults, list | tuple) else (faults,)
    for fault in found:
        if not isinstance(fault, Fault):
            raise TypeError(f"faults must be one of cj.faults, such as MessageLoss(0.2), or a list; found {fault!r}.")
    return found


def channel_statistics(
    faults: Sequence[Fault], network: Network, key: jax.Array, retransmits: bool
) -> ChannelStatistics | None:
    """Build the channel for a method that `retransmits` within a step, or for one whose steps are single rounds."""
    if not faults:
        return None
    if kind_of(network) != "undirected":
        raise ValueError(
            f"faults are not supported on a {kind_of(network)} network, where a receiver cannot say what it missed. "
            "Leave them out, or make a cj.Network.from_graph of the edges that go both ways."
        )
    edges, xp = edge_weights(network), array_module(faults)
    arcs, schedule = edges.tocoo(), _schedule([fault for fault in faults if isinstance(fault, Schedule)], network)
    bursty = [fault for fault in faults if not isinstance(fault, Schedule)]

    # A link needs several things to be in order. Each has a chance of that, and a mean wait for it.
    def needs(kind: Any) -> list[tuple[Scalar, Scalar]]:
        return [(1 - fault.rate, _mean_wait(fault, xp)) for fault in bursty if isinstance(fault, kind)]

    drawn = 2 * needs(MessageLoss) + needs(Outages) + needs(Sleep)  # A node that is awake meets these.
    works, wait = _combined([*drawn, _scheduled(schedule)])
    # A node drifts only while all its ways to the others are down. The gap bounds their number from below.
    ways = max(1.0, float(network.spectral_gap) / abs(arcs.data).max(initial=1e-300)) if arcs.nnz else 1.0
    drift = wait * (1 - works) ** (ways - 1) / ways
    works, wait = _combined([*drawn, *needs(Sleep), _scheduled(schedule)])
    # About twice this factor made a flat loss unstable on rings, paths and stars.
    dual_damping = 1 / (1 + (xp.minimum(drift, _MISSED_LINKS) if retransmits else drift))
    asleep, lost = (1 - _combined(needs(kind))[0] for kind in (Sleep, MessageLoss))
    chains = [_chain(fault, xp) for fault in bursty]
    forgetting = math.prod(chain.leave / (1 - chain.rate) for chain in chains if chain.kind != "outage")

    channel = Channel(
        receivers=arcs.row.astype(np.int32),
        senders=arcs.col.astype(np.int32),
        reverse=arc_indices(network, arcs.col, arcs.row).astype(np.int32),
        degrees=np.diff(edges.indptr).astype(np.uint32),
        chains=tuple(chains),
        schedule=schedule,
        key=key,
        dual_damping=dual_damping if xp is jnp else float(dual_damping),
        patience=xp.asarray(xp.minimum(1000 + 10 * len(schedule) + 100 * wait, 1e6), np.int32),
        tries=xp.asarray(xp.maximum(2, 4 * forgetting / works), np.uint32),
        silence_is_a_miss=xp.asarray(asleep + (1 - asleep) * lost**2 > (1 - asleep) * lost * (1 - lost)),
    )
    if retransmits:
        used = np.asarray(schedule.any(axis=0))
        window = xp.asarray(1 + xp.ceil(3 * (wait + 1 / works - 1)), np.int32)
        on_request = with_fields(channel, window=window, tries=np.uint32(2), silence_is_a_miss=np.False_)
        gap = network.spectral_gap if used.all() else scaled_spectral_gap(network, used)
        return ChannelStatistics(on_request, gap, 0.0)
    gap = network.spectral_gap if schedule.all() else scaled_spectral_gap(network, schedule.mean(axis=0))
    return ChannelStatistics(channel, gap * _combined(drawn + needs(Sleep))[0], wait)


def _chain(fault: Any, xp: Any) -> MarkovChain:
    leave = xp.minimum(1 / fault.burst, 1 - fault.rate)
    return MarkovChain(xp.asarray(fault.rate, np.float32), xp.asarray(leave, np.float32), _KINDS[type(fault)])


def _mean_wait(fault: Any, xp: Any) -> Scalar:
    burst = xp.maximum(fault.burst, 1 / (1 - fault.rate))
    return fault.rate / (1 / burst + burst / _LASTING_BURST**2)


def _combined(needs: list[tuple[Scalar, Scalar]]) -> tuple[Scalar, Scalar]:
    """Return the chance that all of a link's needs are met at once, and the mean wait for that."""
    chance = math.prod(chance for chance, _ in needs)
    return chance, sum(own * wait for own, wait in needs) / chance


def _scheduled(schedule: np.ndarray) -> tuple[float, float]:
    """Return the share of rounds and the mean wait of the link that waits longest, among those that ever exist."""
    used = schedule[:, schedule.any(axis=0)]
    if used.all():
        return 1.0, 0.0
    rounds = np.arange(2 * len(used), dtype=np.int32)[:, None]
    last = np.maximum.accumulate(np.where(np.tile(used, (2, 1)), rounds, 0))
    waits = (rounds - last)[len(used) :].mean(axis=0)
    return float(used[:, waits.argmax()].mean()), float(waits.max())


def _schedule(schedules: list[Schedule], network: Network) -> np.ndarray:
    """Return a mask of the arcs that all schedules allow, for each round of their common period."""
    period, arcs = math.lcm(*(len(schedule.edges) for schedule in schedules)), edge_weights(network).nnz
    if period * arcs > _LARGEST_SCHEDULE:
        raise ValueError(f"A schedule of {period:,} rounds is too long for {arcs // 2:,} edges; use cj.faults.Outages.")
    table = np.ones((period, arcs), bool)
    numbers = {name: number for number, name in enumerate(node_names(network))} if schedules else {}
    for schedule in schedules:
        for k, edges in enumerate(schedule.edges):
            u, v = np.array([[numbers.get(end, -1) for end in edge] for edge in edges], int).reshape(-1, 2).T
            there, back = arc_indices(network, u, v), arc_indices(network, v, u)
            if (there < 0).any():
                raise ValueError(
                    f"graphs[{k}] of the schedule has the edge {edges[int(np.argmax(there < 0))]!r}, which the network "
                    "lacks. Each must be a subgraph of the network."
                )
            table[k :: len(schedule.edges)] &= np.isin(np.arange(arcs), [there, back])
    if schedules and (parted := describe_cut_off(network, np.asarray(table.any(axis=0)))):
        raise ValueError(
            f"In every round of the schedule, {parted}. Add edges until its graphs together are connected."
        )
    return table
