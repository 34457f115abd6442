"""An exchange is one device's share of a network, and carries broadcasts and all-reduces inside a compiled program.

An exchange only moves numbers. A method reaches it through `Nodes`, which counts them; the monitor uses it directly.
"""

import collections
import functools
import itertools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cold_jax._comm.mixing import DenseMixing, Pushing, SparseMixing, arcs_behind, sparse_mixing, surplus, table_width
from cold_jax._utils.module import Module, PyTree, cast_floats, is_traced, static, with_fields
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

_DENSE_ABOVE = 0.12  # A network is stored as a matrix if more than this share of its pairs are linked.
_WIDEST_SUM = 2**14  # With more columns, XLA's sum on a CPU takes many times as long as its product.


class Exchange(Module):
    """A device holds `rows` of the network's `size` nodes. Its *halo* is a row for each neighbour on another device."""

    mixing: DenseMixing | SparseMixing
    ids: Any  # This gives the node in each row, and then in each row of the halo.
    size: int
    rows: int
    real: Any = None  # It is false for rows that only pad the device to the length of the others.
    outgoing: tuple[Any, ...] = ()  # Each transfer between devices carries these rows.
    transfers: tuple[Any, ...] = static(default=())  # Each is a list of (from, to) pairs of devices.
    axis: Any = static(default=None)
    pushing: Pushing | None = None  # Only a directed network has it.
    arcs: tuple[Any, Any] | None = None  # Under faults, this gives the arc behind each weight of `mixing`.
    routes: Any = None  # Only a method that may send compressed messages along the spanning tree gets these.
    period: int = 1  # If the weights change from round to round, `mixing` and `pushing` have a leading axis of rounds.
    phase: Any = None  # This is the present round's place in the period.

    is_remote: ClassVar[bool] = False  # If true, every message costs real time, and passes through the host.

    def broadcast(self, compressor: Compressor, keys: jax.Array, vectors: jax.Array, crosses: Any = None) -> jax.Array:
        """Return what each node's message decodes to, with the halo, which is only filled if any message `crosses`."""
        if not self.transfers:
            return jax.vmap(compressor)(keys, vectors).astype(vectors.dtype)

        def with_received(own: jax.Array) -> jax.Array:
            pairs = zip(self.outgoing, self.transfers, strict=True)
            return jnp.concatenate([own, *(lax.ppermute(own[rows], self.axis, links) for rows, links in pairs)])

        def with_zeros(own: jax.Array) -> jax.Array:
            return jnp.concatenate([own, jnp.zeros_like(own, shape=(len(keys) - self.rows, *own.shape[1:]))])

        def if_any_crosses(payloads: Any) -> Any:
            return lax.cond(crosses, transferred, functools.partial(jax.tree.map, with_zeros), payloads)

        transferred = functools.partial(jax.tree.map, with_received)
        encoded = jax.vmap(compressor.encode)(keys[: self.rows], vectors)
        payloads, one = jax.vmap(pack_payload)(encoded), jax.tree.map(lambda leaf: leaf[0], encoded)
        if crosses is None:
            payloads = transferred(payloads)
        else:
            payloads = by_platform(payloads, branching=if_any_crosses, straight=transferred)
        like = jax.ShapeDtypeStruct(vectors.shape[1:], vectors.dtype)

        def decode(message: tuple[jax.Array, Any]) -> jax.Array:
            return compressor.decode(message[0], unpack_payload(message[1], one), like).astype(like.dtype)

        decoded = jax.vmap(decode)((keys, payloads))
        if decodes_reproducibly(compressor):
            return decoded
        # In a batch, round-off may depend on the row, and copies of an estimate must agree to the last bit.
        copied = jnp.concatenate([*self.outgoing, jnp.arange(self.rows, len(decoded), dtype=jnp.int32)])
        return decoded.at[copied].set(lax.map(decode, jax.tree.map(lambda leaf: leaf[copied], (keys, payloads))))

    def in_round(self, number: Any) -> "Exchange":
        """Return the exchange with the weights of one round."""
        if self.period == 1:
            return self
        phase = jnp.asarray(number % self.period, jnp.int32)
        mixing, pushing = jax.tree.map(lambda leaf: jnp.asarray(leaf)[phase], (self.mixing, self.pushing))
        return with_fields(self, mixing=mixing, pushing=pushing, phase=phase)

    def mixing_over(self, working: jax.Array) -> SparseMixing:
        """Return the mixing with weight zero on the arcs that are not `working`."""
        assert isinstance(self.mixing, SparseMixing) and self.arcs is not None
        if not working.size:
            return self.mixing
        weights, extra = self.mixing.weights * working[self.arcs[0]], self.mixing.extra_weights * working[self.arcs[1]]
        return with_fields(self.mixing, weights=weights, extra_weights=extra)

    def _masked(self, values: jax.Array, filler: Any) -> jax.Array:
        return values if self.real is None else jnp.where(self.real, values.T, filler).T

    def total(self, values: PyTree, dtype: Any = None) -> PyTree:
        """Return the sum over all nodes of the network. The leaves of a pytree travel together."""
        own = jax.tree.map(lambda rows: _column_sums(self._masked(rows, 0), dtype), values)
        return own if self.axis is None else lax.psum(own, self.axis)

    def mean(self, values: PyTree) -> PyTree:
        return jax.tree.map(lambda total: total / self.size, self.total(values))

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
    """Return the exchange of a single device that holds every node."""
    if period_of(network) > 1:
        return with_fields(jax.tree.map(lambda leaf: leaf[0], partition(network, 1, None, dtype)), real=None)
    size, pushed, arcs = network.size, column_stochastic_weights(network), None
    pushing = None if pushed is None else Pushing(_mixing(to_stored_form(pushed), size), surplus(pushed))
    mixing: DenseMixing | SparseMixing
    if faulty:
        edges = edge_weights(network).tocoo()
        laid_out = functools.partial(sparse_mixing, edges.row, edges.col, size=size, width=table_width(edges.row, size))
        mixing, arcs = laid_out(edges.data), arcs_behind(laid_out, edges.nnz)
    else:
        mixing = _mixing(stored_form(network), size)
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


