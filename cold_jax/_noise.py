"""Keys for every step and node, and keyed noise for every entry of a vector.

A hash of the key and an index fuses into the loop that uses it. JAX's own generator is a separate pass that on
a CPU costs more than the rest of a quantizer, to compile as well as to run.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_GOLDEN = np.uint32(0x9E3779B9)


def scramble(word: jax.Array) -> jax.Array:
    """A bijection of uint32 in which every input bit moves every output bit (MurmurHash3's constants)."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


def _salts(count: int) -> np.ndarray:
    return np.arange(1, count + 1, dtype=np.uint32) * _GOLDEN


def derive(key: jax.Array, number: Any) -> jax.Array:
    """Like `jax.random.fold_in`: distinct numbers give distinct keys, and so do distinct keys."""
    seed = jax.random.key_data(key)
    mixed = scramble(jnp.asarray(number).astype(jnp.uint32) + _salts(seed.size))
    return jax.random.wrap_key_data(scramble(seed ^ mixed), impl=jax.random.key_impl(key))


def words(key: jax.Array, size: int) -> jax.Array:
    """`size` distinct uint32, each uniformly distributed over keys."""
    seed = jax.random.key_data(key)
    # A sum also stops XLA from copying the key's whole derivation into every loop that uses the noise.
    first, second = jnp.sum(scramble(seed + _salts(2 * seed.size).reshape(2, -1)), axis=1, dtype=jnp.uint32)
    return scramble(scramble(jnp.arange(size, dtype=jnp.uint32) + first) ^ second)


def uniform(key: jax.Array, size: int, dtype: Any) -> jax.Array:
    """Multiples of 2⁻²⁴ in [0, 1)."""
    return (words(key, size) >> 8).astype(jnp.int32).astype(dtype) * 2.0**-24


def flip_signs(key: jax.Array, x: jax.Array) -> jax.Array:
    """`x` with each sign flipped by a fair coin. Its own inverse."""
    return jnp.where(words(key, x.size) >> 31 == 1, -x, x)
