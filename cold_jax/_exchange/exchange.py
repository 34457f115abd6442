"""One device's share of a network: its own nodes, and the remote neighbours that it hears."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cold_jax._exchange.mixing import (
    DenseMixing,
    Pushing,
    SparseMixing,
    arcs_behind,
    sparse_mixing,
    surplus,
    table_width,
)
from cold_jax._module import Module, cast_floats, is_traced, static, with_fields
from cold_jax._platforms import has_accelerator
from cold_jax.compressors import Compressor
from cold_jax.compressors._internal import decodes_alike_everywhere
from cold_jax.networks import Network
from cold_jax.networks._internal import edge_weights, link_form, pushed_weights, stored_links

_DENSE_ABOVE = 0.12  # of all pairs linked
_WIDEST_SUM = 2**14  # columns, beyond which XLA's sum on a CPU takes many times as long as its product


class Exchange(Module):
    """A *view* has a row for each own node, then one for each remote neighbour. On one device they coincide."""

    mixing: DenseMixing | SparseMixing
    ids: Any  # the node behind each row of a view
    size: int
    rows: int
    real: Any = None  # False for rows that only fill the device up
    outgoing: tuple[Any, ...] = ()  # for each transfer, the own rows that it carries
    transfers: tuple[Any, ...] = static(default=())  # for each transfer, its (from, to) pairs of devices
    axis: Any = static(default=None)
    pushing: Pushing | None = None  # on a directed network
    arcs: tuple[Any, Any] | None = None  # under faults, the arc behind each weight of a sparse `mixing`

    def share(self, compressor: Compressor, keys: jax.Array, vectors: jax.Array) -> jax.Array:
        """The view of what each node's compressed vector decodes to. `keys` has one key a row of the view."""
        if not self.transfers:
            return jax.vmap(compressor)(keys, vectors).astype(vectors.dtype)

        def with_received(own: jax.Array) -> jax.Array:
            pairs = zip(self.outgoing, self.transfers, strict=True)
            return jnp.concatenate([own, *(lax.ppermute(own[rows], self.axis, links) for rows, links in pairs)])

        payloads = jax.tree.map(with_received, jax.vmap(compressor.encode)(keys[: self.rows], vectors))
        like = jax.ShapeDtypeStruct(vectors.shape[1:], vectors.dtype)

        def decode(message: tuple[jax.Array, Any]) -> jax.Array:
            return compressor.decode(*message, like).astype(like.dtype)

        view = jax.vmap(decode)((keys, payloads))
        if decodes_alike_everywhere(compressor):
            return view
        # In a batch, round-off may depend on the row, and copies of an estimate must agree to the last bit.
        copied = jnp.concatenate([*self.outgoing, jnp.arange(self.rows, len(view), dtype=jnp.int32)])
        return view.at[copied].set(lax.map(decode, jax.tree.map(lambda leaf: leaf[copied], (keys, payloads))))

    def over(self, working: jax.Array) -> SparseMixing:
        """The mixing over the arcs that are working."""
        assert isinstance(self.mixing, SparseMixing) and self.arcs is not None
        if not working.size:
            return self.mixing
        weights, extra = self.mixing.weights * working[self.arcs[0]], self.mixing.extra_weights * working[self.arcs[1]]
        return with_fields(self.mixing, weights=weights, extra_weights=extra)

    def _masked(self, values: jax.Array, filler: Any) -> jax.Array:
        return values if self.real is None else jnp.where(self.real, values.T, filler).T

    def total(self, values: jax.Array, dtype: Any = None) -> jax.Array:
        """Over all nodes of the network."""
        own = _column_sums(self._masked(values, 0), dtype)
        return own if self.axis is None else lax.psum(own, self.axis)

    def mean(self, values: jax.Array) -> jax.Array:
        return self.total(values) / self.size

    def centre(self, x: jax.Array) -> jax.Array:
        """The mean of rows that nearly agree, without the round-off of a long sum."""
        offset = _column_sums(self._masked(x - x[:1], 0))
        if self.axis is None:
            return x[0] + offset / self.size
        count = jnp.sum(self._masked(jnp.ones(self.rows, x.dtype), 0))
        return lax.psum(x[0] * (count / self.size) + offset / self.size, self.axis)

    def first_devices(self, vector: jax.Array) -> jax.Array:
        """For what every device computes alike but for round-off."""
        return (
            vector if self.axis is None else lax.psum(jnp.where(lax.axis_index(self.axis) == 0, vector, 0), self.axis)
        )

    def maximum(self, values: jax.Array) -> jax.Array:
        """Over all nodes of the network, with NaN counted as infinite: devices differ in how they rank it."""
        largest = jnp.max(self._masked(jnp.where(jnp.isnan(values), jnp.inf, values), -jnp.inf), axis=0)
        if self.axis is None or largest.dtype != np.float64:
            return largest if self.axis is None else lax.pmax(largest, self.axis)
        # Between the chips of a TPU, float64 can only be summed.
        each = jnp.zeros_like(largest, shape=(lax.axis_size(self.axis), *largest.shape))
        return lax.psum(each.at[lax.axis_index(self.axis)].set(largest), self.axis).max(axis=0)


def _column_sums(rows: jax.Array, dtype: Any = None) -> jax.Array:
    is_wide = rows.ndim == 2 and rows.shape[1] > _WIDEST_SUM and jnp.issubdtype(rows.dtype, jnp.floating)
    if is_wide and dtype is None and not has_accelerator():
        return jnp.matmul(jnp.ones(len(rows), rows.dtype), rows, precision="highest")
    return jnp.sum(rows, axis=0, dtype=dtype)


def whole_network(network: Network, dtype: Any, faulty: bool = False) -> Exchange:
    size, pushed, arcs = network.size, pushed_weights(network), None
    pushing = None if pushed is None else Pushing(_mixing(link_form(pushed), size), surplus(pushed))
    mixing: DenseMixing | SparseMixing
    if faulty:
        edges = edge_weights(network).tocoo()
        laid_out = functools.partial(sparse_mixing, edges.row, edges.col, size=size, width=table_width(edges.row, size))
        mixing, arcs = laid_out(edges.data), arcs_behind(laid_out, edges.nnz)
    else:
        mixing = _mixing(stored_links(network), size)
    return cast_floats(Exchange(mixing, np.arange(size, dtype=np.int32), size, size, pushing=pushing, arcs=arcs), dtype)


def _mixing(links: Any, size: int) -> DenseMixing | SparseMixing:
    if not isinstance(links, tuple):
        return DenseMixing(links)
    if is_traced(links):
        return SparseMixing(np.zeros((size, 0), np.int32), np.zeros((size, 0)), *links)
    rows, columns, values = map(np.asarray, links)
    if len(rows) <= _DENSE_ABOVE * size**2:
        return sparse_mixing(rows, columns, values, size, table_width(rows, size))
    laplacian = np.diag(np.bincount(rows, values, size))
    laplacian[rows, columns] = -values
    return DenseMixing(laplacian)
