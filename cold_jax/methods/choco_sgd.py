"""Define CHOCO-SGD, which is gradient descent with compressed gossip."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from cold_jax._comm.nodes import Nodes
from cold_jax._utils import checks
from cold_jax._utils.module import Scalar
from cold_jax.compressors import Compressor
from cold_jax.methods._base import Defaults, Facts, Method, Reusable, Traits, positive
from cold_jax.methods._scales import Schedule, checked_schedule
from cold_jax.methods._step_sizes import gossip_gain, gradient_step


class State(NamedTuple):
    x: jax.Array
    estimate: jax.Array
    k: jax.Array


class ChocoSGD(Method):
    """CHOCO-SGD follows each gradient step with compressed gossip. A constant step stops short of the minimiser.

        X −= ηG;  X̂ += Q(X − X̂);  X −= γ(I − W)X̂

    Args:
        compressor: The compressor Q.
        eta: The gradient step η, or an optax schedule that is read from k = 0.
        gamma: The mixing step γ.

    Examples:
        >>> import numpy as np, cold_jax as cj
        >>> problem = cj.Problem(lambda x, centre: (x - centre) ** 2, 0.0, np.arange(5.0))
        >>> method = cj.ChocoSGD(cj.compressors.C2, eta=lambda k: 1 / (k + 2), gamma=1.0)
        >>> print(np.round(cj.run(problem, cj.networks.ring(5), method, steps=1000).node_params.tolist(), 1))
        [2. 2. 2. 2. 2.]

    References:
        Koloskova, Stich and Jaggi, "Decentralized Stochastic Optimization and Gossip Algorithms with Compressed
        Communication", 2019.
    """

    compressor: Compressor
    eta: Scalar | Schedule = None
    gamma: Scalar = positive()

    exact = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if callable(self.eta):
            self._set(eta=checked_schedule("eta", self.eta, 0))
        elif self.eta is not None:
            self._set(eta=checks.number("eta", self.eta))

    def defaults(self, facts: Facts) -> Defaults:
        gamma = 0.75 * gossip_gain(facts, self.compressor)
        return {"eta": gradient_step(self.eta, facts), "gamma": gamma}

    def step_size(self, state: State) -> Scalar:
        return self._eta(jnp.zeros_like(state.k), state.x.dtype)

    def _eta(self, k: jax.Array, dtype: DTypeLike) -> Scalar:
        return jnp.asarray(self.eta(k), dtype) if callable(self.eta) else self.eta

    def _traits(self) -> Traits:
        return Traits(reusable=Reusable(estimate="estimate"))

    def init(self, x: jax.Array, nodes: Nodes) -> State:
        return State(x, nodes.zeros_with_halo(x), jnp.int32(0))

    def step(self, state: State, nodes: Nodes) -> State:
        x = state.x - self._eta(state.k, state.x.dtype) * nodes.gradient(state.x)
        q = nodes.broadcast(x - nodes.own(state.estimate), self.compressor)
        estimate = state.estimate + q
        x = x - self.gamma * nodes.disagreement(estimate)
        return State(x, estimate, state.k + 1)
