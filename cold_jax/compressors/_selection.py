"""The k largest entries, found by counting. On a CPU that is several times faster than `lax.top_k`."""

import jax
import jax.numpy as jnp
from jax import lax

_Bracket = tuple[jax.Array, jax.Array, jax.Array]


def _count(chosen: jax.Array) -> jax.Array:
    # Float sums vectorise best, and are exact below 2²⁴.
    return jnp.sum(chosen, dtype=jnp.float32 if chosen.size < 2**24 else jnp.int32).astype(jnp.int32)


def _threshold(scores: jax.Array, k: int, bracket: _Bracket) -> _Bracket:
    """Bisect (low, high, count at or above low) until k scores reach low, or only ties are left."""

    def unsettled(bracket: _Bracket) -> jax.Array:
        low, high, reached = bracket
        return (reached > k) & (low < high)

    def halve(bracket: _Bracket) -> _Bracket:
        low, high, reached = bracket
        middle = high - (high - low) // 2
        found = _count(scores >= middle)
        enough = found >= k
        return jnp.where(enough, middle, low), jnp.where(enough, high, middle - 1), jnp.where(enough, found, reached)

    return lax.while_loop(unsettled, halve, bracket)


def largest(scores: jax.Array, k: int) -> jax.Array:
    """A mask of exactly the k largest non-negative integer `scores`; a tie goes to the earlier."""
    d = scores.size
    top = jnp.max(scores)
    level, _, reached = _threshold(scores, k, (jnp.zeros_like(top), top, jnp.int32(d)))
    rank = jnp.where(scores == level, d - jnp.arange(d, dtype=jnp.int32), jnp.where(scores > level, d + 1, 0))
    cut, _, _ = _threshold(rank, k, (jnp.int32(1), jnp.int32(d), reached))
    return rank >= cut
