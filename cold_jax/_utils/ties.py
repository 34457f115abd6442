"""Tie the times that differ only by round-off, as differences of ages or dates often do."""

import numpy as np

_TOLERANCE = np.finfo(np.float64).eps ** 0.5  # R's survival package has this too.


def with_near_ties_merged(times: np.ndarray) -> np.ndarray:
    """Replace each run of nearly equal times by the least of them."""
    distinct, positions = np.unique(times, return_inverse=True)
    # A difference of large numbers has their round-off, however small it is, so the usual time sets the scale.
    # Whole numbers have none, even if they are as large as a clock's seconds.
    is_tied = np.diff(distinct) < min(_TOLERANCE * np.median(distinct), 1)
    begins = np.append(True, ~is_tied)
    return distinct[begins][np.cumsum(begins) - 1][positions]
