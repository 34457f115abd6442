"""The diagnostics of a run are its loss, gradient norm and consensus error, which are taken inside the compiled loop.

The monitor sees all nodes at once. Nothing that it finds reaches them, so none of it is counted in bits.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cold_jax._comm.backend import Local
from cold_jax._kernels.norms import nonzero, norm, row_norms
from cold_jax._problem import oracle
from cold_jax._problem.preconditioner import Preconditioner
from cold_jax._problem.pytrees import flatten, parameters, unflatten
from cold_jax._utils.module import Array, PyTree, Scalar, array_module
from cold_jax._utils.tolerances import round_off
from cold_jax.methods._base import Method, traits

_EXPLOSION = 1e8  # Nodes that are this many times their first iterate apart have kept no digit of it in float32.

# A history has a column for each field of `Diagnostics`, the columns "step" and "estimate", and those of its cost.
Columns = dict[str, np.ndarray]


class InitialScales(NamedTuple):
    """A stage's diagnostics are judged against these sizes at its start."""

    point: Array
    loss: Scalar
    slope: Scalar  # The norm of the mean loss's gradient.
    sizes: Array  # The norm of the longest first iterate. An average has that of the longest value of each leaf.


class Evaluation(NamedTuple):
    """Each node's loss and gradient at one point, in the user's coordinates."""

    losses: jax.Array
    gradients: jax.Array


class Diagnostics(NamedTuple):
    loss: Scalar
    grad_norm: Scalar
    consensus_error: Scalar
    round_offs: Scalar  # The larger of those two errors, in multiples of its round-off.


class Tolerance(NamedTuple):
    """Diagnostics meet this if they are within either bound. A bound of zero is never met."""

    absolute: Scalar
    round_offs: Scalar


def initial_scales(
    local: Local, method: Method, preconditioner: Preconditioner, point: Array, state: PyTree, known: Evaluation | None
) -> InitialScales:
    problem = local.problem
    exchange = local.exchange
    point = jnp.asarray(point)
    x = preconditioner.to_params(state.x)
    if method.averages:
        values = _leaves(local, flatten(problem.data, (len(x),)))
        sizes = jnp.stack([row_norms(leaf) for leaf in values], axis=1)
        zero = jnp.zeros((), x.dtype)
        return InitialScales(point, zero, zero, exchange.maximum(sizes))
    losses, gradients = known or oracle.losses_and_gradients(problem, point)
    # A run asks only whether the slope is finite, which is not worth a whole vector on a real link.
    slopes = exchange.coarse(row_norms(gradients))[:, None] if exchange.is_remote else gradients
    loss, gradient = exchange.mean((losses, slopes))
    loss += oracle.regulariser(problem, point)
    return InitialScales(point, loss, norm(gradient, 2), exchange.maximum(row_norms(x))[None])


