"""Each node's estimate of its own largest curvature, and their agreement on the largest of those."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from cold_jax import _noise
from cold_jax._devices.compilation import compiled_for_one_call
from cold_jax._module import PyTree
from cold_jax._norms import nonzero, norm
from cold_jax._problem import oracle
from cold_jax._problem.problem import Problem
from cold_jax._simulation import Simulation

_PRODUCTS = 10
_TRIAL_STEPS = 12
EVALUATIONS = 1 + _PRODUCTS + _TRIAL_STEPS


def _node_curvature(problem: Problem, point: jax.Array, data: PyTree, key: jax.Array) -> jax.Array:
    batch_key = None if oracle.minibatch(problem) is None else key
    gradient = jax.grad(lambda x: oracle.node_loss(problem, x, data, batch_key))
    # The Hessian is symmetric, so reverse mode gives its products, and works on losses with a custom_vjp too.
    try:
        slope, product = jax.linearize(gradient, point)
    except TypeError:
        slope, transposed = jax.vjp(gradient, point)

        def product(v: jax.Array) -> jax.Array:  # type: ignore[misc]
            return transposed(v)[0]

    def unit(v: jax.Array) -> jax.Array:
        return v / nonzero(norm(v, 2))

    guess = unit(slope) + unit(_noise.uniform(key, point.size, point.dtype) - 0.5) / 2
    at_start = norm(lax.fori_loop(0, _PRODUCTS, lambda _, v: product(unit(v)), guess), 2)
    at_start = jnp.nan_to_num(at_start, posinf=0)

    def trial_step(_: int, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        """A private descent shows curvature that the start hides, as in Huber and Poisson losses."""
        x, slope, working, seen = carry
        ahead = x - slope / working
        slope_ahead, moved = gradient(ahead), norm(ahead - x, 2)
        measurable = moved > 1e3 * jnp.finfo(x.dtype).eps * norm(x, 2)
        secant = jnp.where(measurable, norm(slope_ahead - slope, 2) / nonzero(moved), 0)
        sound = secant <= 1.5 * working
        # Where the loss is nearly flat, longer and longer steps find the place where it bends.
        working = jnp.where(
            sound, jnp.where(secant < working / 16, working / 4, jnp.maximum(working, secant)), 4 * working
        )
        seen = jnp.where(sound, jnp.maximum(seen, secant), seen)
        return jnp.where(sound, ahead, x), jnp.where(sound, slope_ahead, slope), working, seen

    working = jnp.where(at_start > 0, at_start, nonzero(norm(slope, 2)) / nonzero(norm(point, 2)))
    _, _, last, seen = lax.fori_loop(0, _TRIAL_STEPS, trial_step, (point, slope, working, at_start))
    return jnp.where(last > working, jnp.maximum(seen, last / 2), seen)


@compiled_for_one_call
def largest_curvature(simulation: Simulation, _: None, point: jax.Array) -> tuple[None, Any]:
    problem, exchange = simulation.problem, simulation.exchange
    keys = jax.vmap(_noise.derive, (None, 0))(simulation.key, exchange.ids[: exchange.rows])
    found = oracle.over_nodes(problem, lambda data, key: _node_curvature(problem, point, data, key), problem.data, keys)
    largest = exchange.maximum(found)
    # A loss that is flat or not finite here is for the run itself to report.
    return None, jnp.where((largest > 0) & (largest < jnp.inf), largest, 1)
