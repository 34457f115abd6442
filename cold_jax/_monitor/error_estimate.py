"""Estimate how far the nodes are from the minimiser, relative to its size, and whether there is one."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import numpy as np

from cold_jax._comm.backend import Backend
from cold_jax._monitor.conjugate_gradients import Obstacle, Unsolved
from cold_jax._monitor.newton import Newton, max_norm
from cold_jax._monitor.objective import MeanObjective
from cold_jax._problem.preconditioner import Preconditioner
from cold_jax._problem.pytrees import flatten, unflatten
from cold_jax._utils.caching import cached_without_lock

NOISE_REACH = 10  # Round-off can cause an error of this many times what its samples show.
_NOISE_SAMPLES = 2
_LENIENCY = 0.01  # Only this share of the round-off counts in the units of even curvature.
_FAR_AHEAD = np.geomspace(0.1, 1e9, 11)  # A loss that falls out to these multiples of the run's size falls for ever.
_FREE_PRODUCTS = 100  # An estimate may take this many products, and one more for every two gradients of the run.
_NEARBY = 0.01  # The monitor follows a loss's bends if each is within this share of x.
_FREE_BENDS = 12  # It follows this many, and with few parameters two more for each.
_STEADY, _CHANGED = 1 / 32, 1 / 4  # A curvature is steady up to the first change, and another one from the second.
_SMALL_DIMENSION = 128  # Up to here it may take enough more to explore every direction a few times.


@dataclasses.dataclass(frozen=True)
class ErrorEstimate:
    error: float  # It is infinite if it cannot be told.
    noise: float = 0.0  # Round-off in the gradient accounts for this much of it.
    condition: float = 1.0  # It is roughly the condition number of the Hessian in the user's units.
    obstacle: Obstacle | None = None

    @property
    def is_round_off(self) -> bool:
        """Tell whether the error is no more than the gradients' round-off can cause."""
        return self.error <= NOISE_REACH * self.noise < math.inf


