"""Refuse standard errors that would mean nothing, for dependent columns, separable data or a wrong point."""

import numpy as np

from cold_jax._comm.host_nodes import HostNodes
from cold_jax._inference import covariance
from cold_jax._problem import linear
from cold_jax._problem.cox import CoxLoss
from cold_jax._problem.labels import listed
from cold_jax._problem.oracle import is_built_in, score_loss
from cold_jax._problem.problem import Problem
from cold_jax._problem.pytrees import flatten
from cold_jax._utils.formatting import format_names
from cold_jax._utils.tolerances import promised_error
from cold_jax._whitening import Whitening

_MOST_ERROR = 0.1  # An estimate may be this many standard errors from the minimiser.
_SINGULAR = "The Hessian is singular, so there are no standard errors"
FOR_CLASSES = (linear.logistic_loss, linear.logistic_loss_with_offset, linear.cross_entropy)


def checked_whitening(nodes: HostNodes, x: np.ndarray, labels: list[str]) -> Whitening:
    white = covariance.whitening(nodes, x)
    if white is None:
        raise ValueError("The curvature is NaN or infinite at the solution; check that the loss is smooth there.")
    if white.is_concave and not is_built_in(nodes.problem):  # In ours, only round-off can look so.
        raise ValueError("The loss is not convex at the solution, so that is no minimiser and has no standard errors.")
    if not white.is_singular:
        return white
    if score_loss(nodes.problem) is linear.huber_loss:
        raise _dependent(nodes.problem, [labels[k] for k in white.flat_parameters])
    # Dependent columns leave the loss flat everywhere, and separable classes only far out.
    at_start = covariance.whitening(nodes, flatten(nodes.problem.params).astype(float))
    if at_start is not None and not at_start.is_singular:
        raise _separable(nodes.problem, listed(labels, white.flat_parameters))
    if at_start is not None and at_start.is_singular and is_built_in(nodes.problem):
        raise _dependent(nodes.problem, [labels[k] for k in at_start.flat_parameters])
    raise ValueError(
        f"{_SINGULAR}: the loss is flat along {listed(labels, white.flat_parameters)}. "
        "Leave out a parameter that the others determine, or add an l2 term."
    )


def _dependent(problem: Problem, columns: list[str]) -> ValueError:
    names = list(dict.fromkeys(columns))
    is_cox = isinstance(problem.loss, CoxLoss)
    is_huber = score_loss(problem) is linear.huber_loss
    cause = "are linearly dependent" if len(names) > 1 else "is constant" if is_cox else "is zero"
    where = " within each node" if is_cox else " in the rows within delta of the fit" if is_huber else ""
    return ValueError(
        f"{_SINGULAR}: {format_names(names, 12)} {cause}{where}. Leave out a column that the others determine, such as "
        "one level of each category, or add an l2 term."
    )


def check_bounded(problem: Problem, unbounded: np.ndarray, labels: list[str]) -> None:
    """Refuse a fit of which the entries `unbounded` grow without bound."""
    if len(unbounded):
        raise _separable(problem, listed(labels, unbounded))


def check_minimiser(
    x: np.ndarray, gradient: np.ndarray, white: Whitening, variances: np.ndarray, dtype: np.dtype
) -> None:
    root = white.preconditioner.matrix
    slope = root.T @ gradient
    step = root @ slope
    # A perfect fit has standard errors of zero, which round-off alone exceeds.
    precision = max(promised_error(np.float64), 100 * float(np.finfo(dtype).eps))
    is_round_off = np.linalg.norm(slope) <= precision * np.linalg.norm(white.inverse @ x)
    if not (is_round_off or (step**2 <= _MOST_ERROR**2 * variances).all()):
        raise ValueError(
            "solution is not the minimiser of this problem, so it has no standard errors. Check that it belongs to "
            "this problem, and that its run converged without a loose tol, if need be in float64."
        )


def _separable(problem: Problem, names: str) -> ValueError:
    if score_loss(problem) in FOR_CLASSES:
        cause = "The classes are separable, or nearly so: some samples' classes are predicted perfectly"
    else:
        cause = "The data is separable or nearly so, as when a group has no event: the loss falls for ever"
    return ValueError(
        f"{cause} by {names}. So estimates grow without bound, and have no standard errors or p-values. Merge rare "
        "categories, leave such a column out, or add an l2 term."
    )
