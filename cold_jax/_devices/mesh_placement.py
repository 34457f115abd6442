"""Consecutive nodes on each device of a mesh, in one process or several."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from cold_jax import _checks
from cold_jax._devices import processes
from cold_jax._devices.compilation import AXIS
from cold_jax._devices.placement import Placement, check_sizes
from cold_jax._exchange.nodes import agreement_bits
from cold_jax._exchange.partition import boundaries, partition
from cold_jax._jax_versions import unset_mesh
from cold_jax._module import PyTree, with_fields
from cold_jax._problem.groups import Groups
from cold_jax._problem.leaves import is_key
from cold_jax._problem.problem import Problem
from cold_jax.faults._internal import Fault
from cold_jax.networks import Network

_SPARE_BYTES = 2**16  # that a device may hold of a result, beyond its even share


def _flat_mesh(mesh: Any) -> Mesh:
    """All of a mesh's devices along one axis of our own, whatever the number and kind of its axes."""
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, such as jax.make_mesh((4,), ('nodes',)), found {mesh!r}.")
    return Mesh(mesh.devices.ravel(), (AXIS,))


def _uncommitted(leaf: Any) -> Any:
    """A copy that is tied to no device, so that a program on any mesh takes it."""
    if is_key(leaf):
        return jax.random.wrap_key_data(jax.device_get(jax.random.key_data(leaf)), impl=jax.random.key_impl(leaf))
    return np.asarray(leaf)


def _mesh_of(leaf: Any) -> Mesh | None:
    """The mesh over whose several devices an array lies, if any."""
    mesh = getattr(getattr(leaf, "sharding", None), "mesh", None)
    return mesh if mesh is not None and mesh.size > 1 else None


def _with_automatic_axes(array: Any) -> jax.Array:
    """The same memory. Some versions of JAX cannot move an array from explicit axes to another mesh."""
    mesh, blocks = array.sharding.mesh, [shard.data for shard in array.addressable_shards]
    sharding = array.sharding.update(mesh=Mesh(mesh.devices, mesh.axis_names))
    return jax.make_array_from_single_device_arrays(array.shape, sharding, blocks)


def local_nodes(n: int, mesh: Mesh) -> np.ndarray:
    """The nodes, out of `n`, that this process holds on `mesh`.

    With several processes, each may build its problem from the data of these nodes alone, in this order.
    """
    devices = _flat_mesh(mesh).devices
    mine = np.array([device.process_index == jax.process_index() for device in devices])
    return np.flatnonzero(np.repeat(mine, np.diff(boundaries(_checks.count("n", n), len(devices)))))


