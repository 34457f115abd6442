"""DIGing."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cold_jax._exchange.nodes import Nodes
from cold_jax._module import Scalar
from cold_jax.methods._base import Facts, Method, positive


class State(NamedTuple):
    x: jax.Array
    offset: jax.Array  # Y − G: round-off in G would pile up in a stored Y


class DIGing(Method):
    """Gradient tracking (Nedić, Olshevsky and Shi, 2017): X⁺ = WX − γY;  Y⁺ = WY + G⁺ − G. Two messages a round.

    Attributes:
        gamma: The gradient step, below (1 + λₙ)²/(2L).
    """

    gamma: Scalar = positive()

    def defaults(self, facts: Facts) -> dict[str, Any]:
        return {"gamma": (2 - facts.spectral_top) ** 2 / (4 * facts.smoothness)}

    def init(self, x: jax.Array, nodes: Nodes) -> State:
        return State(x, jnp.zeros_like(x))

    def step(self, state: State, nodes: Nodes) -> State:
        y = nodes.gradient(state.x) + state.offset
        x = state.x - (nodes.disagreement(nodes.broadcast(state.x)) + self.gamma * y)
        return State(x, state.offset - nodes.disagreement(nodes.broadcast(y)))
