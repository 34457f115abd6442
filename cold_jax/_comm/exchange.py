"""An exchange is one device's share of a network, and carries broadcasts and all-reduces inside a compiled program.

An exchange only moves numbers. A method reaches it through `Nodes`, which counts them; the monitor uses it directly.
"""

import collections
import functools
import itertools
from collections.abc import Hashable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jax.typing import DTypeLike

from cold_jax._comm.mixing import (
    ArcNumbers,
    ColumnMixing,
    DenseMixing,
    SparseMixing,
    arcs_behind,
    sparse_mixing,
    surplus,
    table_width,
)
from cold_jax._utils.module import Array, Module, PyTree, Scalar, cast_floats, is_traced, static, with_fields
from cold_jax._utils.platforms import by_platform, has_accelerator
from cold_jax.compressors import Compressor
from cold_jax.compressors._base import decodes_reproducibly
from cold_jax.compressors._packing import pack_payload, unpack_payload
from cold_jax.networks import Network
from cold_jax.networks._internal import (
    column_stochastic_weights,
    edge_weights,
    period_of,
    stored_form,
    to_stored_form,
    weights_by_round,
)

Transfer = tuple[tuple[int, int], ...]  # Pairs of a sending and a receiving device, which all send at once.

_DENSE_ABOVE = 0.12  # A network is stored as a matrix if more than this share of its pairs are linked.
_WIDEST_SUM = 2**14  # With more columns, XLA's sum on a CPU takes many times as long as its product.


