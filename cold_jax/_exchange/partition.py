"""A network cut into one exchange for each device."""

import collections
import itertools
from typing import Any

import jax
import numpy as np

from cold_jax._exchange.exchange import Exchange
from cold_jax._exchange.mixing import Pushing, SparseMixing, arcs_behind, sparse_mixing, surplus, table_width
from cold_jax._module import cast_floats
from cold_jax.networks import Network
from cold_jax.networks._internal import edge_weights, pushed_weights


def boundaries(size: int, devices: int) -> np.ndarray:
    """Device k holds nodes boundaries[k] to boundaries[k + 1]; counts differ by at most one."""
    counts = size // devices + (np.arange(devices) < size % devices)
    return np.concatenate([[0], np.cumsum(counts)])


def _matchings(pairs: list[tuple[int, int]]) -> list[list[tuple[int, int]]]:
    """Linked pairs of devices, grouped so that no device has two partners in a group."""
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
    """An exchange whose every leaf has a leading device axis. Only devices that hold neighbours are linked."""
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

    def mixing(weights: np.ndarray) -> SparseMixing:
        width, mixings = table_width(edges.row, size), []
        for device, (low, high) in enumerate(itertools.pairwise(bounds)):
            mine = slice(*np.searchsorted(edges.row, [low, high]))
            columns = edges.col[mine] - low
            columns[crossing[mine]] = [remote_rows[device][node] for node in edges.col[mine][crossing[mine]].tolist()]
            mixings.append(sparse_mixing(edges.row[mine] - low, columns, weights[mine], rows, width))
        return jax.tree.map(_stack_padded, *mixings)

    view, pushed = np.concatenate(ids, axis=1).astype(np.int32), pushed_weights(network)
    pushing = None if pushed is None else Pushing(mixing(pushed.tocoo().data), surplus(pushed)[ids[0]] * real)
    routes, arcs = (tuple(outgoing), tuple(map(tuple, transfers))), arcs_behind(mixing, edges.nnz) if faulty else None
    return cast_floats(Exchange(mixing(edges.data), view, size, rows, real, *routes, axis, pushing, arcs), dtype)


def _stack_padded(*parts: np.ndarray) -> np.ndarray:
    """A padded edge leads from row 0 to row 0 with weight zero."""
    stacked = np.zeros((len(parts), max(map(len, parts)), *parts[0].shape[1:]), parts[0].dtype)
    for whole, part in zip(stacked, parts, strict=True):
        whole[: len(part)] = part
    return stacked
