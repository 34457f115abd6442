"""Push-Pull, the default on a directed network."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp

from cold_jax import _exact
from cold_jax._exchange.nodes import Nodes, pushed_away
from cold_jax._module import Scalar
from cold_jax.compressors import Compressor
from cold_jax.compressors._internal import message_bits, self_scaling
from cold_jax.methods._base import DirectedFacts, Facts, Method, positive
from cold_jax.methods._default.rotated_link import best_width, fastest_link, kept_share, safe_mixing
from cold_jax.methods._dual import Dual, zero_dual
from cold_jax.methods._gains import gossip_gain, larger, least_curvature


class State(NamedTuple):
    point: Dual  # X; on a long cycle its steps are below round-off well before the end
    offset: Dual  # G − Y
    estimates: tuple[jax.Array, jax.Array]

    @property
    def x(self) -> jax.Array:
        return self.point.value


class PushPull(Method):
    """Gradient tracking on a directed network (Pu, Shi, Xu and Nedić, 2021), with two compressed innovations a round.

        p = Q(X − X̂);  X −= w(I − R)(X̂ + p) + γY;  X̂ += αp
        q = Q(Y − Ŷ);  Y += G⁺ − G − (w/2)(I − C)(Ŷ + q);  Ŷ += αq

    R's rows and C's columns sum to one; on an undirected network both are W. The two mix at different rates because
    equal ones resonate on a cycle. It serves `average` too. The evidence for this form is experimental.

    Attributes:
        compressor: Q; by default the rotated quantizer. Fixed levels get a scale with each message.
        gamma: The gradient step.
        mixing: w.
        alpha: α.
    """

    compressor: Any = None
    gamma: Scalar = positive()
    mixing: Scalar = positive()
    alpha: Scalar = positive(at_most=1)

    def defaults(self, facts: Facts) -> dict[str, Any]:
        compressor = self._compressor(facts.dimension)
        sent = self_scaling(compressor, facts.dimension)
        if sent.guarantee(facts.dimension).unbiased or self.compressor is None:
            mixing, alpha = safe_mixing(facts, facts.error(sent)), kept_share(facts.error(sent))
        else:
            mixing, alpha = gossip_gain(facts, sent), 1.0
        mixing = 1 / larger(1 / mixing, 1.0) if self.mixing is None else self.mixing
        gamma = self._safe_step(cast(DirectedFacts, facts), mixing) if self.gamma is None else self.gamma
        return {"compressor": compressor, "gamma": gamma, "mixing": mixing, "alpha": alpha}

    def _safe_step(self, facts: DirectedFacts, mixing: Scalar) -> Scalar:
        """About half of what stayed stable on cycles, stars, complete and lopsided graphs, with unlike nodes."""
        smoothness = 1.0 if self.averages else facts.smoothness
        mu = 1.0 if self.averages else least_curvature(facts, smoothness)
        # A longer step than this would slow the nodes' agreement by more than it speeds their mean.
        balanced = mixing * facts.spectral_gap * (smoothness / (2 * mu * facts.overlap)) ** 0.5
        stable = larger(facts.swirl / (0.3 * mixing), larger(facts.overlap, 1.0) * (2 + 2 * mixing))
        return 1 / (smoothness * larger(stable, 1 / balanced))

    def _compressor(self, d: int) -> Compressor:
        return fastest_link(best_width(d)).compressor if self.compressor is None else self.compressor

    @property
    def _takes_metric(self) -> bool:
        return self.compressor is None and self.gamma is None

    def _round_bits(self, d: int, dtype: Any) -> int:
        return 2 * message_bits(self._compressor(d), d, dtype)

    def init(self, x: jax.Array, nodes: Nodes) -> State:
        return State(Dual(x, jnp.zeros_like(x)), zero_dual(x), (nodes.zero_view(x) + x[:1], nodes.zero_view(x)))

    def step(self, state: State, nodes: Nodes) -> State:
        return self._advance(state, nodes.gradient(state.x) - state.offset.value, nodes)

    def _advance(self, state: Any, y: jax.Array, nodes: Nodes) -> Any:
        compressor, (x_hat, y_hat) = self_scaling(self.compressor, y.shape[1]), state.estimates
        p = nodes.broadcast(state.point.value - nodes.own(x_hat), compressor)
        q = nodes.broadcast(y - nodes.own(y_hat), compressor)
        return type(state)(
            state.point.plus(-self.mixing * nodes.disagreement(x_hat + p) - self.gamma * y),
            state.offset.plus(self.mixing / 2 * pushed_away(nodes, y_hat + q)),
            (x_hat + _exact.product(self.alpha, p), y_hat + _exact.product(self.alpha, q)),
        )


class AveragingState(State):
    __slots__ = ()

    @property
    def x(self) -> jax.Array:
        return self.offset.value


class PushPullAverage(PushPull):
    """`PushPull` on ½‖x − value‖². A node answers with X − Y, whose mean is that of the values at every step."""

    averages = True

    def init(self, x: jax.Array, nodes: Nodes) -> State:
        lost = jnp.zeros_like(x)
        return AveragingState(Dual(x, lost), Dual(x, lost), (nodes.zero_view(x), nodes.zero_view(x)))

    def step(self, state: State, nodes: Nodes) -> State:
        return self._advance(state, state.point.value - state.x, nodes)
