"""The mean of the nodes' objectives, brought to the host."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cold_jax._devices.compilation import compiled_for_one_call
from cold_jax._devices.placement import Placement
from cold_jax._module import PyTree
from cold_jax._problem import derivatives, metric, oracle
from cold_jax._problem.groups import each_group
from cold_jax._problem.linear import LinearLoss
from cold_jax._problem.problem import Problem
from cold_jax._problem.shards import Shards
from cold_jax._simulation import Carry, Simulation
from cold_jax._stopping.newton import Sample


def _at_nodes(simulation: Simulation, x: jax.Array, direction: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each node's gradient, and its Hessian's product."""
    problem = simulation.problem

    def at_node(data: PyTree) -> tuple[jax.Array, jax.Array]:
        gradient, product = derivatives.gradient_and_hessian(problem, x, data)
        return gradient, product(direction)

    return oracle.over_nodes(problem, at_node, problem.data)


@compiled_for_one_call
def _sample(simulation: Simulation, _: None, x: jax.Array, direction: jax.Array) -> tuple[None, Any]:
    gradients, products = _at_nodes(simulation, x, direction)
    return None, jnp.stack([simulation.exchange.mean(rows) for rows in (gradients, abs(gradients), products)])


@compiled_for_one_call
def _product(simulation: Simulation, _: None, x: jax.Array, direction: jax.Array) -> tuple[None, Any]:
    return None, simulation.exchange.mean(_at_nodes(simulation, x, direction)[1])[None]


@compiled_for_one_call
def _second_order(simulation: Simulation, _: None, x: jax.Array) -> tuple[Carry, None]:
    problem: Any = simulation.problem
    params = x.reshape(problem.params.shape)
    found = oracle.over_nodes(problem, lambda shard: problem.loss.second_order(params, shard, None), problem.data)
    return Carry(found, None, None, None), None


@compiled_for_one_call
def _product_from(simulation: Simulation, held: Carry, direction: jax.Array) -> tuple[Carry, jax.Array]:
    problem: Any = simulation.problem

    def at_node(second_order: Any, shard: Shards) -> jax.Array:
        return problem.loss.hessian(second_order, shard, None)(direction.reshape(problem.params.shape)).ravel()

    return held, simulation.exchange.mean(oracle.over_nodes(problem, at_node, held.state, problem.data))


@compiled_for_one_call
def _prox(simulation: Simulation, _: None, x: jax.Array, steps: jax.Array, direction: jax.Array) -> tuple[None, Any]:
    value, product = derivatives.linearised(lambda x: metric.entrywise_proximal(simulation.problem, x, steps), x)
    return None, jnp.stack([value, product(direction)])


def _scores_are_worth_holding(problem: Problem) -> bool:
    """A linear model's products at one point share them, which halves their work. They must not outweigh the data."""
    if not (isinstance(problem.loss, LinearLoss) and isinstance(problem.data, Shards)):
        return False
    sizes = [leaf.size for leaf in jax.tree.leaves(problem.data.samples)]
    return sizes[-1] * (problem.dimension // len(problem.params)) <= sum(sizes)


class MeanObjective:
    """In float64 on the host, though computed in the problem's dtype."""

    def __init__(self, placement: Placement) -> None:
        self._mesh, self._simulation, problem = placement.mesh, placement.simulation(None), placement.problem
        self.dtype, self.has_prox = problem.dtype, problem.prox is not None
        self.takes_entry_steps = metric.takes_entry_steps(problem)
        is_softmax = isinstance(problem.loss, LinearLoss) and problem.params.ndim == 2
        unheld = (
            is_softmax
            and problem.prox is None
            and not any(placement.anyone(placement.own_rows(part.l2)) for part in each_group(problem.data))
        )
        self.free_shifts = problem.params.shape[1] if unheld else 0
        # One more program takes time to compile, and saves two thirds of what a product sends.
        self._product = _product if placement.spans_processes else _sample
        self._holds_scores = _scores_are_worth_holding(problem)
        self._held: Carry | None = None
        self._held_at = np.empty(0)

    def _run(self, program: Any, held: Carry | None, *vectors: np.ndarray) -> tuple[Any, Any]:
        with np.errstate(over="ignore"):
            return program(self._mesh, self._simulation, held, *(v.astype(self.dtype) for v in vectors))

    def _call(self, program: Any, *vectors: np.ndarray) -> np.ndarray:
        return np.array(self._run(program, None, *vectors)[1], float)

    def sample(self, x: np.ndarray) -> Sample:
        return Sample(*self._call(_sample, x, np.zeros_like(x))[:2])

    def product(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        if not self._holds_scores:
            return self._call(self._product, x, direction)[-1]
        if not np.array_equal(x, self._held_at):
            self._held, _ = self._run(_second_order, None, x)
            self._held_at = x.copy()
        self._held, found = self._run(_product_from, self._held, direction)  # the call uses up what it is given
        return np.array(found, float)

    def prox(self, x: np.ndarray, steps: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, product = self._call(_prox, x, steps, direction)
        return value, product
