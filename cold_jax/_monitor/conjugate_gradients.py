"""Solve a linear system on the host from products with its matrix, or say what stands in the way."""

import enum
from collections.abc import Callable

import numpy as np

_MOST_NUMBERS = 4_000_000  # The directions that are kept hold at most this many numbers in all.
_CONFIRMATIONS = 3


class Obstacle(enum.Enum):
    """An obstacle says why the distance to the minimiser cannot be told."""

    FLAT = enum.auto()
    FLATTENING = enum.auto()
    BENDS = enum.auto()
    CONCAVE = enum.auto()
    ROUND_OFF = enum.auto()
    NOT_FINITE = enum.auto()
    ILL_CONDITIONED = enum.auto()


class Unsolved(Exception):
    """This says why there is no Newton's step, and in which `direction` curvature is lacking, if that is the cause."""

    def __init__(self, obstacle: Obstacle, direction: np.ndarray | None = None) -> None:
        self.obstacle, self.direction = obstacle, direction


class _Directions:
    """This holds the latest directions of unit curvature and their images under A, oldest first.

    They are the rows of matrices, since a call of BLAS for each long vector spends most of its time waking threads.
    """

    def __init__(self, most: int, size: int) -> None:
        self.count = 0
        self._directions = np.empty((most, size))
        self._images = np.empty((most, size))
        # Rounded products are not quite symmetric, so taking out one direction changes how much of the later ones is
        # left. This triangular matrix gives the lengths that taking them out one by one would.
        self._in_turn = np.eye(most)

    def step(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the best step for a residual in the span of the directions, and its image."""
        lengths = self._directions[: self.count] @ residual
        return lengths @ self._directions[: self.count], lengths @ self._images[: self.count]

    def conjugate_part(self, vector: np.ndarray) -> np.ndarray:
        lengths = self._in_turn[: self.count, : self.count] @ (self._images[: self.count] @ vector)
        return vector - lengths @ self._directions[: self.count]

    def add(self, direction: np.ndarray, image: np.ndarray) -> None:
        if self.count == len(self._directions):
            self.drop_oldest()
        row = self.count
        self._in_turn[row, :row] = -(self._directions[:row] @ image) @ self._in_turn[:row, :row]
        self._directions[row] = direction
        self._images[row] = image
        self.count += 1

    def drop_oldest(self) -> None:
        self._directions[:-1] = self._directions[1:]
        self._images[:-1] = self._images[1:]
        self._in_turn[:-1, :-1] = self._in_turn[1:, 1:]
        self.count -= 1


class ConjugateGradients:
    """This solves Ax = b for a symmetric A in at most `budget` products, and keeps its directions for the next b.

    A direction is made conjugate to all that are kept before its product is taken. So a flat direction is measured
    on its own, and is not lost in the round-off of steep ones: products in float32 resolve far more than 7 digits.
    """

    def __init__(self, product: Callable[[np.ndarray], np.ndarray], size: int, eps: float, budget: int) -> None:
        self._product, self._eps, self._budget = product, eps, budget
        self._kept = _Directions(max(1, min(size, budget, _MOST_NUMBERS // size)), size)
        self.steepest, self.flattest = 0.0, np.inf

    def solve(self, right: np.ndarray, close_enough: Callable[[np.ndarray, float], bool]) -> np.ndarray:
        """Return the first x for which `close_enough(x, norm_of_residual)` holds."""
        x, residual = np.zeros_like(right), right.copy()
        while True:
            step, image = self._kept.step(residual)
            x += step
            residual -= image
            if not residual.any() or close_enough(x, float(np.linalg.norm(residual))):
                return x
            self._explore(residual)

    def confirm(self, direction: np.ndarray, curvature: float) -> None:
        """Check that products which are rounded differently find about the same curvature."""
        for signs in np.random.default_rng(0).choice([-1, 1], (_CONFIRMATIONS, len(direction))):
            nearby = direction * (1 + 4 * self._eps * signs)
            if not abs(nearby @ self._product(nearby) - curvature) <= abs(curvature) / 2:
                raise Unsolved(Obstacle.ROUND_OFF, direction)

    def _explore(self, direction: np.ndarray) -> None:
        if self._budget <= 0:
            raise Unsolved(Obstacle.ILL_CONDITIONED)
        self._budget -= 1
        if self._kept.count == len(direction):
            # What is left of the residual is the error of some product, so one is taken again.
            self._kept.drop_oldest()
        direction = self._kept.conjugate_part(direction / np.abs(direction).max())
        direction /= np.linalg.norm(direction) or 1
        image = self._product(direction)
        curvature = float(direction @ image)
        self.steepest = max(self.steepest, float(np.linalg.norm(image)))
        if not np.isfinite(image).all():
            raise Unsolved(Obstacle.NOT_FINITE)
        if curvature < -(self._eps**0.5) * self.steepest:
            raise Unsolved(Obstacle.CONCAVE)
        if curvature <= self._eps**2 * self.steepest:
            raise Unsolved(Obstacle.FLAT, direction)
        self.flattest = min(self.flattest, curvature)
        self._kept.add(direction / curvature**0.5, image / curvature**0.5)
