"""`run`: the bare scan."""

import functools
from typing import NamedTuple

import jax

from cold_jax import _checks
from cold_jax._api import arguments
from cold_jax._defaults.measurements import Measurements
from cold_jax._devices.placement import Placement
from cold_jax._exchange import tally
from cold_jax._module import PyTree
from cold_jax._problem.averaging import averaging_problem
from cold_jax._problem.flat import flatten, unflatten
from cold_jax._problem.oracle import full_precision
from cold_jax._problem.problem import Problem
from cold_jax._simulation import Simulation
from cold_jax.methods._internal import Method
from cold_jax.networks import Network


class Iterates(NamedTuple):
    params: PyTree
    node_params: PyTree


def run(
    problem: Problem, network: Network, method: Method | None, *, steps: int, key: jax.Array | None = None
) -> Iterates:
    """Exactly `steps` rounds as one `lax.scan`, with no stopping, history or back-off.

    It is pure, so it works under `jax.jit`, `jax.vmap` and, with a differentiable compressor, `jax.grad`.
    For an averaging method, pass the values in place of `problem`.

    Returns:
        `params`, the mean over nodes, and `node_params`.
    """
    averages = getattr(method, "averages", False) is True and not isinstance(problem, Problem)
    problem = averaging_problem(problem) if averages else problem
    steps = arguments.checked_steps(steps)
    placement = Placement(problem, network, _checks.random_key(key))
    method = arguments.checked_method(method, problem, averages)
    chosen = Measurements(placement, network, flatten(problem.params)).choose(method).method
    return _scan(placement.simulation(chosen), steps)


@functools.partial(jax.jit, static_argnums=1)
def _scan(simulation: Simulation, steps: int) -> Iterates:
    like = simulation.problem.params
    with full_precision():
        first = simulation.start(flatten(like), 0, tally.tally())
        last, _ = jax.lax.scan(lambda carry, _: (simulation.step(carry), None), first, length=steps)
    return Iterates(unflatten(simulation.exchange.centre(last.state.x), like), unflatten(last.state.x, like))
