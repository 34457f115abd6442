"""Compressed consensus with scaling."""

from typing import Any, NamedTuple

import jax

from cold_jax._exchange.nodes import Nodes
from cold_jax._module import Scalar
from cold_jax.compressors import Compressor
from cold_jax.compressors._internal import self_scaling
from cold_jax.methods._base import Facts, Method, positive
from cold_jax.methods._gains import gossip_gain
from cold_jax.methods._scales import Clock, caveat_under_faults, checked_scale, start_clock, update_estimate


class State(NamedTuple):
    x: jax.Array
    estimate: jax.Array
    clock: Clock


class CCS(Method):
    """CHOCO-GOSSIP with a scale (Zhang, You and Xie): X̂ += sᵏQ((X − X̂)/sᵏ);  X −= γ(I − W)X̂.

    Attributes:
        compressor: Q.
        gamma: The mixing step.
        scale: As for `DynaCOLD`, but a schedule is read from k = 0.
    """

    compressor: Compressor
    gamma: Scalar = positive()
    scale: Any = None

    averages = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(scale=checked_scale(self.scale, 0))

    def defaults(self, facts: Facts) -> dict[str, Any]:
        return {"gamma": gossip_gain(facts, self_scaling(self.compressor, facts.dimension))}

    @property
    def _caveat_under_faults(self) -> str | None:
        return caveat_under_faults(self.scale)

    def init(self, x: jax.Array, nodes: Nodes) -> State:
        return State(x, nodes.zero_view(x), start_clock(self.scale, 0, x, nodes))

    def step(self, state: State, nodes: Nodes) -> State:
        estimate, clock = update_estimate(state.estimate, state.x, self.compressor, self.scale, state.clock, nodes)
        return State(state.x - self.gamma * nodes.disagreement(estimate), estimate, clock)
