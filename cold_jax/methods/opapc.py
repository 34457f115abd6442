"""Define OPAPC, the optimal proximal alternating predictor-corrector method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cold_jax._comm.nodes import Nodes
from cold_jax._utils.module import Scalar
from cold_jax.methods._base import Defaults, Facts, Method, Reusable, Traits, positive
from cold_jax.methods._step_sizes import least_curvature
from cold_jax.methods._steps import CompensatedSum, checked_count, repeated, rounded_up, zero_sum

_MOST_MESSAGES = 1000


class State(NamedTuple):
    x: jax.Array  # The authors' X_f, which round-off shakes less than U.
    u: jax.Array
    z: CompensatedSum


class _Chebyshev(NamedTuple):
    """The last two terms of Chebyshev's recursion for what P removes, and the weights that lead to the next ones."""

    before: jax.Array
    removed: jax.Array
    weight: jax.Array
    seed: jax.Array  # The next weight follows from this number, which after the first term is the weight itself.


class OPAPC(Method):
    """OPAPC is accelerated in both its gradients and its messages. A step takes one gradient and sends T whole vectors.

        V = τU + (1 − τ)X;  H = ∇F(V) − μV
        Z += θP((U − η(H + Z))/(1 + ημ));  U⁺ = (U − η(H + Z))/(1 + ημ)
        X = V + 2τ(U⁺ − U)/(2 − τ)

    P is a Chebyshev polynomial of degree T in I − W. τ, η and θ follow from the arguments, by the authors' rules.

    Args:
        smoothness: The largest curvature L.
        strong_convexity: The least curvature μ.
        spectral_gap: The least non-zero eigenvalue of I − W.
        spectral_top: The largest eigenvalue of I − W.
        messages: The degree T. By default it is the root of the ratio of those eigenvalues, rounded down.

    Examples:
        >>> import numpy as np, cold_jax as cj
        >>> problem = cj.Problem(lambda x, centre: (x - centre) ** 2, 0.0, np.arange(5.0))
        >>> print(f"{cj.solve(problem, cj.networks.ring(5), cj.OPAPC()).params:.3f}")
        2.000

    References:
        Kovalev, Salim and Richtárik, "Optimal and Practical Algorithms for Smooth and Strongly Convex Decentralized
        Optimization", 2020.
    """

    smoothness: Scalar = positive()
    strong_convexity: Scalar = positive()
    spectral_gap: Scalar = positive()
    spectral_top: Scalar = positive()
    messages: Scalar = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(messages=checked_count("messages", self.messages))

    def defaults(self, facts: Facts) -> Defaults:
        smoothness = facts.smoothness if self.smoothness is None else self.smoothness
        gap = facts.spectral_gap if self.spectral_gap is None else self.spectral_gap
        top = facts.spectral_top if self.spectral_top is None else self.spectral_top
        # The margin keeps round-off from changing the count when the root is a whole number, as it may be on a star.
        messages = rounded_up((top / gap) ** 0.5 - 0.9999, _MOST_MESSAGES)
        return {
            "smoothness": smoothness,
            "strong_convexity": least_curvature(facts, smoothness),
            "spectral_gap": gap,
            "spectral_top": top,
            "messages": messages,
        }

    def step_size(self, state: State) -> Scalar:
        return 1 / self.smoothness

    def _traits(self) -> Traits:
        return Traits(reusable=Reusable(duals=lambda state: (state.z.value, 1)))

    def init(self, x: jax.Array, nodes: Nodes) -> State:
        return State(x, x, zero_sum(x))

    def step(self, state: State, nodes: Nodes) -> State:
        mu = self.strong_convexity
        root = (self.spectral_top / self.spectral_gap) ** 0.5
        # The polynomial leaves about this share of a disagreement.
        left = (abs(root - 1) / (root + 1)) ** jnp.asarray(self.messages, state.x.dtype)
        tau = jnp.minimum(1, (1 + left) / (2 * (1 - left)) * (mu / self.smoothness) ** 0.5)
        eta = 1 / (4 * tau * self.smoothness)
        theta = (1 + left**2) / (eta * (1 + left) ** 2)
        step = eta / (1 + eta * mu)

        v = state.x + tau * (state.u - state.x)
        predicted_move = -step * (nodes.gradient(v) + state.z.value + mu * (state.u - v))
        dual_change = theta * self._polynomial(state.u + predicted_move, nodes)
        move = predicted_move - step * dual_change
        x = v + 2 * tau / (2 - tau) * move
        u = state.u + move
        z = state.z.plus(nodes.dual_damping * dual_change)
        return State(x, u, z)

    def _polynomial(self, rows: jax.Array, nodes: Nodes) -> jax.Array:
        """Apply P. The recursion is on what has been removed so far, which sums to zero to its own round-off."""
        middle = (self.spectral_top + self.spectral_gap) / 2
        spread = ((self.spectral_top - self.spectral_gap) / (4 * middle)) ** 2

        def mix(last: _Chebyshev) -> _Chebyshev:
            ahead = last.removed + nodes.disagreement(nodes.broadcast(rows - last.removed)) / middle
            removed = last.before + last.weight * (ahead - last.before)
            weight = 1 / (1 - spread * last.seed)
            return _Chebyshev(last.removed, removed, weight, seed=weight)

        zeros = jnp.zeros_like(rows)
        one = jnp.ones((), rows.dtype)
        first = _Chebyshev(zeros, zeros, weight=one, seed=2 * one)
        return repeated(self.messages, _MOST_MESSAGES, mix, first, nodes).removed
