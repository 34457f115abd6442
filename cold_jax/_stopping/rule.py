"""The stopping rule, for every method.

A run looks finished when its readings reach round-off or level off, and then the observer estimates how far the
nodes are from the minimiser. It has converged if that is within the promised error, or, where the user gives a
tolerance, as soon as the readings meet it. It has stalled if round-off alone exceeds the promised error, or if for
three windows nothing has fallen: not the readings, the loss or the estimate.
"""

import dataclasses
import math
from typing import Protocol

import numpy as np

from cold_jax._stopping import forecast, observer, stall
from cold_jax._stopping.distance import Estimate
from cold_jax._stopping.limits import Limits, promised_error
from cold_jax._stopping.observer import Columns, InitialScales, Reading
from cold_jax._stopping.pace import Pace
from cold_jax._stopping.status import Ending

_STRIKES = 3
_MARGIN = 1.5  # Newton's step is exact to first order only, and is not solved to the end
_NEAR_ROUND_OFF = 100  # weak mixing and compression noise hold a run this far above it


class Examiner(Protocol):
    """The observer's closer look at the latest reading."""

    def estimate(self) -> Estimate:
        """It also goes into the history."""

    def endless_descent(self) -> Ending | None:
        """How the run ends if its loss has no bottom."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class StoppingRule:
    """For one attempt."""

    limits: Limits
    initial: InitialScales
    windows: stall.Windows
    averages: bool
    links_are_perfect: bool = True
    noisy: bool = False  # a run that hovers about its answer by design
    may_back_off: bool = False  # then a failure is for the nodes to notice first

    def trigger(self, history: Columns) -> float:
        """The tolerance at which the compiled loop should stop for `at_reading`.

        If the estimate at round-off was not close enough, the readings must fall twice as far as it has yet to.
        """
        if self.limits.tol >= 0 or not history:
            return self.limits.tol
        mine = history["step"] >= self.windows.attempt_began
        looks = np.flatnonzero(mine & (history["excess"] <= 1) & ~np.isnan(history["estimate"]))
        if not looks.size:
            return self.limits.tol
        excess, estimate = (float(history[name][looks[-1]]) for name in ("excess", "estimate"))
        return -excess / (2 * max(1, _MARGIN * estimate / promised_error(self.initial.point.dtype)))

    def pace(self, history: Columns) -> Pace:
        return Pace.of(self.limits, self.initial.point.dtype.type(self.trigger(history)), history)

    def at_reading(self, history: Columns, examiner: Examiner | None = None) -> Ending | None:
        """The ending that the latest reading shows by itself, if any."""
        reading = Reading(*(history[name][-1] for name in Reading._fields))
        if not self.windows.attempt_began and not np.isfinite([self.initial.loss, self.initial.slope]).all():
            return Ending.BAD_START
        if observer.exploded(reading, self.initial) or reading.loss == -math.inf:
            last = history["loss"][np.isfinite(history["loss"])][-1:]
            began = float(self.initial.loss)
            if not self.averages and (last.astype(float) < began - 1e3 * abs(began)).any():
                return Ending.UNBOUNDED
            return None if self.may_back_off and history["step"][-1] < self.limits.steps else Ending.DIVERGED
        if not observer.meets(
            reading, reading.loss.dtype.type(self.trigger(history)), self.averages, self.links_are_perfect
        ):
            return None
        return Ending.CONVERGED if self.limits.tol > 0 or self._is_close(examiner) else None

    def at_window_end(self, history: Columns, examiner: Examiner | None = None) -> Ending | None:
        windows, tol = self.windows.split(history, int(history["step"][-1])), self.limits.tol
        if len(windows) < 2 or not np.isfinite(history["consensus_error"][-1]):
            return None
        errors = [w["excess"] if tol < 0 else forecast.errors(w, self.averages) for w in windows]
        losses = [np.zeros(1) if self.averages else window["loss"] for window in windows]
        resolution = 8 * float(np.finfo(history["loss"].dtype).eps * abs(np.median(losses[-1])))
        slow = not np.median(errors[-1]) < np.median(errors[-2]) / 2
        if slow and examiner is not None and (ending := examiner.endless_descent()):
            return ending
        at_round_off = np.median(windows[-1]["excess"]) <= _NEAR_ROUND_OFF
        levelled = slow and (at_round_off or not np.mean(losses[-1]) < np.mean(losses[-2]) - resolution)
        if tol < 0 and (levelled or history["excess"][-1] <= 1) and self._is_close(examiner):
            return Ending.CONVERGED
        if levelled and examiner is not None and (estimate := examiner.estimate()).is_round_off:
            if tol < 0 and estimate.noise > promised_error(self.initial.point.dtype):
                return Ending.ROUND_OFF
            at_round_off = True

        strikes = _STRIKES * (2 if self.may_back_off and not at_round_off else 1)
        if len(windows) < strikes + 2:
            return None
        # Split again, since the latest estimate has only now gone into the history.
        estimates = [window["estimate"][-1:] for window in self.windows.split(history, int(history["step"][-1]))]
        logarithms = ([np.log(np.maximum(w, 1e-300)) for w in series] for series in (errors, estimates))
        if stall.sets_a_record(losses, resolution, strikes) or any(
            stall.sets_a_record(series, stall.LEAST_FALL, strikes) for series in logarithms
        ):
            return None
        if not np.isfinite(losses[-1]).any():
            return Ending.DIVERGED
        return (
            Ending.ROUND_OFF if at_round_off else Ending.DIVERGED if self._worse(history, windows) else Ending.PLATEAU
        )

    def _is_close(self, examiner: Examiner | None) -> bool:
        return examiner is not None and _MARGIN * examiner.estimate().error <= promised_error(self.initial.point.dtype)

    def _worse(self, history: Columns, windows: list[Columns]) -> bool:
        """Whether the nodes are drifting apart, or stand higher than where the run began."""
        apart, earlier = (np.median(window["consensus_error"]) for window in (windows[-1], windows[-1 - _STRIKES]))
        higher = not self.averages and not self.noisy and np.median(windows[-1]["loss"]) > history["loss"][0]
        return bool(higher or apart > 10 * earlier)
