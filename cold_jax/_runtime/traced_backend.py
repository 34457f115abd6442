"""Inside a compiled program, this backend and its nodes serve the rules that the host's loop runs with NumPy."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from cold_jax._comm.backend import Backend, Local
from cold_jax._comm.cost import HostCost, add_cost, add_word, make_cost
from cold_jax._comm.host_nodes import HostNodes
from cold_jax._problem.problem import Problem
from cold_jax._runtime.compilation import Program, compiled
from cold_jax._utils import control_flow
from cold_jax._utils.module import Array, PyTree, Scalar, is_traced

State = TypeVar("State")


class TracedBackend(Backend):
    """All nodes are on one device, and their links are perfect. The rules never ask for the network itself."""

    def __init__(self, local: Local) -> None:
        self.problem = local.problem
        self.exchange = local.exchange
        self.key = local.key
        self.size = local.problem.size
        self.nodes = np.arange(self.size)
        self.network = self.statistics = None  # type: ignore[assignment]
        self.set_up_cost = HostCost()

    def call(
        self, program: Program, held: PyTree, *shared: PyTree, problem: Problem | None = None
    ) -> tuple[PyTree, PyTree]:
        local = Local(self.problem if problem is None else problem, self.exchange, self.key)
        return compiled(program)(None, local, held, *shared)

    def own_rows(self, array: jax.Array) -> jax.Array:  # type: ignore[override]
        return array

    def scatter(self, rows: Array) -> jax.Array:
        return jnp.asarray(rows)

    def sum(self, rows: Array, dtype: DTypeLike | None = None) -> Array:  # type: ignore[override]
        return rows.astype(self.problem.dtype).sum(axis=0)


class TracedNodes(HostNodes):
    """These nodes add their bits to `cost` as the program runs, so a branch that is not taken costs nothing."""

    def __init__(self, local: Local, cost: Array) -> None:
        super().__init__(TracedBackend(local), local.exchange.is_masked)
        self.xp = jnp
        self.cost = jnp.asarray(cost)

    def compute(
        self, function: Callable[..., PyTree], rows: PyTree, *shared: PyTree, gradients: Scalar, problem: Problem
    ) -> PyTree:
        self.cost = add_word(self.cost, "gradients", jnp.asarray(gradients, jnp.uint32))
        return super().compute(function, rows, *shared, gradients=0, problem=problem)

    def when(self, condition: Scalar, function: Callable[[State], State], value: State) -> State:
        if not is_traced(condition):
            return super().when(condition, function, value)
        value, self.cost = control_flow.only_if(condition, self._with_cost(function), (value, self.cost))
        return value

    def while_loop(self, condition: Callable[[State], Scalar], body: Callable[[State], State], state: State) -> State:
        first = (state, self.cost)
        state, self.cost = control_flow.while_loop(lambda pair: condition(pair[0]), self._with_cost(body), first)
        return state

    def any(self, flags: Array) -> Scalar:
        return self._all_reduce(jnp.any, flags, 0)

    def identical(self, *arrays: Array) -> list[Array]:
        """Count the checksum. Nodes that share a device always agree on it."""
        self._all_reduce(lambda rows: rows, arrays[0], self.CHECKSUM_BITS)
        return list(arrays)

    def _all_reduce(
        self,
        carry: Callable[..., Array],
        rows: Array,
        bits: int,
        dtype: DTypeLike | None = None,
        flags: int = 0,
        masking_bits: int = 0,
    ) -> Array:
        cost = make_cost(up_bits=bits // 2 + masking_bits, down_bits=bits // 2, all_reduces=1)
        self.cost = add_cost(self.cost, cost)
        return carry(rows)

    def _with_cost(
        self, function: Callable[[State], State]
    ) -> Callable[[tuple[State, Array]], tuple[State, jax.Array]]:
        def counted(pair: tuple[State, Array]) -> tuple[State, jax.Array]:
            self.cost = jnp.asarray(pair[1])
            return function(pair[0]), self.cost

        return counted
