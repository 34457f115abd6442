"""Checks that every way of running a method shares. They come before anything compiles."""

import warnings
from typing import Any

from cold_jax import _checks
from cold_jax._devices.placement import Placement
from cold_jax._platforms import has_accelerator
from cold_jax._problem import oracle
from cold_jax._problem.problem import Problem
from cold_jax._stopping.limits import Limits
from cold_jax._stopping.status import ConvergenceWarning
from cold_jax.compressors import Rotated
from cold_jax.methods._internal import Method, caveat, caveat_under_faults, round_bits, steps_between_readings
from cold_jax.methods.auto_cold import AutoCOLD
from cold_jax.methods.cold import COLD
from cold_jax.methods.fast_gossip import FastGossip
from cold_jax.methods.push_pull import PushPull, PushPullAverage
from cold_jax.networks import DirectedNetwork, Network

MOST_STEPS = 2**30 - 1
_WHILE_FAR = 10  # steps between the default readings of a loss, at least, until the end is in sight


def is_averaging(problem: Any, method: Any) -> bool:
    """Whether a caller that takes either has been given values."""
    return not isinstance(problem, Problem) and (getattr(method, "averages", 0) is True or isinstance(method, PushPull))


def checked_method(method: Any, problem: Problem, network: Network, averages: bool) -> Method:
    """`method`, or the default for None."""
    sampled, directed = oracle.minibatch(problem) is not None, isinstance(network, DirectedNetwork)
    if method is None and not directed:
        return FastGossip() if averages else COLD(Rotated(1)) if sampled else AutoCOLD()
    method = PushPull() if method is None else method
    if averages and type(method) is PushPull:
        method = PushPullAverage(**vars(method))
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"method must be an instance, found the class: write {method.__name__}(...).")
    if not isinstance(method, Method):
        raise TypeError(f"method must be a cj.Method, such as cj.COLD(cj.compressors.C2), or None; found {method!r}.")
    name = type(method).__name__
    if directed and not isinstance(method, PushPull):
        raise ValueError(
            f"{name} needs links that work both ways, but the network is directed. Use cj.PushPull(compressor) or the "
            "default method, or make a cj.Network.from_graph of the edges that go both ways."
        )
    if directed and problem.prox is not None:
        raise ValueError("No method takes a prox on a directed network. Use a smooth regulariser, or a cj.Network.")
    if method.averages and not averages:
        raise TypeError(f"method {name} only averages values; use it with cj.average, or choose one such as cj.COLD.")
    if averages and not method.averages:
        raise TypeError(f"method {name} minimises a loss; use it with cj.solve, or choose one such as cj.ChocoGossip.")
    if problem.prox is not None and not method.proximal:
        raise ValueError(
            f"{name} has no proximal form, so it cannot take this problem's prox. "
            "Use the default method, COLD, DynaCOLD, LEAD, NIDS or ADMM."
        )
    if sampled and isinstance(method, AutoCOLD):
        raise ValueError("AutoCOLD needs exact gradients, but this problem has batch_size; use COLD, or method=None.")
    if getattr(method, "compressor", None) is not None:
        method.compressor.guarantee(problem.dimension)  # type: ignore[attr-defined]  # raises if it does not fit d
    return method


def fault_caveat(method: Method, placement: Placement) -> str | None:
    return None if placement.medium is None else caveat_under_faults(method)


def warn_of_caveats(method: Method, placement: Placement) -> None:
    for text in filter(None, (caveat(method, placement.problem.dimension), fault_caveat(method, placement))):
        warnings.warn(text, ConvergenceWarning, stacklevel=5)


def checked_steps(steps: Any) -> int:
    return _checks.count("steps", steps, at_least=0, at_most=MOST_STEPS)


def checked_tol(tol: Any) -> float:
    """The driver takes a negative tolerance for the one that round-off allows."""
    return -1.0 if tol is None else _checks.number("tol", tol, zero=True)


def record_interval(record_every: Any, tol: float, method: Method, placement: Placement) -> int:
    if record_every is not None:
        return min(_checks.count("record_every", record_every), MOST_STEPS)
    if placement.spans_processes:
        # A reading sums two whole vectors, and must not send more than the steps before it did.
        rounds = rounds_worth(2, method, placement)
        return max(1000 if tol == 0 else 100, rounds + -rounds % 25)
    if has_accelerator():
        # Steps are cheap there, and the host is waited for several times at each reading.
        return 100 if tol == 0 else max(10, 2 * steps_between_readings(method))
    return 20 if tol == 0 else steps_between_readings(method)


def limits(steps: int, tol: float, record_every: Any, method: Method, placement: Placement) -> Limits:
    every = record_interval(record_every, tol, method, placement)
    if record_every is None and not method.averages and every < _WHILE_FAR:
        return Limits(steps, tol, _WHILE_FAR, near_end=every)
    return Limits(steps, tol, every)


def rounds_worth(vectors: int, method: Method, placement: Placement) -> int:
    return placement.rounds_worth(vectors, round_bits(method, placement.problem.dimension, placement.problem.dtype))
