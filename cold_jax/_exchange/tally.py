"""Running totals of bits and gradients, in two 32-bit words each: JAX has no int64 unless x64 is on."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def tally(bits: int = 0, gradients: int = 0) -> np.ndarray:
    """[[low words], [high words]]."""
    return np.array([[bits % 2**32, gradients % 2**32], [bits >> 32, gradients >> 32]], np.uint32)


def add(total: Any, more: Any) -> jax.Array:
    summed = jnp.asarray(total) + more
    return jnp.where((summed < total)[:1] & np.array([[False], [True]]), summed + 1, summed)


def add_mean(total: Any, column: int, each: jax.Array, remainder: Any) -> tuple[jax.Array, jax.Array]:
    """With the mean of `each` added to a column, and what is left over for the next time. Their sum could overflow."""
    size, zero = np.uint32(len(each)), np.uint32(0)

    def summed(a: Any, b: Any) -> tuple[jax.Array, jax.Array]:
        over = a[1] + b[1] >= size
        return a[0] + b[0] + over, a[1] + b[1] - over * size

    mean, remainder = summed(jax.lax.reduce((each // size, each % size), (zero, zero), summed, (0,)), (zero, remainder))
    return add(total, jnp.zeros((2, 2), jnp.uint32).at[0, column].set(mean)), remainder


def read(total: Any) -> np.ndarray:
    """(..., 2) int64: bits, then gradients."""
    words = np.asarray(total).astype(np.int64)
    return words[..., 0, :] + (words[..., 1, :] << 32)
