"""The shape that the quantizers share: a fixed-width code for every entry, and at most one scale."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cold_jax._module import PyTree
from cold_jax.compressors._base import Compressor
from cold_jax.compressors._packing import pack, unpack

# Up to this many levels, a chain of comparisons beats a binary search and a gather.
_FEW_LEVELS = 16


class Quantizer(Compressor):
    @property
    def _width(self) -> int:
        raise NotImplementedError

    def _code_count(self, d: int) -> int:
        return d

    def _quantize(self, key: jax.Array, x: jax.Array) -> tuple[jax.Array, Any]:
        """int32 codes, and a scale or None."""
        raise NotImplementedError

    def _rebuild(self, key: jax.Array, codes: jax.Array, scale: Any, like: Any) -> jax.Array:
        raise NotImplementedError

    def encode(self, key: jax.Array, x: jax.Array) -> PyTree:
        codes, scale = self._quantize(key, jnp.asarray(x))
        return pack(codes, self._width), scale

    def decode(self, key: jax.Array, payload: PyTree, like: Any) -> jax.Array:
        packed, scale = payload
        like = jax.ShapeDtypeStruct(like.shape, jax.dtypes.canonicalize_dtype(like.dtype))
        return self._rebuild(key, unpack(packed, self._width, self._code_count(like.size)), scale, like)

    def __call__(self, key: jax.Array, x: jax.Array) -> jax.Array:
        x = jnp.asarray(x)
        return self._rebuild(key, *self._quantize(key, x), x)

    def bits(self, d: int) -> int:
        return self._width * self._code_count(d) + (32 if self.reach is None else 0)


def nearest(levels: np.ndarray, x: jax.Array) -> jax.Array:
    """The index of the nearest of the sorted `levels`; a tie goes to the larger."""
    edges = ((levels[1:] + levels[:-1]) / 2).astype(x.dtype)
    if len(levels) > _FEW_LEVELS:
        return jnp.searchsorted(edges, x, side="right").astype(jnp.int32)
    return sum(((x >= edge).astype(jnp.int32) for edge in edges), jnp.zeros(x.shape, jnp.int32))


def look_up(levels: np.ndarray, codes: jax.Array, dtype: Any) -> jax.Array:
    table = levels.astype(dtype)
    if len(levels) > _FEW_LEVELS:
        return jnp.asarray(table).at[codes].get(mode="clip")
    values = jnp.full(codes.shape, table[0])
    for code in range(1, len(table)):
        values = jnp.where(codes >= code, table[code], values)
    return values