class MeshPlacement(Placement):
    mesh: Mesh

    def __init__(
        self,
        problem: Problem,
        network: Network,
        key: jax.Array,
        faults: Sequence[Fault],
        mesh: Mesh,
        caller_has_mesh: bool,
    ) -> None:
        self.mesh, self._caller_has_mesh = mesh, caller_has_mesh
        self._process = np.array([device.process_index for device in mesh.devices])
        self._mine = np.flatnonzero(self._process == jax.process_index())
        self.spans_processes = len(set(self._process)) > 1
        held = len(local_nodes(network.size, mesh)) if self.spans_processes and isinstance(network, Network) else None
        check_sizes(problem, network, held)

        self._network, self._faults, self.key = network, faults, _uncommitted(key)
        exchange = partition(network, mesh.size, AXIS, problem.dtype, bool(faults))
        self.size, self._sharding = network.size, NamedSharding(mesh, PartitionSpec(AXIS))
        self._ids, self._real, self._rows = exchange.ids, exchange.real, exchange.rows
        self._owners = np.repeat(self._process, self._real.sum(axis=1))
        # A process without nodes goes through the motions with a row that counts for nothing.
        self._stands_in = jax.process_index() not in self._owners
        self.nodes = self._ids[self._mine[0], :1] if self._stands_in else local_nodes(self.size, mesh)
        self.heard = np.unique(self._ids[self._mine])
        self.stored_nodes = np.where(self._real, self._ids[:, : self._rows], -1).ravel()
        self._rows_between_processes = sum(
            rows.shape[1] * sum(self._process[a] != self._process[b] for a, b in links)
            for rows, links in zip(exchange.outgoing, exchange.transfers, strict=True)
        )
        self.exchange = jax.tree.map(lambda leaf: self._place(leaf, np.arange(len(leaf))[:, None]), exchange)
        if self.spans_processes:
            problem = processes.harmonise(problem, is_part=problem.size != self.size)
        shared = jax.tree.map(_uncommitted, with_fields(problem, data=None, loss=None))
        data = problem.data
        data = self._place_groups(data) if isinstance(data, Groups) else jax.tree.map(self._place_data, data)
        self.problem = with_fields(shared, loss=jax.tree.map(self._replicate, problem.loss), data=data)

    def _replicate(self, leaf: Any) -> jax.Array:
        """Once, since what a loss closes over may be too large to send with every call."""
        if is_key(leaf):
            return _uncommitted(leaf)
        whole, everywhere = np.asarray(leaf), NamedSharding(self.mesh, PartitionSpec())
        return jax.make_array_from_callback(whole.shape, everywhere, lambda _: whole, whole.dtype)

    def _place_data(self, leaf: Any) -> jax.Array:
        is_local = getattr(leaf, "is_fully_addressable", True)
        if _mesh_of(leaf) is not None and len(leaf) == self._real.size and is_local != self.spans_processes:
            return jax.device_put(_with_automatic_axes(leaf), self._sharding)  # what is in its place stays there
        if not is_local:
            raise ValueError(
                f"Data spread over processes must divide evenly among the {self.mesh.size} devices, found {len(leaf)} "
                "nodes. Pass each process the data of cj.local_nodes(n, mesh) instead."
            )
        leaf = np.asarray(leaf)
        return self._place(leaf, self._ids[:, : self._rows]) if len(leaf) == self.size else self.scatter(leaf, False)

    def _place_groups(self, groups: Groups) -> Groups:
        """Each device gets as many rows of a group as the one with most members has. Spare ones repeat a row."""
        nodes, places, first = self._ids[:, : self._rows], np.zeros(self._real.shape, np.int32), 0
        members, shards = [], []
        for listed, group in zip(map(np.asarray, groups.members), groups.shards, strict=True):
            belongs = np.isin(nodes, listed) & self._real
            own = np.argsort(~belongs, axis=1, kind="stable")[:, : belongs.sum(axis=1).max()].astype(np.int32)
            rows = np.minimum(np.searchsorted(listed, np.take_along_axis(nodes, own, axis=1)), len(listed) - 1)
            places[belongs] = first + np.cumsum(belongs, axis=1)[belongs] - 1
            first += own.shape[1]
            members.append(self._place_blocks(own))
            shards.append(jax.tree.map(lambda leaf, rows=rows: self._place(np.asarray(leaf), rows), group))
        return Groups(self._place_blocks(places), tuple(members), tuple(shards))

    def _place_blocks(self, blocks: np.ndarray) -> jax.Array:
        """Device k gets `blocks[k]`."""
        return self._place(blocks.ravel(), np.arange(blocks.size).reshape(blocks.shape))

    def _place(self, leaf: np.ndarray, rows: np.ndarray, copy: bool = False) -> jax.Array:
        """Device k gets `leaf[rows[k]]`. Without `copy`, a CPU may go on using the same memory."""

        def block(index: Any) -> np.ndarray:
            wanted = rows[(index[0].start or 0) // rows.shape[1]]
            return leaf[wanted] if copy or (np.diff(wanted) != 1).any() else leaf[wanted[0] : wanted[-1] + 1]

        return jax.make_array_from_callback((rows.size, *leaf.shape[1:]), self._sharding, block, leaf.dtype)

    def own_rows(self, array: jax.Array) -> np.ndarray:
        blocks = {shard.device: shard.data for shard in array.addressable_shards}
        counts = np.maximum(self._real.sum(axis=1), self._stands_in)
        own = [np.asarray(blocks[self.mesh.devices[device]])[: counts[device]] for device in self._mine]
        return np.concatenate(own)[: len(self.nodes)]

    def scatter(self, rows: np.ndarray, copy: bool = True) -> jax.Array:
        places = np.searchsorted(self.nodes, self._ids[:, : self._rows])
        return self._place(rows, np.minimum(places, len(rows) - 1), copy)

    def scatter_heard(self, rows: np.ndarray, like: jax.Array) -> jax.Array:
        return self._place(rows, np.searchsorted(self.heard, self._ids[:, : len(like) // self.mesh.size]), copy=True)

    def for_storage(self, array: Any) -> Any:
        if isinstance(array, np.ndarray):
            return self.scatter(array)
        own = [shard.data[: self._rows] for shard in array.addressable_shards]
        return jax.make_array_from_single_device_arrays((self._real.size, *array.shape[1:]), self._sharding, own)

    def for_the_user(self, rows: PyTree) -> PyTree:
        # Under a mesh of the caller's, JAX computes with no array that lies on another.
        return rows if self._caller_has_mesh else jax.tree.map(self._spread, rows)

    def _spread(self, leaf: np.ndarray) -> Any:
        """Over this process's devices, along whichever axes divide. If too few do, it stays on the host."""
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
        return processes.from_each(values) if self.spans_processes else super().from_each(values)

    def _from_holders(self, values: np.ndarray) -> np.ndarray:
        return self.from_each(values)[np.unique(self._owners) * self.spans_processes]

    def everyones(self, rows: np.ndarray) -> np.ndarray:
        if not self.spans_processes:
            return rows
        counts = np.bincount(self._owners)
        blocks = self.from_each(np.pad(rows, [(0, counts.max() - len(rows))] + [(0, 0)] * (rows.ndim - 1)))
        whole = np.empty((self.size, *rows.shape[1:]), rows.dtype)
        for process, count in enumerate(counts):
            whole[self._owners == process] = blocks[process, :count]
        return whole

    def mean(self, rows: np.ndarray) -> np.ndarray:
        return self._from_holders(rows.sum(axis=0, dtype=float)).sum(axis=0) / self.size

    def maximum(self, rows: Any) -> Any:
        return self._from_holders(rows.max(axis=0)).max(axis=0)

    def rounds_worth(self, vectors: int, round_bits: int) -> int:
        """A sum around the ring of devices crosses each border between processes twice."""
        if not self._rows_between_processes:
            return 0
        borders = np.count_nonzero(self._process != np.roll(self._process, 1))
        summed = borders * vectors * agreement_bits(self.problem.dimension, self.problem.dtype)
        return math.ceil(summed / (self._rows_between_processes * round_bits))


@contextlib.contextmanager
def placed(
    problem: Problem, network: Network, key: jax.Array, mesh: Any, faults: Sequence[Fault] = ()
) -> Iterator[Placement]:
    """On `mesh`, or else on that of the data, or else on one device."""
    if mesh is None:
        spread = filter(_mesh_of, jax.tree.leaves(getattr(problem, "data", None)))
        mesh = next((leaf.sharding.mesh for leaf in spread if not leaf.is_fully_replicated), None)
    if mesh is None:
        yield Placement(problem, network, key, faults)
        return
    mesh, caller_has_mesh = _flat_mesh(mesh), not jax.sharding.get_abstract_mesh().empty
    may_hang = mesh.is_multi_process and mesh.devices[0].platform == "cpu"
    with unset_mesh(), processes.with_the_same_programs() if may_hang else contextlib.nullcontext():
        yield MeshPlacement(problem, network, key, faults, mesh, caller_has_mesh)
