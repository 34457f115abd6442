"""What follows from a network's faults before any is drawn. Nodes know it, as they know the spectral gap."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cold_jax._exchange.medium import Chain, Medium
from cold_jax._module import Scalar, is_traced, with_fields
from cold_jax.faults import MessageLoss, Outages, Schedule, Sleep
from cold_jax.faults._internal import Fault
from cold_jax.networks import DirectedNetwork, Network
from cold_jax.networks._internal import arc_numbers, cut_off, edge_weights, gap_of, node_names

_KINDS = {MessageLoss: "loss", Outages: "outage", Sleep: "sleep"}
_LONGEST_TABLE = 10**8  # rounds times arcs
_LASTING = 300  # rounds; a far longer spell is a change of the graph, after which a run settles again
_MISSED = 0.1  # about the share of links that do not count in a step which waits for them


@dataclasses.dataclass(frozen=True)
class Outlook:
    medium: Medium
    spectral_gap: Scalar  # of the weights' mean over time
    wait: Scalar  # the mean number of steps until a link next counts

    @property
    def settling_gap(self) -> float:
        """That of a perfect network on which a run would swing as slowly."""
        return float(min(self.spectral_gap * self.medium.steadiness, 4 / max(self.wait, 1) ** 2))


def outlook(faults: Sequence[Fault], network: Network, key: jax.Array, waits: bool) -> Outlook | None:
    """For a method that `waits` for its links, or for one whose steps are single rounds."""
    if not faults:
        return None
    if isinstance(network, DirectedNetwork):
        raise ValueError(
            "faults are not supported on a directed network, where a hearer cannot say what it missed. Leave them out, "
            "or make a cj.Network.from_graph of the edges that go both ways."
        )
    edges, xp = edge_weights(network), jnp if is_traced(faults) else np
    arcs, schedule = edges.tocoo(), _table([fault for fault in faults if isinstance(fault, Schedule)], network)
    spells = [fault for fault in faults if not isinstance(fault, Schedule)]

    # Each is the chance that something which a link needs is in order, and the mean wait for it.
    def needs(kind: Any) -> list[tuple[Scalar, Scalar]]:
        return [(1 - fault.rate, _mean_wait(fault, xp)) for fault in spells if isinstance(fault, kind)]

    drawn = 2 * needs(MessageLoss) + needs(Outages) + needs(Sleep)  # as a node that is awake meets them
    works, wait = _combined([*drawn, _scheduled(schedule)])
    # A node drifts only while all its ways to the others are down. The gap bounds their number from below.
    ways = max(1.0, float(network.spectral_gap) / abs(arcs.data).max(initial=1e-300)) if arcs.nnz else 1.0
    drift = wait * (1 - works) ** (ways - 1) / ways
    works, wait = _combined([*drawn, *needs(Sleep), _scheduled(schedule)])
    # About twice this share made a flat loss unstable on rings, paths and stars.
    steadiness = 1 / (1 + (xp.minimum(drift, _MISSED) if waits else drift))
    asleep, lost = (1 - _combined(needs(kind))[0] for kind in (Sleep, MessageLoss))
    chains = [_chain(fault, xp) for fault in spells]
    forgetting = math.prod(chain.leave / (1 - chain.rate) for chain in chains if chain.kind != "outage")

    medium = Medium(
        hearers=arcs.row.astype(np.int32),
        senders=arcs.col.astype(np.int32),
        reverse=arc_numbers(network, arcs.col, arcs.row).astype(np.int32),
        degrees=np.diff(edges.indptr).astype(np.uint32),
        chains=tuple(chains),
        schedule=schedule,
        key=key,
        steadiness=steadiness if xp is jnp else float(steadiness),
        patience=xp.asarray(xp.minimum(1000 + 10 * len(schedule) + 100 * wait, 1e6), np.int32),
        tries=xp.asarray(xp.maximum(2, 4 * forgetting / works), np.uint32),
        silence_is_a_miss=xp.asarray(asleep + (1 - asleep) * lost**2 > (1 - asleep) * lost * (1 - lost)),
    )
    if waits:
        used = np.asarray(schedule.any(axis=0))
        window = xp.asarray(1 + xp.ceil(3 * (wait + 1 / works - 1)), np.int32)
        thrifty = with_fields(medium, window=window, tries=np.uint32(2), silence_is_a_miss=np.False_)
        return Outlook(thrifty, network.spectral_gap if used.all() else gap_of(network, used), 0.0)
    gap = network.spectral_gap if schedule.all() else gap_of(network, schedule.mean(axis=0))
    return Outlook(medium, gap * _combined(drawn + needs(Sleep))[0], wait)


def _chain(fault: Any, xp: Any) -> Chain:
    leave = xp.minimum(1 / fault.burst, 1 - fault.rate)
    return Chain(xp.asarray(fault.rate, np.float32), xp.asarray(leave, np.float32), _KINDS[type(fault)])


def _mean_wait(fault: Any, xp: Any) -> Scalar:
    spell = xp.maximum(fault.burst, 1 / (1 - fault.rate))
    return fault.rate / (1 / spell + spell / _LASTING**2)


def _combined(needs: list[tuple[Scalar, Scalar]]) -> tuple[Scalar, Scalar]:
    """When one need is met at last, the others must be too."""
    chance = math.prod(chance for chance, _ in needs)
    return chance, sum(own * wait for own, wait in needs) / chance


def _scheduled(schedule: np.ndarray) -> tuple[float, float]:
    """For the link that waits longest, of those that ever exist."""
    used = schedule[:, schedule.any(axis=0)]
    if used.all():
        return 1.0, 0.0
    rounds = np.arange(2 * len(used), dtype=np.int32)[:, None]
    last = np.maximum.accumulate(np.where(np.tile(used, (2, 1)), rounds, 0))
    waits = (rounds - last)[len(used) :].mean(axis=0)
    return float(used[:, waits.argmax()].mean()), float(waits.max())


def _table(schedules: list[Schedule], network: Network) -> np.ndarray:
    period, arcs = math.lcm(*(len(schedule.edges) for schedule in schedules)), edge_weights(network).nnz
    if period * arcs > _LONGEST_TABLE:
        raise ValueError(f"A schedule of {period:,} rounds is too long for {arcs // 2:,} edges; use cj.faults.Outages.")
    table = np.ones((period, arcs), bool)
    places = {name: place for place, name in enumerate(node_names(network))} if schedules else {}
    for schedule in schedules:
        for k, edges in enumerate(schedule.edges):
            u, v = np.array([[places.get(end, -1) for end in edge] for edge in edges], int).reshape(-1, 2).T
            there, back = arc_numbers(network, u, v), arc_numbers(network, v, u)
            if (there < 0).any():
                raise ValueError(
                    f"graphs[{k}] of the schedule has the edge {edges[int(np.argmax(there < 0))]!r}, which the network "
                    "lacks. Each must be a subgraph of the network."
                )
            table[k :: len(schedule.edges)] &= np.isin(np.arange(arcs), [there, back])
    if schedules and (parted := cut_off(network, np.asarray(table.any(axis=0)))):
        raise ValueError(
            f"In every round of the schedule, {parted}. Add edges until its graphs together are connected."
        )
    return table
