"""A node's private descent on fᵢ(y) + ⟨ψ, y⟩ + (c/2)‖y − z‖², with a step size that it finds itself."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cold_jax._exchange.nodes import Nodes, gradient_in_domain
from cold_jax._module import Scalar

_FORGETTING = 0.8  # of the curvature estimate, each step
_OVERSHOOT = 8  # times the expected curvature, from which a point is given up


class Descent(NamedTuple):
    y: jax.Array
    point: jax.Array  # the last point whose gradient was accepted
    gradient: jax.Array
    curvature: jax.Array


def lengths(rows: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.sum(rows**2, axis=1, keepdims=True))


def descend(descent: Descent, z: jax.Array, psi: jax.Array, c: Scalar, nodes: Nodes) -> Descent:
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
