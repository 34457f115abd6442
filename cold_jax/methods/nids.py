"""NIDS."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cold_jax._exchange.nodes import Nodes
from cold_jax._module import Scalar
from cold_jax.methods._base import Facts, Method, positive
from cold_jax.methods._gains import primal_step


class State(NamedTuple):
    x: jax.Array
    psi: jax.Array
    prox_move: jax.Array | None


class NIDS(Method):
    """The uncompressed baseline (Li, Shi and Yan, 2019): X⁺ = W̃(2X − X⁻ − γ(G − G⁻)), W̃ = (I + W)/2.

    It is computed with a dual variable Ψ, since the two-step form drifts in float32.

    Attributes:
        gamma: The gradient step, below 2/L.
    """

    gamma: Scalar = positive()

    proximal = True

    def defaults(self, facts: Facts) -> dict[str, Any]:
        return {"gamma": primal_step(self.gamma, facts)}

    def init(self, x: jax.Array, nodes: Nodes) -> State:
        return self._finish(x - self.gamma * nodes.gradient(x), jnp.zeros_like(x), nodes)

    def step(self, state: State, nodes: Nodes) -> State:
        y = state.x - self.gamma * (nodes.gradient(state.x) + state.psi)
        e = nodes.disagreement(nodes.broadcast(y if state.prox_move is None else y + state.prox_move)) / 2
        return self._finish(y - e, state.psi + nodes.steadiness * e / self.gamma, nodes)

    def _finish(self, z: jax.Array, psi: jax.Array, nodes: Nodes) -> State:
        x = nodes.prox(z, self.gamma)
        return State(x, psi, x - z if nodes.has_prox else None)
