"""Define Dyna-COLD, which is COLD with a dynamic scale."""

from typing import NamedTuple

import jax

from cold_jax._comm.nodes import Nodes
from cold_jax._utils.module import Scalar
from cold_jax.compressors import Compressor
from cold_jax.compressors._rounding import with_adaptive_scale
from cold_jax.methods._base import Defaults, Facts, Method, Reusable, Traits, positive
from cold_jax.methods._scales import Clock, Scale, checked_scale, fault_warning, start_clock, update_estimate
from cold_jax.methods._step_sizes import dual_gain, primal_step
from cold_jax.methods._steps import CompensatedSum, zero_sum


class State(NamedTuple):
    x: jax.Array
    psi: CompensatedSum
    estimate: jax.Array
    clock: Clock


class DynaCOLD(Method):
    """Dyna-COLD is COLD with a shrinking scale, so that a compressor with fixed levels and even one bit suffices.

    The second line of `COLD` becomes:

        Ŷ += sᵏQ((Y − Ŷ)/sᵏ)

    Args:
        compressor: The compressor Q.
        gamma: The gradient step γ, below 2/L.
        tau: The dual step τ.
        scale: Either `geometric_scale(beta)`, or an optax schedule k ↦ sᵏ that is read from k = 1. By default each
            node fits the scale to each innovation and sends it in 16 bits.

    Examples:
        >>> import numpy as np, cold_jax as cj
        >>> problem = cj.Problem(lambda x, centre: (x - centre) ** 2, 0.0, np.arange(5.0))
        >>> print(f"{cj.solve(problem, cj.networks.ring(5), cj.DynaCOLD(cj.compressors.C4)).params:.3f}")
        2.000

    References:
        Zhang, You and Xie, "Innovation Compression for Communication-efficient Distributed Optimization with Linear
        Convergence", 2021, Algorithm 2.
    """

    compressor: Compressor
    gamma: Scalar = positive()
    tau: Scalar = positive()
    scale: Scale | None = None

    proximal = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(scale=checked_scale(self.scale, 1))

    def defaults(self, facts: Facts) -> Defaults:
        gamma = primal_step(self.gamma, facts)
        if self.tau is not None:
            return {"gamma": gamma}
        scaled = with_adaptive_scale(self.compressor, facts.dimension)
        return {"gamma": gamma, "tau": dual_gain(facts, scaled) / gamma}

    def _traits(self) -> Traits:
        return Traits(
            fault_warning=fault_warning(self.scale),
            reusable=Reusable(duals=lambda state: (state.psi.value, 1), estimate="estimate"),
        )

    def init(self, x: jax.Array, nodes: Nodes) -> State:
        x = nodes.prox(x - self.gamma * nodes.gradient(x), self.gamma)
        return State(x, zero_sum(x), nodes.zeros_with_halo(x), start_clock(self.scale, 1, x, nodes))

    def step(self, state: State, nodes: Nodes) -> State:
        y = state.x - self.gamma * (nodes.gradient(state.x) + state.psi.value)
        estimate, clock = update_estimate(state.estimate, y, self.compressor, self.scale, state.clock, nodes)
        e = self.tau * nodes.disagreement(estimate)
        x = nodes.prox(y - self.gamma * e, self.gamma)
        psi = state.psi.plus(nodes.dual_damping * e)
        return State(x, psi, estimate, clock)
