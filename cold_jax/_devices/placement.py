"""Where a run's nodes live, and how their rows move between the host and the devices.

The host sees the rows of its own process's nodes. All that concerns others goes through `mean` and its like.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from cold_jax._exchange.exchange import whole_network
from cold_jax._exchange.medium import Medium
from cold_jax._exchange.outlook import Outlook, outlook
from cold_jax._module import PyTree, cast_floats, with_fields
from cold_jax._problem.problem import Problem
from cold_jax._simulation import Simulation
from cold_jax.faults._internal import Fault
from cold_jax.networks import Network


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


def with_data_on_device(problem: Problem) -> Problem:
    """Once, and not with every call of a program."""

    def whole(leaf: Any) -> jax.Array:
        if isinstance(leaf, np.ndarray):
            return jax.device_put(leaf)
        sharding = jax.typeof(leaf).sharding  # which names explicit axes only; the iterates have none
        return jax.sharding.reshard(leaf, sharding.update(spec=PartitionSpec())) if any(sharding.spec) else leaf

    return with_fields(problem, data=jax.tree.map(whole, problem.data))


class Placement:
    """Everything on one device."""

    mesh: Mesh | None = None
    spans_processes = False
    outlook: Outlook | None = None
    medium: Medium | None = None

    def __init__(self, problem: Problem, network: Network, key: jax.Array, faults: Sequence[Fault] = ()) -> None:
        check_sizes(problem, network)
        self._network, self._faults = network, faults
        self.problem, self.key, self.size = with_data_on_device(problem), key, network.size
        self.nodes = self.heard = np.arange(network.size)  # this process's own, and those with their neighbours
        self.stored_nodes = self.nodes  # the node of each row of `for_storage`, or −1
        self.exchange = jax.device_put(whole_network(network, problem.dtype, bool(faults)))

    def foresee_faults(self, waits: bool) -> None:
        """Once it is known whether the method waits for its links."""
        self.outlook = outlook(self._faults, self._network, self.key, waits)
        self.medium = self.outlook.medium if self.outlook else None

    @property
    def settling_gap(self) -> float:
        """The spectral gap by which to judge how long a run may go without progress."""
        return float(self._network.spectral_gap) if self.outlook is None else self.outlook.settling_gap

    def simulation(self, method: Any) -> Simulation:
        method = cast_floats(method, self.problem.dtype)
        return Simulation(self.problem, self.exchange, method, self.key, medium=self.medium)

    def own_rows(self, array: jax.Array) -> np.ndarray:
        """Of rows or a view, one for each of `nodes`. A copy, since the device's memory will be reused."""
        return np.array(array)

    def scatter(self, rows: np.ndarray) -> jax.Array:
        """The inverse of `own_rows`, for rows."""
        return jax.device_put(rows.copy())

    def scatter_heard(self, rows: np.ndarray, like: jax.Array) -> jax.Array:
        """Rows or a view, from one row for each of `heard`."""
        return self.scatter(rows)

    def for_storage(self, array: Any) -> Any:
        """Rows or a view from the devices, or this process's rows from the host, as a checkpoint takes them."""
        return np.array(array)

    def for_the_user(self, rows: PyTree) -> PyTree:
        """Results with a row for every node, as the arrays that a solution holds."""
        return jax.device_put(rows)

    def from_each(self, values: Any) -> np.ndarray:
        """One row for each process."""
        return np.asarray(values)[None]

    def everyones(self, rows: np.ndarray) -> np.ndarray:
        """The rows of all nodes, at every process. Over processes that is costly."""
        return rows

    def mean(self, rows: np.ndarray) -> np.ndarray:
        """Over all nodes, in float64."""
        return rows.mean(axis=0, dtype=float)

    def maximum(self, rows: Any) -> Any:
        return rows.max(axis=0)

    def anyone(self, votes: np.ndarray) -> bool:
        return bool(self.maximum(np.array([votes.any()])))

    def agree(self, *numbers: int) -> list[int]:
        """The first process's numbers, for choices that follow a clock."""
        return self.from_each(np.array(numbers, np.int64))[0].tolist()

    def rounds_worth(self, vectors: int, round_bits: int) -> int:
        """How many rounds send as much between processes as summing so many whole vectors over all nodes does."""
        return 0
