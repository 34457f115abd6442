"""Norms and divisors that are safe at zero and at the ends of a float's range."""

import jax
import jax.numpy as jnp
import numpy as np

from cold_jax._kernels import door


def nonzero(scale: jax.Array) -> jax.Array:
    """A safe divisor: a zero innovation must give zero, not 0/0."""
    return jnp.where(scale > 0, scale, 1)


def _plain_norm(x: jax.Array, p: float) -> jax.Array:
    largest = jnp.max(jnp.abs(x))
    if p == np.inf:
        return largest
    return largest * jnp.sum((jnp.abs(x) / nonzero(largest)) ** p) ** (1 / p)


def norm(x: jax.Array, p: float) -> jax.Array:
    """The p-norm, without overflow or underflow in the powers."""
    if p != 2:
        return _plain_norm(x, p)
    x = jnp.ravel(x)
    return door.Kernel("norm", lambda x: [_plain_norm(x, 2)], [jax.ShapeDtypeStruct((), x.dtype)])(x)[0]


def row_norms(rows: jax.Array) -> jax.Array:
    return jax.vmap(norm, (0, None))(rows, 2)


def normalised(x: jax.Array) -> jax.Array:
    """Of length 1, or zero."""
    return x / nonzero(norm(x, 2))
