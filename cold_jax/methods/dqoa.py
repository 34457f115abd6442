"""DQOA."""

from typing import Any, NamedTuple

import jax

from cold_jax import _exact
from cold_jax._exchange.nodes import Nodes
from cold_jax._module import Scalar
from cold_jax.compressors import Compressor
from cold_jax.methods._base import Facts, Method, positive
from cold_jax.methods._dual import Dual, zero_dual
from cold_jax.methods._gains import dual_gain, gradient_step, memory_rate, needs_scale


class State(NamedTuple):
    x: jax.Array
    z: Dual
    memory: jax.Array


class DQOA(Method):
    """Kovalev et al., 2021, option B.

        X −= η(G − Z);  q = Q(X − H);  Z −= θ(I − W)(H + q);  H += αq

    Its authors draw q separately for each edge and for H. Here one draw serves all, so a node sends one message.

    Attributes:
        compressor: Q.
        eta: The gradient step.
        theta: The dual step.
        alpha: The rate of the memory H.
    """

    compressor: Compressor
    eta: Scalar = positive()
    theta: Scalar = positive()
    alpha: Scalar = positive()

    def defaults(self, facts: Facts) -> dict[str, Any]:
        eta = gradient_step(self.eta, facts)
        alpha = memory_rate(facts, self.compressor)
        # Only the loss damps this method's oscillation, so it bears less noise than LEAD.
        gain = dual_gain(facts, self.compressor, alpha) / (1 + 10 * alpha * facts.error(self.compressor))
        return {"eta": eta, "theta": gain / eta, "alpha": alpha}

    def _caveat(self, d: int) -> str | None:
        return needs_scale("DQOA", self.compressor, "Dyna-COLD")

    @property
    def _caveat_under_faults(self) -> str | None:
        return "Only the loss damps DQOA, and links that come and go can make it swing without end. Use COLD or LEAD."

    def init(self, x: jax.Array, nodes: Nodes) -> State:
        return State(x, zero_dual(x), nodes.zero_view(x))

    def step(self, state: State, nodes: Nodes) -> State:
        x = state.x - self.eta * (nodes.gradient(state.x) - state.z.value)
        q = nodes.broadcast(x - nodes.own(state.memory), self.compressor)
        z = state.z.plus(-self.theta * nodes.disagreement(state.memory + q))
        return State(x, z, state.memory + _exact.product(self.alpha, q))
