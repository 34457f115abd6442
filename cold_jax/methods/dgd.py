"""DGD."""

from typing import Any, NamedTuple

import jax

from cold_jax._exchange.nodes import Nodes
from cold_jax._module import Scalar
from cold_jax.methods._base import Facts, Method, positive


class State(NamedTuple):
    x: jax.Array


class DGD(Method):
    """Decentralized gradient descent (Nedić and Ozdaglar, 2009): X = WX − γG. It stalls O(γ) from the minimiser.

    Attributes:
        gamma: The gradient step, below (1 + λₙ)/L.
    """

    gamma: Scalar = positive()

    exact = False

    def defaults(self, facts: Facts) -> dict[str, Any]:
        return {"gamma": (2 - facts.spectral_top) / (2 * facts.smoothness)}

    def init(self, x: jax.Array, nodes: Nodes) -> State:
        return State(x)

    def step(self, state: State, nodes: Nodes) -> State:
        return State(state.x - (nodes.disagreement(nodes.broadcast(state.x)) + self.gamma * nodes.gradient(state.x)))
