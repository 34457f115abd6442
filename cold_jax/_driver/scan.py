"""A fixed number of steps as one `lax.scan`, with no observer."""

import functools

import jax

from cold_jax._exchange import tally
from cold_jax._exchange.bill import Bill, paid
from cold_jax._exchange.links import Links
from cold_jax._module import PyTree
from cold_jax._problem.flat import flatten, unflatten
from cold_jax._problem.leaves import parameters, refilled
from cold_jax._problem.oracle import full_precision
from cold_jax._simulation import Simulation


def scan(simulation: Simulation, set_up: Bill, steps: int) -> tuple[PyTree, PyTree]:
    """The mean over nodes, and each node's own parameters."""
    mean, rows = _scan(simulation, paid(set_up, simulation.medium)[1], steps)
    return refilled(simulation.problem.params, mean), refilled(simulation.problem.params, rows)


@functools.partial(jax.jit, static_argnums=2)
def _scan(simulation: Simulation, links: Links | None, steps: int) -> tuple[PyTree, PyTree]:
    like = parameters(simulation.problem.params)
    with full_precision():
        first = simulation.start(flatten(like), 0, tally.tally(), None, links)
        last, _ = jax.lax.scan(lambda carry, _: (simulation.step(carry), None), first, length=steps)
    return unflatten(simulation.exchange.centre(last.state.x), like), unflatten(last.state.x, like)
