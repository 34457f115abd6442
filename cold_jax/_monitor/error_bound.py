"""Bound the distance from the minimiser by strong convexity, for a run that does not need the dear estimate."""

import math

import numpy as np

from cold_jax._comm.backend import Backend
from cold_jax._monitor.diagnostics import Diagnostics
from cold_jax._monitor.objective import MeanObjective
from cold_jax._problem import oracle
from cold_jax._problem.shards import each_group


def error_bound(backend: Backend, answer: np.ndarray, latest: Diagnostics) -> float:
    """Return a bound on the nodes' relative distance from the minimiser, or infinity if none is known.

    A built-in loss is convex, so its penalty keeps the minimiser within ‖∇f(x)‖ / l2 of x.
    """
    problem = backend.problem
    if problem.prox is not None or not oracle.is_built_in(problem):
        return math.inf
    l2 = -max(float(backend.maximum_of_shared(-backend.own_rows(group.l2))) for group in each_group(problem.data))
    if l2 <= 0:
        return math.inf
    distance = float(latest.grad_norm) / l2
    if getattr(problem.loss, "intercept", False):
        distance = _distance_with_intercept(MeanObjective(backend), answer, l2)
    size = float(np.linalg.norm(answer.astype(float))) - distance
    rounding = float(np.finfo(problem.dtype).eps)
    return (distance + float(latest.consensus_error)) / size + rounding if size > 0 else math.inf


def _distance_with_intercept(objective: MeanObjective, x: np.ndarray, l2: float) -> float:
    """Bound Newton's step. The intercept has no penalty, so it is eliminated, which leaves the rest at least l2."""
    classes = len(x) // len(objective.problem.params)
    gradient, product = objective.expansion(x)
    columns = np.stack([product(axis) for axis in np.eye(classes, len(x), len(x) - classes)], axis=1)
    mixed, own = np.split(columns, [-classes])
    if not (np.isfinite(columns).all() and np.linalg.eigvalsh(own).min() > 0):
        return math.inf
    of_coefficients, of_intercept = np.split(np.asarray(gradient.mean), [-classes])
    means = np.linalg.solve(own, mixed.T)
    coefficients = np.linalg.norm(of_coefficients - of_intercept @ means) / l2
    intercept = np.linalg.norm(np.linalg.solve(own, of_intercept)) + np.linalg.norm(means, 2) * coefficients
    return math.hypot(coefficients, intercept)
