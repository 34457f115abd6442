"""Dyna-COLD, Algorithm 2 of the paper."""

from typing import Any, NamedTuple

import jax

from cold_jax._exchange.nodes import Nodes
from cold_jax._module import Scalar
from cold_jax.compressors import Compressor
from cold_jax.compressors._internal import self_scaling
from cold_jax.methods._base import Facts, Method, positive
from cold_jax.methods._dual import Dual, zero_dual
from cold_jax.methods._gains import dual_gain, primal_step
from cold_jax.methods._scales import Clock, caveat_under_faults, checked_scale, start_clock, update_estimate


class State(NamedTuple):
    x: jax.Array
    psi: Dual
    estimate: jax.Array
    clock: Clock


class DynaCOLD(Method):
    """COLD with Ŷ += sᵏQ((Y − Ŷ)/sᵏ), so that even one bit an entry suffices (Zhang, You and Xie, Algorithm 2).

    Attributes:
        compressor: Q.
        gamma: The gradient step, below 2/L.
        tau: The dual step.
        scale: `geometric_scale(beta)`, or an optax schedule k ↦ sᵏ read from k = 1. By default each node
            fits the scale to each innovation and sends it in 16 bits.
    """

    compressor: Compressor
    gamma: Scalar = positive()
    tau: Scalar = positive()
    scale: Any = None

    proximal = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(scale=checked_scale(self.scale, 1))

    def defaults(self, facts: Facts) -> dict[str, Any]:
        gamma = primal_step(self.gamma, facts)
        if self.tau is not None:
            return {"gamma": gamma}
        return {"gamma": gamma, "tau": dual_gain(facts, self_scaling(self.compressor, facts.dimension)) / gamma}

    @property
    def _caveat_under_faults(self) -> str | None:
        return caveat_under_faults(self.scale)

    def init(self, x: jax.Array, nodes: Nodes) -> State:
        x = nodes.prox(x - self.gamma * nodes.gradient(x), self.gamma)
        return State(x, zero_dual(x), nodes.zero_view(x), start_clock(self.scale, 1, x, nodes))

    def step(self, state: State, nodes: Nodes) -> State:
        y = state.x - self.gamma * (nodes.gradient(state.x) + state.psi.value)
        estimate, clock = update_estimate(state.estimate, y, self.compressor, self.scale, state.clock, nodes)
        e = self.tau * nodes.disagreement(estimate)
        return State(nodes.prox(y - self.gamma * e, self.gamma), state.psi.plus(nodes.steadiness * e), estimate, clock)
