"""Time work on a device, which runs apart from the host and must be waited for."""

import time
from collections.abc import Callable

import jax
import numpy as np

import cold_jax as cj

_ROUNDS = 3


def seconds_of(action: Callable[[], object], calls: int = 1) -> float:
    """Return the median seconds of a call, after one that compiles. Several `calls` in a row hide the wait for each."""
    jax.block_until_ready(action())
    durations = []
    for _ in range(_ROUNDS):
        began = time.perf_counter()
        for _ in range(calls):
            result = action()
        jax.block_until_ready(result)
        durations.append((time.perf_counter() - began) / calls)
    return float(np.median(durations))


def seconds_of_a_step(problem: cj.Problem, network: cj.Network, method: cj.Method, steps: int) -> float:
    """Return the median seconds of a step of `solve`, from the clock at rows of its history that are `steps` apart.

    So the diagnostics and the host's work between chunks count, and the set-up and compiling do not.
    """
    clock = {"clock": lambda _: time.perf_counter()}
    total = (1 + _ROUNDS) * steps
    solution = cj.solve(problem, network, method, steps=total, tol=0, record_every=steps, metrics=clock, progress=False)
    return float(np.median(np.diff(solution.history["clock"][1:]))) / steps
