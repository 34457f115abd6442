"""LEAD."""

from typing import Any, NamedTuple

import jax

from cold_jax import _exact
from cold_jax._exchange.nodes import Nodes
from cold_jax._module import Scalar
from cold_jax.compressors import Compressor
from cold_jax.methods._base import Facts, Method, positive
from cold_jax.methods._dual import Dual, zero_dual
from cold_jax.methods._gains import dual_gain, memory_rate, needs_scale, primal_step


class State(NamedTuple):
    x: jax.Array
    dual: Dual
    memory: jax.Array


class LEAD(Method):
    """Liu et al., 2021. With α = 1 it is COLD with step η and τ = γ/(2η).

        Y = X − η(G + D);  q = Q(Y − H);  E = (I − W)(H + q)
        H += αq;  D += γE/(2η);  X = Y − γE/2

    Attributes:
        compressor: Q.
        eta: The gradient step.
        gamma: The mixing step.
        alpha: The rate of the memory H.
    """

    compressor: Compressor
    eta: Scalar = positive()
    gamma: Scalar = positive()
    alpha: Scalar = positive()

    proximal = True

    def defaults(self, facts: Facts) -> dict[str, Any]:
        alpha = memory_rate(facts, self.compressor)
        return {
            "eta": primal_step(self.eta, facts),
            "gamma": 2 * dual_gain(facts, self.compressor, alpha),
            "alpha": alpha,
        }

    def _caveat(self, d: int) -> str | None:
        return needs_scale("LEAD", self.compressor, "Dyna-COLD")

    def init(self, x: jax.Array, nodes: Nodes) -> State:
        x = nodes.prox(x - self.eta * nodes.gradient(x), self.eta)
        return State(x, dual=zero_dual(x), memory=nodes.zero_view(x))

    def step(self, state: State, nodes: Nodes) -> State:
        y = state.x - self.eta * (nodes.gradient(state.x) + state.dual.value)
        q = nodes.broadcast(y - nodes.own(state.memory), self.compressor)
        e = self.gamma / 2 * nodes.disagreement(state.memory + q)
        return State(
            nodes.prox(y - e, self.eta),
            state.dual.plus(nodes.steadiness * e / self.eta),
            state.memory + _exact.product(self.alpha, q),
        )
