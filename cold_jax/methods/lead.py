"""Define LEAD, a linearly convergent method with compression."""

from typing import NamedTuple

import jax

from cold_jax._comm.nodes import Nodes
from cold_jax._utils import platforms
from cold_jax._utils.module import Scalar
from cold_jax.compressors import Compressor
from cold_jax.methods._base import Defaults, Facts, Method, Reusable, Traits, positive
from cold_jax.methods._step_sizes import dual_gain, memory_rate, primal_step
from cold_jax.methods._steps import CompensatedSum, zero_sum


class State(NamedTuple):
    x: jax.Array
    dual: CompensatedSum
    memory: jax.Array


class LEAD(Method):
    """LEAD is an exact method that compresses the difference between each node's point and a slow memory H.

        Y = X − η(G + D);  q = Q(Y − H);  E = (I − W)(H + q)
        H += αq;  D += γE/(2η);  X = Y − γE/2

    With α = 1 it is COLD with the gradient step η and τ = γ/(2η).

    Args:
        compressor: The compressor Q.
        eta: The gradient step η.
        gamma: The mixing step γ.
        alpha: The share α of each message that the memory keeps.

    Examples:
        >>> import numpy as np, cold_jax as cj
        >>> problem = cj.Problem(lambda x, centre: (x - centre) ** 2, 0.0, np.arange(5.0))
        >>> print(f"{cj.solve(problem, cj.networks.ring(5), cj.LEAD(cj.compressors.C1)).params:.3f}")
        2.000

    References:
        Liu, Li, Wang, Tang and Yan, "Linear Convergent Decentralized Optimization with Compression", 2021.
    """

    compressor: Compressor
    eta: Scalar = positive()
    gamma: Scalar = positive()
    alpha: Scalar = positive()

    proximal = True

    def defaults(self, facts: Facts) -> Defaults:
        alpha = memory_rate(facts, self.compressor)
        eta = primal_step(self.eta, facts)
        gamma = 2 * dual_gain(facts, self.compressor, alpha)
        return {"eta": eta, "gamma": gamma, "alpha": alpha}

    def _traits(self) -> Traits:
        return Traits(
            for_fixed_levels="Dyna-COLD",
            reusable=Reusable(duals=lambda state: (state.dual.value, 1), estimate="memory"),
        )

    def init(self, x: jax.Array, nodes: Nodes) -> State:
        x = nodes.prox(x - self.eta * nodes.gradient(x), self.eta)
        return State(x, dual=zero_sum(x), memory=nodes.zeros_with_halo(x))

    def step(self, state: State, nodes: Nodes) -> State:
        y = state.x - self.eta * (nodes.gradient(state.x) + state.dual.value)
        q = nodes.broadcast(y - nodes.own(state.memory), self.compressor)
        e = self.gamma / 2 * nodes.disagreement(state.memory + q)
        x = nodes.prox(y - e, self.eta)
        dual = state.dual.plus(nodes.dual_damping * e / self.eta)
        memory = state.memory + platforms.unfused_product(self.alpha, q)
        return State(x, dual, memory)
