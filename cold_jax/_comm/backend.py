"""A backend provides a place for the nodes, and a way to carry numbers between them.

Inside a compiled program an `Exchange` carries them, and on the host `sum`, `maximum` and `from_first` do. A backend
counts nothing. So whatever an iterate depends on goes through `Nodes` or `HostNodes`, which do. Only the monitor,
storage and the runtime's clock use a backend directly.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from cold_jax._comm.channel import Channel, Fault, channel_statistics
from cold_jax._comm.cost import HostCost
from cold_jax._comm.exchange import Exchange
from cold_jax._comm.tree import Routes, routes, routes_of_any_tree
from cold_jax._utils.module import Array, Module, PyTree, is_traced, with_fields
from cold_jax._utils.platforms import has_accelerator
from cold_jax.networks import Network
from cold_jax.networks._internal import SenderCounts, SpanningTree, period_of, spanning_tree

# Up to these sizes, sending one by one takes far less time than compiling for each tree would.
_FEW_NODES = 32
_FEW_PARAMETERS = 4096


class Local(Module):
    """A compiled program sees one device's share of a run in this form, as an argument and never as a constant."""

    problem: PyTree  # Communication knows nothing of problems, and only hands one on.
    exchange: Exchange
    key: jax.Array


class Backend:
    """A backend holds the nodes of one run. These methods serve one device, and a backend with more overrides them.

    On the host, an array of *rows* has one for each of `nodes`, the nodes of this process.
    """

    problem: PyTree  # The problem's data is on the devices.
    exchange: Exchange
    set_up_cost: HostCost  # What it costs the nodes to learn the sizes of each other's shards.
    mesh: jax.sharding.Mesh | None = None
    spans_processes = False
    may_share_hessian = True  # A site with few rows keeps its own to itself.

    def __init__(self, network: Network, key: jax.Array, faults: Sequence[Fault], retransmits: bool) -> None:
        self.network = network
        self.key = key
        self.size = network.size
        self.faults = faults
        self.statistics = channel_statistics(faults, network, key, retransmits)
        self.channel = self.statistics.channel if self.statistics else None
        self.nodes = np.arange(network.size)
        self.nodes_and_halo = self.nodes
        self.stored_nodes = self.nodes  # The node in each row of `for_storage`, or −1 for padding.

    @property
    def settling_gap(self) -> float:
        """Return the spectral gap by which to judge how long a run may go without progress."""
        if self.statistics is not None:
            return self.statistics.settling_gap
        # A run may show no progress within a period, however well the rounds mix on the whole.
        return min(float(self.network.spectral_gap), 4 / period_of(self.network) ** 2)

    @functools.cached_property
    def tree(self) -> SpanningTree:
        """Return the spanning tree, which leaves out any link that a schedule never uses."""
        ever_used = np.asarray(self.channel.schedule.any(axis=0)) if self.channel else None
        return spanning_tree(self.network, ever_used)

    @property
    def senders(self) -> SenderCounts:
        """Count who sends in an all-reduce. A traced network has no tree, so it is charged as the dearest one."""
        if is_traced(self.network):
            return SenderCounts(self.size, 0, self.size - 1)
        return self.tree.senders

    @functools.cached_property
    def along_the_tree(self) -> tuple[Exchange, Channel | None]:
        """Return the exchange and the channel with the spanning tree in them."""
        channel = self.channel
        if channel is not None:
            channel = with_fields(channel, to_parent=self.tree.parents[channel.senders] == channel.receivers)
        return with_fields(self.exchange, routes=self.placed_routes()), channel

    def placed_routes(self) -> Routes:
        """Return the routes of the spanning tree on the devices."""
        is_small = self.size <= _FEW_NODES and self.problem.dimension <= _FEW_PARAMETERS
        if is_small and not has_accelerator():
            return jax.device_put(routes_of_any_tree(self.tree))
        found = routes(self.tree, self.nodes[None], self.size, ())
        return jax.device_put(jax.tree.map(lambda leaf: leaf[0], found))

    def call(
        self,
        program: Callable[..., tuple[PyTree, PyTree]],
        held: PyTree,
        *shared: PyTree,
        problem: PyTree = None,
    ) -> tuple[PyTree, PyTree]:
        """Compile `program(local, held, *shared) -> (held, shared)`, and run it on each device's share of the nodes.

        The arrays of `held` have a row for each node, and are used up by the call. `problem` replaces the run's.
        """
        raise NotImplementedError

    def own_rows(self, array: jax.Array) -> np.ndarray:
        """Return a copy on the host of this process's rows, without their halo."""
        return np.array(array)

    def scatter(self, rows: np.ndarray) -> jax.Array:
        """Put this process's rows on its devices."""
        return jax.device_put(rows.copy())

    def scatter_like(self, rows: np.ndarray, like: jax.Array) -> jax.Array:
        """Put one row for each of `nodes_and_halo` on the devices, with a halo if `like` has one."""
        return self.scatter(rows)

    def for_storage(self, array: Array) -> Array:
        """Return rows from the devices or the host as a checkpoint takes them."""
        return np.array(array)

    def for_the_user(self, rows: PyTree) -> PyTree:
        """Return results that have a row for every node as the arrays that a solution holds."""
        return jax.device_put(rows)

    def mean_of_calls(self, means: Array) -> Array:
        """Complete the means that a program of `call` has taken, where it could not reach all nodes."""
        return means

    def sum(self, rows: np.ndarray, dtype: DTypeLike | None = None) -> np.ndarray:
        """Return the sum of all nodes' rows, in float64. On a real link the numbers may travel as `dtype`."""
        return rows.sum(axis=0, dtype=float)

    def maximum(self, rows: np.ndarray, dtype: DTypeLike | None = None) -> np.ndarray:
        """Return the maximum of all nodes' rows."""
        return rows.max(axis=0)

    def maximum_of_shared(self, rows: np.ndarray) -> np.ndarray:
        """Return the maximum of figures that are no node's secret, and mostly the same at all."""
        return self.maximum(rows)

    def are_same(self, checksum: int) -> bool:
        """Tell whether all processes have the same checksum."""
        largest, minus_least = self.maximum(np.array([[checksum, -checksum]], np.int64))
        return bool(largest == -minus_least)

    def from_each(self, values: ArrayLike) -> np.ndarray:
        """Return the `values` of each process, along a new leading axis."""
        return np.asarray(values)[None]

    def from_first(self, values: np.ndarray) -> np.ndarray:
        """Return the `values` of one process, which is always the same."""
        return self.from_each(values)[0]

    def gather(self, rows: np.ndarray) -> np.ndarray:
        """Return the rows of all nodes at every process, which only a result or a checkpoint may ask for."""
        return rows

    def steps_worth(self, vectors: int, step_bits: int) -> int:
        """Return how many steps send as much between processes as summing this many whole vectors does."""
        return 0
