"""Conjugate gradients on the host, for a matrix that is known by its products."""

import collections
import enum
from collections.abc import Callable

import numpy as np

_MOST_NUMBERS = 4_000_000  # in the directions that are kept
_CONFIRMATIONS = 3


class Obstacle(enum.Enum):
    """Why the distance to the minimiser cannot be told."""

    FLAT = enum.auto()
    FLATTENING = enum.auto()
    CONCAVE = enum.auto()
    BLURRED = enum.auto()
    NOT_FINITE = enum.auto()
    TOO_HARD = enum.auto()


class Unsolved(Exception):  # noqa: N818
    def __init__(self, obstacle: Obstacle) -> None:
        self.obstacle = obstacle


class ConjugateDirections:
    """Solves Ax = b for a symmetric A, and keeps its directions for the next b.

    A direction is made conjugate to all that are kept before its product is taken. So a flat direction is measured
    on its own, and is not lost in the round-off of steep ones: products in float32 resolve far more than 7 digits.
    """

    def __init__(self, product: Callable[[np.ndarray], np.ndarray], size: int, eps: float, budget: int) -> None:
        self._product, self._eps, self._budget = product, eps, budget
        kept = max(1, min(size, _MOST_NUMBERS // size))
        self._kept: collections.deque[tuple[np.ndarray, np.ndarray]] = collections.deque(maxlen=kept)
        self.steepest, self.flattest = 0.0, np.inf

    def solve(self, right: np.ndarray, close_enough: Callable[[np.ndarray, float], bool]) -> np.ndarray:
        """`close_enough` is given x and the norm of its residual."""
        x, residual = np.zeros_like(right), right.copy()
        while True:
            for direction, image in self._kept:
                length = direction @ residual
                x += length * direction
                residual -= length * image
            if not residual.any() or close_enough(x, float(np.linalg.norm(residual))):
                return x
            self._explore(residual)

    def confirm(self, direction: np.ndarray, curvature: float) -> None:
        """That products which are rounded differently find about the same curvature."""
        for signs in np.random.default_rng(0).choice([-1, 1], (_CONFIRMATIONS, len(direction))):
            nearby = direction * (1 + 4 * self._eps * signs)
            if not abs(nearby @ self._product(nearby) - curvature) <= abs(curvature) / 2:
                raise Unsolved(Obstacle.BLURRED)

    def _explore(self, direction: np.ndarray) -> None:
        if self._budget <= 0:
            raise Unsolved(Obstacle.TOO_HARD)
        self._budget -= 1
        if len(self._kept) == len(direction):
            self._kept.popleft()  # what is left of the residual is the error of some product, so one is taken again
        direction = direction / np.abs(direction).max()
        for earlier, image in self._kept:
            direction -= (image @ direction) * earlier
        direction /= np.linalg.norm(direction) or 1
        image = self._product(direction)
        curvature = float(direction @ image)
        self.steepest = max(self.steepest, float(np.linalg.norm(image)))
        if not np.isfinite(image).all():
            raise Unsolved(Obstacle.NOT_FINITE)
        if curvature <= self._eps**2 * self.steepest:
            raise Unsolved(Obstacle.CONCAVE if curvature < -(self._eps**0.5) * self.steepest else Obstacle.FLAT)
        self.flattest = min(self.flattest, curvature)
        self._kept.append((direction / curvature**0.5, image / curvature**0.5))
