"""The channel model says which links of a faulty network work in each round, and what nodes know of that in advance.

An *arc* is one direction of a link. Every device holds the whole channel, which is small beside the nodes' vectors,
so the faults are the same on any mesh.
"""

import dataclasses
import math
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cold_jax._utils import prng
from cold_jax._utils.module import Array, Module, Scalar, array_module, with_fields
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
_LARGEST_SCHEDULE = 10**8  # The largest product of a schedule's rounds and the network's arcs.
_LASTING_BURST = 300  # A burst of far more rounds acts as a change of the graph, after which a run settles again.
_MISSED_LINKS = 0.1  # About this share of the links stays unusable in a step that retransmits.


class MarkovChain(Module):
    """A fault that each arc, link or node has for the share `rate` of the rounds."""

    rate: Array  # One number, or for sleep perhaps one for each node.
    leave: Array  # A burst ends after each round with this chance.
    kind: str  # The kind is "loss", "outage" or "sleep".


class ChannelState(NamedTuple):
    """The faults of one round."""

    round: jax.Array  # The channel's clock, which stands still during the dependent broadcasts of one step.
    down: tuple[jax.Array, ...]  # Each chain has a mask of the arcs or nodes that are in a burst.
    worked: jax.Array  # The last earlier round in which each arc's link worked both ways. Only the monitor reads it.


class Availability(NamedTuple):
    """Masks of the nodes that are awake, the arcs that are up as far as their ends know, and those that deliver."""

    awake: jax.Array
    expected: jax.Array
    arrives: jax.Array


