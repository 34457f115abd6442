"""Nodes' agreement on the penalty c of AutoCOLD.

A small c lets the mean travel fast, and a large one the duals. The best c makes both cover like distances, each in
its own norm. So now and then nodes sum those two distances, and move c towards their ratio.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cold_jax._exchange.nodes import Nodes
from cold_jax._module import Scalar
from cold_jax.methods._default.descent import Descent, lengths

_PULL = 0.3  # towards the ratio
_ANTICIPATION = 0.4  # of the ratio's own trend, without which c swings about its best value
_GROWTH = 5  # a review spans at least one in this many of the rounds so far
_COLLAPSE = 300  # a fall of c by this much means that the loss has flattened, and the count of rounds starts again


class Penalty(NamedTuple):
    c: jax.Array
    target: jax.Array  # of the last review, or zero
    first: jax.Array  # c when the count of rounds began
    rounds: jax.Array
    reviewed: jax.Array  # the round of the last review
    message: jax.Array  # a view of each node's mean message since then
    point: jax.Array  # where each node stood then
    gradient: jax.Array


def first_penalty(c: Scalar, descent: Descent, nodes: Nodes) -> Penalty:
    c, never = jnp.asarray(c, descent.y.dtype), jnp.int32(0)
    return Penalty(c, jnp.zeros_like(c), c, never, never, nodes.zero_view(descent.y), descent.point, descent.gradient)


def track(
    penalty: Penalty, message: jax.Array, descent: Descent, mixing: Scalar, steps: Scalar, least: Scalar, nodes: Nodes
) -> Penalty:
    """Take in one round's messages, and review c if at least `least` rounds have passed."""
    rounds = penalty.rounds + 1
    span = (rounds - penalty.reviewed).astype(message.dtype)
    penalty = penalty._replace(rounds=rounds, message=penalty.message + (message - penalty.message) / span)

    def review(penalty: Penalty) -> Penalty:
        c, move = penalty.c, descent.point - penalty.point
        primal = jnp.sum(move**2, axis=1)
        # The duals moved by c · span · mixing · (I − W) · message. The local descent lags as a dual does.
        dual = span**2 * mixing * nodes.tension(penalty.message)
        pace = descent.curvature[:, 0] / (c * jnp.asarray(steps, c.dtype))
        lag = pace * jnp.sum((descent.gradient - penalty.gradient) / c * move, axis=1)
        measurable = lengths(move) > 100 * jnp.finfo(move.dtype).eps * lengths(descent.point)
        primal, dual = nodes.mean(jnp.where(measurable, jnp.stack([primal, dual + jnp.maximum(lag, 0)], axis=1), 0))
        known = (primal > 0) & (dual > 0)
        target = jnp.where(known, c * jnp.sqrt(dual / primal), c)
        trend = jnp.where(known & (penalty.target > 0), target / penalty.target, 1)
        c = c * jnp.clip((target / c) ** _PULL * trend**_ANTICIPATION, 0.5, 2)
        collapsed = c < penalty.first / _COLLAPSE
        first, now = jnp.where(collapsed, c, penalty.first), jnp.where(collapsed, 0, rounds)
        return Penalty(c, target, first, now, now, penalty.message, descent.point, descent.gradient)

    return nodes.when((span >= least) & (rounds - penalty.reviewed >= penalty.reviewed // _GROWTH), review, penalty)
