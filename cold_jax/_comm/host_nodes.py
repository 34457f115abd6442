"""Adaptation computes and communicates between steps through `HostNodes`, which counts the cost of both."""

import functools
import zlib
from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax
import numpy as np
from jax.typing import DTypeLike

from cold_jax._comm.backend import Backend, Local
from cold_jax._comm.channel import Channel
from cold_jax._comm.cost import (
    AllReduce,
    HostCost,
    Totals,
    all_reduce_bits,
    float_bits,
    make_cost,
    masked_bits,
    read_cost,
)
from cold_jax._comm.faulty_all_reduce import simulate_all_reduce
from cold_jax._comm.retransmission import LinkState, checked_bits, initial_links
from cold_jax._utils import control_flow, prng
from cold_jax._utils.module import Array, PyTree, Scalar, is_traced

State = TypeVar("State")

_ROUGH_LEVELS = 12  # A rough mean rounds each entry to this many levels on either side of zero.

_simulate_all_reduce = jax.jit(simulate_all_reduce)


class HostNodes:
    """The counterpart of `Nodes` on the host. It shows this process's nodes, and the others only by all-reduces.

    Arrays have a row for each node of this process, and the result of an all-reduce is the same at every process.
    If the nodes are `masked`, they take no maximum of their own figures, and count what masked sums cost.
    """

    CHECKSUM_BITS = all_reduce_bits(1, np.uint32)
    xp: ModuleType = np  # Inside a compiled program, a subclass computes with `jax.numpy`.

    def __init__(self, backend: Backend, masked: bool = False) -> None:
        self._backend = backend
        self._is_masked = masked
        self.ids = backend.nodes
        self.size = backend.size
        self.problem = backend.problem
        self.dtype = backend.problem.dtype
        self.own_rows = backend.own_rows
        self.set_up_cost = backend.set_up_cost
        self.may_share_hessian = backend.may_share_hessian
        # Every node knows the graph and the rates of its faults from the start.
        self.network = backend.network
        self.statistics = backend.statistics

        self._all_reduces: list[AllReduce] = []
        self._gradients = 0
        self._no_flag_raised = False  # Whether the last all-reduce was one of flags, and found none.

    @property
    def settling_gap(self) -> float:
        return self._backend.settling_gap

    def compute(
        self, function: Callable[..., PyTree], rows: PyTree, *shared: PyTree, gradients: int, problem: PyTree
    ) -> PyTree:
        """Return the rows of `function(problem, keys, rows, *shared)`, which costs each node this many `gradients`.

        The function is compiled, has one key for each row, and cannot communicate.
        """
        self._gradients += int(gradients)
        held = jax.tree.map(self._backend.scatter, rows)
        (_, found), _ = self._backend.call(_without_exchange(function), held, *shared, problem=problem)
        return found if is_traced(found) else jax.tree.map(self.own_rows, found)

    def when(self, condition: Scalar, function: Callable[[State], State], value: State) -> State:
        """Apply a function, which may compute and communicate, if a condition holds that all nodes know."""
        return function(value) if condition else value

    def while_loop(self, condition: Callable[[State], Scalar], body: Callable[[State], State], state: State) -> State:
        """Apply `body`, which may compute and communicate, while a condition holds that all nodes know."""
        return control_flow.while_loop(condition, body, state)

    def total(self, counts: np.ndarray) -> int:
        """All-reduce the sum of one whole number from each node."""
        return int(self._all_reduce(self._backend.sum, counts, all_reduce_bits(1, np.int32), np.int32))

    def mean(self, rows: Array, dtype: DTypeLike | None = None) -> Array:
        """All-reduce the mean, in the problem's dtype, or else in `dtype`."""
        dtype = dtype or self.dtype
        numbers = rows[0].size
        widening = masked_bits(numbers, dtype) - float_bits(numbers, dtype) if self._is_masked else 0
        total = self._all_reduce(self._backend.sum, rows, all_reduce_bits(numbers, dtype), dtype, masking_bits=widening)
        return (total / self.size).astype(dtype)

    def maximum(self, rows: Array, dtype: DTypeLike | None = None) -> Array:
        """All-reduce the maximum of numbers that have the problem's dtype, or else `dtype`."""
        return self._all_reduce(self._backend.maximum, rows, all_reduce_bits(rows[0].size, dtype or self.dtype))

    def symmetric_mean(self, own: Array, dtype: DTypeLike | None = None) -> Array:
        """All-reduce the mean of symmetric matrices, given their sum over this process. Only a triangle travels."""
        xp = self.xp
        rows, columns = xp.triu_indices(len(own))
        triangle = self.mean(((own + own.T) / 2)[rows, columns][None], dtype)
        mean = control_flow.with_entry(xp.zeros_like(own), (rows, columns), triangle.astype(own.dtype))
        return mean + xp.triu(mean, 1).T

    def magnitude(self, rows: Array) -> Array:
        """All-reduce how large some numbers are, none of which is negative. Under masks that is their mean.

        Otherwise it is their maximum to the nearest power of √2, which takes a float's exponent and one more bit.
        """
        if self._is_masked:
            return self.mean(rows).astype(float)
        with np.errstate(divide="ignore"):
            exponents = self.xp.round(2 * self.xp.log2(rows.astype(float)))
        bits = 2 * rows[0].size * (np.finfo(self.dtype).nexp + 1)
        narrow = np.float16 if self.dtype == np.float32 else np.float32  # This dtype holds every exponent exactly.
        largest = self._all_reduce(self._backend.maximum, exponents, bits, narrow)
        return 2 ** (largest / 2)

    def rough_mean(self, rows: Array) -> Array:
        """All-reduce the mean as a sum of small whole numbers."""
        _, mean = self.rounded_with_mean(rows, _ROUGH_LEVELS)
        return mean

    def rounded_with_mean(self, rows: Array, levels: int) -> tuple[Array, Array]:
        """Round the rows to this many levels on either side of zero. Return them, and all-reduce their exact mean."""
        # Only the sum has to fit, so the mean of the nodes' largest entries serves where their maximum is a secret.
        combined = self.mean if self._is_masked else self.maximum
        largest = combined(self.xp.abs(rows).max(axis=1)).astype(float)
        unit = self.xp.where(largest > 0, largest / levels, 1)
        # Each node rounds at its own threshold, so that the errors of equal rows cancel.
        whole = self.xp.floor(rows.astype(float) / unit + (self.ids[:, None] + 0.5) / self.size)
        bits = 2 * rows[0].size * (2 * levels * self.size).bit_length()
        narrow = np.min_scalar_type(-2 * levels * self.size)
        total = self._all_reduce(self._backend.sum, whole, bits, narrow)
        return unit * whole, unit * (total / self.size)

    def any(self, flags: Array) -> Scalar:
        """All-reduce whether any node raises its flag.

        Only a node that does so calls the others, so this costs no bits unless faults could explain the silence too.
        One all-reduce serves a series of flags up to the first that is raised, since a node can set them beforehand.
        """
        if self._is_masked:  # Silence would show who has no flag.
            bits = all_reduce_bits(1, np.min_scalar_type(self.size))
            return np.bool_(self._all_reduce(self._backend.maximum, np.array([flags.any()]), bits))
        earlier = self._all_reduces.pop().flags if self._no_flag_raised else 0
        raised = np.bool_(self._all_reduce(self._backend.maximum, np.array([flags.any()]), 0, flags=earlier + 1))
        self._no_flag_raised = not raised
        return raised

    def share(self, flags: Array) -> Scalar:
        """All-reduce the share of the nodes that raise their flag."""
        return self.when(self.any(flags), lambda _: self.mean(flags), self.xp.zeros((), self.dtype))

    def majority(self, flags: Array) -> Scalar:
        return self.share(flags) > 0.5

    def identical(self, *arrays: Array) -> list[Array]:
        """Return arrays that every node has computed for itself, such that all hold the very same bits.

        Unlike processors may round differently, or pick other eigenvectors. So the nodes all-reduce a checksum, which
        gives the common one or says that there is none. Only then does the first node send its copy to the others.
        """
        checksum = zlib.crc32(b"".join(array.tobytes() for array in arrays))
        if self._all_reduce(lambda _: np.asarray(self._backend.are_same(checksum)), arrays[0], self.CHECKSUM_BITS):
            return list(arrays)
        return [self._all_reduce(self._backend.from_first, array, 8 * array.nbytes) for array in arrays]

    def include(self, cost: HostCost) -> None:
        """Count work whose result is reused, as if these nodes had done it themselves."""
        self._all_reduces.extend(cost.all_reduces)
        self._gradients += cost.gradients
        self._no_flag_raised = False

    def take_cost(self) -> HostCost:
        """Return one node's cost since the last call."""
        cost = HostCost(tuple(self._all_reduces), self._gradients)
        self._all_reduces = []
        self._gradients = 0
        self._no_flag_raised = False
        return cost

    def _all_reduce(
        self,
        carry: Callable[..., np.ndarray],
        rows: Array,
        bits: int,
        dtype: DTypeLike | None = None,
        flags: int = 0,
        masking_bits: int = 0,
    ) -> Array:
        """Count `bits`, which go up and down the tree together, and let the backend carry the rows."""
        self._all_reduces.append(AllReduce(bits, flags, masking_bits))
        self._no_flag_raised = False
        return carry(rows) if dtype is None else carry(rows, dtype)


