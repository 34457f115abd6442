"""Define FastGossip, the default method of `average`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from cold_jax._comm.nodes import Nodes
from cold_jax._utils import checks
from cold_jax._utils.module import Scalar, static
from cold_jax.compressors._base import message_bits
from cold_jax.methods._base import Defaults, Facts, Method, Reusable, Traits, positive
from cold_jax.methods._rotated_link import best_width, checked_width, fastest_link, safe_mixing
from cold_jax.methods._step_sizes import damped_gap


class State(NamedTuple):
    x: jax.Array
    velocity: jax.Array
    estimate: jax.Array


class FastGossip(Method):
    """The default way to average is gossip with Nesterov's momentum, at about one bit for each entry and step.

        q = Q(X + βV − X̂);  V = βV − w(I − W)(X̂ + q);  X̂ += αq;  X += V

    Q is the rotated quantizer. The evidence for this method is experimental; it has no proof.

    Args:
        width: The bits for each entry of a message, from 1 to 8.
        mixing: The mixing step w.
        momentum: The momentum β.

    Examples:
        >>> import cold_jax as cj
        >>> print(f"{cj.average([1.0, 2.0, 6.0], cj.networks.ring(3), cj.FastGossip()).params:.3f}")
        3.000

    References:
        Koloskova, Stich and Jaggi, "Decentralized Stochastic Optimization and Gossip Algorithms with Compressed
        Communication", 2019, for gossip with compressed innovations.
    """

    width: Scalar = static(default=None)
    mixing: Scalar = positive()
    momentum: Scalar = None

    averages = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(width=checked_width(self.width))
        if self.momentum is not None:
            self._set(momentum=checks.number("momentum", self.momentum, zero=True, at_most=1))

    def defaults(self, facts: Facts) -> Defaults:
        width = self.width or best_width(facts.dimension)
        mixing = safe_mixing(facts, fastest_link(width).noise) if self.mixing is None else self.mixing
        root_gap = (mixing * damped_gap(facts)) ** 0.5
        return {"width": width, "mixing": mixing, "momentum": abs(1 - root_gap) / (1 + root_gap)}

    def _traits(self) -> Traits:
        return Traits(
            step_bits=self._step_bits,
            retransmits=True,
            preconditioned=True,
            reusable=Reusable(estimate="estimate"),
        )

    def _step_bits(self, d: int, dtype: DTypeLike) -> int:
        link = fastest_link(self.width or best_width(d))
        return message_bits(link.compressor, d, dtype)

    def init(self, x: jax.Array, nodes: Nodes) -> State:
        return State(x, jnp.zeros_like(x), nodes.zeros_with_halo(x))

    def step(self, state: State, nodes: Nodes) -> State:
        kept_velocity = self.momentum * state.velocity
        message, estimate = fastest_link(self.width).transmit(state.x + kept_velocity, state.estimate, nodes)
        e = self.mixing * nodes.disagreement(message)
        x = state.x + (kept_velocity - e)
        velocity = kept_velocity - nodes.dual_damping * e
        return State(x, velocity, estimate)