class Exchange(Module):
    """A device holds `rows` of the network's `size` nodes. Its *halo* is a row for each neighbour on another device."""

    mixing: DenseMixing | SparseMixing
    ids: np.ndarray  # The node in each row, and then in each row of the halo. A compiled program gets it traced.
    size: int
    rows: int
    real: Any = None  # On a mesh, this mask is false for rows that only pad the device to the length of the others.
    outgoing: tuple[Array, ...] = ()  # Each transfer between devices carries these rows.
    transfers: tuple[Transfer, ...] = static(default=())
    axis: Hashable | None = static(default=None)
    column_mixing: ColumnMixing | None = None  # Only a directed network has a second matrix of weights.
    arcs: ArcNumbers | None = None  # Only faults need to know the arc behind each weight of `mixing`.
    routes: Any = None  # The `Routes` of a device or of a site, if the method may send along the spanning tree.
    period: int = 1  # If the weights change from round to round, both mixings have a leading axis of rounds.
    phase: jax.Array | None = None  # The present round's place in the period.
    is_masked: bool = False  # Whether the nodes may learn nothing of each other but totals.

    is_remote: ClassVar[bool] = False  # If true, every message costs real time, and passes through the host.

    def broadcast(
        self, compressor: Compressor, keys: jax.Array, vectors: jax.Array, crosses: Array | None = None
    ) -> jax.Array:
        """Return what each node's message decodes to, with the halo, which is only filled if any message `crosses`."""
        if not self.transfers:
            return jax.vmap(compressor)(keys, vectors).astype(vectors.dtype)

        encoded = jax.vmap(compressor.encode)(keys[: self.rows], vectors)
        own_payloads = jax.vmap(pack_payload)(encoded)
        like_payload = jax.tree.map(lambda leaf: leaf[0], encoded)
        like_vector = jax.ShapeDtypeStruct(vectors.shape[1:], vectors.dtype)
        payloads = self._with_halo(own_payloads, len(keys) - self.rows, crosses)

        def decode(message: tuple[jax.Array, PyTree]) -> jax.Array:
            key, packed = message
            return compressor.decode(key, unpack_payload(packed, like_payload), like_vector).astype(vectors.dtype)

        decoded = jax.vmap(decode)((keys, payloads))
        if decodes_reproducibly(compressor):
            return decoded
        # In a batch, round-off may depend on the row, and copies of an estimate must agree to the last bit.
        copied = jnp.concatenate([*self.outgoing, jnp.arange(self.rows, len(decoded), dtype=jnp.int32)])
        messages = jax.tree.map(lambda leaf: leaf[copied], (keys, payloads))
        return decoded.at[copied].set(lax.map(decode, messages))

    def _with_halo(self, payloads: PyTree, halo_rows: int, crosses: Array | None) -> PyTree:
        """Append the payloads that other devices send. If none `crosses`, a CPU skips the transfers and pads."""

        def with_received(own: jax.Array) -> jax.Array:
            transfers = zip(self.outgoing, self.transfers, strict=True)
            received = [lax.ppermute(own[rows], self.axis, pairs) for rows, pairs in transfers]
            return jnp.concatenate([own, *received])

        def with_zeros(own: jax.Array) -> jax.Array:
            return jnp.concatenate([own, jnp.zeros_like(own, shape=(halo_rows, *own.shape[1:]))])

        def transferred(payloads: PyTree) -> PyTree:
            return jax.tree.map(with_received, payloads)

        def padded(payloads: PyTree) -> PyTree:
            return jax.tree.map(with_zeros, payloads)

        def if_any_crosses(payloads: PyTree) -> PyTree:
            return lax.cond(crosses, transferred, padded, payloads)

        if crosses is None:
            return transferred(payloads)
        return by_platform(payloads, branching=if_any_crosses, straight=transferred)

    def in_round(self, number: Scalar) -> "Exchange":
        """Return the exchange with the weights of one round."""
        if self.period == 1:
            return self
        phase = jnp.asarray(number % self.period, jnp.int32)
        mixing, column_mixing = jax.tree.map(lambda leaf: jnp.asarray(leaf)[phase], (self.mixing, self.column_mixing))
        return with_fields(self, mixing=mixing, column_mixing=column_mixing, phase=phase)

    def mixing_over(self, working: jax.Array) -> SparseMixing:
        """Return the mixing with weight zero on the arcs that are not `working`."""
        assert isinstance(self.mixing, SparseMixing) and self.arcs is not None
        if not working.size:
            return self.mixing
        return with_fields(
            self.mixing,
            weights=self.mixing.weights * working[self.arcs.in_table],
            extra_weights=self.mixing.extra_weights * working[self.arcs.in_list],
        )

    def _masked(self, values: jax.Array, filler: float) -> jax.Array:
        """Put the filler in the rows that only pad the device."""
        return values if self.real is None else jnp.where(self.real, values.T, filler).T

    def total(self, values: PyTree, dtype: DTypeLike | None = None) -> PyTree:
        """Return the sum over all nodes of the network. The leaves of a pytree travel together."""
        own = jax.tree.map(lambda rows: _column_sums(self._masked(rows, 0), dtype), values)
        return own if self.axis is None else lax.psum(own, self.axis)

    def mean(self, values: PyTree) -> PyTree:
        return jax.tree.map(lambda total: total / self.size, self.total(values))

    def coarse(self, sizes: jax.Array) -> jax.Array:
        """Return the sizes of the nodes' own numbers as they may be summed, which under masks is as powers of 4.

        From the exact sums of two numbers and of their absolute values, a third node could work out both.
        """
        return jnp.exp2(2 * jnp.round(jnp.log2(sizes) / 2)) if self.is_masked else sizes

    def centre(self, x: jax.Array) -> jax.Array:
        """Return the mean of rows that nearly agree, without the round-off of a long sum."""
        offset = _column_sums(self._masked(x - x[:1], 0))
        if self.axis is None:
            return x[0] + offset / self.size
        count = jnp.sum(self._masked(jnp.ones(self.rows, x.dtype), 0))
        return lax.psum(x[0] * (count / self.size) + offset / self.size, self.axis)

    def maximum(self, values: PyTree) -> PyTree:
        """Return the maximum over all nodes. NaN counts as infinite, since devices differ in how they rank it."""
        return jax.tree.map(self._maximum, values)

    def _maximum(self, values: jax.Array) -> jax.Array:
        without_nan = jnp.where(jnp.isnan(values), jnp.inf, values)
        largest = jnp.max(self._masked(without_nan, -jnp.inf), axis=0)
        if self.axis is None:
            return largest
        if largest.dtype != np.float64:
            return lax.pmax(largest, self.axis)
        # Between the chips of a TPU, float64 can only be summed.
        each = jnp.zeros_like(largest, shape=(lax.axis_size(self.axis), *largest.shape))
        each = each.at[lax.axis_index(self.axis)].set(largest)
        return lax.psum(each, self.axis).max(axis=0)


