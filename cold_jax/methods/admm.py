"""Define decentralized ADMM, the alternating direction method of multipliers."""

from typing import NamedTuple

import jax

from cold_jax._comm.nodes import Nodes
from cold_jax._utils.module import Scalar
from cold_jax.methods._base import Defaults, Facts, Method, Reusable, Traits, positive
from cold_jax.methods._step_sizes import damped_gap, least_curvature
from cold_jax.methods._steps import CompensatedSum, checked_count, repeated, rounded_up, zero_sum

_EFFORT = 3  # With this many times √(local condition number) steps, about e⁻³ of the way is left.
_MOST_STEPS = 50


class State(NamedTuple):
    x: jax.Array
    z: jax.Array
    psi: CompensatedSum


class _Nesterov(NamedTuple):
    x: jax.Array
    y: jax.Array  # The point beyond x at which the next gradient is taken.


class ADMM(Method):
    """Decentralized ADMM sends one whole vector a step, and spends gradients to save steps.

        X = argmin F(X) + ⟨Ψ, X⟩ + (c/2)‖X − Z‖²
        E = (I − W)X/2;  Z = X − E;  Ψ += cE

    Each node approaches the first line's answer from its last X, with Nesterov's accelerated steps.

    Args:
        penalty: The penalty c. By default it is √(2μL/ρ), where ρ is the spectral gap.
        gamma: The size γ of a local step, at most 1/(L + c).
        local_steps: The gradients in each step. By default there are 3/√(γc), and at most 50.

    Examples:
        >>> import numpy as np, cold_jax as cj
        >>> problem = cj.Problem(lambda x, centre: (x - centre) ** 2, 0.0, np.arange(5.0))
        >>> print(f"{cj.solve(problem, cj.networks.ring(5), cj.ADMM()).params:.3f}")
        2.000

    References:
        Shi, Ling, Yuan, Wu and Yin, "On the Linear Convergence of the ADMM in Decentralized Consensus
        Optimization", 2014.
    """

    penalty: Scalar = positive()
    gamma: Scalar = positive()
    local_steps: Scalar = None

    proximal = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(local_steps=checked_count("local_steps", self.local_steps))

    def defaults(self, facts: Facts) -> Defaults:
        c = self.penalty
        if c is None:
            c = (2 * least_curvature(facts, facts.smoothness) * facts.smoothness / damped_gap(facts)) ** 0.5
        gamma = 1 / (facts.smoothness + c) if self.gamma is None else self.gamma
        local_steps = rounded_up(_EFFORT * (gamma * c) ** -0.5, _MOST_STEPS)
        return {"penalty": c, "gamma": gamma, "local_steps": local_steps}

    def _traits(self) -> Traits:
        return Traits(reusable=Reusable(duals=lambda state: (state.psi.value, 1)))

    def init(self, x: jax.Array, nodes: Nodes) -> State:
        return State(x, x, zero_sum(x))

    def step(self, state: State, nodes: Nodes) -> State:
        root = (self.gamma * self.penalty) ** 0.5

        def descend(last: _Nesterov) -> _Nesterov:
            slope = nodes.gradient(last.y) + state.psi.value + self.penalty * (last.y - state.z)
            x = nodes.prox(last.y - self.gamma * slope, self.gamma)
            momentum = (1 - root) / (1 + root)
            return _Nesterov(x, y=x + momentum * (x - last.x))

        x = repeated(self.local_steps, _MOST_STEPS, descend, _Nesterov(state.x, state.x), nodes).x
        e = nodes.disagreement(nodes.broadcast(x)) / 2
        z = x - e
        psi = state.psi.plus(nodes.dual_damping * self.penalty * e)
        return State(x, z, psi)
