"""Simulate the faults of a network: lost messages, links that fail, nodes that sleep and graphs that change.

The argument `faults=` of `solve` takes one of these or a list of them. They are drawn from the run's key, so a run
with faults can be repeated exactly.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from cold_jax._utils import checks
from cold_jax._utils.module import Module, Scalar, is_traced, static

__all__ = ["MessageLoss", "Outages", "Schedule", "Sleep"]


def _checked_rate(name: str, rate: Scalar) -> Scalar:
    rate = checks.number(name, rate, zero=True)
    if not is_traced(rate) and rate >= 1:
        raise ValueError(f"{name} is a share of the rounds, and must be below 1, found {rate:g}.")
    return rate


def _checked_burst(burst: Scalar) -> Scalar:
    if isinstance(burst, float) and burst == math.inf:
        return burst
    burst = checks.number("burst", burst)
    if not is_traced(burst) and burst < 1:
        raise ValueError(f"burst is a mean number of rounds, and must be at least 1, found {burst:g}.")
    return burst


class _BurstyFault(Module):
    """A fault that comes and goes as a two-state Markov chain, which starts in its stationary distribution."""

    rate: Scalar
    burst: Scalar = 1

    def __post_init__(self) -> None:
        self._set(rate=_checked_rate("rate", self.rate), burst=_checked_burst(self.burst))


class MessageLoss(_BurstyFault):
    """Messages are lost, independently on each link and in each direction, and the sender is not told.

    Args:
        rate: The long-run share of rounds in which a message is lost, from 0 to below 1.
        burst: The mean number of losses in a row. Chance alone gives 1/(1 − rate), so with any smaller value the
            losses are independent. With `math.inf` a direction that fails at first fails for ever.

    Examples:
        >>> import cold_jax as cj
        >>> cj.faults.MessageLoss(0.2, burst=5)
        MessageLoss(rate=0.2, burst=5)

    References:
        Gilbert, "Capacity of a Burst-Noise Channel", 1960.
    """


class Outages(_BurstyFault):
    """Links fail in both directions at once, and the nodes at their ends know it.

    Args:
        rate: The long-run share of rounds in which a link is down, from 0 to below 1.
        burst: The mean length of an outage in rounds, as for `MessageLoss`.

    Examples:
        >>> import cold_jax as cj
        >>> cj.faults.Outages(0.1, burst=20)
        Outages(rate=0.1, burst=20)
    """


class Sleep(_BurstyFault):
    """Nodes fall asleep, and then neither compute, send nor receive. They keep their memory.

    Args:
        rate: The long-run share of rounds in which a node sleeps, from 0 to below 1. A list or an array gives each
            node its own, in the order of the network's nodes.
        burst: The mean length of a sleep in rounds, as for `MessageLoss`.

    Examples:
        >>> import cold_jax as cj
        >>> cj.faults.Sleep(0.3)
        Sleep(rate=0.3)
        >>> cj.faults.Sleep([0, 0, 0.5], burst=10)
        Sleep(rate=(0.0, 0.0, 0.5), burst=10)
    """

    def __post_init__(self) -> None:
        if not isinstance(self.rate, list | tuple) and np.ndim(self.rate) == 0:
            super().__post_init__()
            return
        rates = tuple(_checked_rate(f"rate[{node}]", rate) for node, rate in enumerate(self.rate))
        if not rates:
            raise ValueError("rate must be one number, or one for each node, found none.")
        self._set(rate=rates, burst=_checked_burst(self.burst))


class Schedule(Module):
    """The graph changes on a schedule that all nodes know: round k has the edges of `graphs[k % len(graphs)]`.

    The edges keep the network's weights. `cj.networks.time_varying` gives each round its own.

    Args:
        graphs: NetworkX subgraphs of the network. None need be connected, but together they must be. Their nodes are
            those of the graph that the network was made from, or else numbers from 0.

    Examples:
        >>> import networkx, cold_jax as cj
        >>> cj.faults.Schedule([networkx.Graph([(0, 1)]), networkx.Graph([(1, 2)])])
        Schedule(2 graphs)
    """

    edges: tuple[tuple[Any, ...], ...] = static()

    def __init__(self, graphs: Iterable[Any]) -> None:
        if hasattr(graphs, "is_directed") or not isinstance(graphs, Iterable):
            raise TypeError(f"graphs must be a list of NetworkX graphs, found one {type(graphs).__name__}.")
        graphs = list(graphs)
        if not graphs:
            raise ValueError("graphs must hold at least one graph, found none.")
        for k, graph in enumerate(graphs):
            if not hasattr(graph, "is_directed") or graph.is_directed():
                raise TypeError(
                    f"graphs[{k}] must be an undirected NetworkX graph, found {type(graph).__name__}. For directed "
                    "graphs or weights of each round's own, use the network cj.networks.time_varying(graphs)."
                )
        self._set(edges=tuple(tuple((u, v) for u, v in graph.edges() if u != v) for graph in graphs))

    def __repr__(self) -> str:
        return f"Schedule({len(self.edges):,} graphs)"
