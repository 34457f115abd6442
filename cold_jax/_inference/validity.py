"""Refuse standard errors that would mean nothing, for dependent columns, separable data or a wrong point."""

from typing import Any

import numpy as np

from cold_jax._comm.host_nodes import HostNodes
from cold_jax._inference import covariance
from cold_jax._inference.covariance import Sums, Whitening
from cold_jax._problem import linear
from cold_jax._problem.cox import CoxLoss
from cold_jax._problem.oracle import is_built_in, score_loss
from cold_jax._problem.pytrees import flatten
from cold_jax._utils.formatting import format_names
from cold_jax._utils.tolerances import promised_error

_MOST_ERROR = 0.1  # An estimate may be this many standard errors from the minimiser.
_FLATTENING = 0.25  # On separable data, each Newton step lowers a curvature by 1 − 1/e, which is well above this.
_NEARLY_LEVEL = 4  # If a Newton step would gain more log-likelihood than half of this, the point is simply far off.
_STEEP = 1000  # One standard error away, the loss should have risen by ½ and not by this much.
_SINGULAR = "The Hessian is singular, so there are no standard errors"
FOR_CLASSES = (linear.logistic_loss, linear.logistic_loss_with_offset, linear.cross_entropy)


def _listed(labels: list[str], chosen: np.ndarray) -> str:
    return format_names(list(dict.fromkeys(labels[k] for k in chosen)), 12)


def checked_whitening(nodes: HostNodes, x: np.ndarray, labels: list[str]) -> Whitening:
    white, loss = covariance.whitening(nodes, x), score_loss(nodes.problem)
    if white is None:
        raise ValueError("The curvature is NaN or infinite at the solution; check that the loss is smooth there.")
    if white.is_concave and not is_built_in(nodes.problem):  # In ours, only round-off can look so.
        raise ValueError("The loss is not convex at the solution, so that is no minimiser and has no standard errors.")
    if not white.is_singular:
        return white
    if loss is linear.huber_loss:
        raise _dependent(nodes.problem, [labels[k] for k in white.involved()])
    # Dependent columns leave the loss flat everywhere, and separable classes only far out.
    at_start = covariance.whitening(nodes, flatten(nodes.problem.params).astype(float))
    if at_start is not None and not at_start.is_singular:
        raise _separable(nodes.problem, _listed(labels, white.involved()))
    if at_start is not None and at_start.is_singular and is_built_in(nodes.problem):
        raise _dependent(nodes.problem, [labels[k] for k in at_start.involved()])
    raise ValueError(
        f"{_SINGULAR}: the loss is flat along {_listed(labels, white.involved())}. "
        "Leave out a parameter that the others determine, or add an l2 term."
    )


def _dependent(problem: Any, columns: list[str]) -> ValueError:
    names = list(dict.fromkeys(columns))
    is_cox, is_huber = isinstance(problem.loss, CoxLoss), score_loss(problem) is linear.huber_loss
    cause = "are linearly dependent" if len(names) > 1 else "is constant" if is_cox else "is zero"
    where = " within each node" * is_cox + " in the rows within delta of the fit" * is_huber
    return ValueError(
        f"{_SINGULAR}: {format_names(names, 12)} {cause}{where}. Leave out a column that the others determine, such as "
        "one level of each category, or add an l2 term."
    )


def check_not_separable(
    nodes: HostNodes, x: np.ndarray, sums: Sums, white: Whitening, labels: list[str], estimated_error: float
) -> None:
    if score_loss(nodes.problem) in (linear.squared_loss, linear.huber_loss):
        return
    direction = _flattening_ahead(nodes, x, sums, white)
    # A penalty vouches for a minimiser, and so does a run whose monitor has found it.
    if direction is None and not sums.l2 and not estimated_error <= promised_error(nodes.dtype):
        direction = _flattened_out(nodes, x, sums, white)
    if direction is not None:
        raise _separable(nodes.problem, _listed(labels, white.involved(direction)))


def _flattening_ahead(nodes: HostNodes, x: np.ndarray, sums: Sums, white: Whitening) -> np.ndarray | None:
    """Return the direction in which a Newton step would still change the curvature, as it does on separable data."""
    slope = white.root().T @ sums.gradient
    if sums.samples * slope @ slope > _NEARLY_LEVEL:
        return None
    change, direction = covariance.change_of_curvature(nodes, x - white.root() @ slope, white)
    return direction if _FLATTENING < change < np.inf else None


def _flattened_out(nodes: HostNodes, x: np.ndarray, sums: Sums, white: Whitening) -> np.ndarray | None:
    """Return the direction that has flattened most since the start, if the loss is steep one standard error along it.

    This finds separable data on which a run has gone so far that round-off hides the slope.
    """
    change, direction = covariance.change_of_curvature(nodes, flatten(nodes.problem.params), white)
    if not 1 < change < np.inf:
        return None
    step = white.matrix @ direction / np.sqrt(sums.samples * white.curvatures @ direction**2)
    is_steep = any(covariance.sums(nodes, x + sign * step, sums.samples).loss - sums.loss > _STEEP for sign in (-1, 1))
    return direction if is_steep else None


def check_minimiser(x: np.ndarray, gradient: np.ndarray, white: Whitening, variances: np.ndarray, dtype: Any) -> None:
    slope = white.root().T @ gradient
    step = white.root() @ slope
    # A perfect fit has standard errors of zero, which round-off alone exceeds.
    precision = max(promised_error(np.float64), 100 * float(np.finfo(dtype).eps))
    is_round_off = np.linalg.norm(slope) <= precision * np.linalg.norm(white.inverse @ x)
    if not (is_round_off or (step**2 <= _MOST_ERROR**2 * variances).all()):
        raise ValueError(
            "solution is not the minimiser of this problem, so it has no standard errors. Check that it belongs to "
            "this problem, and that its run converged without a loose tol, if need be in float64."
        )


def _separable(problem: Any, names: str) -> ValueError:
    if score_loss(problem) in FOR_CLASSES:
        cause = "The classes are separable, or nearly so: some samples' classes are predicted perfectly"
    else:
        cause = "The data is separable or nearly so, as when a group has no event: the loss falls for ever"
    return ValueError(
        f"{cause} by {names}. So estimates grow without bound, and have no standard errors or p-values. Merge rare "
        "categories, leave such a column out, or add an l2 term."
    )
