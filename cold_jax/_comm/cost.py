"""The cost of a run is a few running totals, from which follow the bits and the rounds that a solution reports.

JAX has no 64-bit integers unless x64 is on, so a cost is an array of 32-bit words. Its first row holds the low words
of the `Totals`, and its second row the high words.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from cold_jax._utils.module import Array, Scalar
from cold_jax.networks._internal import SenderCounts, SpanningTree, Traffic

# In a masked sum a float takes about this many bits besides its mantissa, for the entries' range and the carries.
_FIXED_POINT_ROOM = 40


class Totals(NamedTuple):
    """The columns of a cost. On perfect links, what a tree carries is kept apart from what all nodes send."""

    bits: Scalar = 0  # Under faults the bits and the gradients are means over the nodes, and include the all-reduces.
    gradients: Scalar = 0
    rounds: Scalar = 0  # Under faults these rounds are added to the channel's clock, and may be negative.
    critical_path_bits: Scalar = 0
    up_bits: Scalar = 0
    down_bits: Scalar = 0
    all_reduces: Scalar = 0
    leaf_saving: Scalar = 0  # A leaf has sent this many of the `up_bits` less.

    def traffic(self, tree: SpanningTree) -> Traffic:
        """Return the cost of the broadcasts and the all-reduces together."""
        broadcasts = Traffic(self.bits, self.bits, self.rounds, self.critical_path_bits)
        along_tree = tree.traffic(self.up_bits, self.down_bits, self.all_reduces, self.leaf_saving)
        return Traffic(*map(np.add, broadcasts, along_tree))


class AllReduce(NamedTuple):
    """The size of one all-reduce, up and down together. On perfect links silence means no to its `flags`."""

    bits: int
    flags: int = 0
    masking_bits: int = 0  # Masks widen the way up by this much more.


class HostCost(NamedTuple):
    """A cost that arose between two steps. Each all-reduce is listed, since each takes rounds."""

    all_reduces: tuple[AllReduce, ...] = ()
    gradients: int = 0


class _Division(NamedTuple):
    quotient: Scalar
    remainder: Scalar


def make_cost(**totals: int) -> np.ndarray:
    """Return a cost with these fields of `Totals`. A negative one is held as its two's complement."""
    columns = Totals(**totals)
    low_words = [total % 2**32 for total in columns]
    high_words = [(total >> 32) % 2**32 for total in columns]
    return np.array([low_words, high_words], np.uint32)


def add_cost(total: Array, more: Array) -> jax.Array:
    """Add two arrays whose rows are the low and the high words."""
    summed = jnp.asarray(total) + more
    low_word_wrapped = (summed < total)[:1]
    is_high_word = np.array([[False], [True]])
    return jnp.where(low_word_wrapped & is_high_word, summed + 1, summed)


def add_word(total: Array, name: str, word: jax.Array) -> jax.Array:
    """Add a traced number below 2³² to one of the totals."""
    return add_cost(total, make_cost(**{name: 1}) * word)


def add_mean_cost(total: Array, name: str, each: jax.Array, remainder: Scalar) -> tuple[jax.Array, jax.Array]:
    """Add the mean of the nodes' counts to one total, and return the remainder of that division for the next call."""
    size = np.uint32(len(each))
    zero = np.uint32(0)

    # The plain sum could overflow, so quotients and remainders are summed apart.
    def add(a: _Division, b: _Division) -> _Division:
        carries = a.remainder + b.remainder >= size
        return _Division(a.quotient + b.quotient + carries, a.remainder + b.remainder - carries * size)

    mean = jax.lax.reduce(_Division(each // size, each % size), _Division(zero, zero), add, (0,))
    mean = add(mean, _Division(zero, remainder))
    return add_word(total, name, mean.quotient), mean.remainder


def joined_words(words: Array) -> np.ndarray:
    """Return 64-bit integers from their low and high words, which lie along the last axis but one."""
    words = np.asarray(words).astype(np.int64)
    return words[..., 0, :] + (words[..., 1, :] << 32)


def read_cost(cost: Array) -> Totals:
    """Return the totals of one cost, or arrays of them for a stack of costs."""
    return Totals(*np.moveaxis(joined_words(cost), -1, 0))


def mean_bits(cost: Array, senders: SenderCounts) -> jax.Array:
    """Return a node's mean bits inside a program. They are a float, since they may outgrow a 32-bit integer."""
    low, high = cost.astype(float)
    totals = Totals(*(low + 2.0**32 * high))
    return totals.bits + senders.mean_bits(totals.up_bits, totals.down_bits, totals.leaf_saving)


def float_bits(numbers: int, dtype: DTypeLike) -> int:
    return numbers * 8 * jnp.dtype(dtype).itemsize


def masked_bits(numbers: int, dtype: DTypeLike) -> int:
    """Return about what numbers take on their way up in a masked sum, where floats are wide fixed-point integers."""
    if not jnp.issubdtype(dtype, jnp.floating):
        return float_bits(numbers, dtype)
    return numbers * (jnp.finfo(dtype).nmant + 1 + _FIXED_POINT_ROOM)


def all_reduce_bits(numbers: int, dtype: DTypeLike) -> int:
    """Return what an inner node of the spanning tree sends in an all-reduce: each number once up and once down."""
    return 2 * float_bits(numbers, dtype)
