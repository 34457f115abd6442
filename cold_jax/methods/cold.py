"""Define COLD, the communication-efficient linearly convergent distributed algorithm."""

from typing import NamedTuple

import jax

from cold_jax._comm.nodes import Nodes
from cold_jax._utils import checks, platforms
from cold_jax._utils.module import Scalar
from cold_jax.compressors import Compressor
from cold_jax.methods._base import Defaults, Facts, Method, Reusable, Traits, positive
from cold_jax.methods._step_sizes import dual_gain, primal_step
from cold_jax.methods._steps import CompensatedSum, zero_sum


class State(NamedTuple):
    x: jax.Array
    psi: CompensatedSum
    estimate: jax.Array


class COLD(Method):
    """COLD is NIDS in which a node sends only its compressed innovation, and which still converges linearly.

    The *innovation* is the difference between a node's new point Y and the estimate Ŷ that its neighbours keep:

        Y = X − γ(∇F(X) + Ψ)
        Ŷ += Q(Y − Ŷ)
        Ψ += τ(I − W)Ŷ
        X = Y − γτ(I − W)Ŷ

    Args:
        compressor: The compressor Q. Its error must shrink with its input, so C3 and C4 need `DynaCOLD`.
        gamma: The gradient step γ, below 2/L.
        tau: The dual step τ. Without compression, 1/(2γ) gives NIDS.
        local_steps: The number H of gradient steps that lead to Y. Then X = Y − γHτ(I − W)Ŷ. Only H = 1 has a proof.
        alpha: The share α of a message q that an estimate keeps, though nodes mix Ŷ + q. A share below 1 suits a
            noisy unbiased compressor, and has no proof.

    Examples:
        >>> import numpy as np, cold_jax as cj
        >>> problem = cj.Problem(lambda x, centre: (x - centre) ** 2, 0.0, np.arange(5.0))
        >>> print(f"{cj.solve(problem, cj.networks.ring(5), cj.COLD(cj.compressors.C2)).params:.3f}")
        2.000

    References:
        Zhang, You and Xie, "Innovation Compression for Communication-efficient Distributed Optimization with Linear
        Convergence", 2021, Algorithm 1.
    """

    compressor: Compressor
    gamma: Scalar = positive()
    tau: Scalar = positive()
    local_steps: int = 1
    alpha: Scalar = positive(1.0, at_most=1)

    proximal = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(local_steps=checks.count("local_steps", self.local_steps))

    def defaults(self, facts: Facts) -> Defaults:
        gamma = primal_step(self.gamma, facts)
        if self.tau is not None:
            return {"gamma": gamma}
        return {"gamma": gamma, "tau": dual_gain(facts, self.compressor) / (gamma * self.local_steps)}

    def _traits(self) -> Traits:
        return Traits(
            for_fixed_levels="Dyna-COLD: use cj.DynaCOLD(compressor)",
            reusable=Reusable(duals=lambda state: (state.psi.value, 1), estimate="estimate"),
        )

    def init(self, x: jax.Array, nodes: Nodes) -> State:
        first = nodes.prox(x - self.gamma * nodes.gradient(x), self.gamma)
        return State(first, zero_sum(x), nodes.zeros_with_halo(x))

    def step(self, state: State, nodes: Nodes) -> State:
        def descend(x: jax.Array) -> jax.Array:
            return x - self.gamma * (nodes.gradient(x) + state.psi.value)

        x = nodes.repeat(self.local_steps - 1, lambda x: nodes.prox(descend(x), self.gamma), state.x)
        y = descend(x)
        q = nodes.broadcast(y - nodes.own(state.estimate), self.compressor)
        e = self.tau * nodes.disagreement(state.estimate + q)
        x = nodes.prox(y - self.gamma * self.local_steps * e, self.gamma)
        estimate = state.estimate + platforms.unfused_product(self.alpha, q)
        psi = state.psi.plus(nodes.dual_damping * e)
        return State(x, psi, estimate)
