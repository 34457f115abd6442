"""These compressors keep k entries exactly and set the others to zero."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from cold_jax._kernels import dispatch
from cold_jax._utils import checks, platforms, prng
from cold_jax._utils.module import PyTree
from cold_jax.compressors._base import Compressor, Guarantee
from cold_jax.compressors._packing import pack, unpack
from cold_jax.compressors._quantizers import width_of


class _Sparsifier(Compressor):
    k: int

    def __post_init__(self) -> None:
        self._set(k=checks.count("k", self.k))

    def _checked_length(self, d: int) -> int:
        if self.k > d:
            raise ValueError(f"{self!r} keeps k = {self.k} entries, but the vector has d = {d}; use k ≤ d.")
        return d

    def _positions(self, mask: jax.Array) -> jax.Array:
        return jnp.nonzero(mask, size=self.k)[0].astype(jnp.int32)

    def _scatter(self, positions: jax.Array, values: jax.Array, like: Any) -> jax.Array:
        return jnp.zeros(like.shape, values.dtype).at[positions].set(values, unique_indices=True)


class TopK(_Sparsifier):
    """Keep the k entries of largest magnitude and set the others to zero, so that ‖Q(x) − x‖² ≤ (1 − k/d)‖x‖².

    Args:
        k: The number of entries to keep, each at a cost of 32 + ⌈log₂ d⌉ bits. A tie goes to the earlier entry.

    Examples:
        >>> import cold_jax as cj
        >>> import jax
        >>> cj.compressors.TopK(2)(jax.random.key(0), jax.numpy.array([1.0, -4.0, 2.0, 3.0])).tolist()
        [0.0, -4.0, 0.0, 3.0]

    References:
        Stich, Cordonnier and Jaggi, "Sparsified SGD with Memory", 2018.
    """

    def _mask(self, x: jax.Array) -> jax.Array:
        self._checked_length(x.size)
        platforms.refuse_float64_on_tpu(x.dtype, repr(self), "Rotated or RandomK")
        # Non-negative floats sort as their bit patterns do.
        magnitude = jnp.abs(lax.stop_gradient(x))
        return largest(lax.bitcast_convert_type(magnitude, f"int{8 * magnitude.dtype.itemsize}"), self.k)

    def encode(self, key: jax.Array, x: jax.Array) -> PyTree:
        positions = self._positions(self._mask(x))
        return pack(positions, width_of(x.size)), jnp.asarray(x)[positions]

    def decode(self, key: jax.Array, payload: PyTree, like: Any) -> jax.Array:
        packed, values = payload
        return self._scatter(unpack(packed, width_of(like.shape[0]), self.k), values, like)

    def __call__(self, key: jax.Array, x: jax.Array) -> jax.Array:
        return jnp.where(self._mask(x), x, 0)

    def bits(self, d: int) -> int:
        return self.k * (32 + width_of(self._checked_length(d)))

    def guarantee(self, d: int) -> Guarantee:
        dropped = 1 - self.k / self._checked_length(d)
        return Guarantee(self.k == d, dropped, math.sqrt(dropped), 2)


class RandomK(_Sparsifier):
    """Keep k random entries, without rescaling, and set the others to zero, so that E‖Q(x) − x‖² = (1 − k/d)‖x‖².

    Args:
        k: The number of entries to keep. Each costs only 32 bits, since receivers get the positions from the key.

    Examples:
        >>> import cold_jax as cj
        >>> cj.compressors.RandomK(10).bits(100)
        320

    References:
        Stich, Cordonnier and Jaggi, "Sparsified SGD with Memory", 2018.
    """

    def _mask(self, key: jax.Array, d: int) -> jax.Array:
        return largest((prng.random_bits(key, self._checked_length(d)) >> 2).astype(jnp.int32), self.k)

    def encode(self, key: jax.Array, x: jax.Array) -> PyTree:
        return jnp.asarray(x)[self._positions(self._mask(key, x.size))]

    def decode(self, key: jax.Array, payload: PyTree, like: Any) -> jax.Array:
        return self._scatter(self._positions(self._mask(key, like.shape[0])), payload, like)

    def __call__(self, key: jax.Array, x: jax.Array) -> jax.Array:
        return jnp.where(self._mask(key, x.size), x, 0)

    def bits(self, d: int) -> int:
        self._checked_length(d)
        return 32 * self.k

    def guarantee(self, d: int) -> Guarantee:
        # A draw can miss the only non-zero entry, so there is no absolute bound unless all are kept.
        everything = self.k == self._checked_length(d)
        return Guarantee(everything, 1 - self.k / d, 0.0 if everything else None, 2)


_INTERPOLATIONS = 14  # After this many, the search turns to bisection, which bounds its worst case.


class _Bracket(NamedTuple):
    """The k-th largest score lies in [low, high]. `reached` scores are at least `low`, and `above` exceed `high`."""

    low: jax.Array
    high: jax.Array
    reached: jax.Array
    above: jax.Array
    iteration: jax.Array


def _count(chosen: jax.Array) -> jax.Array:
    # Float sums vectorise best, and are exact below 2²⁴.
    return jnp.sum(chosen, dtype=jnp.float32 if chosen.size < 2**24 else jnp.int32).astype(jnp.int32)


def _threshold(scores: jax.Array, k: int, low: jax.Array, high: jax.Array, reached: jax.Array) -> _Bracket:
    """Narrow the bracket until exactly k scores reach its low end, or only ties are left."""

    def narrow(bracket: _Bracket) -> _Bracket:
        low, high, reached, above, iteration = bracket
        fraction = (reached - k).astype(jnp.float32) / (reached - above).astype(jnp.float32)
        fraction = jnp.where(iteration < _INTERPOLATIONS, jnp.clip(fraction, 0.1, 0.9), 0.5)
        middle = jnp.minimum(low + 1 + ((high - low).astype(jnp.float32) * fraction).astype(low.dtype), high)
        found = _count(scores >= middle)
        raised, lowered = bracket._replace(low=middle, reached=found), bracket._replace(high=middle - 1, above=found)
        return platforms.tree_where(found >= k, raised, lowered)._replace(iteration=iteration + 1)

    first = _Bracket(low, high, reached, jnp.int32(0), jnp.int32(0))
    return lax.while_loop(lambda bracket: (bracket.reached > k) & (bracket.low < bracket.high), narrow, first)


def _by_search(scores: jax.Array, k: int) -> jax.Array:
    d, top = scores.size, jnp.max(scores)
    level = _threshold(scores, k, jnp.zeros_like(top), top, jnp.int32(d))
    rank = jnp.where(scores == level.low, d - jnp.arange(d, dtype=jnp.int32), jnp.where(scores > level.low, d + 1, 0))
    return rank >= _threshold(rank, k, jnp.int32(1), jnp.int32(d), level.reached).low


def _bit_by_bit(scores: jax.Array, k: int) -> jax.Array:
    """Find the threshold one bit at a time, since a fixed number of passes suits an accelerator."""

    def try_bit(level: jax.Array, bit: jax.Array) -> tuple[jax.Array, None]:
        return jnp.where(_count(scores >= level | bit) >= k, level | bit, level), None

    bits = 1 << jnp.arange(8 * scores.dtype.itemsize - 1, dtype=scores.dtype)
    level, _ = lax.scan(try_bit, jnp.zeros_like(scores[0]), bits, reverse=True)
    above, tied = scores > level, scores == level
    return above | (tied & (jnp.cumsum(tied, dtype=jnp.int32) <= k - _count(above)))


def largest(scores: jax.Array, k: int) -> jax.Array:
    """Return a mask of exactly the k largest non-negative integer `scores`. A tie goes to the earlier one.

    It searches for a threshold by counting, which on a CPU is several times faster than `lax.top_k`.
    """

    def in_jax(row: jax.Array) -> list[jax.Array]:
        return [platforms.by_platform(row, branching=lambda s: _by_search(s, k), straight=lambda s: _bit_by_bit(s, k))]

    mask = jax.ShapeDtypeStruct(scores.shape, bool)
    return dispatch.Kernel("largest", in_jax, [mask], [k], dtypes=(jnp.int32, jnp.int64))(scores)[0]
