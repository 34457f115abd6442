"""What an outside observer measures. None of it reaches the method, and none of it is counted in bits."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cold_jax._norms import nonzero, norm
from cold_jax._problem import oracle
from cold_jax._problem.flat import flatten
from cold_jax._simulation import Carry, Simulation


class InitialScales(NamedTuple):
    """The problem's own scales, taken where an attempt began."""

    point: Any
    loss: Any
    slope: Any  # of the mean objective
    local_slope: Any  # of one node's
    size: Any  # of a node's first iterate


class Reading(NamedTuple):
    loss: Any
    grad_norm: Any
    consensus_error: Any
    grad_floor: Any  # the two floors are what round-off lets a run reach: the default tolerances
    consensus_floor: Any


Columns = dict[str, np.ndarray]  # a run's readings by field, with their "step" and "bits"


def _row_norms(rows: jax.Array, unit: jax.Array) -> jax.Array:
    """Squares are taken in multiples of `unit`, so that they neither overflow nor vanish."""
    return jnp.sqrt(jnp.sum((rows * (1 / nonzero(unit))) ** 2, axis=1)) * nonzero(unit)


def survey(simulation: Simulation, point: jax.Array, carry: Carry) -> InitialScales:
    problem, exchange = simulation.problem, simulation.exchange
    size = exchange.maximum(jax.vmap(lambda row: norm(row, 2))(carry.state.x))
    if simulation.method.averages:
        zero = jnp.zeros_like(size)
        return InitialScales(point, zero, zero, zero, size)

    def measure(index: jax.Array, found: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        losses, gradients = oracle.losses_and_gradients(problem, jnp.where(index == 0, point, 0.99 * point))
        local = exchange.maximum(jax.vmap(norm, (0, None))(gradients, 2))
        values = (exchange.mean(losses), exchange.mean(gradients), local)
        return tuple(
            jnp.stack([jnp.where(index == 0, new, old[0]), new]) for old, new in zip(found, values, strict=True)
        )

    # A second point nearer the origin gives a scale even to a start that is already optimal.
    blank = tuple(jnp.zeros((2, *shape), point.dtype) for shape in ((), point.shape, ()))
    losses, gradients, local = lax.fori_loop(0, jnp.where(jnp.any(point != 0), 2, 1), measure, blank)
    slope = jnp.maximum(norm(gradients[0], 2), jnp.nan_to_num(100 * norm(gradients[0] - gradients[1], 2), posinf=0))
    return InitialScales(
        point, losses[0] + oracle.regulariser(problem, point), slope, jnp.maximum(local[0], slope), size
    )


def observe(simulation: Simulation, state: Any, initial: InitialScales) -> tuple[Reading, jax.Array]:
    """The measurements, and the answer so far: x̄, or one proximal step from it if there is a regulariser."""
    problem, exchange, x = simulation.problem, simulation.exchange, state.x
    precision = max(16 * float(jnp.finfo(x.dtype).eps), 1e-12)
    centre = exchange.centre(x)
    distances = _row_norms(x - centre, initial.size)
    consensus = exchange.maximum(distances)
    if simulation.method.averages:
        drift = norm(exchange.mean(x - flatten(problem.data, (len(x),))), 2)
        unlimited = jnp.full_like(drift, jnp.inf)
        return Reading(exchange.mean(distances**2) / 2, drift, consensus, unlimited, precision * initial.size), centre

    losses, gradients = oracle.losses_and_gradients(problem, centre)
    gradient, local = exchange.mean(gradients), exchange.mean(_row_norms(gradients, initial.local_slope))
    step = jnp.asarray(simulation.method.step_size(state), x.dtype)
    step = -exchange.maximum(-step) if step.ndim else step
    size = norm(centre, 2) + precision * norm(initial.point, 2)
    answer, slope = centre, norm(gradient, 2)
    if problem.prox is not None:
        answer = oracle.proximal(problem, centre - step * gradient, step)
        # A move below round-off shows as none, so the residual is never taken to be smaller than that.
        slope = jnp.maximum(norm(centre - answer, 2), jnp.finfo(x.dtype).eps / 4 * size) / step
    # A step below one unit of x is lost. The cap keeps a tiny step size from passing for convergence.
    grad_floor = precision * local + jnp.minimum(precision / 4 * size / step, 1e-3 * initial.slope)
    loss = exchange.mean(losses) + oracle.regulariser(problem, centre)
    return Reading(loss, slope, consensus, grad_floor, precision * (size + step * local)), answer


def meets(reading: Reading, tol: Any, averages: bool) -> Any:
    """The stopping test, on a device or the host. A negative `tol` stands for the floors, and zero for never."""
    close = (reading.consensus_error <= tol) & ((reading.grad_norm <= tol) | averages)
    at_floor = (reading.consensus_error <= reading.consensus_floor) & (reading.grad_norm <= reading.grad_floor)
    return ((tol > 0) & close) | ((tol < 0) & at_floor)


def exploded(reading: Reading, initial: InitialScales, averages: bool) -> Any:
    """Whether the run is beyond hope, which is mostly seen well before it overflows."""
    finite = (reading.grad_norm < float("inf")) & (reading.consensus_error < float("inf"))
    finite &= (abs(reading.loss) < float("inf")) | averages
    steep = (initial.local_slope > 0) & (reading.grad_norm / 1e6 > initial.local_slope)
    apart = (initial.size > 0) & (reading.consensus_error / 1e8 > initial.size)
    return ~finite | steep | apart
