"""`solve` and `average`."""

import os
import warnings
from typing import Any

import jax
import numpy as np

from cold_jax import _checks
from cold_jax._api import arguments
from cold_jax._defaults.measurements import Measurements
from cold_jax._devices.placement import Placement, place
from cold_jax._driver.checkpointing import Checkpointing
from cold_jax._driver.host_loop import HostLoop
from cold_jax._driver.parameter_choice import ParameterChoice
from cold_jax._driver.progress import Progress
from cold_jax._driver.run_state import RunState
from cold_jax._exchange import tally
from cold_jax._module import PyTree, is_traced
from cold_jax._problem.averaging import averaging_problem
from cold_jax._problem.flat import flatten, unflatten
from cold_jax._problem.problem import Problem
from cold_jax._solution import Solution
from cold_jax._stopping import advice
from cold_jax._stopping.limits import Limits
from cold_jax._stopping.status import ConvergenceWarning, Ending
from cold_jax._storage.checkpoint_format import CheckpointStore
from cold_jax._storage.fingerprint import fingerprint
from cold_jax.methods._internal import Method, caveat, unset_parameters
from cold_jax.networks import Network

DEFAULT_STEPS = 200_000


def solve(
    problem: Problem,
    network: Network,
    method: Method | None = None,
    *,
    steps: int = DEFAULT_STEPS,
    tol: float | None = None,
    key: jax.Array | None = None,
    record_every: int | None = None,
    progress: bool | None = None,
    mesh: jax.sharding.Mesh | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Solution:
    """Minimise `problem` over `network`. A run that fails returns its status and warns.

    Args:
        problem: What to minimise.
        network: Who talks to whom.
        method: By default `AutoCOLD()`. Parameters left out are chosen, and backed off if they prove too bold.
        steps: The most rounds of communication.
        tol: Stop when ‖∇f(x̄)‖ and maxᵢ‖xᵢ − x̄‖ are both at most this. 0 runs exactly `steps` steps. None goes
            as far as the dtype allows, relative to the problem's own scale.
        key: For compressors and minibatches; by default `jax.random.key(0)`.
        record_every: Steps between rows of the history, which is also when the run may stop. Each row costs a
            gradient. By default 10 (2 for the default method), and 20 with `tol=0`.
        progress: Whether to show a bar; by default on long runs in a terminal or notebook.
        mesh: Devices to spread the nodes over.
        checkpoint: A folder to save to now and then. The same call resumes from it.

    Examples:
        >>> import jax.numpy as jnp, cold_jax as cj
        >>> problem = cj.Problem(lambda x, centre: jnp.sum((x - centre) ** 2), jnp.zeros(()), jnp.arange(5.0))
        >>> round(float(solve(problem, cj.networks.ring(5)).params), 3)
        2.0
    """
    return _drive(problem, network, method, False, steps, tol, key, record_every, progress, mesh, checkpoint)


def average(
    values: PyTree,
    network: Network,
    method: Method | None = None,
    *,
    steps: int = DEFAULT_STEPS,
    tol: float | None = None,
    key: jax.Array | None = None,
    record_every: int | None = None,
    progress: bool | None = None,
    mesh: jax.sharding.Mesh | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Solution:
    """Bring every node to the mean of `values`, a pytree whose leaves have a leading node axis.

    The options are those of `solve`. The default method is `FastGossip()`, `record_every` is by default 1, and
    `tol` bounds maxᵢ‖xᵢ − x̄‖ alone. In the history, "loss" is the mean of ½‖xᵢ − x̄‖² and "grad_norm" is the
    distance of x̄ from the true mean.
    """
    return _drive(
        averaging_problem(values), network, method, True, steps, tol, key, record_every, progress, mesh, checkpoint
    )


def _drive(
    problem: Problem,
    network: Network,
    given: Method | None,
    averages: bool,
    steps: int,
    tol: float | None,
    key: Any,
    record_every: int | None,
    progress: bool | None,
    mesh: Any,
    checkpoint: Any,
) -> Solution:
    if is_traced((problem, given, key)):
        raise TypeError("solve and average decide on the host when to stop; under jit, vmap or grad use cj.run.")
    steps, tol = arguments.checked_steps(steps), arguments.checked_tol(tol)
    placement = place(problem, network, _checks.random_key(key), mesh)
    method = arguments.checked_method(given, problem, averages)
    limits = Limits(steps, tol, arguments.record_interval(record_every, tol, method, placement.spans_processes))
    arguments.warn_of_caveat(method, problem)

    def back_off(failed: ParameterChoice, point: np.ndarray) -> ParameterChoice:
        return Measurements(placement, network, point, failed).choose(method)

    may_back_off = bool(unset_parameters(method)) and caveat(method, problem.dimension) is None
    with placement.active(), Progress(progress, steps if tol == 0 else None, type(method).__name__) as bar:
        saves = None
        if checkpoint is not None:
            saves = Checkpointing(CheckpointStore(checkpoint, fingerprint(placement, network, given)), placement)
        first = Measurements(placement, network, flatten(problem.params)).choose(method)
        loop = HostLoop(
            placement=placement,
            network=network,
            limits=limits,
            back_off=back_off if may_back_off else None,
            checkpoints=saves,
            progress=bar,
        )
        solution = _solution(placement, tol, *loop.drive(first))
    if solution.status != "converged" and not (tol == 0 and solution.status == "max_steps"):
        warnings.warn(solution.message, ConvergenceWarning, stacklevel=3)
    return solution


def _solution(placement: Placement, tol: float, run: RunState, ending: Ending, answer: np.ndarray) -> Solution:
    problem, state, choice = placement.problem, run.carry.state, run.choice
    method = choice.method
    message = advice.message(ending, run.history.latest, step=run.step, tol=tol, method=method, problem=problem)
    if choice.attempt > 1:
        message += f" Automatic parameters were backed off {choice.attempt - 1} time{'s' * (choice.attempt > 2)}."
    bits, gradients = tally.read(run.carry.spent).tolist()
    params, node_params = jax.device_put(
        (unflatten(answer, problem.params), unflatten(placement.gather(state.x), problem.params))
    )
    history = run.history.public()
    return Solution(params, node_params, ending.status, message, run.step, gradients, bits, method, history)
