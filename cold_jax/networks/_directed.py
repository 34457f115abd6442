"""A network whose links may work one way only."""

import functools
from typing import Any, Self

import jax
import numpy as np

from cold_jax.networks import _directed_spectrum
from cold_jax.networks._network import Network, link_form, numbered_edges


@jax.tree_util.register_static
class DirectedNetwork(Network):
    """A strongly connected digraph, for `PushPull`. An edge (u, v) lets u send to v.

    A node pulls evenly from itself and those it hears, which gives `weights`, whose rows sum to one. It pushes even
    shares to itself and those that hear it. `spectral_gap` and `lambda_min` are of real parts, over both matrices.

    Args:
        digraph: A NetworkX graph. Only its edges are used, and its nodes are in sorted order where they sort.

    Examples:
        >>> import networkx
        >>> DirectedNetwork(networkx.cycle_graph(3, networkx.DiGraph))
        DirectedNetwork(3 nodes, 3 edges)
    """

    def __init__(self, digraph: Any) -> None:
        from scipy import sparse

        nodes, pairs = numbered_edges("digraph", digraph)
        pairs = pairs if digraph.is_directed() else np.concatenate([pairs, pairs[:, ::-1]])
        senders, hearers = np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0).T
        shape = (len(nodes), len(nodes))
        pulled = sparse.csr_array((1 / (1 + np.bincount(hearers)[hearers]), (hearers, senders)), shape)
        _check_strongly_connected(pulled, nodes)
        # Shares of few digits add up exactly in float32, or the nodes' trackers would leak.
        digits, exponents = np.frexp(1 / (1 + np.bincount(senders)[senders]))
        self._pushed = sparse.csr_array((np.ldexp(np.floor(256 * digits), exponents - 8), (hearers, senders)), shape)
        self._size, self._links = len(nodes), link_form(pulled)

    @classmethod
    def from_graph(cls, graph: Any) -> Self:  # type: ignore[override]
        """The same as `DirectedNetwork(graph)`. There is no choice of weights."""
        return cls(graph)

    @functools.cached_property
    def _modes(self) -> _directed_spectrum.Modes:
        return _directed_spectrum.modes(self._edges, self._pushed)

    @functools.cached_property
    def _extremes(self) -> tuple[float, float]:
        return self._modes.gap, self._modes.top

    def __repr__(self) -> str:
        return f"DirectedNetwork({self.size:,} nodes, {self._edges.nnz:,} edges)"


def _check_strongly_connected(hears: Any, nodes: list[Any]) -> None:
    from scipy.sparse import csgraph

    parts, label = csgraph.connected_components(hears, connection="strong")
    if parts > 1:
        other = int(np.argmax(label != label[0]))
        reaches_first = other in csgraph.breadth_first_order(hears, 0, return_predecessors=False)
        source, target = (nodes[0], nodes[other]) if reaches_first else (nodes[other], nodes[0])
        raise ValueError(
            f"digraph is not strongly connected: it has {parts} parts, and no path leads from node {source!r} to node "
            f"{target!r}. Add edges until every node can reach every other."
        )
