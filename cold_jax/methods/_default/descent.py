"""A node's private descent on fᵢ(y) + ⟨ψ, y⟩ + (c/2)‖y − z‖², with a step size that it finds itself."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cold_jax._exchange.nodes import Nodes, gradient_in_domain
from cold_jax._module import Scalar
from cold_jax.methods._counts import repeated, rounded_up

_FORGETTING = 0.8  # of the curvature estimate, each step
_OVERSHOOT = 8  # times the expected curvature, from which a point is given up
# With so many, trials took at most about a fifth more rounds than with the best count. It is not 8, since the round
# rates of regular graphs would then leave the count to round-off.
_STEPS_PER_RATE = 7.9
MOST_STEPS = 4
LAGGING = 25  # a curvature over c from which the most steps pay on any network: they halved the rounds at 60


class Descent(NamedTuple):
    y: jax.Array
    point: jax.Array  # the last point whose gradient was accepted
    gradient: jax.Array
    curvature: jax.Array


def lengths(rows: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.sum(rows**2, axis=1, keepdims=True))


def steps_that_pay(mixing_rate: Scalar) -> Any:
    """For each round, where a round removes the share wρ of the slowest disagreement.

    At the best c, a round gains √(wρμ/L) and a local step c/L = √(μ/(wρL)). So wρ says how many keep up,
    unless the nodes' losses are so alike that a far smaller c is best.
    """
    return rounded_up(_STEPS_PER_RATE * mixing_rate, MOST_STEPS)


def descend(descent: Descent, steps: Any, z: jax.Array, psi: jax.Array, c: Scalar, nodes: Nodes) -> Descent:
    return repeated(steps, MOST_STEPS, lambda descent: _step(descent, z, psi, c, nodes), descent, nodes)


def _step(descent: Descent, z: jax.Array, psi: jax.Array, c: Scalar, nodes: Nodes) -> Descent:
    """One proximal gradient step. The secant between successive gradients measures the curvature for free."""
    y, point, last, curvature = descent
    gradient, expected = gradient_in_domain(nodes, y), curvature + c
    moved, bent = lengths(y - point), lengths((gradient - last) / expected)
    round_off = 100 * jnp.finfo(y.dtype).eps * (lengths(point) + lengths(last / expected))
    sound = bent <= _OVERSHOOT * (moved + round_off)  # false for NaN too
    secant = expected * bent / jnp.where(moved > round_off, moved, 1)
    curvature = jnp.where(moved > round_off, jnp.maximum(_FORGETTING * curvature, secant), curvature)
    curvature = jnp.where(sound, curvature, 4 * expected)
    step = 1 / (curvature + c)
    ahead = jnp.where(sound, nodes.prox(y - step * (gradient + psi + c * (y - z)), step), (y + point) / 2)
    return Descent(ahead, jnp.where(sound, y, point), jnp.where(sound, gradient, last), curvature)
