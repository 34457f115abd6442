"""Sparsifiers: k entries travel whole and the rest become zero."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from cold_jax import _checks, _noise, _platforms
from cold_jax._module import PyTree
from cold_jax.compressors._base import Compressor, Guarantee
from cold_jax.compressors._packing import pack, unpack, width_of
from cold_jax.compressors._selection import largest


class _Sparsifier(Compressor):
    k: int

    def __post_init__(self) -> None:
        self._set(k=_checks.count("k", self.k))

    def _check(self, d: int) -> int:
        if self.k > d:
            raise ValueError(f"{self!r} keeps k = {self.k} entries, but the vector has d = {d}; use k ≤ d.")
        return d

    def _positions(self, kept: jax.Array) -> jax.Array:
        return jnp.nonzero(kept, size=self.k)[0].astype(jnp.int32)

    def _scatter(self, positions: jax.Array, values: jax.Array, like: Any) -> jax.Array:
        return jnp.zeros(like.shape, values.dtype).at[positions].set(values, unique_indices=True)


class TopK(_Sparsifier):
    """The k entries of largest magnitude, each with its position; a tie goes to the earlier.

    Examples:
        >>> import jax, jax.numpy as jnp
        >>> TopK(2)(jax.random.key(0), jnp.array([1.0, -4.0, 2.0, 3.0])).tolist()
        [0.0, -4.0, 0.0, 3.0]
    """

    def _kept(self, x: jax.Array) -> jax.Array:
        self._check(x.size)
        _platforms.refuse_float64_on_tpu(x.dtype, repr(self), "Rotated or RandomK")
        # Non-negative floats sort as their bit patterns do.
        magnitude = jnp.abs(lax.stop_gradient(x))
        return largest(lax.bitcast_convert_type(magnitude, f"int{8 * magnitude.dtype.itemsize}"), self.k)

    def encode(self, key: jax.Array, x: jax.Array) -> PyTree:
        positions = self._positions(self._kept(x))
        return pack(positions, width_of(x.size)), jnp.asarray(x)[positions]

    def decode(self, key: jax.Array, payload: PyTree, like: Any) -> jax.Array:
        packed, values = payload
        return self._scatter(unpack(packed, width_of(like.shape[0]), self.k), values, like)

    def __call__(self, key: jax.Array, x: jax.Array) -> jax.Array:
        return jnp.where(self._kept(x), x, 0)

    def bits(self, d: int) -> int:
        return self.k * (32 + width_of(self._check(d)))

    def guarantee(self, d: int) -> Guarantee:
        dropped = 1 - self.k / self._check(d)
        return Guarantee(self.k == d, dropped, math.sqrt(dropped), 2)


class RandomK(_Sparsifier):
    """k entries chosen by the key, so that only their values travel."""

    def _kept(self, key: jax.Array, d: int) -> jax.Array:
        return largest((_noise.words(key, self._check(d)) >> 2).astype(jnp.int32), self.k)

    def encode(self, key: jax.Array, x: jax.Array) -> PyTree:
        return jnp.asarray(x)[self._positions(self._kept(key, x.size))]

    def decode(self, key: jax.Array, payload: PyTree, like: Any) -> jax.Array:
        return self._scatter(self._positions(self._kept(key, like.shape[0])), payload, like)

    def __call__(self, key: jax.Array, x: jax.Array) -> jax.Array:
        return jnp.where(self._kept(key, x.size), x, 0)

    def bits(self, d: int) -> int:
        self._check(d)
        return 32 * self.k

    def guarantee(self, d: int) -> Guarantee:
        # A draw can miss the only non-zero entry, so Assumption 2 fails unless all are kept.
        everything = self.k == self._check(d)
        return Guarantee(everything, 1 - self.k / d, 0.0 if everything else None, 2)
