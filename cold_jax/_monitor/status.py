"""A run has one of these statuses, each for one of these causes."""

import enum


class Status(enum.StrEnum):
    """A status says how a run ended. Each member equals its string.

    Attributes:
        converged: The run met `tol`, or without `tol` every node is within the promised error of the minimiser.
        max_steps: The run used all of its `steps`.
        stalled: The run stopped making progress, for a cause that its message names.
        diverged: The iterates or the loss grew without bound, or were not finite.

    Examples:
        >>> import cold_jax as cj
        >>> cj.Status.converged == "converged"
        True
    """

    converged = "converged"
    max_steps = "max_steps"
    stalled = "stalled"
    diverged = "diverged"


class ConvergenceWarning(RuntimeWarning):
    """This warning says that a run did not converge, or cannot be expected to.

    Examples:
        >>> import warnings, cold_jax as cj
        >>> with warnings.catch_warnings(action="ignore", category=cj.ConvergenceWarning):
        ...     print(cj.average([1.0, 2.0, 6.0], cj.networks.path(3), cj.Gossip(), steps=1).status)
        max_steps
    """


class Ending(enum.IntEnum):
    """An ending is a status with its cause. A compiled program holds its number, and 0 while the run goes on."""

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
