"""How far the nodes are from the minimiser, relative to its size."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from cold_jax._problem.metric import Metric, amplification
from cold_jax._stopping.conjugate import Obstacle, Unsolved
from cold_jax._stopping.minimiser import NOISE_REACH, locate
from cold_jax._stopping.newton import Newton, Objective, longest

_LENIENCY = 0.01  # the share of round-off that counts in the units of even curvature


@dataclasses.dataclass(frozen=True)
class Estimate:
    error: float  # infinite if it cannot be told
    noise: float = 0.0  # the part of it that round-off in the gradient accounts for
    condition: float = 1.0  # roughly, of the Hessian in the user's units
    obstacle: Obstacle | None = None

    @property
    def is_round_off(self) -> bool:
        """Whether the error is no more than the gradients' round-off can cause."""
        return self.error <= NOISE_REACH * self.noise < math.inf


class Everyone(Protocol):
    """Over all nodes, from the rows of some."""

    def mean(self, rows: np.ndarray) -> np.ndarray: ...

    def maximum(self, rows: np.ndarray) -> np.ndarray: ...


def from_mean(leaves: Sequence[tuple[np.ndarray, np.ndarray]], everyone: Everyone) -> Estimate:
    """For averaging, from each leaf's rows as they were given and as they are. Here the distance is known exactly."""
    worst = Estimate(0.0)
    for given, found in leaves:
        mean = everyone.mean(given)
        size, farthest = everyone.maximum(np.array([[longest(given), longest(found - mean)]])).tolist()
        rounding = float(np.finfo(given.dtype).eps) * size
        # A mean that is zero to round-off has no size of its own.
        scale = longest(mean) if longest(mean) > 16 * rounding else size or 1
        error = float(np.nan_to_num((farthest + rounding) / scale, nan=math.inf, posinf=math.inf))
        worst = Estimate(error, rounding / scale) if error > worst.error else worst
    return worst


def from_minimiser(
    objective: Objective, x: np.ndarray, rows: np.ndarray, start: np.ndarray, metric: Metric, budget: int
) -> Estimate:
    """By Newton's step from the answer `x`, with at most `budget` steps of conjugate gradients.

    Distances are taken in the user's units and in those of even curvature, and the larger counts. In the second,
    round-off counts for less: a softmax on raw columns has much of it along a direction that changes no prediction.
    """
    newton = Newton(objective, x, start, metric, budget)
    eps, norms = newton.eps, newton.norms
    try:
        minimiser, step, noise = locate(newton)
    except Unsolved as failure:
        # A metric that magnifies the round-off of a product to its own size can make a convex loss seem concave.
        blurred = failure.obstacle is Obstacle.CONCAVE and 100 * eps * amplification(metric, len(x)) ** 2 > 1
        return Estimate(
            math.inf, condition=newton.condition, obstacle=Obstacle.BLURRED if blurred else failure.obstacle
        )

    # A minimiser that is zero has no size of its own, so the start and the nodes' own minimisers give one.
    unclear = any(longest(w * minimiser) <= longest(w * step) + 3 * longest(w * noise) for w in norms)
    size = newton.own_steps + abs(start) if unclear and newton.is_minimised_at_zero() else minimiser

    def relative(vectors: np.ndarray, weights: np.ndarray) -> float:
        length = longest(weights * vectors)
        return length and float(np.divide(length, longest(weights * size)))

    (plain, even), (plain_noise, even_noise) = (
        [max(relative(vectors - minimiser, w) for vectors in (rows, x)) for w in norms],
        [relative(noise, w) + relative(newton.rounding, w) for w in norms],
    )
    error = np.max([plain + plain_noise, even - NOISE_REACH * even_noise, (even + even_noise) * _LENIENCY])
    error = np.nan_to_num(error, nan=math.inf, posinf=math.inf)
    return Estimate(float(error), max(plain_noise, even_noise * _LENIENCY), newton.condition)
