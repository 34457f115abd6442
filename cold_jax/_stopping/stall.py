"""Tells a slow run from one that has stopped getting anywhere.

Readings are grouped into windows that grow with the run. All of it is a function of the history, so a resumed
run decides as an unbroken one does.
"""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from cold_jax._stopping.observer import Columns

LEAST_FALL = 1e-4  # of an error, relative, from one window to the next


def shortest_window(spectral_gap: float) -> int:
    """Long enough to span the slowest oscillation between nodes."""
    return max(100, math.ceil(10 / math.sqrt(spectral_gap)))


@dataclasses.dataclass(frozen=True)
class Windows:
    attempt_began: int
    every: int
    spectral_gap: float

    def ends(self) -> Iterator[int]:
        shortest, end = max(3 * self.every, shortest_window(self.spectral_gap)), self.attempt_began
        while True:
            end = -(-(end + max(shortest, (end - self.attempt_began) // 4)) // self.every) * self.every
            yield end

    def first_end_from(self, step: int) -> int:
        return next(end for end in self.ends() if end >= step)

    def split(self, history: Columns, step: int) -> list[Columns]:
        found, after = [], self.attempt_began
        for end in self.ends():
            if end > step:
                break
            rows = slice(*np.searchsorted(history["step"], [after, end], side="right"))
            found.append({name: column[rows].astype(float) for name, column in history.items()})
            after = end
        return [window for window in found if len(window["step"])]


def sets_a_record(series: list[np.ndarray], least: float, within: int) -> bool:
    """Whether the mean of one of the last windows is below all earlier ones, by `least` and by more than its noise.

    The first window is a transient, and a value that is not finite counts as high.
    """
    means = [float(np.mean(window)) if np.isfinite(window).all() else math.inf for window in series]
    for index in range(len(series) - within, len(series)):
        window = series[index]
        if means[index] < math.inf:
            noise = 2 * np.std(np.diff(window)) / math.sqrt(len(window)) if len(window) > 2 else 0
            if means[index] < min(means[1:index], default=math.inf) - max(least, noise):
                return True
    return False
