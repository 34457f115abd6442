"""Progress is judged from one *window* of steps to the next, by the means of the diagnostics over each window.

A window keeps a few running sums, so rows can be added in blocks of any length, on the host or in a compiled program.
"""

from typing import NamedTuple

import jax

from cold_jax._utils.control_flow import select
from cold_jax._utils.module import Array, Scalar, array_module


class Series(NamedTuple):
    """The quantities that a window follows. All but the loss are logarithms."""

    error: Scalar  # The diagnostic that the tolerance bounds.
    round_offs: Scalar
    consensus_error: Scalar
    loss: Scalar


class Window(NamedTuple):
    """The sums over the rows of a window so far, with an entry for each field of `Series`."""

    rows: Scalar
    first: Array
    last: Array
    total: Array  # Differences from the first row are summed, which keeps the digits of a loss that hardly moves.
    squared_changes: Array  # The changes are those from each row to the next.


def empty(zero: Array) -> Window:
    """Return a window without rows, whose numbers are of the kind and dtype of `zero`."""
    zeros = array_module(zero).zeros(len(Series._fields), zero.dtype)
    return Window(zero, zeros, zeros, zeros, zeros)


def extended(window: Window, rows: Series, is_counted: Array) -> Window:
    """Add the rows that are counted, which must follow one another."""
    xp = array_module((window, rows))
    values = xp.stack(rows, axis=1)
    count = is_counted.sum()
    begin = is_counted.argmax()
    is_empty = window.rows == 0
    first = xp.where(is_empty, values[begin], window.first)
    before = xp.where(is_empty, first, window.last)
    is_first_counted = xp.arange(len(values)) == begin
    changes = values - xp.where(is_first_counted[:, None], before, xp.roll(values, 1, axis=0))

    def summed(terms: Array) -> Array:
        return xp.where(is_counted[:, None], terms, 0).sum(axis=0)

    longer = Window(
        rows=window.rows + count.astype(values.dtype),
        first=first,
        last=values[begin + count - 1],
        total=window.total + summed(values - first),
        squared_changes=window.squared_changes + summed(changes**2),
    )
    return select(count > 0, longer, window)


def means(window: Window) -> Series:
    """Return the mean of each quantity, or infinity if it was not finite in some row."""
    xp = array_module(window)
    found = window.first + window.total / window.rows
    return Series(*xp.where(xp.isfinite(found), found, xp.inf))


def noise(window: Window) -> Series:
    """Return how far each mean may be off by chance, judged by the scatter of the changes from row to row."""
    xp = array_module(window)
    changes = window.rows - 1
    variance = window.squared_changes / changes - ((window.last - window.first) / changes) ** 2
    return Series(*xp.where(window.rows > 2, 2 * xp.sqrt(abs(variance) / window.rows), 0))


def lower(one: Series, other: Series) -> Series:
    """Return the lower value of each quantity."""
    return jax.tree.map(array_module((one, other)).minimum, one, other)
