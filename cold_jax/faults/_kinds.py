"""The faults, as the user describes them."""

import math
from collections.abc import Iterable
from typing import Any

from cold_jax import _checks
from cold_jax._module import Module, Scalar, is_traced, static


class _Spells(Module):
    """A two-state Markov chain, which starts as in the long run."""

    rate: Scalar
    burst: Scalar = 1

    def __post_init__(self) -> None:
        rate = _checks.number("rate", self.rate, zero=True)
        if not is_traced(rate) and rate >= 1:
            raise ValueError(f"rate is a share of the rounds, and must be below 1, found {rate:g}.")
        endless = isinstance(self.burst, float) and self.burst == math.inf
        burst = self.burst if endless else _checks.number("burst", self.burst)
        if not is_traced(burst) and burst < 1:
            raise ValueError(f"burst is a mean number of rounds, and must be at least 1, found {burst:g}.")
        self._set(rate=rate, burst=burst)


class MessageLoss(_Spells):
    """Messages are lost, on each link and in each direction by itself. The sender is not told.

    Attributes:
        rate: The long-run share of rounds in which they are, from 0 to below 1.
        burst: The mean length of a run of losses. Up to 1/(1 − rate), the length that chance gives, they are
            independent. With `math.inf` nothing ever changes.

    Examples:
        >>> MessageLoss(0.2, burst=5)
        MessageLoss(rate=0.2, burst=5)
    """


class Outages(_Spells):
    """Links are down both ways, and their ends know. `rate` and `burst` are as for `MessageLoss`."""


class Sleep(_Spells):
    """Nodes neither compute, send nor hear. `rate` and `burst` are as for `MessageLoss`."""


class Schedule(Module):
    """In round k, from 0, only the edges of `graphs[k % len(graphs)]` exist, as all nodes know.

    Args:
        graphs: NetworkX subgraphs of the network. None need be connected, but together they must be. Their nodes are
            those of the graph that the network was made from, or else numbers from 0.
    """

    edges: tuple[tuple[Any, ...], ...] = static()

    def __init__(self, graphs: Iterable[Any]) -> None:
        if hasattr(graphs, "is_directed") or not isinstance(graphs, Iterable):
            raise TypeError(f"graphs must be a list of NetworkX graphs, found one {type(graphs).__name__}.")
        if not (graphs := list(graphs)):
            raise ValueError("graphs must hold at least one graph, found none.")
        for k, graph in enumerate(graphs):
            if not hasattr(graph, "is_directed") or graph.is_directed():
                raise TypeError(f"graphs[{k}] must be an undirected NetworkX graph, found {type(graph).__name__}.")
        self._set(edges=tuple(tuple((u, v) for u, v in graph.edges() if u != v) for graph in graphs))

    def __repr__(self) -> str:
        return f"Schedule({len(self.edges):,} graphs)"
