"""`run`: the bare scan."""

import warnings
from typing import NamedTuple

import jax

from cold_jax import _checks
from cold_jax._api import arguments
from cold_jax._api.entry import entry_point
from cold_jax._defaults.measurements import first_choice
from cold_jax._devices.placement import Placement
from cold_jax._driver.scan import scan
from cold_jax._module import PyTree
from cold_jax._problem.averaging import averaging_problem
from cold_jax._problem.problem import Problem
from cold_jax._stopping.status import ConvergenceWarning
from cold_jax.faults._internal import Faults, listed
from cold_jax.methods._internal import Method, waits_for_links
from cold_jax.networks import Network


class Iterates(NamedTuple):
    params: PyTree
    node_params: PyTree


@entry_point
def run(
    problem: Problem,
    network: Network,
    method: Method | None,
    *,
    steps: int,
    key: jax.Array | None = None,
    faults: Faults = None,
) -> Iterates:
    """Exactly `steps` rounds as one `lax.scan`, with no stopping, history, metric or back-off.

    It is pure, so it works under `jax.jit`, `jax.vmap` and, with a differentiable compressor, `jax.grad`.
    For an averaging method, pass the values in place of `problem`. The rates of `faults` may be traced too. Nothing
    here tells you if they cut the network; `solve` does.

    Returns:
        `params`, the mean over nodes, and `node_params`.
    """
    averages = arguments.is_averaging(problem, method)
    problem = averaging_problem(problem) if averages else problem
    steps = arguments.checked_steps(steps)
    placement = Placement(problem, network, _checks.random_key(key), listed(faults))
    method = arguments.checked_method(method, problem, network, averages)
    placement.foresee_faults(waits_for_links(method))
    if text := arguments.fault_caveat(method, placement):
        warnings.warn(text, ConvergenceWarning, stacklevel=3)
    choice = first_choice(method, placement, network, with_metric=False)
    return Iterates(*scan(placement.simulation(choice.method), choice.bill, steps))
