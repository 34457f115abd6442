"""Small whole numbers packed end to end into bytes."""

import jax
import jax.numpy as jnp


def width_of(symbols: int) -> int:
    """Bits that tell `symbols` values apart."""
    return (symbols - 1).bit_length()


def pack(codes: jax.Array, width: int) -> jax.Array:
    """Non-negative int32 codes below 2**width, as ⌈size · width / 8⌉ bytes."""
    bits = (codes.reshape(-1, 1) >> jnp.arange(width, dtype=jnp.int32)) & 1
    return jnp.packbits(bits.astype(jnp.uint8).reshape(-1), bitorder="little")


def unpack(packed: jax.Array, width: int, size: int) -> jax.Array:
    bits = jnp.unpackbits(packed, count=size * width, bitorder="little").reshape(size, width)
    return jnp.sum(bits.astype(jnp.int32) << jnp.arange(width, dtype=jnp.int32), axis=1, dtype=jnp.int32)
