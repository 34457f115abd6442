"""ADMM."""

from typing import Any, NamedTuple

import jax

from cold_jax._exchange.nodes import Nodes
from cold_jax._module import Scalar
from cold_jax.methods._base import Facts, Method, positive
from cold_jax.methods._counts import checked_count, repeated, rounded_up
from cold_jax.methods._dual import Dual, zero_dual
from cold_jax.methods._gains import learning_gap, least_curvature

_EFFORT = 3  # accelerated steps, in roots of the local condition number: they leave about e⁻³ of the way
_MOST_STEPS = 50


class State(NamedTuple):
    x: jax.Array
    z: jax.Array
    psi: Dual


class ADMM(Method):
    """Decentralized ADMM in its broadcast form. It sends whole vectors, and spends gradients to save rounds.

        X = argmin F(X) + ⟨Ψ, X⟩ + (c/2)‖X − Z‖²
        E = (I − W)X/2;  Z = X − E;  Ψ += cE

    Each node takes Nesterov's steps towards the first line's answer, from its last X.

    Attributes:
        penalty: c; by default √(2μL/ρ), where ρ is the spectral gap.
        gamma: The size of a local step, at most 1/(L + c).
        local_steps: Gradients in each round; by default 3/√(γc), up to 50.
    """

    penalty: Scalar = positive()
    gamma: Scalar = positive()
    local_steps: Any = None

    proximal = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(local_steps=checked_count("local_steps", self.local_steps))

    def defaults(self, facts: Facts) -> dict[str, Any]:
        c = self.penalty
        if c is None:
            c = (2 * least_curvature(facts, facts.smoothness) * facts.smoothness / learning_gap(facts)) ** 0.5
        gamma = 1 / (facts.smoothness + c) if self.gamma is None else self.gamma
        return {"penalty": c, "gamma": gamma, "local_steps": rounded_up(_EFFORT * (gamma * c) ** -0.5, _MOST_STEPS)}

    def init(self, x: jax.Array, nodes: Nodes) -> State:
        return State(x, x, zero_dual(x))

    def step(self, state: State, nodes: Nodes) -> State:
        root = (self.gamma * self.penalty) ** 0.5

        def descend(points: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            last, y = points
            slope = nodes.gradient(y) + state.psi.value + self.penalty * (y - state.z)
            x = nodes.prox(y - self.gamma * slope, self.gamma)
            return x, x + (1 - root) / (1 + root) * (x - last)

        x, _ = repeated(self.local_steps, _MOST_STEPS, descend, (state.x, state.x), nodes)
        e = nodes.disagreement(nodes.broadcast(x)) / 2
        return State(x, x - e, state.psi.plus(nodes.steadiness * self.penalty * e))