def diagnose(
    local: Local,
    method: Method,
    preconditioner: Preconditioner,
    state: PyTree,
    initial: InitialScales,
    known: Evaluation | None,
) -> tuple[Diagnostics, jax.Array]:
    """Return the diagnostics and the answer so far. That is x̄, or with a prox a result of it near x̄.

    They take a pass over the data, unless the losses and gradients at x̄ are `known`.
    """
    if method.averages:
        return _diagnose_average(local, preconditioner.to_params(state.x), initial)
    problem = local.problem
    exchange = local.exchange
    # Round-off is judged in the method's own coordinates, and the rest in the user's.
    centre = exchange.centre(state.x)
    apart = state.x - centre
    step = jnp.asarray(method.step_size(state), centre.dtype)
    own_prox_step = jnp.zeros((), centre.dtype)
    feasible_point = None if problem.prox is None else traits(method).feasible_point
    if feasible_point:
        of_root = feasible_point(state, functools.partial(preconditioner.proximal, problem))
        (centre, own_prox_step), step = exchange.routes.from_root(exchange, (of_root, step))
    answer = preconditioner.to_params(centre)
    losses, gradients = known or oracle.losses_and_gradients(problem, answer)
    own_slopes = exchange.coarse(row_norms(preconditioner.gradient_in_u(gradients)))
    loss, gradient, own_slope = exchange.mean((losses, gradients, own_slopes))
    loss += oracle.regulariser(problem, answer)
    residual = preconditioner.gradient_in_u(gradient)
    slope = norm(gradient, 2)

    distances = (row_norms(apart), row_norms(preconditioner.to_params(apart)))
    # If each node has its own step, the same all-reduce finds the least.
    farthest, consensus_error, negated_step = exchange.maximum((*distances, -step if step.ndim else None))
    if negated_step is not None:
        step = -negated_step

    precision = round_off(centre.dtype)
    size = norm(centre, 2) + precision * norm(preconditioner.from_params(flatten(problem.params)), 2)
    if problem.prox is not None:
        # A longer step loses less of a small residual to round-off.
        prox_step = jnp.maximum(step, own_prox_step)
        ahead = preconditioner.proximal(problem, centre - prox_step * residual, prox_step)
        residual = (centre - ahead) / prox_step
        answer = preconditioner.feasible_params(problem, jnp.where(own_prox_step > 0, centre, ahead))
        # A move below round-off shows as none, so the residual is never taken to be smaller than that.
        lost = preconditioner.gradient_in_x(jnp.finfo(centre.dtype).eps / 4 * centre / prox_step)
        # Before such a method has met any curvature its step is a guess, which could hide the residual.
        least = jnp.where(bool(feasible_point) & (own_prox_step == 0), slope, 0)
        slope = jnp.stack([norm(preconditioner.gradient_in_x(residual), 2), norm(lost, 2), least]).max()
    own_steps = step * own_slope
    relative_step = step * norm(residual, 2) / nonzero(size / 4 + own_steps)
    relative_distance = farthest / nonzero(size + own_steps)
    return Diagnostics(loss, slope, consensus_error, jnp.maximum(relative_step, relative_distance) / precision), answer


def _diagnose_average(local: Local, x: jax.Array, initial: InitialScales) -> tuple[Diagnostics, jax.Array]:
    exchange = local.exchange
    units = nonzero(jnp.asarray(initial.sizes))
    centre = exchange.centre(x)
    # Squares are taken in multiples of each leaf's size, so that they neither overflow nor vanish.
    squares = [jnp.sum((leaf * (1 / units[k])) ** 2, axis=1) for k, leaf in enumerate(_leaves(local, x - centre))]
    relative = jnp.sqrt(jnp.stack(squares, axis=1))
    distances = row_norms(relative * units)
    drift = norm(exchange.mean(x - flatten(local.problem.data, (len(x),))), 2)
    round_offs = exchange.maximum(jnp.max(relative, axis=1)) / round_off(x.dtype)
    return Diagnostics(exchange.mean(distances**2) / 2, drift, exchange.maximum(distances), round_offs), centre


def _leaves(local: Local, rows: jax.Array) -> list[jax.Array]:
    return [leaf.reshape(len(rows), -1) for leaf in unflatten(rows, parameters(local.problem.params)) if leaf.size]


def meets(found: Diagnostics, tolerance: Tolerance, averages: bool, links_are_perfect: bool) -> Scalar:
    """Tell whether diagnostics meet a tolerance, on a device or on the host."""
    keeps_the_mean = averages and links_are_perfect
    bound = tolerance.absolute
    is_close = (bound > 0) & (found.consensus_error <= bound) & ((found.grad_norm <= bound) | keeps_the_mean)
    is_at_round_off = (tolerance.round_offs > 0) & (found.round_offs <= tolerance.round_offs)
    is_in_domain = (abs(found.loss) < math.inf) | averages
    return is_in_domain & (is_close | is_at_round_off)


def bounded_error(found: Diagnostics, averages: bool) -> Array:
    """Return the error that `tol` bounds, which is infinite where it is not a number."""
    xp = array_module(found)
    larger = xp.maximum(found.consensus_error, 0 if averages else found.grad_norm)
    return xp.where(xp.isnan(larger), math.inf, larger)


def in_history(history: Columns) -> Diagnostics:
    """Return the diagnostics of all rows of a history, in float64."""
    return Diagnostics(*(history[name].astype(float) for name in Diagnostics._fields))


def exploded(found: Diagnostics, initial: InitialScales) -> Scalar:
    """Tell whether the iterates are beyond hope. An infinite loss does not count, since a method may step back."""
    size = initial.sizes.max()
    return ~(found.consensus_error < math.inf) | ((size > 0) & (found.consensus_error / _EXPLOSION > size))
