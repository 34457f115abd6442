"""This module defines networks whose links and weights change from round to round, in a cycle."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy

from cold_jax._utils import checks
from cold_jax.networks import _spectrum, _tree, _weights
from cold_jax.networks._generators import exponential_hops
from cold_jax.networks._network import (
    DirectedNetwork,
    Network,
    check_strongly_connected,
    in_sorted_order,
    numbered_edges,
    to_stored_form,
)


class RoundWeights(NamedTuple):
    """These are the two matrices of one round, as CSR arrays without their diagonals."""

    pulled: Any  # With its diagonal, the rows of this R sum to one.
    pushed: Any  # So do the columns of this C.


@jax.tree_util.register_static
class TimeVaryingNetwork(DirectedNetwork):
    """As a directed network, this has every link of any round, and the mean of the rounds' weights."""

    def __init__(self, rounds: Sequence[RoundWeights], names: list[Any]) -> None:
        pulled, self._pushed = (sum(matrices) / len(rounds) for matrices in zip(*rounds, strict=True))
        check_strongly_connected("The union of networks", pulled, names)
        self._rounds, self._names, self._size, self._links = rounds, names, len(names), to_stored_form(pulled)
        if self._gap_of_product < 1e-12:
            raise ValueError(
                "With these weights the nodes pass their values round for ever, and never agree. Give each node more "
                "weight of its own, as in (I + W) / 2."
            )

    @functools.cached_property
    def _gap_of_product(self) -> float:
        return _spectrum.gap_of_product([weights.pulled for weights in self._rounds])

    @functools.cached_property
    def _extremes(self) -> tuple[float, float]:
        # The mean of the weights flatters a cycle that keeps the same links for many rounds.
        return min(self._directed_spectrum.gap, self._gap_of_product), self._directed_spectrum.top

    @functools.cached_property
    def _spanning_tree(self) -> _tree.SpanningTree:
        return _tree.from_the_centre(self._edges)._replace(period=len(self._rounds))

    def __repr__(self) -> str:
        return f"TimeVaryingNetwork({self.size:,} nodes, period {len(self._rounds):,})"


def time_varying(networks: Iterable[Any]) -> Network:
    """Make a network that changes in every round: round k uses `networks[k % len(networks)]`, with its own weights.

    No single round need connect the nodes, but over one *period*, which is one pass through the list, every node must
    be able to reach every other. The default method is `PushPull`. If the columns of every round's weights also sum
    to one, as they do on undirected graphs, `DIGing` is exact too, and `average` uses `Gossip`. Others are refused.

    Args:
        networks: One entry for each round of the period. An entry may be a `Network` or a `DirectedNetwork`, a NetworkX
            graph, or a matrix of weights whose rows sum to one. A graph may be directed, and may leave out nodes that
            have no link in its round. It gets the weights of `Network.from_graph` or of `DirectedNetwork`.

    Returns:
        The network. Its `weights` are the mean over a period.

    Examples:
        >>> import networkx, cold_jax as cj
        >>> network = cj.networks.time_varying([networkx.Graph([(0, 1), (2, 3)]), networkx.Graph([(0, 2), (1, 3)])])
        >>> cj.run([1.0, 2.0, 3.0, 6.0], network, cj.Gossip(), steps=2).node_params.tolist()
        [3.0, 3.0, 3.0, 3.0]

    References:
        Nedić, Olshevsky and Shi, "Achieving Geometric Convergence for Distributed Optimization over Time-Varying
        Graphs", 2017.
    """
    if hasattr(networks, "is_directed") or not isinstance(networks, Iterable):
        raise TypeError(f"networks must be a list with an entry for each round, found one {type(networks).__name__}.")
    entries = [entry for k, given in enumerate(networks) for entry in _read(f"networks[{k}]", given)]
    if not entries:
        raise ValueError("networks must hold at least one network, found none.")
    names = in_sorted_order(dict.fromkeys(name for entry in entries for name in entry.nodes))
    if not names:
        raise ValueError("networks has no nodes.")
    index = {name: position for position, name in enumerate(names)}
    return TimeVaryingNetwork([entry.among(index) for entry in entries], names)


