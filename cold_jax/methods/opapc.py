"""OPAPC."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cold_jax._exchange.nodes import Nodes
from cold_jax._module import Scalar
from cold_jax.methods._base import Facts, Method, positive
from cold_jax.methods._counts import checked_count, repeated, rounded_up
from cold_jax.methods._dual import Dual, zero_dual
from cold_jax.methods._gains import least_curvature

_MOST_MESSAGES = 1000


class State(NamedTuple):
    x: jax.Array  # X_f, which round-off shakes less than U
    u: jax.Array
    z: Dual


class OPAPC(Method):
    """The accelerated method of Kovalev, Salim and Richtárik (2020). A step is one gradient and T whole vectors.

        V = τU + (1 − τ)X;  H = ∇F(V) − μV
        Z += θP((U − η(H + Z))/(1 + ημ));  U⁺ = (U − η(H + Z))/(1 + ημ)
        X = V + 2τ(U⁺ − U)/(2 − τ)

    P is a Chebyshev polynomial of degree T in I − W. τ, η and θ are the authors', from these constants.

    Attributes:
        smoothness: L.
        strong_convexity: μ.
        spectral_gap: The least non-zero eigenvalue of I − W.
        spectral_top: The largest.
        messages: T; by default the root of those two's ratio, rounded down.
    """

    smoothness: Scalar = positive()
    strong_convexity: Scalar = positive()
    spectral_gap: Scalar = positive()
    spectral_top: Scalar = positive()
    messages: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(messages=checked_count("messages", self.messages))

    def defaults(self, facts: Facts) -> dict[str, Any]:
        names = ("smoothness", "spectral_gap", "spectral_top")
        known = {name: getattr(facts if getattr(self, name) is None else self, name) for name in names}
        # A whole root, as a star's may be, is not left to round-off.
        messages = rounded_up((known["spectral_top"] / known["spectral_gap"]) ** 0.5 - 0.9999, _MOST_MESSAGES)
        return {**known, "strong_convexity": least_curvature(facts, known["smoothness"]), "messages": messages}

    def step_size(self, state: State) -> Scalar:
        return 1 / self.smoothness

    def init(self, x: jax.Array, nodes: Nodes) -> State:
        return State(x, x, zero_dual(x))

    def step(self, state: State, nodes: Nodes) -> State:
        mu, root = self.strong_convexity, (self.spectral_top / self.spectral_gap) ** 0.5
        left = (abs(root - 1) / (root + 1)) ** jnp.asarray(self.messages, state.x.dtype)
        tau = jnp.minimum(1, (1 + left) / (2 * (1 - left)) * (mu / self.smoothness) ** 0.5)
        eta = 1 / (4 * tau * self.smoothness)
        theta, step = (1 + left**2) / (eta * (1 + left) ** 2), eta / (1 + eta * mu)

        v = state.x + tau * (state.u - state.x)
        move = -step * (nodes.gradient(v) + state.z.value + mu * (state.u - v))
        pull = theta * self._polynomial(state.u + move, nodes)
        move -= step * pull
        return State(v + 2 * tau / (2 - tau) * move, state.u + move, state.z.plus(nodes.steadiness * pull))

    def _polynomial(self, rows: jax.Array, nodes: Nodes) -> jax.Array:
        """P, by Chebyshev's recursion on what has been removed so far. That sums to zero to its own round-off."""
        middle = (self.spectral_top + self.spectral_gap) / 2
        spread = ((self.spectral_top - self.spectral_gap) / (4 * middle)) ** 2

        def mix(so_far: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            before, removed, weight, seed = so_far
            ahead = removed + nodes.disagreement(nodes.broadcast(rows - removed)) / middle
            return removed, before + weight * (ahead - before), *[1 / (1 - spread * seed)] * 2

        zeros, one = jnp.zeros_like(rows), jnp.ones((), rows.dtype)
        first: tuple[jax.Array, ...] = (zeros, zeros, one, 2 * one)
        return repeated(self.messages, _MOST_MESSAGES, mix, first, nodes)[1]
