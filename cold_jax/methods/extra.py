"""EXTRA."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cold_jax._exchange.nodes import Nodes
from cold_jax._module import Scalar
from cold_jax.methods._base import Facts, Method, positive


class State(NamedTuple):
    x: jax.Array
    correction: jax.Array


class EXTRA(Method):
    """Shi et al., 2015: X⁺ = W̃(2X − X⁻) − γ(G − G⁻), W̃ = (I + W)/2.

    It is computed as DGD plus a summed correction, since the two-step form drifts in float32.

    Attributes:
        gamma: The gradient step, below (1 + λₙ)/L.
    """

    gamma: Scalar = positive()

    def defaults(self, facts: Facts) -> dict[str, Any]:
        return {"gamma": 0.75 * (2 - facts.spectral_top) / facts.smoothness}

    def init(self, x: jax.Array, nodes: Nodes) -> State:
        # All nodes start alike, so WX⁰ = X⁰ needs no message.
        return State(x - self.gamma * nodes.gradient(x), jnp.zeros_like(x))

    def step(self, state: State, nodes: Nodes) -> State:
        e = nodes.disagreement(nodes.broadcast(state.x))
        return State(
            state.x - (e + (self.gamma * nodes.gradient(state.x) + state.correction)),
            state.correction + nodes.steadiness * e / 2,
        )
