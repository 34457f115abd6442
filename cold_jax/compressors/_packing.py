"""This module packs codes, and a payload's entries that are narrower than a byte, into whole bytes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cold_jax._utils.module import PyTree


def _shifts(count: int) -> jax.Array:
    return jnp.arange(count, dtype=jnp.int32)[:, None]


def pack(codes: jax.Array, width: int) -> jax.Array:
    """Pack non-negative int32 codes below 2**width into ⌈size · width / 8⌉ bytes.

    The bits are ordered by significance, and each byte takes one bit from each eighth of that sequence. This keeps
    the long axis last, which matters because a TPU pads the last axis to 128.
    """
    bits = ((codes.ravel() >> _shifts(width)) & 1).astype(jnp.uint8).ravel()
    eighths = jnp.pad(bits, (0, -bits.size % 8)).reshape(8, -(-bits.size // 8))
    return jnp.sum(eighths << _shifts(8).astype(jnp.uint8), axis=0, dtype=jnp.uint8)


def unpack(packed: jax.Array, width: int, size: int) -> jax.Array:
    bits = ((packed >> _shifts(8).astype(jnp.uint8)) & 1).ravel()[: width * size].reshape(width, size)
    return jnp.sum(bits.astype(jnp.int32) << _shifts(width), axis=0, dtype=jnp.int32)


def entry_bits(dtype: Any) -> int:
    """Return the bits that an entry needs. In memory, a `bool` or an `int4` takes a whole byte."""
    if dtype == np.bool_:
        return 1
    if dtype.itemsize > 1:
        return 8 * dtype.itemsize
    return (jnp.iinfo if jnp.issubdtype(dtype, jnp.integer) else jnp.finfo)(dtype).bits


def pack_payload(payload: PyTree) -> PyTree:
    """Return one message's payload as it travels, with each leaf of narrow entries packed into bytes."""

    def packed(leaf: Any) -> Any:
        if (width := entry_bits((leaf := jnp.asarray(leaf)).dtype)) >= 8:
            return leaf
        is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
        return pack((lax.bitcast_convert_type(leaf, f"uint{width}") if is_float else leaf).astype(jnp.int32), width)

    return jax.tree.map(packed, payload)


def unpack_payload(packed: PyTree, like: PyTree) -> PyTree:
    """Undo `pack_payload`, given anything with the shapes and dtypes of the original payload."""

    def unpacked(leaf: Any, original: Any) -> Any:
        if (width := entry_bits(dtype := original.dtype)) >= 8:
            return leaf
        codes = unpack(leaf, width, original.size).reshape(original.shape)
        if jnp.issubdtype(dtype, jnp.floating):
            return lax.bitcast_convert_type(codes.astype(f"uint{width}"), dtype)
        is_negative = jnp.issubdtype(dtype, jnp.signedinteger) & (codes >= 2 ** (width - 1))
        return jnp.where(is_negative, codes - 2**width, codes).astype(dtype)

    return jax.tree.map(unpacked, packed, like)
