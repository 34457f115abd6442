"""Define NIDS, the method with a network-independent step size."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cold_jax._comm.nodes import Nodes
from cold_jax._utils.module import Scalar
from cold_jax.methods._base import Defaults, Facts, Method, Reusable, Traits, positive
from cold_jax.methods._step_sizes import primal_step


class State(NamedTuple):
    x: jax.Array
    psi: jax.Array
    prox_move: jax.Array | None  # How far the last prox moved each row, if the problem has one.


class NIDS(Method):
    """NIDS is the exact method without compression on which COLD is built. It sends one whole vector a step.

        X⁺ = W̃(2X − X⁻ − γ(G − G⁻)),  W̃ = (I + W)/2

    It is computed with a dual variable Ψ, since this two-step form drifts in float32.

    Args:
        gamma: The gradient step γ, below 2/L.

    Examples:
        >>> import numpy as np, cold_jax as cj
        >>> problem = cj.Problem(lambda x, centre: (x - centre) ** 2, 0.0, np.arange(5.0))
        >>> print(f"{cj.solve(problem, cj.networks.ring(5), cj.NIDS()).params:.3f}")
        2.000

    References:
        Li, Shi and Yan, "A Decentralized Proximal-Gradient Method with Network Independent Step-sizes and Separated
        Convergence Rates", 2019.
    """

    gamma: Scalar = positive()

    proximal = True

    def defaults(self, facts: Facts) -> Defaults:
        return {"gamma": primal_step(self.gamma, facts)}

    def _traits(self) -> Traits:
        return Traits(reusable=Reusable(duals=lambda state: (state.psi, 1)))

    def init(self, x: jax.Array, nodes: Nodes) -> State:
        return self._finish(x - self.gamma * nodes.gradient(x), jnp.zeros_like(x), nodes)

    def step(self, state: State, nodes: Nodes) -> State:
        y = state.x - self.gamma * (nodes.gradient(state.x) + state.psi)
        sent = y if state.prox_move is None else y + state.prox_move
        e = nodes.disagreement(nodes.broadcast(sent)) / 2
        z = y - e
        psi = state.psi + nodes.dual_damping * e / self.gamma
        return self._finish(z, psi, nodes)

    def _finish(self, z: jax.Array, psi: jax.Array, nodes: Nodes) -> State:
        x = nodes.prox(z, self.gamma)
        return State(x, psi, x - z if nodes.has_prox else None)
