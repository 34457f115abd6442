"""One bit an entry, spent on eight rotated entries at a time.

The 256 code points are the 240 roots of the lattice E8 and the 16 ends of the axes, in whole numbers:

    0sssssss   ±1 everywhere, with an even number of minus signs
    1sjjjiii   ±2 at i, and at j the same if i < j or the opposite if i > j; ±3 at i alone if i = j
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from cold_jax._kernels import door
from cold_jax._module import PyTree
from cold_jax._norms import nonzero
from cold_jax.compressors._base import Compressor
from cold_jax.compressors._packing import pack, unpack
from cold_jax.compressors._rotation import padded_length, rotate, rotate_back

E8_ERROR = 0.319  # on a standard normal, at the best scale; signs have 0.363
_TOP_LEVEL = 3


def _nearest(blocks: jax.Array) -> jax.Array:
    """For each column of eight, the code of the point at the least angle."""
    codes = jax.ShapeDtypeStruct(blocks.shape[1:], jnp.int32)
    return door.Kernel("nearest_e8", lambda blocks: [_by_sizes(blocks)], [codes])(blocks)[0]


def _by_sizes(blocks: jax.Array) -> jax.Array:
    place, sizes = jnp.arange(8, dtype=jnp.int32)[:, None], jnp.abs(blocks)
    minus = jnp.sum(jnp.where(blocks < 0, 1 << place, 0), axis=0, dtype=jnp.int32)
    odd, least = lax.population_count(minus) & 1, lax.argmin(sizes, 0, jnp.int32)
    everywhere = (minus ^ (odd << least)) & 127
    first = lax.argmax(sizes, 0, jnp.int32)
    others = jnp.where(place == first, -1, sizes)
    second = lax.argmax(others, 0, jnp.int32)

    by_two, by_one = 2 * (sizes.max(axis=0) + others.max(axis=0)), 8**0.5 * sizes.max(axis=0)
    by_all = sizes.sum(axis=0) - jnp.where(odd, 2 * sizes.min(axis=0), 0)
    second = jnp.where(by_one > by_two, first, second)
    alike = ((minus >> first) & 1) == ((minus >> second) & 1)
    i = jnp.where(alike == (first < second), first, second)
    few = 128 + (((minus >> i) & 1) << 6) + ((first + second - i) << 3) + i
    return jnp.where(by_all >= jnp.maximum(by_two, by_one), everywhere, few)


def _points(codes: jax.Array) -> jax.Array:
    place, i, j = jnp.arange(8, dtype=jnp.int32)[:, None], codes & 7, (codes >> 3) & 7
    minus = codes | ((lax.population_count(codes) & 1) << 7)
    few = jnp.where(place == i, 2 + (i == j), jnp.where(place == j, 2 - 4 * (i > j), 0))
    return jnp.where(codes < 128, 1 - 2 * ((minus >> place) & 1), few * (1 - 2 * ((codes >> 6) & 1)))


def _levels(codes: jax.Array, rest: jax.Array, dtype: Any) -> jax.Array:
    return jnp.concatenate([_points(codes).ravel(), 1 - 2 * rest]).astype(dtype)


class RotatedE8(Compressor):
    """As `Rotated(1, shrink=False)`, in as many bits and with less error. Entries that fill no block send signs."""

    def _quantize(self, key: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        z, largest, rms = rotate(key, x)
        whole = z.size - z.size % 8
        codes, rest = _nearest(z[:whole].reshape(8, whole // 8)), (z[whole:] < 0).astype(jnp.int32)
        return codes, rest, largest * (rms / nonzero(jnp.mean(z * _levels(codes, rest, x.dtype))))

    def encode(self, key: jax.Array, x: jax.Array) -> PyTree:
        codes, rest, scale = self._quantize(key, x)
        return jnp.concatenate([codes.astype(jnp.uint8), pack(rest, 1)]), scale

    def decode(self, key: jax.Array, payload: PyTree, like: Any) -> jax.Array:
        (packed, scale), (blocks, left) = payload, divmod(padded_length(like.shape[0]), 8)
        codes, rest = packed[:blocks].astype(jnp.int32), unpack(packed[blocks:], 1, left)
        return rotate_back(key, _levels(codes, rest, jnp.float32), _TOP_LEVEL, scale, like.shape[0])

    def __call__(self, key: jax.Array, x: jax.Array) -> jax.Array:
        codes, rest, scale = self._quantize(key, x)
        return rotate_back(key, _levels(codes, rest, jnp.float32), _TOP_LEVEL, scale, x.size)

    def bits(self, d: int) -> int:
        return padded_length(d) + 32
