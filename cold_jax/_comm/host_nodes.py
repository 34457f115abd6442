"""Adaptation computes and communicates between steps through `HostNodes`, which counts the cost of both."""

import functools
import zlib
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from cold_jax._comm.backend import Backend, Local
from cold_jax._comm.channel import Channel
from cold_jax._comm.cost import AllReduce, HostCost, Totals, all_reduce_bits, make_cost, read_cost
from cold_jax._comm.faulty_all_reduce import simulate_all_reduce
from cold_jax._comm.retransmission import LinkState, checked_bits, initial_links
from cold_jax._utils import prng
from cold_jax._utils.module import PyTree, is_traced

_ROUGH_LEVELS = 12  # A rough mean rounds each entry to this many levels on either side of zero.

_simulate_all_reduce = jax.jit(simulate_all_reduce)


class HostNodes:
    """This stands in for `Nodes` on the host. It shows this process's nodes, and the others only by all-reduces.

    Arrays have a row for each node of this process, and the result of an all-reduce is the same at every process.
    """

    def __init__(self, backend: Backend) -> None:
        self._backend, self.ids, self.size = backend, backend.nodes, backend.size
        self.problem, self.dtype = backend.problem, backend.problem.dtype
        # Every node knows the graph and the rates of its faults from the start.
        self.network, self.statistics = backend.network, backend.statistics
        self.own_rows, self.set_up_cost = backend.own_rows, backend.set_up_cost
        self.may_share_hessian = backend.may_share_hessian
        self._all_reduces: list[AllReduce] = []
        self._gradients, self._no_flag_raised = 0, False

    @property
    def settling_gap(self) -> float:
        return self._backend.settling_gap

    def compute(self, function: Callable[..., Any], rows: PyTree, *shared: Any, gradients: int, problem: Any) -> Any:
        """Return the rows of `function(problem, keys, rows, *shared)`, which costs each node this many `gradients`.

        The function is compiled, has one key for each row, and cannot communicate.
        """
        self._gradients += gradients
        held = jax.tree.map(self._backend.scatter, rows)
        (_, found), _ = self._backend.call(_without_exchange(function), held, *shared, problem=problem)
        return found if is_traced(found) else jax.tree.map(self.own_rows, found)

    def total(self, counts: np.ndarray) -> int:
        """All-reduce the sum of one whole number from each node."""
        return int(self._all_reduce(self._backend.sum, counts, all_reduce_bits(1, np.int32), np.int32))

    def mean(self, rows: np.ndarray, dtype: Any = None) -> np.ndarray:
        """All-reduce the mean, in the problem's dtype, or else in `dtype`."""
        dtype = dtype or self.dtype
        total = self._all_reduce(self._backend.sum, rows, all_reduce_bits(rows[0].size, dtype), dtype)
        return (total / self.size).astype(dtype)

    def maximum(self, rows: Any, dtype: Any = None) -> Any:
        """All-reduce the maximum of numbers that have the problem's dtype, or else `dtype`."""
        return self._all_reduce(self._backend.maximum, rows, all_reduce_bits(rows[0].size, dtype or self.dtype))

    def symmetric_mean(self, columns: Iterable[np.ndarray], dtype: Any = None) -> np.ndarray:
        """All-reduce the mean of symmetric matrices, of which only a triangle travels.

        The nodes give their matrices column by column, so that no process holds a matrix for each of its nodes.
        """
        own = np.stack([rows.sum(axis=0, dtype=float) for rows in columns])
        triangle, mean = np.triu_indices(len(own)), np.empty_like(own)
        mean[triangle] = mean.T[triangle] = self.mean(((own + own.T) / 2)[triangle][None], dtype)
        return mean

    def rough_maximum(self, rows: np.ndarray) -> np.ndarray:
        """All-reduce the maximum to the nearest power of √2, which takes a float's exponent and one more bit."""
        with np.errstate(divide="ignore"):
            exponents, bits = np.round(2 * np.log2(rows.astype(float))), np.finfo(self.dtype).nexp + 1
        narrow = np.float16 if self.dtype == np.float32 else np.float32  # It holds every exponent exactly.
        return 2 ** (self._all_reduce(self._backend.maximum, exponents, 2 * rows[0].size * bits, narrow) / 2)

    def rough_mean(self, rows: np.ndarray) -> np.ndarray:
        """All-reduce the mean as a sum of small whole numbers."""
        return self.rounded_with_mean(rows, _ROUGH_LEVELS)[1]

    def rounded_with_mean(self, rows: np.ndarray, levels: int) -> tuple[np.ndarray, np.ndarray]:
        """Round the rows to this many levels on either side of zero. Return them, and all-reduce their exact mean."""
        unit = float(self.maximum(abs(rows).max(axis=1))) / levels or 1.0
        # Each node rounds at its own threshold, so that the errors of equal rows cancel.
        whole = np.floor(rows.astype(float) / unit + (self.ids[:, None] + 0.5) / self.size)
        bits = 2 * rows[0].size * (2 * levels * self.size).bit_length()
        narrow = np.min_scalar_type(-2 * levels * self.size)
        return unit * whole, unit * (self._all_reduce(self._backend.sum, whole, bits, narrow) / self.size)

    def any(self, flags: np.ndarray) -> bool:
        """All-reduce whether any node raises its flag.

        Only a node that does so calls the others, so this costs no bits unless faults could explain the silence too.
        One all-reduce serves a series of flags up to the first that is raised, since a node can set them beforehand.
        """
        earlier = self._all_reduces.pop().flags if self._no_flag_raised else 0
        raised = bool(self._all_reduce(self._backend.maximum, np.array([flags.any()]), 0, flags=earlier + 1))
        self._no_flag_raised = not raised
        return raised

    def share(self, flags: np.ndarray) -> float:
        """All-reduce the share of the nodes that raise their flag."""
        return float(self.mean(flags)) if self.any(flags) else 0.0

    def majority(self, flags: np.ndarray) -> bool:
        return self.share(flags) > 0.5

    def identical(self, *arrays: np.ndarray) -> list[np.ndarray]:
        """Return arrays that every node has computed for itself, such that all hold the very same bits.

        Unlike processors may round differently, or pick other eigenvectors. So the nodes all-reduce a checksum, which
        gives the common one or says that there is none. Only then does the first node send its copy to the others.
        """
        checksum = zlib.crc32(b"".join(array.tobytes() for array in arrays))
        extremes = np.array([[checksum, -checksum]], np.int64)
        if self._all_reduce(self._backend.maximum, extremes, all_reduce_bits(1, np.uint32)).sum() == 0:
            return list(arrays)
        return [self._all_reduce(self._backend.from_first, array, 8 * array.nbytes) for array in arrays]

    def include(self, cost: HostCost) -> None:
        """Count work whose result is reused, as if these nodes had done it themselves."""
        self._all_reduces, self._no_flag_raised = [*self._all_reduces, *cost.all_reduces], False
        self._gradients += cost.gradients

    def take_cost(self) -> HostCost:
        """Return one node's cost since the last call."""
        cost = HostCost(tuple(self._all_reduces), self._gradients)
        self._all_reduces, self._gradients, self._no_flag_raised = [], 0, False
        return cost

    def _all_reduce(self, carry: Callable[..., Any], rows: Any, bits: int, dtype: Any = None, flags: int = 0) -> Any:
        """Count `bits`, which go up and down the tree together, and let the backend carry the rows."""
        self._all_reduces.append(AllReduce(bits, flags))
        self._no_flag_raised = False
        return carry(rows) if dtype is None else carry(rows, dtype)


