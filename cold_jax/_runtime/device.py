"""This backend keeps every node on one device."""

from collections.abc import Sequence

import jax
import numpy as np
from jax.sharding import PartitionSpec

from cold_jax._comm.backend import Backend, Local
from cold_jax._comm.channel import Fault
from cold_jax._comm.cost import AllReduce, HostCost, all_reduce_bits
from cold_jax._comm.exchange import whole_network
from cold_jax._problem import oracle
from cold_jax._problem.problem import Problem
from cold_jax._problem.shards import is_from_samples
from cold_jax._runtime.compilation import Program, call_briefly_used
from cold_jax._runtime.mean_rate import start_at_mean_rate
from cold_jax._utils.module import Array, PyTree, with_fields
from cold_jax.networks import Network


class CompilingBackend(Backend):
    """The backends for one device and for a mesh share this way of calling a program."""

    def call(
        self, program: Program, held: PyTree, *shared: PyTree, problem: Problem | None = None
    ) -> tuple[PyTree, PyTree]:
        local = Local(self.problem if problem is None else problem, self.exchange, self.key)
        return call_briefly_used(program, self.mesh, local, held, *shared)


class DeviceBackend(CompilingBackend):
    def __init__(
        self,
        problem: Problem,
        network: Network,
        key: jax.Array,
        faults: Sequence[Fault] = (),
        retransmits: bool = False,
    ) -> None:
        check_size(problem, network)
        super().__init__(network, key, faults, retransmits)
        # The data is moved once here, or every call of a program would move it again.
        self.problem = with_fields(problem, data=jax.tree.map(_on_one_device, problem.data))
        self.exchange = jax.device_put(whole_network(network, problem.dtype, bool(faults)))
        self.set_up_cost = cost_of_shard_sizes(problem)
        start_at_mean_rate(self)


def _on_one_device(leaf: Array) -> jax.Array:
    if isinstance(leaf, np.ndarray):
        return jax.device_put(leaf)
    sharding = jax.typeof(leaf).sharding  # It names explicit axes only, and the iterates have none.
    return jax.sharding.reshard(leaf, sharding.update(spec=PartitionSpec())) if any(sharding.spec) else leaf


def check_size(problem: Problem, network: Network, held: int | None = None) -> None:
    """Check that the problem has data for every node, or for the `held` nodes of this process."""
    if problem.size not in (network.size, held):
        local = "" if held is None else f", of which this process holds {held}"
        raise ValueError(
            f"The data has {problem.size} nodes along its leading axis, but the network has {network.size}{local}. "
            "Give each node one row of data, or one shard."
        )


def reduces_variance(problem: Problem) -> bool:
    batch = oracle.minibatch(problem)
    return batch is not None and batch.variance_reduction


def cost_of_shard_sizes(problem: Problem) -> HostCost:
    """Return what it would cost nodes to learn the sizes that were used when all shards were built in one process.

    A sample's weight follows from the number of all samples, and the period of variance reduction from the longest
    shard. Where processes build their own shards, these all-reduces really take place.
    """
    count = is_from_samples(problem.data) + reduces_variance(problem)
    return HostCost((AllReduce(all_reduce_bits(1, np.int32)),) * count)
