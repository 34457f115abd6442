"""The observer's closer look at a run: the estimate of its error, and whether it descends without end."""

import dataclasses
import functools
import math

import jax
import numpy as np

from cold_jax._devices.placement import Placement
from cold_jax._driver.mean_objective import MeanObjective
from cold_jax._driver.run_state import RunState
from cold_jax._exchange import tally
from cold_jax._problem.flat import flatten, unflatten
from cold_jax._stopping import distance
from cold_jax._stopping.distance import Estimate
from cold_jax._stopping.minimiser import slope_far_ahead
from cold_jax._stopping.status import Ending

# An estimate may take so many products, and one more for every two gradients of the run.
_FREE_PRODUCTS = 100
_SMALL_DIMENSION = 128  # up to here, enough more to explore every direction a few times


class Examination:
    """Of a run at its latest reading, whose answer is `answer`."""

    def __init__(self, placement: Placement, run: RunState, answer: np.ndarray) -> None:
        self._placement, self._run, self.answer = placement, run, answer
        self.cut: str | None = None  # who is cut off, if the driver has found any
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
