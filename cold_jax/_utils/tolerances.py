"""By these thresholds both the monitor and the nodes judge whether a run is finished or stuck."""

from typing import Any

import numpy as np

LEAST_FALL = 1e-4  # An error makes progress if it falls by this share from one window of steps to the next.


def promised_error(dtype: Any) -> float:
    """Return the relative distance from the minimiser that `converged` stands for, unless the user gives `tol`."""
    return 1e-3 if np.dtype(dtype) == np.float32 else 1e-7


def round_off(dtype: Any, least: float = 1e-12) -> float:
    """Return the relative size that counts as round-off. The last digits of float64 are not worth their bits."""
    return max(16 * float(np.finfo(dtype).eps), least)