@functools.cache
def _without_exchange(function: Callable[..., PyTree]) -> Callable[..., tuple[PyTree, None]]:
    @functools.wraps(function)
    def program(local: Local, rows: PyTree, *shared: PyTree) -> tuple[PyTree, None]:
        keys = prng.fold_in_each(local.key, local.exchange.ids[: local.exchange.rows])
        # The rows are returned too, since JAX warns of an argument that is used up without being reused.
        return (rows, function(local.problem, keys, rows, *shared)), None

    return program


def add_host_cost(
    more: HostCost, channel: Channel | None, cost: Array | None = None, links: LinkState | None = None
) -> tuple[Array, LinkState | None]:
    """Return a run's cost and links with `more` added between steps."""
    totals = Totals() if cost is None else read_cost(cost)
    totals = totals._replace(gradients=totals.gradients + more.gradients)
    if channel is None:
        each_way = sum(one.bits for one in more.all_reduces) // 2
        totals = totals._replace(
            up_bits=totals.up_bits + each_way + sum(one.masking_bits for one in more.all_reduces),
            down_bits=totals.down_bits + each_way,
            all_reduces=totals.all_reduces + len(more.all_reduces),
        )
        return make_cost(**totals._asdict()), None
    cost = make_cost(**totals._asdict())
    links = initial_links(channel) if links is None else jax.device_get(links)
    for one in more.all_reduces:
        bits_each_way = checked_bits((one.bits + one.masking_bits) // 2 + one.flags.bit_length())
        links, cost = _simulate_all_reduce(channel, links, cost, bits_each_way)
    if is_traced((cost, links)):
        return cost, links
    # Copies on the host go with a program on any mesh, which may then reuse their memory.
    return jax.tree.map(np.array, (cost, links))
