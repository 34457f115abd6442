"""How long a run still needs, so that a search can drop one that cannot win."""

import math

import numpy as np

from cold_jax._stopping.observer import Columns, InitialScales


def errors(history: Columns, averages: bool) -> np.ndarray:
    """What `tol` bounds, at each reading."""
    larger = np.maximum(history["consensus_error"], 0 if averages else history["grad_norm"])
    return np.nan_to_num(larger.astype(float), nan=math.inf, posinf=math.inf)


def steps_to(tol: float, history: Columns, initial: InitialScales, *, spectral_gap: float, averages: bool) -> float:
    """A hopeful guess, from the run's last two quarters; 0 while it is too young to tell."""
    steps, logs = int(history["step"][-1]), np.log(np.maximum(errors(history, averages), 1e-300))
    quarter = len(logs) // 4
    # A step that is too large for a loss with bounded gradients swings about, always worse than the start.
    swings = history["loss"].min() > initial.loss and history["grad_norm"].min() > initial.slope
    if steps >= 30 and quarter and not averages and swings:
        return math.inf
    young = 100 + 10 / math.sqrt(spectral_gap)
    if quarter < 2 or steps < young:
        return 0
    now, before = logs[-quarter:].mean(), logs[-2 * quarter : -quarter].mean()
    if now >= before:
        return math.inf
    doubt = 1 + 1.5 * young / steps
    return steps * (7 / 8 + (now - math.log(tol)) / (4 * (before - now))) / doubt
