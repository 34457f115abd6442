"""Define CCS, which is compressed consensus with scaling."""

from typing import NamedTuple

import jax

from cold_jax._comm.nodes import Nodes
from cold_jax._utils.module import Scalar
from cold_jax.compressors import Compressor
from cold_jax.compressors._rounding import with_adaptive_scale
from cold_jax.methods._base import Defaults, Facts, Method, Reusable, Traits, positive
from cold_jax.methods._scales import Clock, Scale, checked_scale, fault_warning, start_clock, update_estimate
from cold_jax.methods._step_sizes import gossip_gain


class State(NamedTuple):
    x: jax.Array
    estimate: jax.Array
    clock: Clock


class CCS(Method):
    """Compressed consensus with scaling is CHOCO-GOSSIP with a shrinking scale, for compressors with fixed levels.

        X̂ += sᵏQ((X − X̂)/sᵏ);  X −= γ(I − W)X̂

    Args:
        compressor: The compressor Q.
        gamma: The mixing step γ.
        scale: The scale, given as for `DynaCOLD`. A schedule is read from k = 0.

    Examples:
        >>> import cold_jax as cj
        >>> print(f"{cj.average([1.0, 2.0, 6.0], cj.networks.ring(3), cj.CCS(cj.compressors.C4)).params:.3f}")
        3.000

    References:
        Zhang, You and Xie, "Innovation Compression for Communication-efficient Distributed Optimization with Linear
        Convergence", 2021.
    """

    compressor: Compressor
    gamma: Scalar = positive()
    scale: Scale | None = None

    averages = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(scale=checked_scale(self.scale, 0))

    def defaults(self, facts: Facts) -> Defaults:
        return {"gamma": gossip_gain(facts, with_adaptive_scale(self.compressor, facts.dimension))}

    def _traits(self) -> Traits:
        return Traits(fault_warning=fault_warning(self.scale), reusable=Reusable(estimate="estimate"))

    def init(self, x: jax.Array, nodes: Nodes) -> State:
        return State(x, nodes.zeros_with_halo(x), start_clock(self.scale, 0, x, nodes))

    def step(self, state: State, nodes: Nodes) -> State:
        estimate, clock = update_estimate(state.estimate, state.x, self.compressor, self.scale, state.clock, nodes)
        x = state.x - self.gamma * nodes.disagreement(estimate)
        return State(x, estimate, clock)
