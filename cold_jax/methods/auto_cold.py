"""AutoCOLD, the default of `solve`."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from cold_jax._exchange.nodes import Nodes
from cold_jax._module import Scalar, StaticCount, static, with_fields
from cold_jax.compressors._internal import message_bits
from cold_jax.methods._base import Facts, Method, positive
from cold_jax.methods._counts import checked_count
from cold_jax.methods._default.descent import LAGGING, MOST_STEPS, Descent, descend, steps_that_pay
from cold_jax.methods._default.penalty import Penalty, first_penalty, track
from cold_jax.methods._default.rotated_link import best_width, checked_width, finest_link
from cold_jax.methods._dual import Dual, zero_dual
from cold_jax.methods._gains import learning_gap, least_curvature


class State(NamedTuple):
    x: jax.Array
    z: jax.Array
    psi: Dual
    estimate: jax.Array
    descent: Descent
    penalty: Penalty


class AutoCOLD(Method):
    """COLD whose gradient step is replaced by an approximate local minimisation, and which tunes itself.

        X ≈ argmin F(X) + ⟨Ψ, X⟩ + (c/2)‖X − Z‖²
        q = Q(X − X̂);  E = w(I − W)(X̂ + q);  X̂ += αq
        Ψ += cE;  Z = X − E

    Q is the rotated quantizer. Each node finds its own step size for the first line, and all agree now and then
    on c, for two counted numbers. The evidence for it is experimental; it has no proof.

    Attributes:
        width: Bits for each entry, from 1 to 8.
        local_steps: Gradients in each round; by default from 1 to 4, more on a fast network or a hard loss.
        smoothness: The curvature that nodes assume at first.
        penalty: The first c.
        mixing: w.
        review_every: The fewest rounds between two agreements on c.
        metric: Whether the nodes may agree on coordinates in which the curvature is even; `smoothness` and
            `penalty` are then in those. By default they may, unless one of these two is given.
    """

    width: Any = static(default=None)
    local_steps: Any = None
    smoothness: Scalar = positive()
    penalty: Scalar = positive()
    mixing: Scalar = positive()
    review_every: Scalar = positive()
    metric: Any = static(default=None)

    proximal = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(width=checked_width(self.width), local_steps=checked_count("local_steps", self.local_steps))
        if self.metric not in (None, False, True):
            raise TypeError(f"metric must be True, False or None, found {self.metric!r}.")
        if self.metric is None and (self.smoothness is not None or self.penalty is not None):
            self._set(metric=False)

    def defaults(self, facts: Facts) -> dict[str, Any]:
        width = self.width or best_width(facts.dimension)
        smoothness = facts.smoothness if self.smoothness is None else self.smoothness
        mixing = finest_link(width, facts.dimension).safe_mixing(facts) if self.mixing is None else self.mixing
        # The mean converges at rate μ/c and the duals at c · wρ/L, where ρ is the spectral gap.
        root_gap = (mixing * learning_gap(facts)) ** 0.5
        penalty = (least_curvature(facts, smoothness) * smoothness) ** 0.5 / root_gap
        return {
            "width": width,
            "local_steps": steps_that_pay(mixing * learning_gap(facts)),
            "smoothness": smoothness,
            "penalty": penalty,
            "mixing": mixing,
            "review_every": 3 / root_gap,
        }

    @property
    def _check_every(self) -> int:
        return 2

    @property
    def _waits_for_links(self) -> bool:
        return True

    @property
    def _takes_metric(self) -> bool:
        return self.metric is None or bool(self.metric)

    @property
    def _finds_its_step(self) -> bool:
        return True

    def _in_metric(self, used: bool, renewed: bool) -> Self:
        return with_fields(self, metric=used, **({"smoothness": None, "penalty": None} if renewed else {}))

    def _deeper_descent(self, state: State, own_rows: Any) -> tuple[Self, Any] | None:
        if self.local_steps >= MOST_STEPS:
            return None
        votes = own_rows(state.descent.curvature)[:, 0] > LAGGING * float(state.penalty.c)
        return with_fields(self, local_steps=StaticCount(MOST_STEPS)), votes

    def _round_bits(self, d: int, dtype: Any) -> int:
        return message_bits(finest_link(self.width or best_width(d), d).compressor, d, dtype)

    def step_size(self, state: State) -> Scalar:
        return 1 / (state.descent.curvature[:, 0] + state.penalty.c)

    def init(self, x: jax.Array, nodes: Nodes) -> State:
        gradient, step = nodes.gradient(x), 1 / (self.smoothness + self.penalty)
        descent = Descent(nodes.prox(x - step * gradient, step), x, gradient, jnp.full_like(x[:, :1], self.smoothness))
        estimate = nodes.zero_view(x) + x[:1]  # all nodes start alike
        return State(descent.y, x, zero_dual(x), estimate, descent, first_penalty(self.penalty, descent, nodes))

    def _go_on(self, x: jax.Array, nodes: Nodes) -> State:
        """With the duals that would hold x still if it were the minimiser, so that no accuracy is given up."""
        state, step = self.init(x, nodes), 1 / (self.smoothness + self.penalty)
        mean = nodes.mean(state.descent.gradient)
        descent = state.descent._replace(y=nodes.prox(x - step * mean, step))
        return state._replace(x=descent.y, psi=state.psi.plus(mean - descent.gradient), descent=descent)

    def step(self, state: State, nodes: Nodes) -> State:
        c = state.penalty.c
        descent = descend(state.descent, self.local_steps, state.z, state.psi.value, c, nodes)
        x = descent.y
        message, estimate = finest_link(self.width, x.shape[1]).transmit(x, state.estimate, nodes)
        e = self.mixing * nodes.disagreement(message)
        z, kept, learning = x - e, nodes.steadiness * e, nodes.steadiness * self.mixing
        penalty = track(state.penalty, message, descent, learning, self.local_steps, self.review_every, nodes)
        # Duals from a far steeper region would outweigh every gradient here, so they start again with the count.
        psi = jax.tree.map(lambda part: jnp.where(penalty.rounds == 0, 0, part), state.psi.plus(c * kept))
        # The next descent starts where its answer would be if the loss were flat. This is the method's momentum.
        return State(x, z, psi, estimate, descent._replace(y=x + ((z - state.z) - kept)), penalty)
