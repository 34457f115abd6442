"""AutoCOLD tunes two things within a step: its local descent, and its penalty c.

Each node descends on fᵢ(y) + ⟨ψ, y⟩ + (c/2)‖y − z‖², with a step size that it finds from successive gradients.

A small c lets the nodes' mean travel fast, and a large one lets the duals. The best c makes both cover like
distances, each in its own norm. So now and then nodes all-reduce those two distances, and move c towards their ratio.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cold_jax._comm.nodes import Nodes, gradient_in_domain
from cold_jax._utils.module import Scalar
from cold_jax.methods._steps import repeated, rounded_up

_FORGETTING = 0.8  # The estimate of the curvature falls by this factor in each step, unless a secant raises it.
_OVERSHOOT = 8  # A point is given up if it shows this many times the expected curvature.
# With this factor, trials took at most about a fifth more rounds than with the best count. It is not 8, since the
# rates of regular graphs would then leave the count to round-off.
_STEPS_PER_RATE = 7.9
MOST_STEPS = 4


class Descent(NamedTuple):
    """The state of each node's local descent."""

    y: jax.Array  # The next point to try.
    point: jax.Array  # The last point whose gradient was accepted.
    gradient: jax.Array
    curvature: jax.Array


def lengths(rows: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.sum(rows**2, axis=1, keepdims=True))


def steps_that_pay(mixing_rate: Scalar) -> Scalar:
    """Return the local steps for each round, given the share wρ of the slowest disagreement that a round removes.

    At the best c, a round gains √(wρμ/L) and a local step c/L = √(μ/(wρL)). So wρ says how many keep up,
    unless the nodes' losses are so alike that a far smaller c is best.
    """
    return rounded_up(_STEPS_PER_RATE * mixing_rate, MOST_STEPS)


def descend(descent: Descent, steps: Scalar, z: jax.Array, psi: jax.Array, c: Scalar, nodes: Nodes) -> Descent:
    return repeated(steps, MOST_STEPS, lambda descent: _step(descent, z, psi, c, nodes), descent, nodes)


def _step(descent: Descent, z: jax.Array, psi: jax.Array, c: Scalar, nodes: Nodes) -> Descent:
    """Take one proximal gradient step. The secant between successive gradients measures the curvature for free."""
    y, point, last_gradient, curvature = descent
    gradient = gradient_in_domain(nodes, y)
    expected = curvature + c

    # The change of the gradient is divided by the expected curvature, so that it compares with the distance.
    distance = lengths(y - point)
    change = lengths((gradient - last_gradient) / expected)
    round_off = 100 * jnp.finfo(y.dtype).eps * (lengths(point) + lengths(last_gradient / expected))
    accepted = change <= _OVERSHOOT * (distance + round_off)  # NaN fails this test too.
    is_measurable = distance > round_off
    secant = expected * change / jnp.where(is_measurable, distance, 1)
    curvature = jnp.where(is_measurable, jnp.maximum(_FORGETTING * curvature, secant), curvature)
    curvature = jnp.where(accepted, curvature, 4 * expected)

    step = 1 / (curvature + c)
    ahead = nodes.prox(y - step * (gradient + psi + c * (y - z)), step)
    halfway_back = (y + point) / 2
    return Descent(
        y=jnp.where(accepted, ahead, halfway_back),
        point=jnp.where(accepted, y, point),
        gradient=jnp.where(accepted, gradient, last_gradient),
        curvature=curvature,
    )


_RATE = 0.3  # An adaptation moves the logarithm of c by this share of the way to its target.
_ANTICIPATION = 0.4  # c also follows this share of the target's trend, or it would swing about its best value.
_GROWTH = 5  # The gap between two adaptations is at least the rounds so far, divided by this.
_COLLAPSE = 300  # If c falls by this factor, the loss has flattened, and the count of rounds starts again.


class Penalty(NamedTuple):
    """The penalty c, with what the nodes have measured since it was last adapted."""

    c: jax.Array
    target: jax.Array  # The target of the last adaptation, or zero.
    first: jax.Array  # The value of c when the count of rounds began.
    rounds: jax.Array
    adapted: jax.Array  # The round of the last adaptation.
    message: jax.Array  # Each node's mean message since then, with a halo.
    point: jax.Array  # Each node's point at the last adaptation.
    gradient: jax.Array  # The gradient at that point.

    @staticmethod
    def initial(c: Scalar, descent: Descent, nodes: Nodes) -> "Penalty":
        c = jnp.asarray(c, descent.y.dtype)
        return Penalty(
            c=c,
            target=jnp.zeros_like(c),
            first=c,
            rounds=jnp.int32(0),
            adapted=jnp.int32(0),
            message=nodes.zeros_with_halo(descent.y),
            point=descent.point,
            gradient=descent.gradient,
        )


def adapt_penalty(
    penalty: Penalty, message: jax.Array, descent: Descent, mixing: Scalar, steps: Scalar, least: Scalar, nodes: Nodes
) -> Penalty:
    """Take in one round's messages, and adapt c if at least `least` rounds have passed."""
    rounds = penalty.rounds + 1
    rounds_since = rounds - penalty.adapted
    span = rounds_since.astype(message.dtype)
    penalty = penalty._replace(rounds=rounds, message=penalty.message + (message - penalty.message) / span)

    def adapt(penalty: Penalty) -> Penalty:
        primal, dual = _squared_distances(penalty, descent, span, mixing, steps, nodes)
        is_known = (primal > 0) & (dual > 0)
        target = jnp.where(is_known, penalty.c * jnp.sqrt(dual / primal), penalty.c)
        trend = jnp.where(is_known & (penalty.target > 0), target / penalty.target, 1)
        c = penalty.c * jnp.clip((target / penalty.c) ** _RATE * trend**_ANTICIPATION, 0.5, 2)
        has_collapsed = c < penalty.first / _COLLAPSE
        now = jnp.where(has_collapsed, 0, rounds)
        return penalty._replace(
            c=c,
            target=target,
            first=jnp.where(has_collapsed, c, penalty.first),
            rounds=now,
            adapted=now,
            point=descent.point,
            gradient=descent.gradient,
        )

    is_due = (span >= least) & (rounds_since >= penalty.adapted // _GROWTH)
    return nodes.when(is_due, adapt, penalty)


def _squared_distances(
    penalty: Penalty, descent: Descent, span: jax.Array, mixing: Scalar, steps: Scalar, nodes: Nodes
) -> jax.Array:
    """All-reduce the squared distances that the iterates, and the duals over c, have covered in `span` rounds."""
    c = penalty.c
    move = descent.point - penalty.point
    primal = jnp.sum(move**2, axis=1)
    # The duals moved by c · span · mixing · (I − W) · message. The local descent lags as a dual does.
    dual = span**2 * mixing * nodes.laplacian_form(penalty.message)
    condition_per_step = descent.curvature[:, 0] / (c * jnp.asarray(steps, c.dtype))
    lag = condition_per_step * jnp.sum((descent.gradient - penalty.gradient) / c * move, axis=1)
    is_measurable = lengths(move) > 100 * jnp.finfo(move.dtype).eps * lengths(descent.point)
    both = jnp.stack([primal, dual + jnp.maximum(lag, 0)], axis=1)
    return nodes.mean(jnp.where(is_measurable, both, 0))
