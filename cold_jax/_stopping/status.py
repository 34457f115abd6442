"""How a run can end."""

import enum

import numpy as np

from cold_jax._stopping import observer
from cold_jax._stopping.observer import InitialScales, Reading


class Status(enum.StrEnum):
    """How a run ended. Members equal their strings."""

    converged = "converged"
    max_steps = "max_steps"
    stalled = "stalled"
    diverged = "diverged"


class ConvergenceWarning(RuntimeWarning):
    """A run did not converge, or cannot be expected to."""


class Ending(enum.Enum):
    """A status with its cause."""

    CONVERGED = enum.auto()
    OUT_OF_STEPS = enum.auto()
    ROUND_OFF = enum.auto()
    PLATEAU = enum.auto()
    DIVERGED = enum.auto()
    UNBOUNDED = enum.auto()
    BAD_START = enum.auto()

    @property
    def status(self) -> Status:
        if self in (Ending.ROUND_OFF, Ending.PLATEAU):
            return Status.stalled
        return {Ending.CONVERGED: Status.converged, Ending.OUT_OF_STEPS: Status.max_steps}.get(self, Status.diverged)


def ending_shown_by(reading: Reading, initial: InitialScales, tol: float, averages: bool) -> Ending | None:
    """The ending that needs no more than one reading, if any."""
    if not (np.isfinite(initial.loss) and np.isfinite(initial.local_slope)):
        return Ending.BAD_START
    if observer.exploded(reading, initial, averages):
        plunged = reading.loss < initial.loss - 1e3 * abs(initial.loss)
        return Ending.UNBOUNDED if plunged and not averages else Ending.DIVERGED
    return Ending.CONVERGED if observer.meets(reading, reading.loss.dtype.type(tol), averages) else None
