"""Define EXTRA, the exact first-order algorithm."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cold_jax._comm.nodes import Nodes
from cold_jax._utils.module import Scalar
from cold_jax.methods._base import Defaults, Facts, Method, Reusable, Traits, positive


class State(NamedTuple):
    x: jax.Array
    correction: jax.Array


class EXTRA(Method):
    """EXTRA corrects decentralized gradient descent so that it is exact. It sends one whole vector a step.

        X⁺ = W̃(2X − X⁻) − γ(G − G⁻),  W̃ = (I + W)/2

    It is computed as `DGD` plus a summed correction, since this two-step form drifts in float32.

    Args:
        gamma: The gradient step γ, below (1 + λₙ)/L, where λₙ is the least eigenvalue of W.

    Examples:
        >>> import numpy as np, cold_jax as cj
        >>> problem = cj.Problem(lambda x, centre: (x - centre) ** 2, 0.0, np.arange(5.0))
        >>> print(f"{cj.solve(problem, cj.networks.ring(5), cj.EXTRA()).params:.3f}")
        2.000

    References:
        Shi, Ling, Wu and Yin, "EXTRA: An Exact First-Order Algorithm for Decentralized Consensus Optimization", 2015.
    """

    gamma: Scalar = positive()

    def defaults(self, facts: Facts) -> Defaults:
        return {"gamma": 0.75 * (2 - facts.spectral_top) / facts.smoothness}

    def _traits(self) -> Traits:
        return Traits(reusable=Reusable(duals=lambda state: (state.correction, 1 / self.gamma)))

    def init(self, x: jax.Array, nodes: Nodes) -> State:
        # All nodes start alike, so WX⁰ = X⁰ needs no message.
        return State(x - self.gamma * nodes.gradient(x), jnp.zeros_like(x))

    def step(self, state: State, nodes: Nodes) -> State:
        e = nodes.disagreement(nodes.broadcast(state.x))
        x = state.x - (e + (self.gamma * nodes.gradient(state.x) + state.correction))
        correction = state.correction + nodes.dual_damping * e / 2
        return State(x, correction)
