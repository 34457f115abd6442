"""A mixing matrix that meets the paper's assumption."""

import contextlib
import functools
from typing import Any, Self

import jax
import numpy as np

from cold_jax._module import is_traced
from cold_jax.networks import _assumption, _rules, _spectrum

# Up to here a network is a dense matrix, so all graphs of one size share one compiled program.
_SMALL = 128
_LARGEST_DENSE = 10_000


def link_form(edges: Any) -> Any:
    """Weights without their diagonal, as a network stores them."""
    if edges.shape[0] <= _SMALL:
        return _spectrum.laplacian(edges).toarray()
    listed = edges.tocoo()
    return listed.row.astype(np.int32), listed.col.astype(np.int32), listed.data


def numbered_edges(name: str, graph: Any) -> tuple[list[Any], np.ndarray]:
    """A NetworkX graph's nodes, in sorted order where they sort, and its edges as pairs of places in that list."""
    if not hasattr(graph, "is_directed"):
        raise TypeError(f"{name} must be a NetworkX graph, found {type(graph).__name__}.")
    if len(graph) == 0:
        raise ValueError(f"{name} has no nodes.")
    nodes = list(graph)
    with contextlib.suppress(TypeError):
        nodes = sorted(nodes)
    index = {node: position for position, node in enumerate(nodes)}
    return nodes, np.array([(index[u], index[v]) for u, v in graph.edges()], int).reshape(-1, 2)


@jax.tree_util.register_pytree_node_class
class Network:
    """The weights W with which nodes mix their neighbours' messages.

    W must be symmetric, connect all nodes, have rows that sum to one and eigenvalues in (−1, 1].

    Args:
        weights: W, dense or SciPy sparse.

    Examples:
        >>> network = Network([[0.75, 0.25], [0.25, 0.75]])
        >>> network.size, network.spectral_gap, network.lambda_min
        (2, 0.5, 0.5)
    """

    _size: int
    _links: Any  # I − W if small, else (rows, columns, weights) of its edges in both directions
    _names: list[Any] | None = None  # of the nodes in the graph that it was made from

    def __init__(self, weights: Any) -> None:
        edges = _assumption.checked_edges(weights)
        self._size, self._links = edges.shape[0], link_form(edges)
        if not _assumption.holds_by_signs(edges):
            _assumption.check_spectrum(*self._extremes)

    @classmethod
    def from_graph(cls, graph: Any, rule: str = "metropolis") -> Self:
        """Weights on the edges of an undirected NetworkX graph, its nodes in sorted order where they sort.

        Args:
            graph: Only its edges are used: not their attributes, repeats or loops.
            rule: "metropolis" is 1 / (1 + the larger degree of the two ends), "max_degree" is 1 / (1 + the
                largest degree), and "fastest" searches for the weights that mix best (up to 500 nodes).
        """
        nodes, pairs = numbered_edges("graph", graph)
        if graph.is_directed():
            raise ValueError(
                "graph is directed, but links must work both ways; use cj.DirectedNetwork(graph), or "
                "graph.to_undirected()."
            )
        network = cls(_rules.weigh(len(nodes), pairs, rule))
        network._names = nodes
        return network

    @property
    def size(self) -> int:
        """The number of nodes."""
        return self._size

    @property
    def weights(self) -> np.ndarray:
        """W as a dense array, for up to 10,000 nodes."""
        if self.size > _LARGEST_DENSE:
            raise ValueError(
                f"The dense weights of {self.size:,} nodes would take {8e-9 * self.size**2:,.1f} GB; "
                "use network.sparse_weights."
            )
        return self.sparse_weights.toarray()

    @property
    def sparse_weights(self) -> Any:
        """W as a SciPy CSR array."""
        from scipy import sparse

        return sparse.csr_array(sparse.eye_array(self.size) - _spectrum.laplacian(self._edges))

    @property
    def spectral_gap(self) -> float:
        """ρ = 1 − λ₂(W), taken as 1 for a single node."""
        return self._extremes[0]

    @property
    def lambda_min(self) -> float:
        """The least eigenvalue of W."""
        return 1 - self._extremes[1]

    @functools.cached_property
    def _edges(self) -> Any:
        """W without its diagonal, as a CSR array."""
        from scipy import sparse

        if is_traced(self._links):
            raise ValueError(
                "This network is traced, so its spectrum cannot be computed. Give every parameter of the "
                "method, or close over the network instead of passing it through jax.jit."
            )
        if isinstance(self._links, tuple):
            rows, columns, values = map(np.asarray, self._links)
            return sparse.csr_array((values.astype(float), (rows, columns)), shape=(self.size, self.size))
        links = np.asarray(self._links, float)
        return sparse.csr_array(np.diag(np.diag(links)) - links)

    @functools.cached_property
    def _extremes(self) -> tuple[float, float]:
        return _spectrum.extremes(self._edges)

    def tree_flatten(self) -> tuple[tuple[Any, Any], int]:
        return (self._links, self._extremes if self.size <= _SMALL else None), self.size

    @classmethod
    def tree_unflatten(cls, size: int, leaves: tuple[Any, Any]) -> Self:
        network = object.__new__(cls)
        network._size, (network._links, extremes) = size, leaves
        if size <= _SMALL:
            network._extremes = extremes
        return network

    def __repr__(self) -> str:
        edges = "" if is_traced(self._links) else f", {self._edges.nnz // 2:,} edges"
        return f"Network({self.size:,} nodes{edges})"