@functools.cache
def _without_exchange(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def program(local: Local, rows: PyTree, *shared: Any) -> tuple[PyTree, None]:
        keys = prng.fold_in_each(local.key, local.exchange.ids[: local.exchange.rows])
        # The rows are returned too, since JAX warns of an argument that is used up without being reused.
        return (rows, function(local.problem, keys, rows, *shared)), None

    return program


def add_host_cost(
    more: HostCost, channel: Channel | None, cost: Any = None, links: LinkState | None = None
) -> tuple[Any, LinkState | None]:
    """Return a run's cost and links with `more` added between steps."""
    totals = Totals() if cost is None else read_cost(cost)
    totals = totals._replace(gradients=totals.gradients + more.gradients)
    if channel is None:
        each_way = sum(one.bits for one in more.all_reduces) // 2
        totals = Totals(
            *np.add(totals, Totals(up_bits=each_way, down_bits=each_way, all_reduces=len(more.all_reduces)))
        )
        return make_cost(**totals._asdict()), None
    cost = make_cost(**totals._asdict())
    links = initial_links(channel) if links is None else jax.device_get(links)
    for one in more.all_reduces:
        links, cost = _simulate_all_reduce(channel, links, cost, checked_bits(one.bits // 2 + one.flags.bit_length()))
    # Copies on the host go with a program on any mesh, which may then reuse their memory.
    return (cost, links) if is_traced((cost, links)) else jax.tree.map(np.array, (cost, links))
