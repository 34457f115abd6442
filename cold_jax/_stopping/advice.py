"""What the user is told of an ending: what happened, and what to try."""

import numpy as np

from cold_jax._problem import oracle
from cold_jax._problem.problem import Problem
from cold_jax._stopping.observer import Reading
from cold_jax._stopping.status import Ending
from cold_jax.methods._internal import Method, caveat


def message(ending: Ending, reading: Reading, *, step: int, tol: float, method: Method, problem: Problem) -> str:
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
            return f"Stalled at step {step:,}: {errors}, and no longer falling. {_plateau_advice(method, problem)}"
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


def _plateau_advice(method: Method, problem: Problem) -> str:
    batch = oracle.minibatch(problem)
    if not method.exact:
        return f"{type(method).__name__} with a constant step stops short of the minimiser; COLD and NIDS reach it."
    if batch is not None and not batch.variance_reduction:
        return "Minibatch noise sets a floor; pass variance_reduction=True to reach the exact minimiser."
    return caveat(method, problem.dimension) or (
        "Try other step sizes, a finer compressor or the default scale, and check that the loss is smooth "
        "(put an L1 term in prox=)."
    )
