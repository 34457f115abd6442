"""Define Push-Pull, the default method on a directed or time-varying network."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax

from cold_jax._comm.nodes import Nodes, column_disagreement, period_of_weights, place_in_period
from cold_jax._utils import platforms
from cold_jax._utils.module import Scalar
from cold_jax.compressors import Compressor, Identity
from cold_jax.compressors._base import message_bits
from cold_jax.compressors._rounding import with_adaptive_scale
from cold_jax.methods._base import Defaults, DirectedFacts, Facts, Method, Reusable, Traits, positive
from cold_jax.methods._rotated_link import best_width, fastest_link, kept_share, safe_mixing
from cold_jax.methods._step_sizes import gossip_gain, larger, least_curvature
from cold_jax.methods._steps import CompensatedSum, zero_sum


class State(NamedTuple):
    point: CompensatedSum  # The iterates X, whose steps on a long cycle fall below round-off well before the end.
    offset: CompensatedSum  # The difference G − Y.
    estimates: tuple[jax.Array, jax.Array]  # X̂ and Ŷ. On a time-varying network, those of a period lie side by side.

    @property
    def x(self) -> jax.Array:
        return self.point.value


class PushPull(Method):
    """Push-Pull is gradient tracking for directed networks. Here it sends two compressed innovations a step.

        p = Q(X − X̂);  X −= w(I − R)(X̂ + p) + γY;  X̂ += αp
        q = Q(Y − Ŷ);  Y += G⁺ − G − (w/2)(I − C)(Ŷ + q);  Ŷ += αq

    The rows of R and the columns of C sum to one, and on an undirected network both are W. The two lines mix at
    different rates because equal ones resonate on a cycle. The method serves `average` too. The evidence for this
    compressed form is experimental.

    On a time-varying network R and C are those of the round. A node hears only some of another's messages there, so
    each round of the period has estimates of its own, which only that round's messages update.

    Args:
        compressor: The compressor Q, by default the rotated quantizer. One with fixed levels gets a scale with each
            message.
        gamma: The gradient step γ.
        mixing: The mixing step w.
        alpha: The share α of each message that an estimate keeps.

    Examples:
        >>> import numpy as np, cold_jax as cj
        >>> problem = cj.Problem(lambda x, centre: (x - centre) ** 2, 0.0, np.arange(5.0))
        >>> print(f"{cj.solve(problem, cj.networks.ring(5), cj.PushPull()).params:.3f}")
        2.000

    References:
        Pu, Shi, Xu and Nedić, "Push-Pull Gradient Methods for Distributed Optimization in Networks", 2021.
    """

    compressor: Compressor | None = None
    gamma: Scalar = positive()
    mixing: Scalar = positive()
    alpha: Scalar = positive(at_most=1)

    def defaults(self, facts: Facts) -> Defaults:
        compressor = self._compressor(facts.dimension)
        sent = with_adaptive_scale(compressor, facts.dimension)
        if sent.guarantee(facts.dimension).unbiased or self.compressor is None:
            mixing = safe_mixing(facts, facts.error(sent))
            alpha = kept_share(facts.error(sent))
        else:
            mixing = gossip_gain(facts, sent)
            alpha = 1.0
        at_most_one = 1 / larger(1 / mixing, 1.0)
        mixing = at_most_one if self.mixing is None else self.mixing
        gamma = self._safe_step(cast(DirectedFacts, facts), mixing) if self.gamma is None else self.gamma
        return {"compressor": compressor, "gamma": gamma, "mixing": mixing, "alpha": alpha}

    def _safe_step(self, facts: DirectedFacts, mixing: Scalar) -> Scalar:
        """Return about half of the step that stayed stable on cycles, stars, complete and lopsided graphs."""
        smoothness = 1.0 if self.averages else facts.smoothness
        mu = 1.0 if self.averages else least_curvature(facts, smoothness)
        # A longer step than this would slow the nodes' consensus by more than it speeds their mean.
        balanced = mixing * facts.spectral_gap * (smoothness / (2 * mu * facts.mean_step_ratio)) ** 0.5
        # Each limit is the least 1/(γL) that one cause of instability allows.
        cycle_limit = facts.oscillation / (0.3 * mixing)
        tracking_limit = larger(facts.mean_step_ratio, 1.0) * (2 + 2 * mixing)
        limit = larger(cycle_limit, tracking_limit)
        return 1 / (smoothness * larger(limit, 1 / balanced))

    def _compressor(self, d: int) -> Compressor:
        return fastest_link(best_width(d)).compressor if self.compressor is None else self.compressor

    def _traits(self) -> Traits:
        automatic = self.compressor is None and self.gamma is None
        return Traits(
            step_bits=lambda d, dtype: 2 * message_bits(self._compressor(d), d, dtype),
            preconditioned=automatic,
            reusable=Reusable(duals=lambda state: (state.offset.value, -1)),
        )

    def init(self, x: jax.Array, nodes: Nodes) -> State:
        x_hat = nodes.zeros_with_halo(x) + x[:1]  # All nodes start at the same point.
        return State(CompensatedSum(x, jnp.zeros_like(x)), zero_sum(x), self._first_estimates(x_hat, nodes))

    def _first_estimates(self, x_hat: jax.Array, nodes: Nodes) -> tuple[jax.Array, jax.Array]:
        # A whole message cancels whichever estimate it is added to, so one serves all rounds.
        copies = 1 if isinstance(self.compressor, Identity) else period_of_weights(nodes)
        x_hat = jnp.tile(x_hat, (1, copies))
        return x_hat, jnp.zeros_like(x_hat)

    def step(self, state: State, nodes: Nodes) -> State:
        y = nodes.gradient(state.x) - state.offset.value
        return self._advance(state, y, nodes)

    def _advance(self, state: State, y: jax.Array, nodes: Nodes) -> State:
        d = y.shape[1]
        compressor = with_adaptive_scale(self._compressor(d), d)
        x_hats, y_hats = state.estimates
        first_column = 0 if x_hats.shape[1] == d else d * place_in_period(nodes)
        x_hat = lax.dynamic_slice_in_dim(x_hats, first_column, d, axis=1)
        y_hat = lax.dynamic_slice_in_dim(y_hats, first_column, d, axis=1)

        p = nodes.broadcast(state.point.value - nodes.own(x_hat), compressor)
        q = nodes.broadcast(y - nodes.own(y_hat), compressor)
        next_x_hat = x_hat + platforms.unfused_product(self.alpha, p)
        next_y_hat = y_hat + platforms.unfused_product(self.alpha, q)
        point = state.point.plus(-self.mixing * nodes.disagreement(x_hat + p) - self.gamma * y)
        offset = state.offset.plus(self.mixing / 2 * column_disagreement(nodes, y_hat + q))

        x_hats = lax.dynamic_update_slice_in_dim(x_hats, next_x_hat, first_column, axis=1)
        y_hats = lax.dynamic_update_slice_in_dim(y_hats, next_y_hat, first_column, axis=1)
        return type(state)(point, offset, (x_hats, y_hats))


class AveragingState(State):
    __slots__ = ()

    @property
    def x(self) -> jax.Array:
        return self.offset.value


class PushPullAverage(PushPull):
    """`PushPull` on the loss ½‖x − value‖². A node answers with X − Y, whose mean is always that of the values."""

    averages = True

    def init(self, x: jax.Array, nodes: Nodes) -> State:
        values = CompensatedSum(x, jnp.zeros_like(x))
        return AveragingState(values, values, self._first_estimates(nodes.zeros_with_halo(x), nodes))

    def step(self, state: State, nodes: Nodes) -> State:
        return self._advance(state, state.point.value - state.x, nodes)
