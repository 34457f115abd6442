"""The observer's closer look at a run: the mean objective brought to the host, and the estimate made from it."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cold_jax._devices.compilation import compiled_for_one_call
from cold_jax._devices.placement import Placement
from cold_jax._driver.run_state import RunState
from cold_jax._exchange import tally
from cold_jax._module import PyTree
from cold_jax._problem import derivatives, metric, oracle
from cold_jax._problem.flat import flatten, unflatten
from cold_jax._problem.groups import each_group
from cold_jax._problem.linear import LinearLoss
from cold_jax._simulation import Simulation
from cold_jax._stopping import distance
from cold_jax._stopping.distance import Estimate
from cold_jax._stopping.minimiser import slope_far_ahead
from cold_jax._stopping.newton import Sample
from cold_jax._stopping.status import Ending

# An estimate may take so many products, and one more for every two gradients of the run.
_FREE_PRODUCTS = 100
_SMALL_DIMENSION = 128  # up to here, enough more to explore every direction a few times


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
def _prox(simulation: Simulation, _: None, x: jax.Array, steps: jax.Array, direction: jax.Array) -> tuple[None, Any]:
    value, product = derivatives.linearised(lambda x: metric.entrywise_proximal(simulation.problem, x, steps), x)
    return None, jnp.stack([value, product(direction)])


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

    def _call(self, program: Any, *vectors: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.array(
                program(self._mesh, self._simulation, None, *(v.astype(self.dtype) for v in vectors))[1], float
            )

    def sample(self, x: np.ndarray) -> Sample:
        return Sample(*self._call(_sample, x, np.zeros_like(x))[:2])

    def product(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return self._call(self._product, x, direction)[-1]

    def prox(self, x: np.ndarray, steps: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, product = self._call(_prox, x, steps, direction)
        return value, product


class Examination:
    """Of a run at its latest reading, whose answer is `answer`."""

    def __init__(self, placement: Placement, run: RunState, answer: np.ndarray) -> None:
        self._placement, self._run, self.answer = placement, run, answer
        self._found: Estimate | None = None

    @functools.cached_property
    def rows(self) -> np.ndarray:
        """The iterates of this process's nodes, in the user's coordinates."""
        with np.errstate(all="ignore"):
            return self._run.choice.metric.to_params(self._placement.own_rows(self._run.carry.state.x))

    @functools.cached_property
    def _start(self) -> np.ndarray:
        return flatten(self._placement.problem.params).astype(float)

    def estimate(self) -> Estimate:
        if self._found is None:
            with np.errstate(all="ignore"):
                self._found = self._estimated()
            self._run.history.columns["estimate"][-1] = self._found.error
        return self._found

    def _estimated(self) -> Estimate:
        placement, run, d = self._placement, self._run, self.answer.size
        if placement.anyone(~np.isfinite(self.rows)) or not np.isfinite(self.answer).all():
            return Estimate(math.inf)
        if run.choice.method.averages:
            given = map(placement.own_rows, jax.tree.leaves(placement.problem.data))
            pairs = zip(given, jax.tree.leaves(unflatten(self.rows, placement.problem.params)), strict=True)
            leaves = [(a.reshape(len(a), -1), b.reshape(len(b), -1)) for a, b in pairs if a.size]
            return distance.from_mean(leaves, placement)
        budget = _FREE_PRODUCTS + 4 * d * (d <= _SMALL_DIMENSION) + int(tally.read(run.carry.spent)[1]) // 2
        objective, x = MeanObjective(placement), self.answer.astype(float)
        found = distance.from_minimiser(objective, x, self.rows, self._start, run.choice.metric, budget)
        return dataclasses.replace(found, error=float(placement.maximum(np.array([found.error]))))

    def endless_descent(self) -> Ending | None:
        if self._run.choice.method.averages or self._placement.problem.prox is not None:
            return None
        with np.errstate(all="ignore"):
            found = slope_far_ahead(MeanObjective(self._placement), self.answer.astype(float), self._start)
        # Steps that are far too small make any bottom seem out of sight, but Newton's step finds it.
        if found is None or (found > 0.5 and self.estimate().error < math.inf):
            return None
        return Ending.UNBOUNDED if found > 0.5 else Ending.NO_MINIMISER
