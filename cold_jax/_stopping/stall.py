"""Tells a slow run from one that has stopped getting anywhere.

Readings are grouped into windows that grow with the run. All of it is a function of the history, so a resumed
run decides as an unbroken one does.
"""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from cold_jax._stopping.observer import Columns, InitialScales, Reading
from cold_jax._stopping.status import Ending

_STRIKES = 3  # windows in a row without progress
_LEAST_FALL = 1e-4  # of an error, relative, from one window to the next
_NEAR_FLOOR = 100


@dataclasses.dataclass(frozen=True)
class Windows:
    attempt_began: int
    every: int
    spectral_gap: float

    def ends(self) -> Iterator[int]:
        # Long enough to span the slowest oscillation between nodes.
        shortest = max(100, 3 * self.every, math.ceil(10 / math.sqrt(self.spectral_gap)))
        end = self.attempt_began
        while True:
            end = -(-(end + max(shortest, (end - self.attempt_began) // 4)) // self.every) * self.every
            yield end

    def first_end_from(self, step: int) -> int:
        return next(end for end in self.ends() if end >= step)

    def readings(self, history: Columns, step: int) -> list[Reading]:
        found, after = [], self.attempt_began
        for end in self.ends():
            if end > step:
                break
            rows = slice(*np.searchsorted(history["step"], [after, end], side="right"))
            found.append(Reading(*(history[name][rows].astype(float) for name in Reading._fields)))
            after = end
        return [window for window in found if len(window.loss)]


def _falls(series: list[np.ndarray], least: float) -> bool:
    """Whether a recent window's mean set a record by more than its noise. The first window is a transient."""
    means = [float(np.mean(window)) for window in series]
    for index in range(len(series) - _STRIKES, len(series)):
        window = series[index]
        noise = 2 * np.std(np.diff(window)) / math.sqrt(len(window)) if len(window) > 2 else 0
        if means[index] < min(means[1:index]) - max(least, noise):
            return True
    return False


def judge(windows: list[Reading], initial: InitialScales, tol: float, dtype: np.dtype, averages: bool) -> Ending | None:
    """How the run has ended, or None while it still makes progress. A negative `tol` stands for the floors."""
    if len(windows) < 2:
        return None
    before, last = (Reading(*map(np.median, window)) for window in windows[-2:])
    nodes_at_floor = last.consensus_error <= _NEAR_FLOOR * last.consensus_floor
    # Weak mixing raises the true consensus floor. Once the mean is right, nodes that slow down this close are done.
    if (
        tol < 0
        and last.grad_norm <= last.grad_floor
        and nodes_at_floor
        and last.consensus_error > before.consensus_error / 2
    ):
        return Ending.CONVERGED
    if len(windows) < _STRIKES + 2:
        return None

    def improving(name: str, floor: float) -> bool:
        errors = [np.log(np.maximum(getattr(window, name), 1e-300)) for window in windows]
        return getattr(last, name) > (floor if tol < 0 else tol) and _falls(errors, _LEAST_FALL)

    slope_falls = not averages and improving("grad_norm", last.grad_floor)
    loss_falls = not averages and _falls([w.loss for w in windows], 8 * float(np.finfo(dtype).eps) * abs(last.loss))
    slope_at_floor = last.grad_norm <= max(last.grad_floor, min(_NEAR_FLOOR * last.grad_floor, 1e-4 * initial.slope))
    if loss_falls and not slope_falls and not slope_at_floor and last.loss < -10 * abs(initial.loss):
        drops = -np.diff([np.mean(window.loss) for window in windows[-_STRIKES - 1 :]])
        if (drops > 0.05 * abs(last.loss)).all() and last.grad_norm > tol:
            return Ending.UNBOUNDED
    if slope_falls or (loss_falls and not slope_at_floor) or improving("consensus_error", last.consensus_floor):
        return None
    if slope_at_floor and nodes_at_floor:
        return Ending.CONVERGED if tol < 0 else Ending.ROUND_OFF
    worse_than_start = not averages and last.loss > initial.loss and last.grad_norm > 0.1 * initial.slope
    growing = last.consensus_error > 10 * max(np.median(windows[-_STRIKES - 1].consensus_error), last.consensus_floor)
    return Ending.DIVERGED if worse_than_start or growing else Ending.PLATEAU
