"""A snapshot is a run at one step as the monitor sees it on the host."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import numpy as np

from cold_jax._comm.backend import Backend
from cold_jax._comm.host_nodes import HostNodes
from cold_jax._monitor.error_estimate import ErrorEstimate, ErrorEstimator
from cold_jax._monitor.newton import max_norm
from cold_jax._monitor.objective import MeanObjective
from cold_jax._problem import linear_hessian
from cold_jax._problem.preconditioner import DensePreconditioner, Preconditioner
from cold_jax._problem.pytrees import unflatten
from cold_jax._utils.caching import cached_without_lock
from cold_jax._whitening import whiten

_MANY_NUMBERS = 500_000  # With less data, the products take less time than compiling for the Hessian would.


@dataclasses.dataclass
class Snapshot:
    """The nodes' iterates and their error. An estimate takes tens of gradients, so it is made only on demand."""

    backend: Backend
    preconditioner: Preconditioner
    averages: bool
    x: jax.Array  # The nodes' iterates on the devices.
    answer: np.ndarray
    gradients: int  # The run has taken this many.
    record: Callable[[float], None]  # This writes an estimated error into the history.

    @functools.cached_property
    def rows(self) -> np.ndarray:
        """Return the iterates of this process's nodes, in the user's coordinates."""
        with np.errstate(all="ignore"):
            return self.preconditioner.to_params(self.backend.own_rows(self.x))

    @cached_without_lock
    def estimate(self) -> ErrorEstimate:
        if self._maximum(not np.isfinite(self.rows).all()) or not np.isfinite(self.answer).all():
            found = ErrorEstimate(math.inf)
        elif self.averages:
            found = self._error_of_the_mean()
        else:
            found = ErrorEstimator(self.backend, self._coordinates(), self.rows, self.answer, self.gradients).estimate()
        error = self._maximum(found.error)
        self.record(error)
        return ErrorEstimate(
            np.float64(error), np.float64(found.noise), np.float64(found.condition), int(found.obstacle)
        )

    def _coordinates(self) -> Preconditioner:
        """Return the run's preconditioner, or a linear model's Hessian if that spares the estimate dear products."""
        backend = self.backend
        problem = backend.problem
        current = self.preconditioner
        is_possible = linear_hessian.takes_one_pass(problem, backend.size) and problem.prox is None
        is_in_one_process = not (backend.spans_processes or backend.exchange.is_remote)
        numbers = sum(leaf.size for leaf in jax.tree.leaves(problem.data))
        if not is_possible or not is_in_one_process or current.is_dense or numbers < _MANY_NUMBERS:
            return current
        objective = MeanObjective(backend)

        def hessians(coordinates: DensePreconditioner) -> np.ndarray:
            return backend.size * np.asarray(objective.hessian_along(self.answer, coordinates.matrix.T))[None]

        first = current.as_matrix(problem.dimension, float)
        resolution = 16 * objective.eps
        white = whiten(HostNodes(backend), hessians, first.matrix, first.inverse, resolution, problem.dtype)
        # A direction that is flat, or nearly so, is left for the estimate's own tests.
        if not np.isfinite(white.curvatures).all() or white.is_singular:
            return current
        return current.in_fixed_form(problem, may_be_dense=True).with_dense(white.preconditioner)

    def _maximum(self, value: float) -> float:
        return float(self.backend.maximum_of_shared(np.array([float(value)])))

    @np.errstate(all="ignore")
    def _error_of_the_mean(self) -> ErrorEstimate:
        """Return the error of an average's worst leaf, which is known exactly."""
        backend = self.backend
        values = map(backend.own_rows, jax.tree.leaves(backend.problem.data))
        iterates = jax.tree.leaves(unflatten(self.rows, backend.problem.params))
        worst = ErrorEstimate(0.0)
        for given, found in zip(values, iterates, strict=True):
            if not given.size:
                continue
            given = given.reshape(len(given), -1)
            mean = backend.sum(given) / backend.size
            distance = max_norm(found.reshape(given.shape) - mean)
            size, farthest = backend.maximum(np.array([[max_norm(given), distance]], float)).tolist()
            rounding = float(np.finfo(given.dtype).eps) * size
            # A mean that is zero to round-off has no size of its own.
            scale = float(max_norm(mean)) if max_norm(mean) > 16 * rounding else size or 1
            error = float(np.nan_to_num((farthest + rounding) / scale, nan=math.inf, posinf=math.inf))
            if error > worst.error:
                worst = ErrorEstimate(error, rounding / scale)
        return worst
