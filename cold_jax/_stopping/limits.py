"""What the user asked a run to stop at, and what a dtype allows."""

import dataclasses
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Limits:
    steps: int
    tol: float  # negative for the default: see `rule`
    every: int  # steps between readings
    near_end: int | None = None  # a divisor of `every` to take its place while the end is in sight


def promised_error(dtype: Any) -> float:
    """The relative distance from the minimiser that `converged` stands for, unless the user gives a tolerance."""
    return 1e-3 if np.dtype(dtype) == np.float32 else 1e-7


def round_off(dtype: Any) -> float:
    """The relative size at which a reading counts as round-off. The last digits of float64 are not worth their bits."""
    return max(16 * float(np.finfo(dtype).eps), 1e-12)
