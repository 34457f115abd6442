"""Norms and divisors that are safe at zero and at the ends of a float's range."""

import jax
import jax.numpy as jnp
import numpy as np


def nonzero(scale: jax.Array) -> jax.Array:
    """A safe divisor: a zero innovation must give zero, not 0/0."""
    return jnp.where(scale > 0, scale, 1)


def norm(x: jax.Array, p: float) -> jax.Array:
    """The p-norm, without overflow or underflow in the powers."""
    largest = jnp.max(jnp.abs(x))
    if p == np.inf:
        return largest
    return largest * jnp.sum((jnp.abs(x) / nonzero(largest)) ** p) ** (1 / p)


def row_norms(rows: jax.Array) -> jax.Array:
    return jax.vmap(norm, (0, None))(rows, 2)


def normalised(x: jax.Array) -> jax.Array:
    """Of length 1, or zero."""
    return x / nonzero(norm(x, 2))