def one_peer_exponential(n: int) -> Network:
    """Make the one-peer exponential graph, in which each node hears from one other in a round.

        xᵢ ← (xᵢ + xⱼ) / 2,   where j = i + 2ᵏ modulo n, and k runs through 0, 1, …, ⌈log₂ n⌉ − 1 and starts again

    If n is a power of two, `Gossip` reaches the exact mean in log₂ n rounds.

    Args:
        n: The number of nodes.

    Returns:
        A network like those of `time_varying`.

    Examples:
        >>> import numpy as np, cold_jax as cj
        >>> values, network = np.arange(8, dtype=np.float32), cj.networks.one_peer_exponential(8)
        >>> cj.run(values, network, cj.Gossip(), steps=3).node_params.tolist()
        [3.5, 3.5, 3.5, 3.5, 3.5, 3.5, 3.5, 3.5]

    References:
        Ying et al., "Exponential Graph is Provably Efficient for Decentralized Deep Training", 2021.
    """
    nodes = np.arange(n := checks.count("n", n))
    shifts = (scipy.sparse.csr_array((np.ones(n), (nodes, (nodes + hop) % n)), (n, n)) for hop in exponential_hops(n))
    return time_varying((scipy.sparse.eye_array(n) + shift) / 2 for shift in shifts)


class _Entry(NamedTuple):
    """This is one round as the user gave it, on its own nodes."""

    argument: str
    nodes: Sequence[Any]
    weights: RoundWeights
    may_lack_nodes: bool = False

    def among(self, index: dict[Any, int]) -> RoundWeights:
        """Return the weights with the rows and columns that the whole network gives these nodes."""
        if len(self.nodes) < len(index) and not self.may_lack_nodes:
            absent = next(iter(index.keys() - set(self.nodes)))
            raise ValueError(
                f"{self.argument} has {len(self.nodes)} nodes, and lacks node {absent!r} of another round. All rounds "
                "must have the same nodes, which a matrix or a generator numbers from 0."
            )
        places, shape = np.array([index[node] for node in self.nodes], int), (len(index), len(index))
        parts = (matrix.tocoo() for matrix in self.weights)
        return RoundWeights(*(scipy.sparse.csr_array((m.data, (places[m.row], places[m.col])), shape) for m in parts))


def _read(argument: str, given: Any) -> list[_Entry]:
    """Return the rounds of one entry of `networks`, which are several if it varies itself."""
    if isinstance(given, Network):
        nodes = given._names or range(given.size)
        return [_Entry(argument, nodes, weights) for weights in weights_by_round(given)]
    if not hasattr(given, "is_directed"):
        pulled, pushed = _weights.checked_pair(argument, given)
        return [_Entry(argument, range(pulled.shape[0]), RoundWeights(pulled, pushed))]
    if len(given) == 0:
        return [_Entry(argument, [], RoundWeights(*[scipy.sparse.coo_array((1, 1))] * 2), may_lack_nodes=True)]
    nodes, pairs = numbered_edges(argument, given)
    if given.is_directed():
        pulled, pushed = _weights.directed_weights(len(nodes), pairs)
    else:
        pulled = pushed = _weights.without_diagonal(_weights.mixing_matrix(len(nodes), pairs, "metropolis"))
    return [_Entry(argument, nodes, RoundWeights(pulled, pushed), may_lack_nodes=True)]


def weights_by_round(network: Network) -> Sequence[RoundWeights]:
    """Return the weights of each round of a period. A network that does not vary has one."""
    if isinstance(network, TimeVaryingNetwork):
        return network._rounds
    edges = network._edges
    return [RoundWeights(edges, network._pushed if isinstance(network, DirectedNetwork) else edges)]