def partition(network: Network, devices: int, axis: Any, dtype: Any, faulty: bool = False) -> Exchange:
    """Cut a network into one exchange for each device, stacked along a leading axis of every leaf."""
    size, bounds = network.size, boundaries(network.size, devices)
    rows = int(np.diff(bounds).max())
    owner = np.repeat(np.arange(devices), np.diff(bounds))
    edges = edge_weights(network).tocoo()

    crossing = owner[edges.row] != owner[edges.col]
    wanted = np.unique(owner[edges.row[crossing]].astype(np.int64) * size + edges.col[crossing])
    listener, node = np.divmod(wanted, size)
    links, starts = np.unique(listener * devices + owner[node], return_index=True)
    heard = {
        (int(link % devices), int(link // devices)): nodes
        for link, nodes in zip(links, np.split(node, starts[1:]), strict=False)
    }
    # Between two devices of a directed network, one way may carry nothing.
    heard = {(b, a): node[:0] for a, b in heard} | heard
    transfers = _matchings(sorted(((a, b) for a, b in heard if a < b), key=lambda pair: pair[::-1]))

    own = bounds[:-1, None] + np.arange(rows)
    real = own < bounds[1:, None]
    ids, outgoing = [np.minimum(own, np.maximum(bounds[1:, None] - 1, 0))], []
    remote_rows: list[dict[int, int]] = [{} for _ in range(devices)]
    for transfer in transfers:
        first = sum(block.shape[1] for block in ids)
        sent, arrived = np.zeros((2, devices, max(len(heard[link]) for link in transfer)), np.int32)
        for source, target in transfer:
            nodes = heard[source, target]
            sent[source, : len(nodes)], arrived[target, : len(nodes)] = nodes - bounds[source], nodes
            remote_rows[target].update(zip(nodes.tolist(), itertools.count(first)))
        ids.append(arrived)
        outgoing.append(sent)

    def mixing(arcs: Any, weights: np.ndarray) -> SparseMixing:
        width, mixings = table_width(arcs.row, size), []
        for device, (low, high) in enumerate(itertools.pairwise(bounds)):
            mine = slice(*np.searchsorted(arcs.row, [low, high]))
            columns, is_remote = arcs.col[mine] - low, owner[arcs.col[mine]] != device
            columns[is_remote] = [remote_rows[device][node] for node in arcs.col[mine][is_remote].tolist()]
            mixings.append(sparse_mixing(arcs.row[mine] - low, columns, weights[mine], rows, width))
        return jax.tree.map(_stack_padded, *mixings)

    def of_round(pulled: Any, pushed: Any) -> tuple[SparseMixing, Pushing | None]:
        if column_stochastic_weights(network) is None:
            return mixing(pulled, pulled.data), None
        return mixing(pulled, pulled.data), Pushing(mixing(pushed, pushed.data), surplus(pushed)[ids[0]] * real)

    rounds = [of_round(pulled.tocoo(), pushed.tocoo()) for pulled, pushed in weights_by_round(network)]
    pulling, pushing = rounds[0] if len(rounds) == 1 else jax.tree.map(_rounds_after_devices, *rounds)
    with_halo, routes = np.concatenate(ids, axis=1).astype(np.int32), (tuple(outgoing), tuple(map(tuple, transfers)))
    arcs = arcs_behind(functools.partial(mixing, edges), edges.nnz) if faulty else None
    exchange = Exchange(pulling, with_halo, size, rows, real, *routes, axis, pushing, arcs, period=len(rounds))
    return cast_floats(exchange, dtype)


def _rounds_after_devices(*rounds: np.ndarray) -> np.ndarray:
    return _stack_padded(*rounds).swapaxes(0, 1)


def _stack_padded(*parts: np.ndarray) -> np.ndarray:
    """Stack arrays of unequal shapes. A padded edge leads to row 0 with weight zero."""
    stacked = np.zeros((len(parts), *np.max([part.shape for part in parts], axis=0)), parts[0].dtype)
    for whole, part in zip(stacked, parts, strict=True):
        whole[tuple(map(slice, part.shape))] = part
    return stacked
