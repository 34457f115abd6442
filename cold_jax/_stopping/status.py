"""How a run can end."""

import enum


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
    CUT = enum.auto()
    NO_MINIMISER = enum.auto()
    DIVERGED = enum.auto()
    UNBOUNDED = enum.auto()
    BAD_START = enum.auto()

    @property
    def status(self) -> Status:
        if self in (Ending.ROUND_OFF, Ending.PLATEAU, Ending.CUT, Ending.NO_MINIMISER):
            return Status.stalled
        return {Ending.CONVERGED: Status.converged, Ending.OUT_OF_STEPS: Status.max_steps}.get(self, Status.diverged)
