"""Peer-to-peer networks. In every generator n is the number of nodes."""

from cold_jax.networks._directed import DirectedNetwork
from cold_jax.networks._generators import (
    complete,
    erdos_renyi,
    exponential,
    geometric,
    path,
    random_regular,
    ring,
    star,
    torus,
)
from cold_jax.networks._network import Network

__all__ = [
    "DirectedNetwork",
    "Network",
    "complete",
    "erdos_renyi",
    "exponential",
    "geometric",
    "path",
    "random_regular",
    "ring",
    "star",
    "torus",
]