@dataclasses.dataclass
class ErrorEstimator:
    """This estimates the error at one step of a run. That takes tens of gradients, so it is done only on demand."""

    backend: Backend
    preconditioner: Preconditioner
    averages: bool
    x: jax.Array  # These are the nodes' iterates on the devices.
    answer: np.ndarray
    gradients: int  # The run has taken this many gradients, which sets the estimate's budget.
    record: Callable[[float], None]  # It writes an estimated error into the history.

    @functools.cached_property
    def rows(self) -> np.ndarray:
        """Return the iterates of this process's nodes, in the user's coordinates."""
        with np.errstate(all="ignore"):
            return self.preconditioner.to_params(self.backend.own_rows(self.x))

    @cached_without_lock
    def estimate(self) -> ErrorEstimate:
        with np.errstate(all="ignore"):
            if self._maximum(not np.isfinite(self.rows).all()) or not np.isfinite(self.answer).all():
                found = ErrorEstimate(math.inf)
            else:
                found = self._from_mean() if self.averages else self._from_minimiser()
        found = dataclasses.replace(found, error=self._maximum(found.error))
        self.record(found.error)
        return found

    def slope_far_ahead(self) -> float | None:
        """Return the slope far out as a share of the present one, if the loss has no bottom, and otherwise None.

        It looks along the run's way and along the gradient. A convex loss that does not rise at the far end of a ray
        falls all along it.
        """
        if self.averages or self.backend.problem.prox is not None:
            return None
        objective, x, start = MeanObjective(self.backend), self.answer.astype(float), self._start
        with np.errstate(all="ignore"):
            gradient, size = objective.gradient(x).mean, max(max_norm(x), max_norm(start))
            for way in (way / max_norm(way) for way in (x - start, -gradient) if way.any()):
                # Nearer points come first, since a loss with a bottom may fail at far ones, as an ODE solve may.
                for distance in size * _FAR_AHEAD:
                    if not (there := way @ objective.gradient(x + distance * way).mean) <= 0:
                        break
                if there <= 0 and way @ objective.gradient(start).mean < 0:
                    return float(there / (way @ gradient)) if way @ gradient < 0 else 0.0
        return None

    @property
    def _start(self) -> np.ndarray:
        return flatten(self.backend.problem.params).astype(float)

    def _maximum(self, value: float) -> float:
        return float(self.backend.maximum(np.array([value])))

    def _from_mean(self) -> ErrorEstimate:
        """Return the error of an average's worst leaf, which is known exactly."""
        backend, problem, worst = self.backend, self.backend.problem, ErrorEstimate(0.0)
        values = map(backend.own_rows, jax.tree.leaves(problem.data))
        for given, found in zip(values, jax.tree.leaves(unflatten(self.rows, problem.params)), strict=True):
            if not given.size:
                continue
            given, found = given.reshape(len(given), -1), found.reshape(len(found), -1)
            mean = backend.sum(given) / backend.size
            size, farthest = backend.maximum(np.array([[max_norm(given), max_norm(found - mean)]])).tolist()
            rounding = float(np.finfo(given.dtype).eps) * size
            # A mean that is zero to round-off has no size of its own.
            scale = max_norm(mean) if max_norm(mean) > 16 * rounding else size or 1
            error = float(np.nan_to_num((farthest + rounding) / scale, nan=math.inf, posinf=math.inf))
            worst = ErrorEstimate(error, rounding / scale) if error > worst.error else worst
        return worst

    def _from_minimiser(self) -> ErrorEstimate:
        """Return the distance from where Newton's step leads.

        If the curvature vanishes or changes on the way, as that of a Huber loss may within a tiny distance, the step
        says little. The monitor then goes to the lowest point in its direction, and takes Newton's step from there.
        """
        objective, point, d = MeanObjective(self.backend), self.answer.astype(float), self.answer.size
        extra, failures = d * (d <= _SMALL_DIMENSION), []
        budget = _FREE_PRODUCTS + 4 * extra + self.gradients // 2
        for _ in range(_FREE_BENDS + 2 * extra):
            newton = Newton(objective, point, self._start, self.preconditioner, budget)
            try:
                minimiser, step, noise, is_steady = _locate_minimiser(newton)
                found, direction = self._distance(newton, minimiser, step, noise), None if is_steady else step
            except Unsolved as failure:
                failures.append(self._unsolved(newton, failure.obstacle))
                found, direction = failures[0], failure.direction
            if (bend := _bend_nearby(objective, point, direction)) is None:
                return found
            point = bend
        return self._unsolved(newton, Obstacle.BENDS)

    def _distance(self, newton: Newton, minimiser: np.ndarray, step: np.ndarray, noise: np.ndarray) -> ErrorEstimate:
        """Return the farthest node's distance from the minimiser, relative to its size.

        Distances are taken in the user's units and in those of even curvature, and the larger counts. In the second,
        round-off counts for less: a softmax on raw columns has much of it along a direction that changes no prediction.
        """
        x = self.answer.astype(float)
        # A minimiser that is zero has no size of its own, so the start and the nodes' own minimisers give one.
        unclear = any(max_norm(w * minimiser) <= max_norm(w * step) + 3 * max_norm(w * noise) for w in newton.weights)
        size = newton.own_steps + abs(self._start) if unclear and newton.is_minimised_at_zero() else minimiser

        def relative(vectors: np.ndarray, weights: np.ndarray) -> float:
            length = max_norm(weights * vectors)
            return length and float(np.divide(length, max_norm(weights * size)))

        plain, even = (max(relative(vectors - minimiser, w) for vectors in (self.rows, x)) for w in newton.weights)
        plain_noise, even_noise = (relative(noise, w) + relative(newton.rounding, w) for w in newton.weights)
        error = np.max([plain + plain_noise, even - NOISE_REACH * even_noise, (even + even_noise) * _LENIENCY])
        error = float(np.nan_to_num(error, nan=math.inf, posinf=math.inf))
        return ErrorEstimate(error, max(plain_noise, even_noise * _LENIENCY), newton.condition)

    def _unsolved(self, newton: Newton, obstacle: Obstacle) -> ErrorEstimate:
        # A preconditioner that magnifies a product's round-off to its own size can make a convex loss seem concave.
        is_magnified = 100 * newton.eps * self.preconditioner.amplification(len(newton.x)) ** 2 > 1
        obstacle = Obstacle.ROUND_OFF if obstacle is Obstacle.CONCAVE and is_magnified else obstacle
        return ErrorEstimate(math.inf, condition=newton.condition, obstacle=obstacle)


