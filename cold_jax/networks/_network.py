"""This module defines the undirected and the directed network."""

import functools
from collections.abc import Iterable
from typing import Any, Self

import jax
import numpy as np
import scipy

from cold_jax._utils.module import is_traced
from cold_jax.networks import _spectrum, _tree, _weights

# Up to this size a network is a dense matrix, so all graphs of one size share one compiled program.
_SMALL = 128
_LARGEST_DENSE = 10_000


def to_stored_form(edges: Any) -> Any:
    """Convert W without its diagonal to what a network stores: a dense I − W, or (rows, columns, weights) if large."""
    if edges.shape[0] <= _SMALL:
        return _spectrum.laplacian(edges).toarray()
    coo = edges.tocoo()
    return coo.row.astype(np.int32), coo.col.astype(np.int32), coo.data


def in_sorted_order(nodes: Iterable[Any]) -> list[Any]:
    """Return the nodes' labels sorted, or as they are if they cannot be compared."""
    try:
        return sorted(nodes)
    except TypeError:
        return list(nodes)


def numbered_edges(name: str, graph: Any) -> tuple[list[Any], np.ndarray]:
    """Return a NetworkX graph's nodes, sorted if they can be, and its edges as pairs of indices into that list."""
    if not hasattr(graph, "is_directed"):
        raise TypeError(f"{name} must be a NetworkX graph, found {type(graph).__name__}.")
    if len(graph) == 0:
        raise ValueError(f"{name} has no nodes.")
    nodes = in_sorted_order(graph)
    index = {node: position for position, node in enumerate(nodes)}
    return nodes, np.array([(index[u], index[v]) for u, v in graph.edges()], int).reshape(-1, 2)


@jax.tree_util.register_pytree_node_class
class Network:
    """A network holds the mixing matrix W, with which each node averages the messages of its neighbours.

        xᵢ ← Σⱼ Wᵢⱼ xⱼ,   where Wᵢⱼ = 0 unless nodes i and j are linked or the same

    Args:
        weights: The matrix W, dense or SciPy sparse. It must be symmetric, connect all nodes, have rows that sum to
            one and have its eigenvalues in (−1, 1], with only one at 1. Otherwise a `ValueError` says what is wrong.

    Examples:
        >>> import cold_jax as cj
        >>> network = cj.Network([[0.75, 0.25], [0.25, 0.75]])
        >>> network.size, network.spectral_gap, network.lambda_min
        (2, 0.5, 0.5)

    References:
        Xiao and Boyd, "Fast Linear Iterations for Distributed Averaging", 2004.
    """

    _size: int
    _links: Any  # This is the result of `to_stored_form`.
    _names: list[Any] | None = None  # These are the nodes' labels, if the network was made from a graph.

    def __init__(self, weights: Any) -> None:
        edges = _weights.checked_edges(weights)
        self._size, self._links = edges.shape[0], to_stored_form(edges)
        if not _weights.is_primitive(edges):
            _weights.check_spectrum(*self._extremes)

    @classmethod
    def from_graph(cls, graph: Any, rule: str = "metropolis") -> Self:
        """Make a network by putting weights on the edges of a graph.

        Args:
            graph: A connected, undirected NetworkX graph. Edge attributes, repeated edges and self-loops are ignored.
            rule: "metropolis" gives an edge 1 / (1 + the larger degree of its ends), and "max_degree" 1 / (1 + the
                graph's largest degree). "fastest" minimises the condition number of I − W, for up to 500 nodes.

        Returns:
            The network. Its nodes are in sorted order if their labels can be sorted, and else in the graph's order.
        """
        nodes, pairs = numbered_edges("graph", graph)
        if graph.is_directed():
            raise ValueError(
                "graph is directed, but links must work both ways; use cj.DirectedNetwork(graph), or "
                "graph.to_undirected()."
            )
        network = cls(_weights.mixing_matrix(len(nodes), pairs, rule))
        network._names = nodes
        return network

    @property
    def size(self) -> int:
        """This is the number of nodes."""
        return self._size

    @property
    def weights(self) -> np.ndarray:
        """This is W as a dense array, which is available for up to 10,000 nodes."""
        if self.size > _LARGEST_DENSE:
            raise ValueError(
                f"The dense weights of {self.size:,} nodes would take {8e-9 * self.size**2:,.1f} GB; "
                "use network.sparse_weights."
            )
        return self.sparse_weights.toarray()

    @property
    def sparse_weights(self) -> Any:
        """This is W as a SciPy CSR array."""
        return scipy.sparse.csr_array(scipy.sparse.eye_array(self.size) - _spectrum.laplacian(self._edges))

    @property
    def spectral_gap(self) -> float:
        """This is ρ = 1 − λ₂(W), with λ₂ the second largest eigenvalue. A larger ρ mixes faster; one node has ρ = 1."""
        return self._extremes[0]

    @property
    def lambda_min(self) -> float:
        """This is the smallest eigenvalue of W."""
        return 1 - self._extremes[1]

    @functools.cached_property
    def _edges(self) -> Any:
        """This is W without its diagonal, as a CSR array."""
        if is_traced(self._links):
            raise ValueError(
                "This network is traced, so its spectrum and its spanning tree cannot be computed. Close over the "
                "network instead of passing it through jax.jit, or give every parameter of a method that has no tree."
            )
        if isinstance(self._links, tuple):
            rows, columns, values = map(np.asarray, self._links)
            return scipy.sparse.csr_array((values.astype(float), (rows, columns)), shape=(self.size, self.size))
        links = np.asarray(self._links, float)
        return scipy.sparse.csr_array(np.diag(np.diag(links)) - links)

    @functools.cached_property
    def _extremes(self) -> tuple[float, float]:
        return _spectrum.extremes(self._edges)

    @functools.cached_property
    def _spanning_tree(self) -> _tree.SpanningTree:
        return _tree.from_the_centre(self._edges)

    def tree_flatten(self) -> tuple[tuple[Any, Any], int]:
        """Split the network into its arrays and its size, as JAX does to pass it through `jax.jit`."""
        return (self._links, self._extremes if self.size <= _SMALL else None), self.size

    @classmethod
    def tree_unflatten(cls, size: int, leaves: tuple[Any, Any]) -> Self:
        """Rebuild a network from the `size` and the `leaves` that `tree_flatten` returned."""
        network = object.__new__(cls)
        network._size, (network._links, extremes) = size, leaves
        if size <= _SMALL:
            network._extremes = extremes
        return network

    def __repr__(self) -> str:
        edges = "" if is_traced(self._links) else f", {self._edges.nnz // 2:,} edges"
        return f"Network({self.size:,} nodes{edges})"