def _column_sums(rows: jax.Array, dtype: DTypeLike | None = None) -> jax.Array:
    is_wide = rows.ndim == 2 and rows.shape[1] > _WIDEST_SUM and jnp.issubdtype(rows.dtype, jnp.floating)
    if is_wide and dtype is None and not has_accelerator():
        return jnp.matmul(jnp.ones(len(rows), rows.dtype), rows, precision="highest")
    return jnp.sum(rows, axis=0, dtype=dtype)


def whole_network(network: Network, dtype: DTypeLike, faulty: bool = False) -> Exchange:
    """Return the exchange of a single device that holds every node."""
    if period_of(network) > 1:
        only_device = jax.tree.map(lambda leaf: leaf[0], partition(network, 1, None, dtype))
        return with_fields(only_device, real=None)
    size = network.size

    column_weights = column_stochastic_weights(network)
    column_mixing = None
    if column_weights is not None:
        column_mixing = ColumnMixing(_mixing(to_stored_form(column_weights), size), surplus(column_weights))

    mixing: DenseMixing | SparseMixing
    if faulty:
        edges = edge_weights(network).tocoo()
        lay_out = functools.partial(sparse_mixing, edges.row, edges.col, size=size, width=table_width(edges.row, size))
        mixing = lay_out(edges.data)
        arcs = arcs_behind(lay_out, edges.nnz)
    else:
        mixing = _mixing(stored_form(network), size)
        arcs = None
    exchange = Exchange(mixing, np.arange(size, dtype=np.int32), size, size, column_mixing=column_mixing, arcs=arcs)
    return cast_floats(exchange, dtype)


def _mixing(links: Array | tuple[Array, Array, Array], size: int) -> DenseMixing | SparseMixing:
    """Return the faster mixing for a dense Laplacian, or for the rows, columns and weights of the edges."""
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


def boundaries(size: int, devices: int) -> np.ndarray:
    """Return the first node of each device, and then the number of nodes. The shares differ by at most one."""
    counts = size // devices + (np.arange(devices) < size % devices)
    return np.concatenate([[0], np.cumsum(counts)])


def _matchings(pairs: list[tuple[int, int]]) -> list[list[tuple[int, int]]]:
    """Group linked pairs of devices so that no device has two partners in a group."""
    groups: list[list[tuple[int, int]]] = []
    busy: dict[int, set[int]] = collections.defaultdict(set)
    for a, b in pairs:
        group = next(k for k in itertools.count() if k not in busy[a] and k not in busy[b])
        if group == len(groups):
            groups.append([])
        groups[group] += [(a, b), (b, a)]
        busy[a].add(group)
        busy[b].add(group)
    return groups


class _Layout(NamedTuple):
    """Where the nodes lie on the devices, and how each device's halo is filled. Arrays have a row for each device."""

    bounds: np.ndarray  # The result of `boundaries`.
    own_ids: np.ndarray
    real: np.ndarray
    halo_ids: list[np.ndarray]  # Each transfer brings these nodes.
    outgoing: list[np.ndarray]  # Each transfer takes these rows.
    transfers: tuple[Transfer, ...]
    halo_rows: list[dict[int, int]]  # Each device's row for each node of its halo.


def partition(
    network: Network, devices: int, axis: Hashable | None, dtype: DTypeLike, faulty: bool = False
) -> Exchange:
    """Cut a network into one exchange for each device, stacked along a leading axis of every leaf."""
    edges = edge_weights(network).tocoo()
    layout = _layout(edges, devices)
    is_directed = column_stochastic_weights(network) is not None

    def mixings_of_round(
        row_weights: "scipy.sparse.coo_array", column_weights: "scipy.sparse.coo_array"
    ) -> tuple[SparseMixing, ColumnMixing | None]:
        mixing = _stacked_mixing(layout, row_weights, row_weights.data)
        if not is_directed:
            return mixing, None
        own_surplus = surplus(column_weights)[layout.own_ids] * layout.real
        return mixing, ColumnMixing(_stacked_mixing(layout, column_weights, column_weights.data), own_surplus)

    rounds = [mixings_of_round(by_row.tocoo(), by_column.tocoo()) for by_row, by_column in weights_by_round(network)]
    mixing, column_mixing = rounds[0] if len(rounds) == 1 else jax.tree.map(_rounds_after_devices, *rounds)
    exchange = Exchange(
        mixing=mixing,
        ids=np.concatenate([layout.own_ids, *layout.halo_ids], axis=1).astype(np.int32),
        size=network.size,
        rows=layout.own_ids.shape[1],
        real=layout.real,
        outgoing=tuple(layout.outgoing),
        transfers=layout.transfers,
        axis=axis,
        column_mixing=column_mixing,
        arcs=arcs_behind(functools.partial(_stacked_mixing, layout, edges), edges.nnz) if faulty else None,
        period=len(rounds),
    )
    return cast_floats(exchange, dtype)


