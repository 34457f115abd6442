"""The cost of a run is a few running totals, from which follow the bits and the rounds that a solution reports.

JAX has no 64-bit integers unless x64 is on, so a cost is an array of 32-bit words. Its first row holds the low words
of the `Totals`, and its second row the high words.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cold_jax.networks._internal import SenderCounts, SpanningTree, Traffic

Array = jax.Array | np.ndarray  # Tables and costs are made on the host, and then used inside a compiled program.


class Totals(NamedTuple):
    """These are the columns of a cost. On perfect links, what a tree carries is kept apart from what all nodes send."""

    bits: Any = 0  # Under faults this and the gradients are means over the nodes, and include the all-reduces.
    gradients: Any = 0
    rounds: Any = 0  # Under faults this is added to the channel's clock, and may be negative.
    critical_path_bits: Any = 0
    up_bits: Any = 0
    down_bits: Any = 0
    all_reduces: Any = 0
    leaf_saving: Any = 0  # A leaf has sent this many of the `up_bits` less.

    def traffic(self, tree: SpanningTree) -> Traffic:
        """Return the cost of the broadcasts and the all-reduces together."""
        broadcasts = (self.bits, self.bits, self.rounds, self.critical_path_bits)
        along_tree = tree.traffic(self.up_bits, self.down_bits, self.all_reduces, self.leaf_saving)
        return Traffic(*map(np.add, broadcasts, along_tree))


class AllReduce(NamedTuple):
    """This is the size of one all-reduce, up and down together. On perfect links silence means no to its `flags`."""

    bits: int
    flags: int = 0


class HostCost(NamedTuple):
    """This is a cost that arose between two steps. It lists each all-reduce, since each takes rounds."""

    all_reduces: tuple[AllReduce, ...] = ()
    gradients: int = 0


def make_cost(**totals: int) -> np.ndarray:
    """Return a cost with these fields of `Totals`."""
    return np.array([(total % 2**32, (total >> 32) % 2**32) for total in Totals(**totals)], np.uint32).T.copy()


def add_cost(total: Any, more: Any) -> jax.Array:
    """Add two arrays whose rows are the low and the high words."""
    summed = jnp.asarray(total) + more
    return jnp.where((summed < total)[:1] & np.array([[False], [True]]), summed + 1, summed)


def add_word(total: Any, name: str, word: jax.Array) -> jax.Array:
    """Add a traced number below 2³² to one of the totals."""
    return add_cost(total, make_cost(**{name: 1}) * word)


def add_mean_cost(total: Any, name: str, each: jax.Array, remainder: Any) -> tuple[jax.Array, jax.Array]:
    """Add the mean of the nodes' counts to one total, and return the remainder of that division for the next call."""
    size, zero = np.uint32(len(each)), np.uint32(0)

    # The plain sum could overflow, so quotients and remainders are summed apart.
    def summed(a: Any, b: Any) -> tuple[jax.Array, jax.Array]:
        over = a[1] + b[1] >= size
        return a[0] + b[0] + over, a[1] + b[1] - over * size

    mean, remainder = summed(jax.lax.reduce((each // size, each % size), (zero, zero), summed, (0,)), (zero, remainder))
    return add_word(total, name, mean), remainder


def joined_words(words: Any) -> np.ndarray:
    """Return 64-bit integers from their low and high words, which lie along the last axis but one."""
    words = np.asarray(words).astype(np.int64)
    return words[..., 0, :] + (words[..., 1, :] << 32)


def read_cost(cost: Any) -> Totals:
    """Return the totals of one cost, or arrays of them for a stack of costs."""
    return Totals(*np.moveaxis(joined_words(cost), -1, 0))


def mean_bits(cost: jax.Array, senders: SenderCounts) -> jax.Array:
    """Return a node's mean bits inside a program. They are a float, since they may outgrow a 32-bit integer."""
    low, high = cost.astype(float)
    totals = Totals(*(low + 2.0**32 * high))
    return totals.bits + senders.mean_bits(totals.up_bits, totals.down_bits, totals.leaf_saving)


def float_bits(numbers: int, dtype: Any) -> int:
    return numbers * 8 * jnp.dtype(dtype).itemsize


def all_reduce_bits(numbers: int, dtype: Any) -> int:
    """Return what an inner node of the spanning tree sends in an all-reduce: each number once up and once down."""
    return 2 * float_bits(numbers, dtype)
