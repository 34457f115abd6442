"""Networks say which nodes exchange messages and how each node weights what it receives.

Each generator returns a `Network` on a standard graph. The smaller its spectral gap ρ = 1 − λ₂(W), the more steps
information takes to spread.
"""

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
from cold_jax.networks._network import DirectedNetwork, Network
from cold_jax.networks._time_varying import one_peer_exponential, time_varying

# fmt: off
__all__ = [
    "Network", "DirectedNetwork",
    "ring", "path", "star", "complete", "torus", "exponential", "erdos_renyi", "random_regular", "geometric",
    "time_varying", "one_peer_exponential",
]
# fmt: on
