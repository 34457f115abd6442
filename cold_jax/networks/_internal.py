"""What other rooms may use of this one besides its public names. As attributes of `Network` these would be public."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cold_jax.networks import _spectrum
from cold_jax.networks._directed import DirectedNetwork
from cold_jax.networks._generators import squarest_torus
from cold_jax.networks._network import Network, link_form

__all__ = ["link_form", "squarest_torus"]

_MOST_NAMED = 20


def edge_weights(network: Network) -> Any:
    """W without its diagonal, as a CSR array. A traced network is refused."""
    return network._edges


def pushed_weights(network: Network) -> Any:
    """Of a directed network, C without its diagonal, with the entries of `edge_weights`. Else None."""
    return network._pushed if isinstance(network, DirectedNetwork) else None


def swirl_and_overlap(network: Network) -> tuple[float, float]:
    """See `_directed_spectrum.Modes`."""
    return network._modes[2:] if isinstance(network, DirectedNetwork) else (0.0, 1.0)


def stored_links(network: Network) -> Any:
    """I − W if the network is small, else (rows, columns, weights) of its edges both ways. They may be traced."""
    return network._links


def largest_row_norm(network: Network) -> Any:
    """Of I − W."""
    links = stored_links(network)
    laplacian = _spectrum.laplacian(edge_weights(network)) if isinstance(links, tuple) else links
    return (laplacian**2).sum(axis=1).max() ** 0.5


def node_names(network: Network) -> Sequence[Any]:
    return network._names or range(network.size)


def arc_numbers(network: Network, hearers: np.ndarray, senders: np.ndarray) -> np.ndarray:
    """The places of these entries among those of `edge_weights`, or −1. So is a node that does not exist."""
    edges = edge_weights(network).tocoo()
    known = np.append(edges.row.astype(np.int64) * network.size + edges.col, network.size**2)
    wanted = hearers.astype(np.int64) * network.size + senders
    places = np.searchsorted(known, wanted)
    return np.where((known[places] == wanted) & (hearers >= 0) & (senders >= 0), places, -1)


def _scaled(network: Network, factors: np.ndarray) -> Any:
    edges = edge_weights(network).copy()
    edges.data *= factors
    edges.eliminate_zeros()
    return edges


def gap_of(network: Network, factors: np.ndarray) -> float:
    """The spectral gap with a factor on each of `edge_weights`."""
    return _spectrum.extremes(_scaled(network, factors))[0]


def cut_off(network: Network, working: np.ndarray) -> str | None:
    """In words, the nodes that these of `edge_weights` leave outside the largest part."""
    from scipy.sparse import csgraph

    _, parts = csgraph.connected_components(_scaled(network, working), directed=False)
    names = [repr(node_names(network)[node]) for node in np.flatnonzero(parts != np.bincount(parts).argmax()).tolist()]
    if len(names) <= 1:
        return f"node {names[0]} is cut off from the rest" if names else None
    if len(names) > _MOST_NAMED:
        names[_MOST_NAMED:] = [f"{len(names) - _MOST_NAMED:,} more"]
    return f"nodes {', '.join(names[:-1])} and {names[-1]} are cut off from the rest"
