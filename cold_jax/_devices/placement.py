"""Which device holds which node, and moving rows between the host and the devices."""

import contextlib
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from cold_jax import _checks
from cold_jax._devices import processes
from cold_jax._devices.compilation import AXIS
from cold_jax._exchange.exchange import whole_network
from cold_jax._exchange.partition import boundaries, partition
from cold_jax._jax_versions import unset_mesh
from cold_jax._module import cast_floats, with_fields
from cold_jax._problem.leaves import is_key
from cold_jax._problem.problem import Problem
from cold_jax._simulation import Simulation
from cold_jax.networks import Network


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


def local_nodes(n: int, mesh: Mesh) -> np.ndarray:
    """The nodes, out of `n`, that this process holds on `mesh`.

    With several processes, each may build its problem from the data of these nodes alone, in this order.
    """
    devices = _flat_mesh(mesh).devices
    mine = np.array([device.process_index == jax.process_index() for device in devices])
    return np.flatnonzero(np.repeat(mine, np.diff(boundaries(_checks.count("n", n), len(devices)))))


def check_sizes(problem: Any, network: Any, held: int | None = None) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a cj.Problem, found {type(problem).__name__}.")
    if not isinstance(network, Network):
        raise TypeError(
            f"network must be a cj.Network, found {type(network).__name__}; "
            "use cj.Network(weights) or cj.Network.from_graph(graph)."
        )
    if problem.size not in (network.size, held):
        local = "" if held is None else f", of which this process holds {held}"
        raise ValueError(
            f"The data has {problem.size} nodes along its leading axis, but the network has {network.size}{local}. "
            "Give each node one row of data, or one shard."
        )


class Placement:
    """Everything on one device."""

    mesh: Mesh | None = None
    spans_processes = False

    def __init__(self, problem: Problem, network: Network, key: jax.Array) -> None:
        check_sizes(problem, network)
        self.problem, self.key = problem, key
        self.exchange = jax.device_put(whole_network(network, problem.dtype))

    def simulation(self, method: Any) -> Simulation:
        return Simulation(self.problem, self.exchange, cast_floats(method, self.problem.dtype), self.key)

    def active(self) -> contextlib.AbstractContextManager[Any]:
        return contextlib.nullcontext()

    def gather(self, array: jax.Array) -> np.ndarray:
        """Rows or a view as one row a node, on the host. A copy, since the device's memory will be reused."""
        return np.array(array)

    def scatter(self, rows: np.ndarray, like: jax.Array) -> jax.Array:
        """The inverse of `gather`."""
        return jax.device_put(rows.copy())

    def agree(self, *numbers: int) -> list[int]:
        """Process 0's numbers, for choices that follow a clock."""
        return list(numbers)


class MeshPlacement(Placement):
    """Consecutive nodes on each device of a mesh."""

    mesh: Mesh

    def __init__(self, problem: Problem, network: Network, key: jax.Array, mesh: Any) -> None:
        self.mesh = _flat_mesh(mesh)
        self.spans_processes = len({device.process_index for device in self.mesh.devices}) > 1
        mine = local_nodes(network.size, mesh) if self.spans_processes and isinstance(network, Network) else None
        check_sizes(problem, network, None if mine is None else len(mine))
        self._sharding = NamedSharding(self.mesh, PartitionSpec(AXIS))
        exchange = partition(network, self.mesh.size, AXIS, problem.dtype)
        self._ids, self._real = exchange.ids, exchange.real
        with self.active():
            self.exchange = jax.tree.map(lambda leaf: self._place(leaf, np.arange(len(leaf))[:, None]), exchange)
            self.key = _uncommitted(key)
            rows = self._ids[:, : exchange.rows]
            if mine is not None:
                problem = processes.harmonise(problem, is_part=problem.size != network.size)
                if problem.size != network.size:
                    rows = np.minimum(np.searchsorted(mine, rows), len(mine) - 1)
            shared = jax.tree.map(_uncommitted, with_fields(problem, data=None, loss=None))
            shared = with_fields(shared, loss=jax.tree.map(self._replicate, problem.loss))
            self.problem = with_fields(shared, data=jax.tree.map(lambda leaf: self._place(leaf, rows), problem.data))

    def _replicate(self, leaf: Any) -> jax.Array:
        """Once, since what a loss closes over may be too large to send with every call."""
        if is_key(leaf):
            return _uncommitted(leaf)
        whole, everywhere = np.asarray(leaf), NamedSharding(self.mesh, PartitionSpec())
        return jax.make_array_from_callback(whole.shape, everywhere, lambda _: whole, whole.dtype)

    def _place(self, leaf: Any, rows: np.ndarray) -> jax.Array:
        """Device k gets `leaf[rows[k]]`."""
        if not getattr(leaf, "is_fully_addressable", True):
            if len(leaf) != rows.size:
                raise ValueError(
                    f"Data spread over processes must divide evenly among the {len(rows)} devices, found {len(leaf)} "
                    "nodes. Pass each process the data of cj.local_nodes(n, mesh) instead."
                )
            return jax.device_put(leaf, self._sharding)
        leaf = np.asarray(leaf)

        def block(index: Any) -> np.ndarray:
            return leaf[rows[(index[0].start or 0) // rows.shape[1]]]

        return jax.make_array_from_callback((rows.size, *leaf.shape[1:]), self._sharding, block, leaf.dtype)

    def active(self) -> contextlib.AbstractContextManager[Any]:
        # The caller may have set a mesh of their own, with other axes.
        return unset_mesh()

    def gather(self, array: jax.Array) -> np.ndarray:
        whole = processes.everywhere(array)
        blocks = whole.reshape(self.mesh.size, -1, *whole.shape[1:])
        return blocks[:, : self._real.shape[1]][self._real]

    def scatter(self, rows: np.ndarray, like: jax.Array) -> jax.Array:
        return self._place(rows, self._ids[:, : len(like) // self.mesh.size])

    def agree(self, *numbers: int) -> list[int]:
        return processes.from_each(np.array(numbers, np.int32))[0].tolist() if self.spans_processes else list(numbers)


def place(problem: Problem, network: Network, key: jax.Array, mesh: Any) -> Placement:
    return Placement(problem, network, key) if mesh is None else MeshPlacement(problem, network, key, mesh)