@jax.tree_util.register_static
class DirectedNetwork(Network):
    """A directed network has links that may carry messages one way only, and is used with `PushPull`.

    It has two mixing matrices. By R (`weights`), whose rows sum to one, a node averages itself and its in-neighbours.
    By C, whose columns sum to one, it shares a vector evenly with its out-neighbours. `spectral_gap` and `lambda_min`
    come from the real parts of the eigenvalues of both.

    Args:
        digraph: A NetworkX graph with a path from every node to every other. An edge (u, v) lets u send to v. Only
            the edges are used, and the nodes are sorted if their labels can be.

    Examples:
        >>> import cold_jax as cj
        >>> import networkx
        >>> cj.DirectedNetwork(networkx.cycle_graph(3, networkx.DiGraph))
        DirectedNetwork(3 nodes, 3 edges)

    References:
        Pu, Shi, Xu and Nedić, "Push-Pull Gradient Methods for Distributed Optimization in Networks", 2021.
    """

    def __init__(self, digraph: Any) -> None:
        nodes, pairs = numbered_edges("digraph", digraph)
        pairs = pairs if digraph.is_directed() else np.concatenate([pairs, pairs[:, ::-1]])
        pulled, self._pushed = _weights.directed_weights(len(nodes), pairs)
        check_strongly_connected("digraph", pulled, nodes)
        self._size, self._links, self._names = len(nodes), to_stored_form(pulled), nodes

    @classmethod
    def from_graph(cls, graph: Any) -> Self:  # type: ignore[override]
        """Make a directed network, which has no choice of rule for its weights.

        Args:
            graph: A strongly connected NetworkX graph.

        Returns:
            The same as `DirectedNetwork(graph)`.
        """
        return cls(graph)

    @functools.cached_property
    def _directed_spectrum(self) -> _spectrum.DirectedSpectrum:
        return _spectrum.directed_spectrum(self._edges, self._pushed)

    @functools.cached_property
    def _extremes(self) -> tuple[float, float]:
        return self._directed_spectrum.gap, self._directed_spectrum.top

    def __repr__(self) -> str:
        return f"DirectedNetwork({self.size:,} nodes, {self._edges.nnz:,} edges)"


def check_strongly_connected(name: str, pulled: Any, nodes: list[Any]) -> None:
    count, label = scipy.sparse.csgraph.connected_components(pulled, connection="strong")
    if count > 1:
        other = int(np.argmax(label != label[0]))
        reaches_first = other in scipy.sparse.csgraph.breadth_first_order(pulled, 0, return_predecessors=False)
        source, target = (nodes[0], nodes[other]) if reaches_first else (nodes[other], nodes[0])
        raise ValueError(
            f"{name} is not strongly connected: it has {count} components, and no path leads from node {source!r} "
            f"to node {target!r}. Add edges until every node can reach every other."
        )
