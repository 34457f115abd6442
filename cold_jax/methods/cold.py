"""COLD, Algorithm 1 of the paper."""

from typing import Any, NamedTuple

import jax

from cold_jax import _checks, _exact
from cold_jax._exchange.nodes import Nodes
from cold_jax._module import Scalar
from cold_jax.compressors import Compressor
from cold_jax.methods._base import Facts, Method, positive
from cold_jax.methods._dual import Dual, zero_dual
from cold_jax.methods._gains import dual_gain, needs_scale, primal_step


class State(NamedTuple):
    x: jax.Array
    psi: Dual
    estimate: jax.Array


class COLD(Method):
    """NIDS in which a node sends only its compressed innovation (Zhang, You and Xie, Algorithm 1).

        Y = X − γ(∇F(X) + Ψ)
        Ŷ += Q(Y − Ŷ)
        Ψ += τ(I − W)Ŷ
        X = Y − γτ(I − W)Ŷ

    Attributes:
        compressor: Q. Its error must shrink with its input; C3 and C4 need `DynaCOLD`.
        gamma: The gradient step, below 2/L.
        tau: The dual step. Without compression, 1/(2γ) gives NIDS.
        local_steps: Y takes this many gradient steps H, and X = Y − γHτ(I − W)Ŷ. No proof above 1.
        alpha: Nodes mix Ŷ + q but keep only Ŷ + αq, which suits a noisy unbiased Q. No proof below 1.
    """

    compressor: Compressor
    gamma: Scalar = positive()
    tau: Scalar = positive()
    local_steps: int = 1
    alpha: Scalar = positive(1.0, at_most=1)

    proximal = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(local_steps=_checks.count("local_steps", self.local_steps))

    def defaults(self, facts: Facts) -> dict[str, Any]:
        gamma = primal_step(self.gamma, facts)
        if self.tau is not None:
            return {"gamma": gamma}
        return {"gamma": gamma, "tau": dual_gain(facts, self.compressor) / (gamma * self.local_steps)}

    def _caveat(self, d: int) -> str | None:
        return needs_scale("COLD", self.compressor, "Dyna-COLD: use cj.DynaCOLD(compressor)")

    def init(self, x: jax.Array, nodes: Nodes) -> State:
        return State(nodes.prox(x - self.gamma * nodes.gradient(x), self.gamma), zero_dual(x), nodes.zero_view(x))

    def step(self, state: State, nodes: Nodes) -> State:
        def descend(x: jax.Array) -> jax.Array:
            return x - self.gamma * (nodes.gradient(x) + state.psi.value)

        y = descend(nodes.repeat(self.local_steps - 1, lambda x: nodes.prox(descend(x), self.gamma), state.x))
        q = nodes.broadcast(y - nodes.own(state.estimate), self.compressor)
        e = self.tau * nodes.disagreement(state.estimate + q)
        x = nodes.prox(y - self.gamma * self.local_steps * e, self.gamma)
        return State(x, state.psi.plus(nodes.steadiness * e), state.estimate + _exact.product(self.alpha, q))
