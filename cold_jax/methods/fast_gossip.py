"""FastGossip, the default of `average`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cold_jax import _checks
from cold_jax._exchange.nodes import Nodes
from cold_jax._module import Scalar, static
from cold_jax.compressors._internal import message_bits
from cold_jax.methods._base import Facts, Method, positive
from cold_jax.methods._default.rotated_link import best_width, checked_width, fastest_link
from cold_jax.methods._gains import learning_gap


class State(NamedTuple):
    x: jax.Array
    velocity: jax.Array
    estimate: jax.Array


class FastGossip(Method):
    """Gossip with Nesterov's momentum on rotated innovations. The evidence for it is experimental.

        q = Q(X + βV − X̂);  V = βV − w(I − W)(X̂ + q);  X̂ += αq;  X += V

    Attributes:
        width: Bits for each entry, from 1 to 8.
        mixing: w.
        momentum: β.
    """

    width: Any = static(default=None)
    mixing: Scalar = positive()
    momentum: Scalar = None

    averages = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(width=checked_width(self.width))
        if self.momentum is not None:
            self._set(momentum=_checks.number("momentum", self.momentum, zero=True, at_most=1))

    def defaults(self, facts: Facts) -> dict[str, Any]:
        width = self.width or best_width(facts.dimension)
        mixing = fastest_link(width).safe_mixing(facts) if self.mixing is None else self.mixing
        root_gap = (mixing * learning_gap(facts)) ** 0.5
        return {"width": width, "mixing": mixing, "momentum": abs(1 - root_gap) / (1 + root_gap)}

    @property
    def _waits_for_links(self) -> bool:
        return True

    @property
    def _takes_metric(self) -> bool:
        return True

    def _round_bits(self, d: int, dtype: Any) -> int:
        return message_bits(fastest_link(self.width or best_width(d)).compressor, d, dtype)

    def init(self, x: jax.Array, nodes: Nodes) -> State:
        return State(x, jnp.zeros_like(x), nodes.zero_view(x))

    def step(self, state: State, nodes: Nodes) -> State:
        coast = self.momentum * state.velocity
        message, estimate = fastest_link(self.width).transmit(state.x + coast, state.estimate, nodes)
        e = self.mixing * nodes.disagreement(message)
        return State(state.x + (coast - e), coast - nodes.steadiness * e, estimate)
