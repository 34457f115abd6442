"""How a run can end, and what to tell the user."""

import enum
from typing import Any

import numpy as np

from cold_jax._driver import observer
from cold_jax._driver.observer import Reading, Start


class Status(enum.StrEnum):
    """How a run ended. Members equal their strings."""

    converged = "converged"
    max_steps = "max_steps"
    stalled = "stalled"
    diverged = "diverged"


class ConvergenceWarning(RuntimeWarning):
    """A run did not converge, or cannot be expected to."""


class Ending(enum.Enum):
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


def immediate(reading: Reading, start: Start, tol: float, averages: bool) -> Ending | None:
    """The ending that one reading shows, if any."""
    if not (np.isfinite(start.loss) and np.isfinite(start.local_slope)):
        return Ending.BAD_START
    if observer.exploded(reading, start, averages):
        plunged = reading.loss < start.loss - 1e3 * abs(start.loss)
        return Ending.UNBOUNDED if plunged and not averages else Ending.DIVERGED
    return Ending.CONVERGED if observer.meets(reading, reading.loss.dtype.type(tol), averages) else None


def message(ending: Ending, reading: Reading, step: int, tol: float, method: Any, plateau_advice: str) -> str:
    errors = f"consensus error {reading.consensus_error:.2e}"
    if not method.averages:
        errors = f"gradient norm {reading.grad_norm:.2e}, {errors}"
    dtype = reading.loss.dtype
    match ending:
        case Ending.CONVERGED:
            return f"Converged at step {step:,}: {errors}."
        case Ending.OUT_OF_STEPS if tol == 0:
            return f"Ran the {step:,} steps asked for: {errors}."
        case Ending.OUT_OF_STEPS:
            return f"Reached max_steps = {step:,} before the tolerance: {errors}. Raise steps, or loosen tol."
        case Ending.ROUND_OFF:
            wider = " or run in float64" if dtype == np.float32 else ""
            return (
                f"Stalled at step {step:,}: {errors}. tol = {tol:g} is below the precision that {dtype} can reach "
                f"on this problem. Loosen tol, leave it out{wider}."
            )
        case Ending.PLATEAU:
            return f"Stalled at step {step:,}: {errors}, and no longer falling. {plateau_advice}"
        case Ending.UNBOUNDED:
            return (
                f"Diverged at step {step:,}: the loss has fallen to {reading.loss:.3g} and its gradient does not "
                "shrink. It is probably unbounded below (not strongly convex): check its sign, or add an l2 term."
            )
        case Ending.BAD_START:
            return (
                "The loss or its gradient is NaN or infinite at the starting point. Look for a log, square root, "
                "norm or division at zero, or start from other params."
            )
    return (
        f"Diverged at step {step:,}: {errors}. A step size of {method!r} is probably too large: make it smaller, "
        "or leave it out for an automatic choice. Check also that the loss is smooth, convex and finite everywhere."
    )
