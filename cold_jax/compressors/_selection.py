"""The k largest entries, found by counting. On a CPU that is several times faster than `lax.top_k`."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from cold_jax import _platforms
from cold_jax._kernels import door

_INTERPOLATIONS = 14  # after these, plain bisection bounds the worst case


class _Bracket(NamedTuple):
    low: jax.Array
    high: jax.Array
    reached: jax.Array  # how many scores are at least `low`
    above: jax.Array  # how many are beyond `high`
    tries: jax.Array


def _count(chosen: jax.Array) -> jax.Array:
    # Float sums vectorise best, and are exact below 2²⁴.
    return jnp.sum(chosen, dtype=jnp.float32 if chosen.size < 2**24 else jnp.int32).astype(jnp.int32)


def _threshold(scores: jax.Array, k: int, low: jax.Array, high: jax.Array, reached: jax.Array) -> _Bracket:
    """Narrow the bracket until exactly k scores reach its low end, or only ties are left."""

    def narrow(bracket: _Bracket) -> _Bracket:
        low, high, reached, above, tries = bracket
        share = (reached - k).astype(jnp.float32) / (reached - above).astype(jnp.float32)
        share = jnp.where(tries < _INTERPOLATIONS, jnp.clip(share, 0.1, 0.9), 0.5)
        middle = jnp.minimum(low + 1 + ((high - low).astype(jnp.float32) * share).astype(low.dtype), high)
        found = _count(scores >= middle)
        raised, lowered = bracket._replace(low=middle, reached=found), bracket._replace(high=middle - 1, above=found)
        return _platforms.chosen(found >= k, raised, lowered)._replace(tries=tries + 1)

    first = _Bracket(low, high, reached, jnp.int32(0), jnp.int32(0))
    return lax.while_loop(lambda bracket: (bracket.reached > k) & (bracket.low < bracket.high), narrow, first)


def _by_search(scores: jax.Array, k: int) -> jax.Array:
    d, top = scores.size, jnp.max(scores)
    level = _threshold(scores, k, jnp.zeros_like(top), top, jnp.int32(d))
    rank = jnp.where(scores == level.low, d - jnp.arange(d, dtype=jnp.int32), jnp.where(scores > level.low, d + 1, 0))
    return rank >= _threshold(rank, k, jnp.int32(1), jnp.int32(d), level.reached).low


def _bit_by_bit(scores: jax.Array, k: int) -> jax.Array:
    """In a fixed number of passes."""

    def try_bit(level: jax.Array, bit: jax.Array) -> tuple[jax.Array, None]:
        return jnp.where(_count(scores >= level | bit) >= k, level | bit, level), None

    bits = 1 << jnp.arange(8 * scores.dtype.itemsize - 1, dtype=scores.dtype)
    level, _ = lax.scan(try_bit, jnp.zeros_like(scores[0]), bits, reverse=True)
    above, tied = scores > level, scores == level
    return above | (tied & (jnp.cumsum(tied, dtype=jnp.int32) <= k - _count(above)))


def _by_platform(scores: jax.Array, k: int) -> jax.Array:
    return _platforms.either(
        scores, branching=functools.partial(_by_search, k=k), straight=functools.partial(_bit_by_bit, k=k)
    )


def largest(scores: jax.Array, k: int) -> jax.Array:
    """A mask of exactly the k largest non-negative integer `scores`; a tie goes to the earlier."""
    mask = jax.ShapeDtypeStruct(scores.shape, bool)
    kernel = door.Kernel("largest", lambda row: [_by_platform(row, k)], [mask], [k], dtypes=(jnp.int32, jnp.int64))
    return kernel(scores)[0]
