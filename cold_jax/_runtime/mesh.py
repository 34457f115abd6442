"""This backend puts consecutive nodes on each device of a mesh, in one process or in several."""

import contextlib
import math
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from cold_jax._comm.channel import Fault
from cold_jax._comm.cost import all_reduce_bits
from cold_jax._comm.exchange import boundaries, partition
from cold_jax._comm.host_nodes import HostNodes
from cold_jax._comm.tree import Routes, routes
from cold_jax._kernels import library
from cold_jax._problem import features, inputs
from cold_jax._problem.problem import Problem
from cold_jax._problem.pytrees import flatten, is_key
from cold_jax._problem.shards import Groups, Shards, each_group, is_from_samples, longest_shard
from cold_jax._runtime.compilation import AXIS
from cold_jax._runtime.device import CompilingBackend, DeviceBackend, check_size, cost_of_shard_sizes, reduces_variance
from cold_jax._runtime.mean_rate import start_at_mean_rate
from cold_jax._utils import checks
from cold_jax._utils.jax_versions import unset_mesh
from cold_jax._utils.module import PyTree, with_fields
from cold_jax.networks import Network

_SPARE_BYTES = 2**16  # A device may hold this much of a result beyond its even share.


def _flat_mesh(mesh: Any) -> Mesh:
    """Return all of a mesh's devices along one axis of our own, whatever the number and kind of its axes."""
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, such as jax.make_mesh((4,), ('nodes',)), found {mesh!r}.")
    return Mesh(mesh.devices.ravel(), (AXIS,))


def _uncommitted(leaf: Any) -> Any:
    """Return a copy that is tied to no device, so that a program on any mesh takes it."""
    if is_key(leaf):
        return jax.random.wrap_key_data(jax.device_get(jax.random.key_data(leaf)), impl=jax.random.key_impl(leaf))
    return np.asarray(leaf)


def _mesh_of(leaf: Any) -> Mesh | None:
    """Return the mesh over whose several devices an array lies, if any."""
    mesh = getattr(getattr(leaf, "sharding", None), "mesh", None)
    return mesh if mesh is not None and mesh.size > 1 else None


def _with_automatic_axes(array: Any) -> jax.Array:
    """Return the same memory on automatic axes, since some versions of JAX cannot move it from explicit ones."""
    mesh, blocks = array.sharding.mesh, [shard.data for shard in array.addressable_shards]
    sharding = array.sharding.update(mesh=Mesh(mesh.devices, mesh.axis_names))
    return jax.make_array_from_single_device_arrays(array.shape, sharding, blocks)


def _whole(leaf: Any) -> np.ndarray | jax.Array:
    """Return data as one array to cut the devices' blocks from. If it is on one accelerator, it stays there."""
    return leaf.addressable_data(0) if inputs.stays_on_its_device(leaf) else np.asarray(leaf)


def local_nodes(n: int, mesh: Mesh) -> np.ndarray:
    """Return the nodes that this process holds when `n` nodes are spread over a mesh.

    With several processes, each may build its problem from the data of these nodes alone, in this order.

    Args:
        n: The number of nodes in the network.
        mesh: The mesh that will be passed to `solve`.

    Returns:
        The numbers of the nodes, in rising order.

    Examples:
        >>> import jax, cold_jax as cj
        >>> cj.local_nodes(3, jax.make_mesh((1,), ("nodes",))).tolist()
        [0, 1, 2]
    """
    devices = _flat_mesh(mesh).devices
    mine = np.array([device.process_index == jax.process_index() for device in devices])
    return np.flatnonzero(np.repeat(mine, np.diff(boundaries(checks.count("n", n), len(devices)))))


