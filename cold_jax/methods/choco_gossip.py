"""CHOCO-GOSSIP."""

from typing import Any, NamedTuple

import jax

from cold_jax._exchange.nodes import Nodes
from cold_jax._module import Scalar
from cold_jax.compressors import Compressor
from cold_jax.methods._base import Facts, Method, positive
from cold_jax.methods._gains import gossip_gain, needs_scale


class State(NamedTuple):
    x: jax.Array
    estimate: jax.Array


class ChocoGossip(Method):
    """Averaging by compressed innovations (Koloskova et al., 2019): X̂ += Q(X − X̂);  X −= γ(I − W)X̂.

    Attributes:
        compressor: Q. Its error must shrink with its input; C3 and C4 need `CCS`.
        gamma: The mixing step.
    """

    compressor: Compressor
    gamma: Scalar = positive()

    averages = True

    def defaults(self, facts: Facts) -> dict[str, Any]:
        return {"gamma": gossip_gain(facts, self.compressor)}

    def _caveat(self, d: int) -> str | None:
        return needs_scale("ChocoGossip", self.compressor, "a scale: use cj.CCS(compressor)")

    def init(self, x: jax.Array, nodes: Nodes) -> State:
        return State(x, nodes.zero_view(x))

    def step(self, state: State, nodes: Nodes) -> State:
        estimate = state.estimate + nodes.broadcast(state.x - nodes.own(state.estimate), self.compressor)
        return State(state.x - self.gamma * nodes.disagreement(estimate), estimate)
