"""Define ProxSkip, which communicates in only some of its steps."""

from typing import NamedTuple

import jax

from cold_jax._comm.nodes import Nodes, shared_coin
from cold_jax._utils.module import Scalar
from cold_jax.methods._base import Defaults, Facts, Method, Reusable, Traits, positive
from cold_jax.methods._step_sizes import gradient_step, larger, least_curvature
from cold_jax.methods._steps import CompensatedSum, zero_sum


class State(NamedTuple):
    x: jax.Array
    psi: CompensatedSum


class ProxSkip(Method):
    """ProxSkip is NIDS that skips most of its messages. Each step takes one gradient.

        X −= γ(∇F(X) + Ψ)
        with chance p, on a coin that all share:  E = (I − W)X/2;  X −= E;  Ψ += pE/γ

    Args:
        gamma: The gradient step γ, below 2/L.
        probability: The chance p, which at 1 gives NIDS. By default it is √(2γμ/ρ), where ρ is the spectral gap.

    Examples:
        >>> import numpy as np, cold_jax as cj
        >>> problem = cj.Problem(lambda x, centre: (x - centre) ** 2, 0.0, np.arange(5.0))
        >>> print(f"{cj.solve(problem, cj.networks.ring(5), cj.ProxSkip()).params:.3f}")
        2.000

    References:
        Mishchenko, Malinovsky, Stich and Richtárik, "ProxSkip: Yes! Local Gradient Steps Provably Lead to
        Communication Acceleration! Finally!", 2022.
    """

    gamma: Scalar = positive()
    probability: Scalar = positive(at_most=1)

    def defaults(self, facts: Facts) -> Defaults:
        gamma = gradient_step(self.gamma, facts)
        steps_between_messages = (facts.spectral_gap / (2 * gamma * least_curvature(facts, 1 / gamma))) ** 0.5
        return {"gamma": gamma, "probability": 1 / larger(steps_between_messages, 1.0)}

    def _traits(self) -> Traits:
        return Traits(reusable=Reusable(duals=lambda state: (state.psi.value, 1)))

    def init(self, x: jax.Array, nodes: Nodes) -> State:
        return State(x - self.gamma * nodes.gradient(x), zero_sum(x))

    def step(self, state: State, nodes: Nodes) -> State:
        def mix(state: State) -> State:
            e = nodes.disagreement(nodes.broadcast(state.x)) / 2
            x = state.x - e
            psi = state.psi.plus(nodes.dual_damping * self.probability / self.gamma * e)
            return State(x, psi)

        x = state.x - self.gamma * (nodes.gradient(state.x) + state.psi.value)
        return nodes.when(shared_coin(nodes, self.probability), mix, state._replace(x=x))
