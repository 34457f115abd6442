"""Define DIGing, the method of gradient tracking."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cold_jax._comm.nodes import Nodes
from cold_jax._utils.module import Scalar
from cold_jax.methods._base import Defaults, Facts, Method, Reusable, Traits, positive


class State(NamedTuple):
    x: jax.Array
    offset: jax.Array  # The state holds Y − G, since the round-off of G would pile up in a stored Y.


class DIGing(Method):
    """DIGing is exact because each node tracks the mean gradient in Y. It sends two whole vectors a step.

        X⁺ = WX − γY;  Y⁺ = WY + G⁺ − G

    Args:
        gamma: The gradient step γ, below (1 + λₙ)²/(2L), where λₙ is the least eigenvalue of W.

    Examples:
        >>> import numpy as np, cold_jax as cj
        >>> problem = cj.Problem(lambda x, centre: (x - centre) ** 2, 0.0, np.arange(5.0))
        >>> print(f"{cj.solve(problem, cj.networks.ring(5), cj.DIGing()).params:.3f}")
        2.000

    References:
        Nedić, Olshevsky and Shi, "Achieving Geometric Convergence for Distributed Optimization over Time-Varying
        Graphs", 2017.
    """

    gamma: Scalar = positive()

    def defaults(self, facts: Facts) -> Defaults:
        return {"gamma": (2 - facts.spectral_top) ** 2 / (4 * facts.smoothness)}

    def _traits(self) -> Traits:
        return Traits(time_varying=True, reusable=Reusable(duals=lambda state: (state.offset, 1)))

    def init(self, x: jax.Array, nodes: Nodes) -> State:
        return State(x, jnp.zeros_like(x))

    def step(self, state: State, nodes: Nodes) -> State:
        y = nodes.gradient(state.x) + state.offset
        # Both vectors are sent before either is read, so they share a round.
        points = nodes.broadcast(state.x)
        trackers = nodes.broadcast(y)
        x = state.x - (nodes.disagreement(points) + self.gamma * y)
        offset = state.offset - nodes.disagreement(trackers)
        return State(x, offset)
