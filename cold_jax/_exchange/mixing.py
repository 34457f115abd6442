"""Σⱼ wᵢⱼ(ŷᵢ − ŷⱼ), dense or sparse.

Both forms subtract before they weigh. Otherwise round-off in ŷ itself enters every step, the duals stop
summing to zero, and the error grows linearly.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cold_jax._kernels import door
from cold_jax._module import Module

_UNROLLED_NEIGHBOURS = 8
_MOST_IN_KERNEL = 64  # nodes of a dense network, beyond which XLA's matrix product is faster
_MOST_BLENDED = 256  # nodes that the kernel blends in place; threads then share the columns alone


class DenseMixing(Module):
    laplacian: Any

    def __call__(self, view: jax.Array, blend: bool = False) -> jax.Array:
        """With `blend`, each own row less that sum, which is W times the view."""
        size = len(self.laplacian)
        if size > _MOST_IN_KERNEL or not _fits_kernel(view, self.laplacian) or len(view) != size:
            return _finished(view, _by_product(view, self.laplacian), blend)
        everyone = np.tile(np.arange(size, dtype=np.int32), (size, 1))
        return _in_kernel(lambda view, _, weights: _by_product(view, -weights), view, everyone, -self.laplacian, blend)


class SparseMixing(Module):
    """A table with each row's first few neighbours, which gathers fast, and a list for the rest of a hub's."""

    neighbours: Any
    weights: Any
    extra_rows: Any
    extra_neighbours: Any
    extra_weights: Any

    def __call__(self, view: jax.Array, blend: bool = False) -> jax.Array:
        """As for `DenseMixing`."""
        table = (view, self.neighbours, self.weights)
        fits = _fits_kernel(view, self.weights) and len(view) >= len(self.weights)
        if blend and fits and len(self.weights) <= _MOST_BLENDED and not self.extra_rows.size:
            return _in_kernel(_by_table, *table, blend)
        total = _in_kernel(_by_table, *table) if fits else _by_table(*table)
        if self.extra_rows.size:
            terms = self.extra_weights[:, None] * (_rows(view, self.extra_rows) - _rows(view, self.extra_neighbours))
            total += jax.ops.segment_sum(terms, self.extra_rows, len(total), mode="promise_in_bounds")
        return _finished(view, total, blend)


class Pushing(Module):
    """(I − C)ŷ, where the columns of C sum to one. Its round-off does no harm, since what is pushed tends to zero."""

    mixing: DenseMixing | SparseMixing
    surplus: Any  # the share that each node gives away, less those that it gets

    def __call__(self, view: jax.Array) -> jax.Array:
        return self.mixing(view) + self.surplus[:, None] * view[: len(self.surplus)]


def surplus(pushed: Any) -> np.ndarray:
    return pushed.sum(axis=0) - pushed.sum(axis=1)


def _by_product(view: jax.Array, laplacian: jax.Array) -> jax.Array:
    return laplacian @ (view - view[:1])


def _rows(view: jax.Array, index: jax.Array) -> jax.Array:
    return view.at[index].get(mode="promise_in_bounds")


def _by_table(view: jax.Array, neighbours: jax.Array, weights: jax.Array) -> jax.Array:
    own = view[: len(neighbours)]

    def add_column(total: jax.Array, column: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        return total + column[1][:, None] * (own - _rows(view, column[0])), None

    if not neighbours.size:
        return jnp.zeros_like(own)
    return lax.scan(add_column, jnp.zeros_like(own), (neighbours.T, weights.T), unroll=_UNROLLED_NEIGHBOURS)[0]


def _fits_kernel(view: jax.Array, weights: jax.Array) -> bool:
    """A user's method may pass any array."""
    return door.in_use() and view.ndim == 2 and view.dtype == weights.dtype


def _finished(view: jax.Array, total: jax.Array, blend: bool) -> jax.Array:
    return view[: len(total)] - total if blend else total


def _in_kernel(
    plain: Callable[..., jax.Array], view: jax.Array, neighbours: Any, weights: jax.Array, blend: bool = False
) -> jax.Array:
    def reference(view: jax.Array, *table: jax.Array) -> list[jax.Array]:
        return [_finished(view, plain(view, *table), blend)]

    result = jax.ShapeDtypeStruct((len(weights), view.shape[1]), view.dtype)
    return door.Kernel("blend" if blend else "mix", reference, [result], in_place=blend)(view, neighbours, weights)[0]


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


def arcs_behind(laid_out: Callable[[np.ndarray], SparseMixing], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Where a layout puts the weight of each arc."""
    numbered = laid_out(np.arange(count, dtype=float))
    return numbered.weights.astype(np.int32), numbered.extra_weights.astype(np.int32)
