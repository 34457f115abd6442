"""In mixing, each node weighs what it received to find Σⱼ wᵢⱼ(ŷᵢ − ŷⱼ), on a dense or a sparse network.

Both forms subtract before they weigh. Otherwise round-off in ŷ itself enters every step, the duals stop
summing to zero, and the error grows linearly.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax

from cold_jax._kernels import dispatch
from cold_jax._utils.module import Array, Module

_UNROLLED_NEIGHBOURS = 8
_MOST_IN_KERNEL = 64  # On a dense network of more nodes, XLA's matrix product is faster.
_MOST_BLENDED = 256  # Blending in place lets threads share only the columns, which is slow for more nodes.


class DenseMixing(Module):
    laplacian: Array

    def __call__(self, y: jax.Array, blend: bool = False) -> jax.Array:
        """Return (I − W)Ŷ for rows Ŷ with their halo, or with `blend` WŶ."""
        size = len(self.laplacian)
        if size > _MOST_IN_KERNEL or not _fits_kernel(y, self.laplacian) or len(y) != size:
            return _finished(y, _by_product(y, self.laplacian), blend)
        everyone = np.tile(np.arange(size, dtype=np.int32), (size, 1))
        return _in_kernel(lambda y, _, weights: _by_product(y, -weights), y, everyone, -self.laplacian, blend)


class SparseMixing(Module):
    """A table holds each row's first few neighbours, since it gathers fast. A list holds the rest of a hub's."""

    neighbours: Array
    weights: Array
    extra_rows: Array
    extra_neighbours: Array
    extra_weights: Array

    def __call__(self, y: jax.Array, blend: bool = False) -> jax.Array:
        """Return (I − W)Ŷ for rows Ŷ with their halo, or with `blend` WŶ."""
        table = (y, self.neighbours, self.weights)
        fits = _fits_kernel(y, self.weights) and len(y) >= len(self.weights)
        if blend and fits and len(self.weights) <= _MOST_BLENDED and not self.extra_rows.size:
            return _in_kernel(_by_table, *table, blend)
        total = _in_kernel(_by_table, *table) if fits else _by_table(*table)
        if self.extra_rows.size:
            terms = self.extra_weights[:, None] * (_rows(y, self.extra_rows) - _rows(y, self.extra_neighbours))
            total += jax.ops.segment_sum(terms, self.extra_rows, len(total), mode="promise_in_bounds")
        return _finished(y, total, blend)


class ColumnMixing(Module):
    """The map Ŷ ↦ (I − C)Ŷ, where the columns of C sum to one. Round-off does no harm here, since Ŷ tends to zero."""

    mixing: DenseMixing | SparseMixing
    surplus: Array  # The share that each node gives away, less the shares that it gets.

    def __call__(self, y: jax.Array) -> jax.Array:
        return self.mixing(y) + self.surplus[:, None] * y[: len(self.surplus)]


class ArcNumbers(NamedTuple):
    """The number of the arc behind each weight of a `SparseMixing`."""

    in_table: Array
    in_list: Array


def surplus(column_weights: "scipy.sparse.sparray") -> np.ndarray:
    return column_weights.sum(axis=0) - column_weights.sum(axis=1)


def _by_product(y: jax.Array, laplacian: Array) -> jax.Array:
    return jnp.matmul(laplacian, y - y[:1])


def _rows(y: jax.Array, index: Array) -> jax.Array:
    return y.at[index].get(mode="promise_in_bounds")


def _by_table(y: jax.Array, neighbours: Array, weights: Array) -> jax.Array:
    own = y[: len(neighbours)]

    def add_column(total: jax.Array, column: tuple[Array, Array]) -> tuple[jax.Array, None]:
        neighbour, weight = column
        return total + weight[:, None] * (own - _rows(y, neighbour)), None

    if not neighbours.size:
        return jnp.zeros_like(own)
    total, _ = lax.scan(add_column, jnp.zeros_like(own), (neighbours.T, weights.T), unroll=_UNROLLED_NEIGHBOURS)
    return total


def _fits_kernel(y: jax.Array, weights: Array) -> bool:
    """Tell whether the kernel can read these arrays, since a user's method may pass any."""
    return dispatch.in_use() and y.ndim == 2 and y.dtype == weights.dtype


def _finished(y: jax.Array, total: jax.Array, blend: bool) -> jax.Array:
    return y[: len(total)] - total if blend else total


def _in_kernel(
    plain: Callable[..., jax.Array], y: jax.Array, neighbours: Array, weights: Array, blend: bool = False
) -> jax.Array:
    def reference(y: jax.Array, *table: jax.Array) -> list[jax.Array]:
        return [_finished(y, plain(y, *table), blend)]

    result = jax.ShapeDtypeStruct((len(weights), y.shape[1]), y.dtype)
    kernel = dispatch.Kernel("blend" if blend else "mix", reference, [result], in_place=blend)
    return kernel(y, neighbours, weights)[0]


def table_width(rows: np.ndarray, size: int) -> int:
    """Return a width of at most twice the mean degree, so that the table's padding never outweighs the edges."""
    degree = np.bincount(rows, minlength=size)
    return int(degree[degree <= 2 * degree.mean()].max())


def sparse_mixing(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, size: int, width: int) -> SparseMixing:
    """Build the mixing from edges that are sorted by row. Unused places point at the row itself, with weight zero."""
    place = np.arange(len(rows)) - np.searchsorted(rows, rows)
    fits = place < width
    neighbours = np.repeat(np.arange(size, dtype=np.int32)[:, None], width, axis=1)
    weights = np.zeros((size, width))
    neighbours[rows[fits], place[fits]] = columns[fits]
    weights[rows[fits], place[fits]] = values[fits]
    return SparseMixing(
        neighbours,
        weights,
        extra_rows=rows[~fits].astype(np.int32),
        extra_neighbours=columns[~fits].astype(np.int32),
        extra_weights=values[~fits],
    )


def arcs_behind(lay_out: Callable[[np.ndarray], SparseMixing], count: int) -> ArcNumbers:
    """Find where `lay_out` puts each of `count` arcs, by giving it their numbers in place of their weights."""
    numbered = lay_out(np.arange(count, dtype=float))
    return ArcNumbers(numbered.weights.astype(np.int32), numbered.extra_weights.astype(np.int32))
