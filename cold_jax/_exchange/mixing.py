"""Σⱼ wᵢⱼ(ŷᵢ − ŷⱼ), dense or sparse.

Both forms subtract before they weigh. Otherwise round-off in ŷ itself enters every step, the duals stop
summing to zero, and the error grows linearly.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cold_jax._module import Module

_UNROLLED_NEIGHBOURS = 8


class DenseMixing(Module):
    laplacian: Any

    def __call__(self, view: jax.Array) -> jax.Array:
        return self.laplacian @ (view - view[:1])


class SparseMixing(Module):
    """A table with each row's first few neighbours, which gathers fast, and a list for the rest of a hub's."""

    neighbours: Any
    weights: Any
    extra_rows: Any
    extra_neighbours: Any
    extra_weights: Any

    def __call__(self, view: jax.Array) -> jax.Array:
        own = view[: len(self.neighbours)]

        def rows(index: jax.Array) -> jax.Array:
            return view.at[index].get(mode="promise_in_bounds")

        def add_column(total: jax.Array, column: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
            return total + column[1][:, None] * (own - rows(column[0])), None

        total = jnp.zeros_like(own)
        if self.neighbours.size:
            total, _ = lax.scan(add_column, total, (self.neighbours.T, self.weights.T), unroll=_UNROLLED_NEIGHBOURS)
        if self.extra_rows.size:
            terms = self.extra_weights[:, None] * (rows(self.extra_rows) - rows(self.extra_neighbours))
            total += jax.ops.segment_sum(terms, self.extra_rows, len(own), mode="promise_in_bounds")
        return total


def table_width(rows: np.ndarray, size: int) -> int:
    """At most twice the mean degree, so that the table's padding never outweighs the edges."""
    degree = np.bincount(rows, minlength=size)
    return int(degree[degree <= 2 * degree.mean()].max())


def sparse_mixing(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, size: int, width: int) -> SparseMixing:
    """From edges sorted by row. Unused places point at the row itself, with weight zero."""
    place = np.arange(len(rows)) - np.searchsorted(rows, rows)
    fits = place < width
    neighbours = np.repeat(np.arange(size, dtype=np.int32)[:, None], width, axis=1)
    weights = np.zeros((size, width))
    neighbours[rows[fits], place[fits]], weights[rows[fits], place[fits]] = columns[fits], values[fits]
    return SparseMixing(
        neighbours, weights, rows[~fits].astype(np.int32), columns[~fits].astype(np.int32), values[~fits]
    )