def _layout(edges: "scipy.sparse.coo_array", devices: int) -> _Layout:
    bounds = boundaries(edges.shape[0], devices)
    rows = int(np.diff(bounds).max())
    # A row that pads a device repeats its last node.
    own_ids = bounds[:-1, None] + np.arange(rows)
    real = own_ids < bounds[1:, None]
    own_ids = np.minimum(own_ids, np.maximum(bounds[1:, None] - 1, 0))

    heard = _nodes_heard(edges, bounds)
    linked = sorted(((a, b) for a, b in heard if a < b), key=lambda pair: pair[::-1])
    transfers = tuple(map(tuple, _matchings(linked)))

    halo_ids = []
    outgoing = []
    halo_rows: list[dict[int, int]] = [{} for _ in range(devices)]
    first_row = rows
    for transfer in transfers:
        width = max(len(heard[pair]) for pair in transfer)
        sent = np.zeros((devices, width), np.int32)
        arrived = np.zeros((devices, width), np.int32)
        for source, target in transfer:
            nodes = heard[source, target]
            sent[source, : len(nodes)] = nodes - bounds[source]
            arrived[target, : len(nodes)] = nodes
            halo_rows[target].update(zip(nodes.tolist(), itertools.count(first_row)))
        halo_ids.append(arrived)
        outgoing.append(sent)
        first_row += width
    return _Layout(bounds, own_ids, real, halo_ids, outgoing, transfers, halo_rows)


def _nodes_heard(edges: "scipy.sparse.coo_array", bounds: np.ndarray) -> dict[tuple[int, int], np.ndarray]:
    """Return, for each linked pair of a source and a target device, the source's nodes that the target listens to."""
    size = edges.shape[0]
    devices = len(bounds) - 1
    owner = np.repeat(np.arange(devices), np.diff(bounds))
    crossing = owner[edges.row] != owner[edges.col]
    # Pairs are coded as single integers, which sort far faster.
    wanted = np.unique(owner[edges.row[crossing]].astype(np.int64) * size + edges.col[crossing])
    targets, nodes = np.divmod(wanted, size)
    pairs, starts = np.unique(targets * devices + owner[nodes], return_index=True)

    heard = {}
    for pair, of_pair in zip(pairs.tolist(), np.split(nodes, starts[1:]), strict=False):
        target, source = divmod(pair, devices)
        heard[source, target] = of_pair
        # Between two devices of a directed network, one way may carry nothing.
        heard.setdefault((target, source), nodes[:0])
    return heard


def _stacked_mixing(layout: _Layout, arcs: "scipy.sparse.coo_array", weights: np.ndarray) -> SparseMixing:
    """Return the mixings of all devices with these weights on the arcs, stacked along a leading axis."""
    rows = layout.own_ids.shape[1]
    width = table_width(arcs.row, arcs.shape[0])
    mixings = []
    for (low, high), halo_rows in zip(itertools.pairwise(layout.bounds), layout.halo_rows, strict=True):
        mine = slice(*np.searchsorted(arcs.row, [low, high]))
        neighbours = arcs.col[mine]
        is_remote = (neighbours < low) | (neighbours >= high)
        columns = neighbours - low
        columns[is_remote] = [halo_rows[node] for node in neighbours[is_remote].tolist()]
        mixings.append(sparse_mixing(arcs.row[mine] - low, columns, weights[mine], rows, width))
    return jax.tree.map(_stack_padded, *mixings)


def _rounds_after_devices(*rounds: np.ndarray) -> np.ndarray:
    return _stack_padded(*rounds).swapaxes(0, 1)


def _stack_padded(*parts: np.ndarray) -> np.ndarray:
    """Stack arrays of unequal shapes. A padded edge leads to row 0 with weight zero."""
    stacked = np.zeros((len(parts), *np.max([part.shape for part in parts], axis=0)), parts[0].dtype)
    for whole, part in zip(stacked, parts, strict=True):
        whole[tuple(map(slice, part.shape))] = part
    return stacked
