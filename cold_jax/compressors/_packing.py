"""Small whole numbers packed into bytes.

All lowest bits come first, and a byte takes one bit from each eighth of them all. So the long axis is always the last,
which a TPU pads to 128.
"""

import jax
import jax.numpy as jnp


def width_of(symbols: int) -> int:
    """Bits that tell `symbols` values apart."""
    return (symbols - 1).bit_length()


def _places(count: int) -> jax.Array:
    return jnp.arange(count, dtype=jnp.int32)[:, None]


def pack(codes: jax.Array, width: int) -> jax.Array:
    """Non-negative int32 codes below 2**width, as ⌈size · width / 8⌉ bytes."""
    bits = ((codes.ravel() >> _places(width)) & 1).astype(jnp.uint8).ravel()
    eighths = jnp.pad(bits, (0, -bits.size % 8)).reshape(8, -(-bits.size // 8))
    return jnp.sum(eighths << _places(8).astype(jnp.uint8), axis=0, dtype=jnp.uint8)


def unpack(packed: jax.Array, width: int, size: int) -> jax.Array:
    bits = ((packed >> _places(8).astype(jnp.uint8)) & 1).ravel()[: width * size].reshape(width, size)
    return jnp.sum(bits.astype(jnp.int32) << _places(width), axis=0, dtype=jnp.int32)
