"""ProxSkip."""

from typing import Any, NamedTuple

import jax

from cold_jax._exchange.nodes import Nodes, shared_coin
from cold_jax._module import Scalar
from cold_jax.methods._base import Facts, Method, positive
from cold_jax.methods._dual import Dual, zero_dual
from cold_jax.methods._gains import gradient_step, larger, least_curvature


class State(NamedTuple):
    x: jax.Array
    psi: Dual


class ProxSkip(Method):
    """NIDS that skips most of its messages (Mishchenko et al., 2022). A step is one gradient.

        X −= γ(∇F(X) + Ψ)
        with chance p, on a coin that all share:  E = (I − W)X/2;  X −= E;  Ψ += pE/γ

    Attributes:
        gamma: The gradient step, below 2/L.
        probability: p; by default √(2γμ/ρ), where ρ is the spectral gap. At 1 it is NIDS.
    """

    gamma: Scalar = positive()
    probability: Scalar = positive(at_most=1)

    def defaults(self, facts: Facts) -> dict[str, Any]:
        gamma = gradient_step(self.gamma, facts)
        wait = (facts.spectral_gap / (2 * gamma * least_curvature(facts, 1 / gamma))) ** 0.5
        return {"gamma": gamma, "probability": 1 / larger(wait, 1.0)}

    def init(self, x: jax.Array, nodes: Nodes) -> State:
        return State(x - self.gamma * nodes.gradient(x), zero_dual(x))

    def step(self, state: State, nodes: Nodes) -> State:
        def mix(state: State) -> State:
            e = nodes.disagreement(nodes.broadcast(state.x)) / 2
            return State(state.x - e, state.psi.plus(nodes.steadiness * self.probability / self.gamma * e))

        x = state.x - self.gamma * (nodes.gradient(state.x) + state.psi.value)
        return nodes.when(shared_coin(nodes, self.probability), mix, state._replace(x=x))
