"""What an outside observer reads off a run. None of it reaches the nodes, and none of it is counted in bits."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cold_jax._norms import nonzero, norm, row_norms
from cold_jax._problem import oracle
from cold_jax._problem.flat import flatten, unflatten
from cold_jax._problem.leaves import parameters
from cold_jax._problem.metric import DiagonalMetric
from cold_jax._simulation import Carry, Simulation
from cold_jax._stopping.limits import round_off

_EXPLOSION = 1e8  # times the first iterate: nodes this far apart have left no digit of it in float32


class InitialScales(NamedTuple):
    """Taken where an attempt began."""

    point: Any
    loss: Any
    slope: Any  # of the mean objective
    sizes: Any  # of the longest first iterate; when averaging, of each leaf


class Reading(NamedTuple):
    loss: Any
    grad_norm: Any
    consensus_error: Any
    excess: Any  # the larger of those two errors, in multiples of its round-off


Columns = dict[str, np.ndarray]  # a run's readings by field, with their "step", "bits" and "estimate"


def _leaves(simulation: Simulation, rows: jax.Array) -> list[jax.Array]:
    leaves = unflatten(rows, parameters(simulation.problem.params))
    return [leaf.reshape(len(rows), -1) for leaf in leaves if leaf.size]


def survey(simulation: Simulation, point: jax.Array, carry: Carry) -> InitialScales:
    problem, exchange, x = simulation.problem, simulation.exchange, simulation.metric.to_params(carry.state.x)
    if simulation.method.averages:
        zero, sizes = jnp.zeros((), x.dtype), jnp.stack([row_norms(leaf) for leaf in _leaves(simulation, x)], axis=1)
        return InitialScales(point, zero, zero, exchange.maximum(sizes))
    losses, gradients = oracle.losses_and_gradients(problem, point)
    loss = exchange.mean(losses) + oracle.regulariser(problem, point)
    return InitialScales(point, loss, norm(exchange.mean(gradients), 2), exchange.maximum(row_norms(x))[None])


def observe(simulation: Simulation, state: Any, initial: InitialScales) -> tuple[Reading, jax.Array]:
    """The reading, and the answer so far: x̄, or one proximal step from it if there is a regulariser."""
    if simulation.method.averages:
        return _observe_averaging(simulation, simulation.metric.to_params(state.x), initial)
    problem, exchange, metric = simulation.problem, simulation.exchange, simulation.metric
    # Round-off is judged in the method's own coordinates, and the rest in the user's.
    centre = exchange.centre(state.x)
    answer = metric.to_params(centre)
    losses, gradients = oracle.losses_and_gradients(problem, answer)
    loss = exchange.mean(losses) + oracle.regulariser(problem, answer)
    gradient = exchange.mean(gradients)
    residual, slope = metric.pull_gradient(gradient), norm(gradient, 2)
    step = jnp.asarray(simulation.method.step_size(state), centre.dtype)
    step = -exchange.maximum(-step) if step.ndim else step
    precision = round_off(centre.dtype)
    size = norm(centre, 2) + precision * norm(metric.from_params(flatten(problem.params)), 2)
    if problem.prox is not None:
        ahead = metric.proximal(problem, centre - step * residual, step)
        residual, answer = (centre - ahead) / step, metric.to_params(ahead)
        if isinstance(metric, DiagonalMetric):
            answer = oracle.proximal(problem, answer, 0)  # scaling back may round it out of a constraint
        # A move below round-off shows as none, so the residual is never taken to be smaller than that.
        lost = metric.push_gradient(jnp.finfo(centre.dtype).eps / 4 * centre / step)
        slope = jnp.maximum(norm(metric.push_gradient(residual), 2), norm(lost, 2))
    pull = step * exchange.mean(row_norms(metric.pull_gradient(gradients)))
    apart = state.x - centre
    excess = jnp.maximum(
        step * norm(residual, 2) / nonzero(size / 4 + pull), exchange.maximum(row_norms(apart)) / nonzero(size + pull)
    )
    return Reading(loss, slope, exchange.maximum(row_norms(metric.to_params(apart))), excess / precision), answer


def _observe_averaging(simulation: Simulation, x: jax.Array, initial: InitialScales) -> tuple[Reading, jax.Array]:
    exchange, units = simulation.exchange, nonzero(initial.sizes)
    centre = exchange.centre(x)
    # Squares are taken in multiples of each leaf's size, so that they neither overflow nor vanish.
    squares = [jnp.sum((leaf * (1 / units[k])) ** 2, axis=1) for k, leaf in enumerate(_leaves(simulation, x - centre))]
    relative = jnp.sqrt(jnp.stack(squares, axis=1))
    distances = row_norms(relative * units)
    drift = norm(exchange.mean(x - flatten(simulation.problem.data, (len(x),))), 2)
    excess = exchange.maximum(jnp.max(relative, axis=1)) / round_off(x.dtype)
    return Reading(exchange.mean(distances**2) / 2, drift, exchange.maximum(distances), excess), centre


def meets(reading: Reading, tol: Any, averages: bool, links_are_perfect: bool = True) -> Any:
    """Whether it is within `tol`, on a device or the host. A negative `tol` counts round-offs, and zero is not met."""
    keeps_the_mean = averages and links_are_perfect
    close = (reading.consensus_error <= tol) & ((reading.grad_norm <= tol) | keeps_the_mean)
    in_domain = (abs(reading.loss) < float("inf")) | averages
    return in_domain & (((tol > 0) & close) | ((tol < 0) & (reading.excess <= -tol)))


def exploded(reading: Reading, initial: InitialScales) -> Any:
    """Whether the iterates are beyond hope. A loss that is not finite is not: a method may step back."""
    size = initial.sizes.max()
    return ~(reading.consensus_error < float("inf")) | ((size > 0) & (reading.consensus_error / _EXPLOSION > size))