def _bend_nearby(objective: MeanObjective, x: np.ndarray, direction: np.ndarray | None) -> np.ndarray | None:
    """Return the lowest point along a direction, if the loss clearly rises nearby on both sides."""
    if direction is None or not direction.any() or objective.has_prox:
        return None
    reach, eps = direction * (_NEARBY * max_norm(x) / max_norm(direction)), float(np.finfo(objective.dtype).eps)
    ends = {side: objective.gradient(x + side * reach) for side in (-1, 1)}
    if not all(side * reach @ end.mean > 100 * eps * abs(reach) @ end.size for side, end in ends.items()):
        return None
    from scipy import optimize  # It is imported only here, since most estimates never come this far.

    lowest = optimize.brentq(
        lambda t: np.nan_to_num(reach @ objective.gradient(x + t * reach).mean), -1, 1, xtol=eps, disp=False
    )
    return (x + lowest * reach).astype(objective.dtype).astype(float)


def _locate_minimiser(newton: Newton) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """Return the minimiser, Newton's step, its noise, and whether the curvature is steady along the step.

    The noise has rows that show how the minimiser moves with the gradient's round-off. The step is lengthened
    where the loss flattens on the way. `Unsolved` is raised if the minimiser cannot be told.
    """
    x = newton.x
    if not np.isfinite(residual := newton.residual(x)).all():
        raise Unsolved(Obstacle.NOT_FINITE)
    step = newton.step(residual)
    noise = np.array([_minimiser_from_nearby(newton) - (x - step) for _ in range(_NOISE_SAMPLES)])

    def steps_until_it_turns(leads_on: Callable[[np.ndarray], float]) -> int:
        for count in (1, 2, 4):
            if not leads_on(x - 2 * count * step) > 0:
                return count
        raise Unsolved(Obstacle.FLATTENING, step)

    change = newton.curvature_change(x - 2 * step)
    count = max(map(steps_until_it_turns, _descent_tests(newton, step, noise, change > _CHANGED)), default=1)
    return x - count * step, step, noise, not (change > _STEADY).any()


def _step_from(newton: Newton, point: np.ndarray, hidden: np.ndarray | float = 0.0) -> np.ndarray:
    residual = newton.residual(point)
    # Beyond the edge of the loss's domain there is no way on.
    return newton.step(residual + hidden) if np.isfinite(residual).all() else 0 * point


def _minimiser_from_nearby(newton: Newton) -> np.ndarray:
    """Return the minimiser as it is seen from a point whose gradient is rounded differently."""
    shift = 16 * newton.rounding * newton.random.uniform(-1, 1, len(newton.x))
    nearby = (newton.x + shift).astype(newton.objective.dtype).astype(float)
    return nearby - _step_from(newton, nearby, newton.lost_in_rounding())


def _descent_tests(
    newton: Newton, step: np.ndarray, noise: np.ndarray, changed: np.ndarray
) -> list[Callable[[np.ndarray], float]]:
    """Return functions that are positive at a point from which the loss still falls along `step`.

    There is one for each way of weighing the parameters in which the step stands clear of round-off.
    """
    objective, lost = newton.objective, newton.eps * abs(newton.x)

    def by_step(weights: np.ndarray) -> Callable[[np.ndarray], float]:
        return lambda point: float((weights * step) @ (weights * _step_from(newton, point)))

    tests = [by_step(w) for w in newton.weights if max_norm(w * step) > NOISE_REACH * max_norm(w * (abs(noise) + lost))]
    # One parameter that runs off to infinity may be lost in both norms, but not in its curvature.
    if (running := changed & (abs(step) > NOISE_REACH * lost)).any():
        if objective.has_prox:
            tests.append(by_step(np.where(running, 1 / abs(step), 0)))
        else:
            # Its own slope is exact, where Newton's step would mix in the round-off of all others.
            tests.append(lambda point: float((running * step) @ objective.gradient(point).mean))
    return tests