class Channel(Module):
    """A channel holds a network's arcs in the order of their receivers, their faults, and the protocol's settings."""

    receivers: Array
    senders: Array
    reverse: Array  # The number of the arc that leads back, for each arc.
    degrees: Array
    chains: tuple[MarkovChain, ...]
    schedule: Array  # Each round of the period has a mask of the arcs that exist.
    key: jax.Array
    dual_damping: Scalar
    patience: Scalar  # After this many rounds without contact, the network counts as cut.
    tries: Scalar  # At most this many messages are sent again with no sign that the link works.
    silence_is_a_miss: Scalar  # Whether a neighbour that did not answer has probably missed the message.
    window: Array | None = None  # A step takes this many rounds if the method retransmits within it.
    to_parent: Array | None = None  # These arcs lead up the spanning tree, for a method that may send along it.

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
        def is_down_next(index: int, chain: MarkovChain) -> jax.Array:
            enter = chain.leave * chain.rate / (1 - chain.rate)
            return self._drawn(index, state.round + 1) < jnp.where(state.down[index], 1 - chain.leave, enter)

        arrives = self.availability(state).arrives
        worked = jnp.where(arrives & arrives[self.reverse], state.round, state.worked)
        down = tuple(is_down_next(index, chain) for index, chain in enumerate(self.chains))
        return ChannelState(state.round + 1, down, worked)

    def availability(self, state: ChannelState, ready: jax.Array | int = 0) -> Availability:
        """Return what works in this round. A node that is not `ready` until a later round counts as asleep."""

        def spared_by(kind: str, working: jax.Array) -> jax.Array:
            for chain, down in zip(self.chains, state.down, strict=True):
                if chain.kind == kind:
                    working = working & ~down
            return working

        awake = spared_by("sleep", jnp.broadcast_to(state.round >= ready, self.size))
        expected = spared_by("outage", jnp.asarray(self.schedule)[state.round % len(self.schedule)])
        arrives = spared_by("loss", expected & awake[self.receivers] & awake[self.senders])
        return Availability(awake, expected, arrives)

    def sum_at_receivers(self, values: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(values.astype(jnp.uint32), self.receivers, self.size, indices_are_sorted=True)

    def max_at_receivers(self, values: jax.Array) -> jax.Array:
        return jax.ops.segment_max(values.astype(jnp.uint32), self.receivers, self.size, indices_are_sorted=True)

    def _drawn(self, index: int, round: jax.Array | int) -> jax.Array:
        """Return a uniform number for each node or arc of one chain. Under outages a link's two arcs share theirs."""
        kind = self.chains[index].kind
        key = prng.fold_in(prng.fold_in(self.key, _STREAM), index)
        size = self.size if kind == "sleep" else len(self.senders)
        drawn = prng.uniform(prng.fold_in(key, round), size, np.float32)
        if kind == "outage":
            return drawn[jnp.minimum(jnp.arange(size), self.reverse)]
        return drawn


@dataclasses.dataclass(frozen=True)
class ChannelStatistics:
    """Figures that follow from a channel's rates before any fault is drawn, so that every node knows them."""

    channel: Channel
    spectral_gap: Scalar  # The gap of the weights' mean over time, or a lower bound if nodes sleep at unequal rates.
    wait: Scalar  # A link is next usable after this many steps on average.

    @property
    def settling_gap(self) -> float:
        """Return the spectral gap of a perfect network on which a run would oscillate as slowly."""
        return float(min(self.spectral_gap * self.channel.dual_damping, 4 / max(self.wait, 1) ** 2))


class _Need(NamedTuple):
    """Something that a link needs in order to work, with its chance in a round and the mean wait for it."""

    chance: Scalar
    wait: Scalar


def checked_faults(faults: object) -> tuple[Fault, ...]:
    """Return the user's argument `faults` as a tuple."""
    if faults is None:
        return ()
    found = tuple(faults) if isinstance(faults, list | tuple) else (faults,)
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
    _check_fit(faults, network)
    xp = array_module(faults)
    edges = edge_weights(network)
    arcs = edges.tocoo()
    schedule = _schedule([fault for fault in faults if isinstance(fault, Schedule)], network)
    chains = [_chain(fault, xp) for fault in faults if not isinstance(fault, Schedule)]

    # All nodes follow one protocol, so its settings are those that the worst link needs.
    arrival = [_need(fault.rate, fault.burst, xp) for fault in faults if isinstance(fault, MessageLoss)]
    link_up = [_need(fault.rate, fault.burst, xp) for fault in faults if isinstance(fault, Outages)]
    sleeps = [fault for fault in faults if isinstance(fault, Sleep)]
    neighbour_awake, self_awake = _ends_awake(sleeps, arcs.row, arcs.col, xp)
    scheduled = _scheduled(schedule)
    needs_when_awake = [*arrival, *arrival, *link_up, *neighbour_awake]  # A message must arrive in both directions.
    usable = _combined([*needs_when_awake, *self_awake, scheduled])

    drift = _steps_cut_off(_combined([*needs_when_awake, scheduled]), network, arcs.data)
    if retransmits:
        drift = xp.minimum(drift, _MISSED_LINKS)
    # About twice this factor made a flat loss unstable on rings, paths and stars.
    dual_damping = 1 / (1 + drift)

    # A neighbour is silent if it sleeps, or if its answer is lost, whatever became of the message.
    asleep = 1 - _combined(neighbour_awake).chance
    lost = 1 - _combined(arrival).chance
    silent_and_missed = asleep + (1 - asleep) * lost**2
    silent_but_received = (1 - asleep) * lost * (1 - lost)
    # This factor is 1 if rounds are independent, and smaller if a miss makes the next one more likely.
    independence = math.prod(xp.max(chain.leave / (1 - chain.rate)) for chain in chains if chain.kind != "outage")

    channel = Channel(
        receivers=arcs.row.astype(np.int32),
        senders=arcs.col.astype(np.int32),
        reverse=arc_indices(network, arcs.col, arcs.row).astype(np.int32),
        degrees=np.diff(edges.indptr).astype(np.uint32),
        chains=tuple(chains),
        schedule=schedule,
        key=key,
        dual_damping=dual_damping if xp is jnp else float(dual_damping),
        patience=xp.asarray(xp.minimum(1000 + 10 * len(schedule) + 100 * usable.wait, 1e6), np.int32),
        tries=xp.asarray(xp.maximum(2, 4 * independence / usable.chance), np.uint32),
        silence_is_a_miss=xp.asarray(silent_and_missed > silent_but_received),
    )
    if retransmits:
        window = xp.asarray(1 + xp.ceil(3 * (usable.wait + 1 / usable.chance - 1)), np.int32)
        on_request = with_fields(channel, window=window, tries=np.uint32(2), silence_is_a_miss=np.False_)
        ever_used = np.asarray(schedule.any(axis=0))
        gap = network.spectral_gap if ever_used.all() else scaled_spectral_gap(network, ever_used)
        return ChannelStatistics(on_request, gap, 0.0)
    gap = network.spectral_gap if schedule.all() else scaled_spectral_gap(network, schedule.mean(axis=0))
    return ChannelStatistics(channel, gap * _combined([*needs_when_awake, *self_awake]).chance, usable.wait)


def _check_fit(faults: Sequence[Fault], network: Network) -> None:
    if kind_of(network) != "undirected":
        raise ValueError(
            f"faults are not supported on a {kind_of(network)} network, where a receiver cannot say what it missed. "
            "Leave them out, or make a cj.Network.from_graph of the edges that go both ways."
        )
    for fault in faults:
        if isinstance(fault, Sleep) and isinstance(fault.rate, tuple) and len(fault.rate) != network.size:
            raise ValueError(
                f"Sleep needs one rate, or one for each of the network's {network.size:,} nodes; "
                f"found a list of {len(fault.rate):,}."
            )


def _chain(fault: MessageLoss | Outages | Sleep, xp: ModuleType) -> MarkovChain:
    rate = xp.asarray(fault.rate) if isinstance(fault.rate, tuple) else fault.rate
    leave = xp.minimum(1 / fault.burst, 1 - rate)
    return MarkovChain(xp.asarray(rate, np.float32), xp.asarray(leave, np.float32), _KINDS[type(fault)])


def _need(rate: Scalar, burst: Scalar, xp: ModuleType) -> _Need:
    """Return the need to be spared by a fault with this rate and burst."""
    burst = xp.maximum(burst, 1 / (1 - rate))
    return _Need(1 - rate, rate / (1 / burst + burst / _LASTING_BURST**2))


def _ends_awake(
    sleeps: list[Sleep], receivers: np.ndarray, senders: np.ndarray, xp: ModuleType
) -> tuple[list[_Need], list[_Need]]:
    """Return the needs that the two ends of the worst link be awake, first those of the end that sleeps more."""
    first_end = []
    second_end = []
    for sleep in sleeps:
        if isinstance(sleep.rate, tuple):
            rates = xp.asarray(sleep.rate)
            highest = rates.max()
            # The other end gets the rate with which this link is as seldom awake as any, though that may be another.
            both_awake = ((1 - rates[receivers]) * (1 - rates[senders])).min(initial=1 - highest)
            other = 1 - both_awake / (1 - highest)
        else:
            highest = other = sleep.rate
        first_end.append(_need(highest, sleep.burst, xp))
        second_end.append(_need(other, sleep.burst, xp))
    return first_end, second_end


def _combined(needs: list[_Need]) -> _Need:
    """Return the need to meet all of these at once."""
    chance = math.prod(need.chance for need in needs)
    return _Need(chance, sum(need.chance * need.wait for need in needs) / chance)


def _steps_cut_off(link: _Need, network: Network, weights: np.ndarray) -> Scalar:
    """Return the mean number of steps for which a node that is awake has had no way to the others."""
    if not weights.size:
        return link.wait
    # The spectral gap bounds the number of a node's ways from below.
    ways = max(1.0, float(network.spectral_gap) / abs(weights).max(initial=1e-300))
    return link.wait * (1 - link.chance) ** (ways - 1) / ways


def _scheduled(schedule: np.ndarray) -> _Need:
    """Return the need to be in the schedule, for the link that waits longest among those that ever exist."""
    used = schedule[:, schedule.any(axis=0)]
    if used.all():
        return _Need(1.0, 0.0)
    # In a second period, every link has existed before.
    rounds = np.arange(2 * len(used), dtype=np.int32)[:, None]
    last_existed = np.maximum.accumulate(np.where(np.tile(used, (2, 1)), rounds, 0))
    waits = (rounds - last_existed)[len(used) :].mean(axis=0)
    return _Need(float(used[:, waits.argmax()].mean()), float(waits.max()))


def _schedule(schedules: list[Schedule], network: Network) -> np.ndarray:
    """Return a mask of the arcs that all schedules allow, for each round of their common period."""
    period = math.lcm(*(len(schedule.edges) for schedule in schedules))
    arcs = edge_weights(network).nnz
    if period * arcs > _LARGEST_SCHEDULE:
        raise ValueError(f"A schedule of {period:,} rounds is too long for {arcs // 2:,} edges; use cj.faults.Outages.")
    table = np.ones((period, arcs), bool)
    if not schedules:
        return table
    numbers = {name: number for number, name in enumerate(node_names(network))}
    for schedule in schedules:
        for k, edges in enumerate(schedule.edges):
            u, v = np.array([[numbers.get(end, -1) for end in edge] for edge in edges], int).reshape(-1, 2).T
            there = arc_indices(network, u, v)
            back = arc_indices(network, v, u)
            if (there < 0).any():
                raise ValueError(
                    f"graphs[{k}] of the schedule has the edge {edges[int(np.argmax(there < 0))]!r}, which the network "
                    "lacks. Each must be a subgraph of the network."
                )
            table[k :: len(schedule.edges)] &= np.isin(np.arange(arcs), [there, back])
    cut_off = describe_cut_off(network, np.asarray(table.any(axis=0)))
    if cut_off:
        raise ValueError(
            f"In every round of the schedule, {cut_off}. Add edges until its graphs together are connected."
        )
    return table