class MeshBackend(CompilingBackend):
    mesh: Mesh

    def __init__(
        self,
        problem: Problem,
        network: Network,
        key: jax.Array,
        faults: Sequence[Fault],
        retransmits: bool,
        mesh: Mesh,
        caller_has_mesh: bool,
    ) -> None:
        self.mesh, self._caller_has_mesh = mesh, caller_has_mesh
        self._process = np.array([device.process_index for device in mesh.devices])
        self._mine = np.flatnonzero(self._process == jax.process_index())
        self.spans_processes = len(set(self._process)) > 1
        held = len(local_nodes(network.size, mesh)) if self.spans_processes else None
        check_size(problem, network, held)

        super().__init__(network, _uncommitted(key), faults, retransmits)
        exchange = partition(network, mesh.size, AXIS, problem.dtype, bool(faults))
        self._sharding = NamedSharding(mesh, PartitionSpec(AXIS))
        self._ids, self._real, self._rows = exchange.ids, exchange.real, exchange.rows
        self._owners = np.repeat(self._process, self._real.sum(axis=1))
        # A process without nodes goes through the motions with a row that counts for nothing.
        self._stands_in = jax.process_index() not in self._owners
        self.nodes = self._ids[self._mine[0], :1] if self._stands_in else local_nodes(self.size, mesh)
        self.nodes_and_halo = np.unique(self._ids[self._mine])
        self.stored_nodes = np.where(self._real, self._ids[:, : self._rows], -1).ravel()
        self._rows_between_processes = sum(
            rows.shape[1] * sum(self._process[a] != self._process[b] for a, b in links)
            for rows, links in zip(exchange.outgoing, exchange.transfers, strict=True)
        )
        self.exchange = self._place_stacked(exchange)
        self.problem, self.set_up_cost, is_part = problem, cost_of_shard_sizes(problem), problem.size != self.size
        if is_part and is_from_samples(problem.data):
            nodes = HostNodes(self)
            problem, self.set_up_cost = with_fields(problem, data=_common_shards(nodes)), nodes.take_cost()
        if self.spans_processes:
            _check_same_problem(problem, is_part)
        shared = jax.tree.map(_uncommitted, with_fields(problem, data=None, loss=None))
        data = problem.data
        data = self._place_groups(data) if isinstance(data, Groups) else jax.tree.map(self._place_data, data)
        self.problem = with_fields(shared, loss=jax.tree.map(self._replicate, problem.loss), data=data)
        start_at_mean_rate(self)

    def placed_routes(self) -> Routes:
        return self._place_stacked(routes(self.tree, self._ids, self._rows, self.exchange.transfers))

    def _place_stacked(self, stacked: PyTree) -> Any:
        """Device k gets entry k of every leaf."""
        return jax.tree.map(lambda leaf: self._place(leaf, np.arange(len(leaf))[:, None]), stacked)

    def _replicate(self, leaf: Any) -> jax.Array:
        """Copy an array to every device once, since what a loss closes over may be too large for every call."""
        if is_key(leaf):
            return _uncommitted(leaf)
        whole, everywhere = np.asarray(leaf), NamedSharding(self.mesh, PartitionSpec())
        return jax.make_array_from_callback(whole.shape, everywhere, lambda _: whole, whole.dtype)

    def _place_data(self, leaf: Any) -> jax.Array:
        is_local = getattr(leaf, "is_fully_addressable", True)
        if _mesh_of(leaf) is not None and len(leaf) == self._real.size and is_local != self.spans_processes:
            return jax.device_put(_with_automatic_axes(leaf), self._sharding)  # Rows on the right device stay there.
        if not is_local:
            raise ValueError(
                f"Data spread over processes must divide evenly among the {self.mesh.size} devices, found {len(leaf)} "
                "nodes. Pass each process the data of cj.local_nodes(n, mesh) instead."
            )
        leaf = _whole(leaf)
        return self._place(leaf, self._ids[:, : self._rows]) if len(leaf) == self.size else self.scatter(leaf, False)

    def _place_groups(self, groups: Groups) -> Groups:
        """Give each device as many rows of a group as the device with most members has. Spare ones repeat a row."""
        nodes, places, first = self._ids[:, : self._rows], np.zeros(self._real.shape, np.int32), 0
        members, shards = [], []
        for listed, group in zip(map(np.asarray, groups.members), groups.shards, strict=True):
            belongs = np.isin(nodes, listed) & self._real
            own = np.argsort(~belongs, axis=1, kind="stable")[:, : belongs.sum(axis=1).max()].astype(np.int32)
            rows = np.minimum(np.searchsorted(listed, np.take_along_axis(nodes, own, axis=1)), len(listed) - 1)
            places[belongs] = first + np.cumsum(belongs, axis=1)[belongs] - 1
            first += own.shape[1]
            members.append(self._place_blocks(own))
            shards.append(jax.tree.map(lambda leaf, rows=rows: self._place(_whole(leaf), rows), group))
        return Groups(self._place_blocks(places), tuple(members), tuple(shards))

    def _place_blocks(self, blocks: np.ndarray) -> jax.Array:
        """Device k gets `blocks[k]`."""
        return self._place(blocks.ravel(), np.arange(blocks.size).reshape(blocks.shape))

    def _place(self, leaf: np.ndarray | jax.Array, rows: np.ndarray, copy: bool = False) -> jax.Array:
        """Device k gets `leaf[rows[k]]`. Without `copy`, a CPU may go on using the same memory."""

        def block(index: Any) -> np.ndarray | jax.Array:
            wanted = rows[(index[0].start or 0) // rows.shape[1]]
            return leaf[wanted] if copy or (np.diff(wanted) != 1).any() else leaf[wanted[0] : wanted[-1] + 1]

        return jax.make_array_from_callback((rows.size, *leaf.shape[1:]), self._sharding, block, leaf.dtype)

    def own_rows(self, array: jax.Array) -> np.ndarray:
        blocks = {shard.device: shard.data for shard in array.addressable_shards}
        counts = np.maximum(self._real.sum(axis=1), self._stands_in)
        own = [np.asarray(blocks[self.mesh.devices[device]])[: counts[device]] for device in self._mine]
        return np.concatenate(own)[: len(self.nodes)]

    def scatter(self, rows: np.ndarray | jax.Array, copy: bool = True) -> jax.Array:
        places = np.searchsorted(self.nodes, self._ids[:, : self._rows])
        return self._place(rows, np.minimum(places, len(rows) - 1), copy)

    def scatter_like(self, rows: np.ndarray, like: jax.Array) -> jax.Array:
        wanted = self._ids[:, : len(like) // self.mesh.size]
        return self._place(rows, np.searchsorted(self.nodes_and_halo, wanted), copy=True)

    def for_storage(self, array: Any) -> Any:
        if isinstance(array, np.ndarray):
            return self.scatter(array)
        own = [shard.data[: self._rows] for shard in array.addressable_shards]
        return jax.make_array_from_single_device_arrays((self._real.size, *array.shape[1:]), self._sharding, own)

    def for_the_user(self, rows: PyTree) -> PyTree:
        # Under a mesh of the caller's, JAX computes with no array that lies on another.
        return rows if self._caller_has_mesh else jax.tree.map(self._spread, rows)

    def _spread(self, leaf: np.ndarray) -> Any:
        """Spread a result over this process's devices along the axes that divide, or leave it on the host."""
        devices, parts = self.mesh.devices[self._mine], [1]
        for length in leaf.shape:
            parts.append(math.gcd(length, len(devices) // math.prod(parts)))
        if leaf.nbytes // math.prod(parts) > leaf.nbytes // len(devices) + _SPARE_BYTES:
            return leaf
        names = tuple(f"{AXIS}_{axis}" for axis in range(len(parts)))
        # Every leaf gets the same devices in the same order, so that one computation may take them all.
        sharding = NamedSharding(Mesh(devices.reshape(*parts[1:], -1), names), PartitionSpec(*names[:-1]))
        return jax.make_array_from_callback(leaf.shape, sharding, lambda index: leaf[index], leaf.dtype)

    def from_each(self, values: Any) -> np.ndarray:
        return from_each(values) if self.spans_processes else super().from_each(values)

    def _from_holders(self, values: np.ndarray) -> np.ndarray:
        return self.from_each(values)[np.unique(self._owners) * self.spans_processes]

    def gather(self, rows: np.ndarray) -> np.ndarray:
        if not self.spans_processes:
            return rows
        counts = np.bincount(self._owners)
        blocks = self.from_each(np.pad(rows, [(0, counts.max() - len(rows))] + [(0, 0)] * (rows.ndim - 1)))
        whole = np.empty((self.size, *rows.shape[1:]), rows.dtype)
        for process, count in enumerate(counts):
            whole[self._owners == process] = blocks[process, :count]
        return whole

    def sum(self, rows: np.ndarray, dtype: Any = None) -> np.ndarray:
        return self._from_holders(rows.sum(axis=0, dtype=float)).sum(axis=0)

    def maximum(self, rows: Any, dtype: Any = None) -> Any:
        return self._from_holders(rows.max(axis=0)).max(axis=0)

    def steps_worth(self, vectors: int, step_bits: int) -> int:
        if not self._rows_between_processes:
            return 0
        # A sum around the ring of devices crosses each border between processes twice.
        borders = np.count_nonzero(self._process != np.roll(self._process, 1))
        summed = borders * vectors * all_reduce_bits(self.problem.dimension, self.problem.dtype)
        return math.ceil(summed / (self._rows_between_processes * step_bits))


@contextlib.contextmanager
def open_backend(
    problem: Problem, network: Network, key: Any, mesh: Any, faults: Sequence[Fault] = (), retransmits: bool = False
) -> Iterator[CompilingBackend]:
    """Place a run on `mesh`, or else on the mesh of its data, or else on one device."""
    if mesh is None:
        spread = filter(_mesh_of, jax.tree.leaves(problem.data))
        mesh = next((leaf.sharding.mesh for leaf in spread if not leaf.is_fully_replicated), None)
    if mesh is None:
        yield DeviceBackend(problem, network, key, faults, retransmits)
        return
    mesh, caller_has_mesh = _flat_mesh(mesh), not jax.sharding.get_abstract_mesh().empty
    may_hang = mesh.is_multi_process and mesh.devices[0].platform == "cpu"
    with unset_mesh(), with_the_same_programs() if may_hang else contextlib.nullcontext():
        yield MeshBackend(problem, network, key, faults, retransmits, mesh, caller_has_mesh)


def from_each(values: Any) -> np.ndarray:
    """Return the values of each process as a row. They travel as bytes, since JAX would narrow 64-bit numbers."""
    from jax.experimental import multihost_utils

    values = np.asarray(values)
    rows = multihost_utils.process_allgather(np.frombuffer(values.tobytes(), np.uint8))
    return np.frombuffer(rows.tobytes(), values.dtype).reshape(len(rows), *values.shape)


@contextlib.contextmanager
def with_the_same_programs() -> Iterator[None]:
    """Make all CPU processes use the kernels or none, since XLA orders collectives differently with them."""
    with without_persistent_cache(), library.switched_on(bool(from_each(library.in_use()).all())):
        yield


@contextlib.contextmanager
def without_persistent_cache() -> Iterator[None]:
    """Switch the cache off, since CPU processes can wait for ever if some load a program and others compile it."""
    from jax.experimental.compilation_cache import compilation_cache

    def switch(on: bool) -> None:
        jax.config.update("jax_enable_compilation_cache", on)
        compilation_cache.reset_cache()  # JAX reads the setting only once.

    was_on = jax.config.jax_enable_compilation_cache  # type: ignore[attr-defined]
    switch(False)
    try:
        yield
    finally:
        switch(was_on)


def _check_same_problem(problem: Problem, is_part: bool) -> None:
    layout = str([(leaf.shape[1:], leaf.dtype) for leaf in jax.tree.leaves(problem.data)])
    aspects = {
        "whether they hold all nodes' data or only their own": bytes([is_part]),
        "the starting params (for softmax, give classes=)": flatten(problem.params).tobytes(),
        "the shapes or dtypes of the data": layout.encode(),
    }
    digests = from_each(np.array([zlib.crc32(aspect) for aspect in aspects.values()], np.uint32))
    for name, column in zip(aspects, digests.T, strict=True):
        if (column != column[0]).any():
            raise ValueError(f"The processes differ in {name}; all must describe the same problem.")


def _common_shards(nodes: HostNodes) -> Shards:
    """Give shards that each process built for its own nodes their weights, and one layout for all processes."""
    data = nodes.problem.data
    counts, pieces = np.concatenate([shards.count for shards in each_group(data)]), features.piece_counts_by_node(data)
    # Each process has divided its number of nodes by the total weight of its own samples.
    own = len(counts) / float(np.asarray(each_group(data)[0].weight)[0])
    is_weighted = each_group(data)[0].sample_weight is not None
    weight = 1 / float(nodes.mean(np.array([own]))) if is_weighted else nodes.size / nodes.total(counts)
    # Padding changes no iterate, so it is not counted. But variance reduction takes its period from the longest shard.
    longest = np.int32(longest_shard(data))
    rows = nodes.maximum(counts, np.int32) if reduces_variance(nodes.problem) else from_each(longest).max()
    width = features.best_width(from_each(pieces.sum(axis=0)).sum(axis=0))
    most_pieces = from_each(pieces.max(axis=0, initial=1)).max(axis=0)[features.PIECE_WIDTHS.index(width)]
    common = features.merge_groups(data, int(rows), width, int(most_pieces))
    return common._replace(weight=np.full(len(counts), weight, common.weight.dtype))
