"""The diagnostics of a run are its loss, gradient norm and consensus error, which are taken inside the compiled loop.

The monitor sees all nodes at once. Nothing that it finds reaches them, so none of it is counted in bits.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cold_jax._comm.backend import Local
from cold_jax._kernels.norms import nonzero, norm, row_norms
from cold_jax._problem import oracle
from cold_jax._problem.preconditioner import Preconditioner
from cold_jax._problem.pytrees import flatten, parameters, unflatten
from cold_jax._utils.tolerances import round_off
from cold_jax.methods._base import Method

_EXPLOSION = 1e8  # Nodes that are this many times their first iterate apart have kept no digit of it in float32.

# A history has a column for each field of `Diagnostics`, the columns "step" and "estimate", and those of its cost.
Columns = dict[str, np.ndarray]


class InitialScales(NamedTuple):
    """A stage's diagnostics are judged against these sizes at its start."""

    point: Any
    loss: Any
    slope: Any  # It is the norm of the mean loss's gradient.
    sizes: Any  # It is the norm of the longest first iterate. An average has that of the longest value of each leaf.


class Diagnostics(NamedTuple):
    loss: Any
    grad_norm: Any
    consensus_error: Any
    excess: Any  # It is the larger of those two errors, in multiples of its round-off.


def initial_scales(
    local: Local, method: Method, preconditioner: Preconditioner, point: jax.Array, state: Any
) -> InitialScales:
    problem, exchange, x = local.problem, local.exchange, preconditioner.to_params(state.x)
    if method.averages:
        values = _leaves(local, flatten(problem.data, (len(x),)))
        zero, sizes = jnp.zeros((), x.dtype), jnp.stack([row_norms(leaf) for leaf in values], axis=1)
        return InitialScales(point, zero, zero, exchange.maximum(sizes))
    losses, gradients = oracle.losses_and_gradients(problem, point)
    # A run asks only whether the slope is finite, which is not worth a whole vector on a real link.
    loss, gradient = exchange.mean((losses, row_norms(gradients)[:, None] if exchange.is_remote else gradients))
    loss += oracle.regulariser(problem, point)
    return InitialScales(point, loss, norm(gradient, 2), exchange.maximum(row_norms(x))[None])


def diagnose(
    local: Local, method: Method, preconditioner: Preconditioner, state: Any, initial: InitialScales
) -> tuple[Diagnostics, jax.Array]:
    """Return the diagnostics and the answer so far, which is x̄, or one proximal step from x̄ if there is a prox."""
    if method.averages:
        return _diagnose_average(local, preconditioner.to_params(state.x), initial)
    problem, exchange = local.problem, local.exchange
    # Round-off is judged in the method's own coordinates, and the rest in the user's.
    centre = exchange.centre(state.x)
    answer = preconditioner.to_params(centre)
    losses, gradients = oracle.losses_and_gradients(problem, answer)
    loss, gradient, own_slope = exchange.mean((losses, gradients, row_norms(preconditioner.pull_gradient(gradients))))
    loss += oracle.regulariser(problem, answer)
    residual, slope = preconditioner.pull_gradient(gradient), norm(gradient, 2)
    step, apart = jnp.asarray(method.step_size(state), centre.dtype), state.x - centre
    distances = row_norms(apart), row_norms(preconditioner.to_params(apart))
    farthest, consensus_error, negated = exchange.maximum((*distances, -step if step.ndim else None))
    step = step if negated is None else -negated
    precision = round_off(centre.dtype)
    size = norm(centre, 2) + precision * norm(preconditioner.from_params(flatten(problem.params)), 2)
    if problem.prox is not None:
        ahead = preconditioner.proximal(problem, centre - step * residual, step)
        residual, answer = (centre - ahead) / step, preconditioner.feasible_params(problem, ahead)
        # A move below round-off shows as none, so the residual is never taken to be smaller than that.
        lost = preconditioner.push_gradient(jnp.finfo(centre.dtype).eps / 4 * centre / step)
        slope = jnp.maximum(norm(preconditioner.push_gradient(residual), 2), norm(lost, 2))
    own_steps = step * own_slope
    excess = jnp.maximum(step * norm(residual, 2) / nonzero(size / 4 + own_steps), farthest / nonzero(size + own_steps))
    return Diagnostics(loss, slope, consensus_error, excess / precision), answer


def _diagnose_average(local: Local, x: jax.Array, initial: InitialScales) -> tuple[Diagnostics, jax.Array]:
    exchange, units = local.exchange, nonzero(initial.sizes)
    centre = exchange.centre(x)
    # Squares are taken in multiples of each leaf's size, so that they neither overflow nor vanish.
    squares = [jnp.sum((leaf * (1 / units[k])) ** 2, axis=1) for k, leaf in enumerate(_leaves(local, x - centre))]
    relative = jnp.sqrt(jnp.stack(squares, axis=1))
    distances = row_norms(relative * units)
    drift = norm(exchange.mean(x - flatten(local.problem.data, (len(x),))), 2)
    excess = exchange.maximum(jnp.max(relative, axis=1)) / round_off(x.dtype)
    return Diagnostics(exchange.mean(distances**2) / 2, drift, exchange.maximum(distances), excess), centre


def _leaves(local: Local, rows: jax.Array) -> list[jax.Array]:
    return [leaf.reshape(len(rows), -1) for leaf in unflatten(rows, parameters(local.problem.params)) if leaf.size]


def meets(found: Diagnostics, tol: Any, averages: bool, links_are_perfect: bool) -> Any:
    """Tell, on a device or the host, whether `tol` is met. A negative one counts round-offs, and zero is never met."""
    keeps_the_mean = averages and links_are_perfect
    close = (found.consensus_error <= tol) & ((found.grad_norm <= tol) | keeps_the_mean)
    in_domain = (abs(found.loss) < float("inf")) | averages
    return in_domain & (((tol > 0) & close) | ((tol < 0) & (found.excess <= -tol)))


def exploded(found: Diagnostics, initial: InitialScales) -> Any:
    """Tell whether the iterates are beyond hope. An infinite loss does not count, since a method may step back."""
    size = initial.sizes.max()
    return ~(found.consensus_error < float("inf")) | ((size > 0) & (found.consensus_error / _EXPLOSION > size))
