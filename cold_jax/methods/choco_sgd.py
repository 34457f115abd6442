"""CHOCO-SGD."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cold_jax import _checks
from cold_jax._exchange.nodes import Nodes
from cold_jax._module import Scalar
from cold_jax.compressors import Compressor
from cold_jax.methods._base import Facts, Method, positive
from cold_jax.methods._gains import gossip_gain, gradient_step
from cold_jax.methods._scales import checked_schedule


class State(NamedTuple):
    x: jax.Array
    estimate: jax.Array
    k: jax.Array


class ChocoSGD(Method):
    """Koloskova et al., 2019: X −= ηG;  X̂ += Q(X − X̂);  X −= γ(I − W)X̂.

    With a constant step it stalls short of the minimiser.

    Attributes:
        compressor: Q.
        eta: The gradient step, or an optax schedule read from k = 0.
        gamma: The mixing step.
    """

    compressor: Compressor
    eta: Any = None
    gamma: Scalar = positive()

    exact = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.eta is not None:
            self._set(
                eta=checked_schedule("eta", self.eta, 0) if callable(self.eta) else _checks.number("eta", self.eta)
            )

    def defaults(self, facts: Facts) -> dict[str, Any]:
        gamma = 0.75 * gossip_gain(facts, self.compressor)
        return {"eta": gradient_step(self.eta, facts), "gamma": gamma}

    def step_size(self, state: State) -> Scalar:
        return self._eta(jnp.zeros_like(state.k), state.x.dtype)

    def _eta(self, k: jax.Array, dtype: Any) -> Scalar:
        return jnp.asarray(self.eta(k), dtype) if callable(self.eta) else self.eta

    def init(self, x: jax.Array, nodes: Nodes) -> State:
        return State(x, nodes.zero_view(x), jnp.int32(0))

    def step(self, state: State, nodes: Nodes) -> State:
        x = state.x - self._eta(state.k, state.x.dtype) * nodes.gradient(state.x)
        estimate = state.estimate + nodes.broadcast(x - nodes.own(state.estimate), self.compressor)
        return State(x - self.gamma * nodes.disagreement(estimate), estimate, state.k + 1)
