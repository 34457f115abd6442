"""Define gossip without compression."""

from typing import NamedTuple

import jax

from cold_jax._comm.nodes import Nodes, gossiped
from cold_jax.methods._base import Method, Traits


class State(NamedTuple):
    x: jax.Array


class Gossip(Method):
    """Gossip averages values by replacing each with a weighted mean of its neighbours'. It sends whole vectors.

        X = WX

    Examples:
        >>> import cold_jax as cj
        >>> print(f"{cj.average([1.0, 2.0, 6.0], cj.networks.ring(3), cj.Gossip()).params:.3f}")
        3.000

    References:
        Xiao and Boyd, "Fast Linear Iterations for Distributed Averaging", 2004.
    """

    averages = True

    def _traits(self) -> Traits:
        return Traits(time_varying=True)

    def init(self, x: jax.Array, nodes: Nodes) -> State:
        return State(x)

    def step(self, state: State, nodes: Nodes) -> State:
        return State(gossiped(nodes, state.x))
