"""What other rooms may use of this one besides its public names. As attributes of `Network` these would be public."""

from typing import Any

from cold_jax.networks import _spectrum
from cold_jax.networks._directed import DirectedNetwork
from cold_jax.networks._generators import squarest_torus
from cold_jax.networks._network import Network, link_form

__all__ = [
    "edge_weights",
    "largest_row_norm",
    "link_form",
    "pushed_weights",
    "squarest_torus",
    "stored_links",
    "swirl_and_overlap",
]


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
