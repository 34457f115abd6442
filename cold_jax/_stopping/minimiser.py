"""Where the minimiser is, as seen from a point near it, and whether there is one."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cold_jax._stopping.conjugate import Obstacle, Unsolved
from cold_jax._stopping.newton import Newton, Objective, longest

NOISE_REACH = 10  # times the samples of noise: an error that round-off can cause
_NOISE_SAMPLES = 2
_WAY_OUT = np.geomspace(0.1, 1e9, 11)  # times the run's size: a loss that falls that far is taken to fall for ever

Pull = Callable[[np.ndarray], float]  # positive at a point from which the way leads further on


class Minimiser(NamedTuple):
    point: np.ndarray
    step: np.ndarray  # Newton's, to be subtracted
    noise: np.ndarray  # rows: how the point moves if the gradient is rounded differently


def locate(newton: Newton) -> Minimiser:
    """By Newton's step, lengthened where the loss flattens on the way. Raises `Unsolved` if it cannot be told."""
    x = newton.x
    if not np.isfinite(residual := newton.residual(x)).all():
        raise Unsolved(Obstacle.NOT_FINITE)
    step = newton.step(residual)
    noise = np.array([_from_nearby(newton) - (x - step) for _ in range(_NOISE_SAMPLES)])
    reach = max((_reach(pull, x, step) for pull in _pulls(newton, step, noise)), default=1)
    return Minimiser(x - reach * step, step, noise)


def _step_from(newton: Newton, point: np.ndarray, hidden: np.ndarray | float = 0.0) -> np.ndarray:
    residual = newton.residual(point)
    # Beyond the edge of the loss's domain there is no way on.
    return newton.step(residual + hidden) if np.isfinite(residual).all() else 0 * point


def _from_nearby(newton: Newton) -> np.ndarray:
    """The minimiser as seen from a point whose gradient is rounded differently."""
    shift = 16 * newton.rounding * newton.random.uniform(-1, 1, len(newton.x))
    nearby = (newton.x + shift).astype(newton.objective.dtype).astype(float)
    return nearby - _step_from(newton, nearby, newton.lost_in_prox())


def _pulls(newton: Newton, step: np.ndarray, noise: np.ndarray) -> list[Pull]:
    """One for each view in which the step stands clear of round-off."""
    x, objective, lost = newton.x, newton.objective, newton.eps * abs(newton.x)

    def by_step(weights: np.ndarray, point: np.ndarray) -> float:
        return float((weights * step) @ (weights * _step_from(newton, point)))

    clear = [w for w in newton.norms if longest(w * step) > NOISE_REACH * longest(w * (abs(noise) + lost))]
    pulls: list[Pull] = [functools.partial(by_step, weights) for weights in clear]
    # One parameter that runs off may be lost in both norms, but not in its curvature.
    if (running := newton.bent_otherwise(x - 2 * step) & (abs(step) > NOISE_REACH * lost)).any():
        if objective.has_prox:
            pulls.append(functools.partial(by_step, np.where(running, 1 / abs(step), 0)))
        else:
            # Its own slope is exact, where Newton's step would mix in the round-off of all others.
            pulls.append(lambda point: float((running * step) @ objective.sample(point).gradient))
    return pulls


def _reach(pull: Pull, x: np.ndarray, step: np.ndarray) -> int:
    """After how many such steps the way turns back."""
    for reach in (1, 2, 4):
        if not pull(x - 2 * reach * step) > 0:
            return reach
    raise Unsolved(Obstacle.FLATTENING)


def slope_far_ahead(objective: Objective, x: np.ndarray, start: np.ndarray) -> float | None:
    """If the loss has no bottom along the run's way or its gradient, the slope far out, as a share of the present one.

    A convex loss that does not rise at the far end of a ray falls all along it.
    """
    gradient, size = objective.sample(x).gradient, max(longest(x), longest(start))
    for way in (x - start, -gradient):
        if not way.any():
            continue
        way = way / longest(way)
        # Nearer points come first, since a loss with a bottom need not bear the far ones, as an ODE solve may not.
        for distance in size * _WAY_OUT:
            if not (there := way @ objective.sample(x + distance * way).gradient) <= 0:
                break
        if there <= 0 and way @ objective.sample(start).gradient < 0:
            return float(there / (way @ gradient)) if way @ gradient < 0 else 0.0
    return None
