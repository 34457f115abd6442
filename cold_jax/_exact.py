"""Arithmetic with the same last bit on any device.

A sender and its neighbours each keep a copy of its estimate. Copies that differ in one bit never meet again, and the
duals then drift without bound. A single sum or product is rounded alike everywhere, but a compiler may reorder a
reduction, or fuse a product with the next sum.
"""

from typing import Any

import jax
import jax.numpy as jnp


def product(a: Any, b: Any) -> jax.Array:
    """a · b, rounded by itself: no compiler can fuse it through the minimum."""
    plain = jnp.multiply(a, b)
    return jnp.minimum(plain, jnp.finfo(plain.dtype).max)
