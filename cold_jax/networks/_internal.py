"""Other packages may use these names. They are functions because attributes of `Network` would be public."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cold_jax.networks import _spectrum, _weights
from cold_jax.networks._generators import exponential_hops, squarest_torus, usual_link_probability
from cold_jax.networks._network import DirectedNetwork, Network, to_stored_form
from cold_jax.networks._time_varying import TimeVaryingNetwork, weights_by_round
from cold_jax.networks._tree import SenderCounts, SpanningTree, Traffic, from_the_centre

__all__ = ["SenderCounts", "SpanningTree", "Traffic", "to_stored_form", "weights_by_round"]
__all__ += ["exponential_hops", "squarest_torus", "usual_link_probability"]

_MOST_NAMED = 20


def edge_weights(network: Network) -> Any:
    """Return W without its diagonal, as a CSR array. A traced network is refused."""
    return network._edges


def column_stochastic_weights(network: Network) -> Any:
    """Return a directed network's C without its diagonal, in the pattern of `edge_weights`, or None if undirected."""
    return network._pushed if isinstance(network, DirectedNetwork) else None


def kind_of(network: Network) -> str:
    """Return "undirected", "directed" or "time-varying"."""
    if isinstance(network, TimeVaryingNetwork):
        return "time-varying"
    return "directed" if isinstance(network, DirectedNetwork) else "undirected"


def period_of(network: Network) -> int:
    """Return after how many rounds the weights repeat."""
    return len(network._rounds) if isinstance(network, TimeVaryingNetwork) else 1


def first_unbalanced_round(network: Network) -> int | None:
    """Return the first round in which mixing changes the mean of the nodes' values, if there is one."""
    return next(
        (k for k, (pulled, _) in enumerate(weights_by_round(network)) if not _weights.is_balanced(pulled)), None
    )


def directed_rates(network: Network) -> tuple[float, float]:
    """Return the `oscillation` and the `stationary_product` of `_spectrum.DirectedSpectrum`."""
    return network._directed_spectrum[2:] if isinstance(network, DirectedNetwork) else (0.0, 1.0)


def stored_form(network: Network) -> Any:
    """Return I − W if the network is small, else the (rows, columns, weights) of its arcs. They may be traced."""
    return network._links


def largest_row_norm(network: Network) -> Any:
    """Return the largest Euclidean norm of a row of I − W, in any round."""
    laplacians = [stored_form(network)]  # A small network may be traced.
    if isinstance(laplacians[0], tuple) or period_of(network) > 1:
        laplacians = [_spectrum.laplacian(weights.pulled) for weights in weights_by_round(network)]
    return max((laplacian**2).sum(axis=1).max() for laplacian in laplacians) ** 0.5


def node_names(network: Network) -> Sequence[Any]:
    return network._names or range(network.size)


def arc_indices(network: Network, receivers: np.ndarray, senders: np.ndarray) -> np.ndarray:
    """Return each arc's index among the entries of `edge_weights`, or −1 if the arc or a node does not exist."""
    edges = edge_weights(network).tocoo()
    known = np.append(edges.row.astype(np.int64) * network.size + edges.col, network.size**2)
    wanted = receivers.astype(np.int64) * network.size + senders
    places = np.searchsorted(known, wanted)
    return np.where((known[places] == wanted) & (receivers >= 0) & (senders >= 0), places, -1)


def _scaled(network: Network, factors: np.ndarray) -> Any:
    edges = edge_weights(network).copy()
    edges.data *= factors
    edges.eliminate_zeros()
    return edges


def scaled_spectral_gap(network: Network, factors: np.ndarray) -> float:
    """Return the spectral gap after each entry of `edge_weights` is multiplied by its factor."""
    return _spectrum.extremes(_scaled(network, factors))[0]


def spanning_tree(network: Network, usable: np.ndarray | None = None) -> SpanningTree:
    """Return the tree of the network's all-reduces, or that of the `usable` entries of `edge_weights`."""
    return network._spanning_tree if usable is None or usable.all() else from_the_centre(_scaled(network, usable))


def describe_cut_off(network: Network, working: np.ndarray) -> str | None:
    """Describe the nodes that the `working` arcs leave outside the largest connected component, or return None."""
    from scipy.sparse import csgraph

    _, parts = csgraph.connected_components(_scaled(network, working), directed=False)
    names = [repr(node_names(network)[node]) for node in np.flatnonzero(parts != np.bincount(parts).argmax()).tolist()]
    if len(names) <= 1:
        return f"node {names[0]} is cut off from the rest" if names else None
    if len(names) > _MOST_NAMED:
        names[_MOST_NAMED:] = [f"{len(names) - _MOST_NAMED:,} more"]
    return f"nodes {', '.join(names[:-1])} and {names[-1]} are cut off from the rest"
