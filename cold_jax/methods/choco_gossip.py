"""Define CHOCO-GOSSIP, which is gossip with compressed innovations."""

from typing import NamedTuple

import jax

from cold_jax._comm.nodes import Nodes
from cold_jax._utils.module import Scalar
from cold_jax.compressors import Compressor
from cold_jax.methods._base import Defaults, Facts, Method, Reusable, Traits, positive
from cold_jax.methods._step_sizes import gossip_gain


class State(NamedTuple):
    x: jax.Array
    estimate: jax.Array


class ChocoGossip(Method):
    """CHOCO-GOSSIP averages values exactly, and sends only the compressed difference between a value and its estimate.

        X̂ += Q(X − X̂);  X −= γ(I − W)X̂

    Args:
        compressor: The compressor Q. Its error must shrink with its input, so C3 and C4 need `CCS`.
        gamma: The mixing step γ.

    Examples:
        >>> import cold_jax as cj
        >>> print(f"{cj.average([1.0, 2.0, 6.0], cj.networks.ring(3), cj.ChocoGossip(cj.compressors.C2)).params:.3f}")
        3.000

    References:
        Koloskova, Stich and Jaggi, "Decentralized Stochastic Optimization and Gossip Algorithms with Compressed
        Communication", 2019.
    """

    compressor: Compressor
    gamma: Scalar = positive()

    averages = True

    def defaults(self, facts: Facts) -> Defaults:
        return {"gamma": gossip_gain(facts, self.compressor)}

    def _traits(self) -> Traits:
        return Traits(for_fixed_levels="a scale: use cj.CCS(compressor)", reusable=Reusable(estimate="estimate"))

    def init(self, x: jax.Array, nodes: Nodes) -> State:
        return State(x, nodes.zeros_with_halo(x))

    def step(self, state: State, nodes: Nodes) -> State:
        q = nodes.broadcast(state.x - nodes.own(state.estimate), self.compressor)
        estimate = state.estimate + q
        x = state.x - self.gamma * nodes.disagreement(estimate)
        return State(x, estimate)
