"""Define DGD, which is decentralized gradient descent."""

from typing import NamedTuple

import jax

from cold_jax._comm.nodes import Nodes
from cold_jax._utils.module import Scalar
from cold_jax.methods._base import Defaults, Facts, Method, positive


class State(NamedTuple):
    x: jax.Array


class DGD(Method):
    """Decentralized gradient descent is the simplest method. Its nodes stop short of the minimiser, by about γ.

        X = WX − γG

    Args:
        gamma: The gradient step γ, below (1 + λₙ)/L, where λₙ is the least eigenvalue of W.

    Examples:
        >>> import numpy as np, cold_jax as cj
        >>> problem = cj.Problem(lambda x, centre: (x - centre) ** 2, 0.0, np.arange(5.0))
        >>> print(np.round(cj.run(problem, cj.networks.ring(5), cj.DGD(0.01), steps=1000).node_params.tolist(), 1))
        [1.9 1.9 2.  2.1 2.1]

    References:
        Nedić and Ozdaglar, "Distributed Subgradient Methods for Multi-Agent Optimization", 2009.
    """

    gamma: Scalar = positive()

    exact = False

    def defaults(self, facts: Facts) -> Defaults:
        return {"gamma": (2 - facts.spectral_top) / (2 * facts.smoothness)}

    def init(self, x: jax.Array, nodes: Nodes) -> State:
        return State(x)

    def step(self, state: State, nodes: Nodes) -> State:
        e = nodes.disagreement(nodes.broadcast(state.x))
        return State(state.x - (e + self.gamma * nodes.gradient(state.x)))
