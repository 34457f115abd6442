"""`solve` and `average`."""

import dataclasses
import math
import os
import warnings

import jax

from cold_jax import _checks
from cold_jax._api import arguments
from cold_jax._api.entry import entry_point
from cold_jax._defaults.measurements import first_choice
from cold_jax._defaults.reviews import reviews_for
from cold_jax._devices.mesh_placement import placed
from cold_jax._devices.placement import Placement
from cold_jax._driver.checkpointing import Checkpointing
from cold_jax._driver.examination import Examination
from cold_jax._driver.host_loop import HostLoop
from cold_jax._driver.metrics import Functions, Metrics, as_params
from cold_jax._driver.progress import Progress
from cold_jax._driver.run_state import RunState
from cold_jax._exchange import tally
from cold_jax._module import PyTree, is_traced
from cold_jax._problem.averaging import averaging_problem
from cold_jax._problem.flat import unflatten
from cold_jax._problem.leaves import parameters, refilled
from cold_jax._problem.problem import Problem
from cold_jax._solution import Solution
from cold_jax._stopping.advice import Advice
from cold_jax._stopping.distance import Estimate
from cold_jax._stopping.status import ConvergenceWarning, Ending
from cold_jax._storage.checkpoint_format import CheckpointStore
from cold_jax._storage.fingerprint import fingerprint
from cold_jax.faults._internal import Faults, listed
from cold_jax.methods._internal import Method, takes_metric, waits_for_links
from cold_jax.networks import Network

DEFAULT_STEPS = 200_000
_USUAL_PRODUCTS = 50  # of an estimate; between processes each sums a whole vector
_ESTIMATED_ANYWHERE = 4096  # parameters, for which that is a few megabytes


@entry_point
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
    faults: Faults = None,
    metrics: Functions | None = None,
) -> Solution:
    """Minimise `problem` over `network`. A run that fails returns its status and warns.

    Args:
        problem: What to minimise.
        network: Who talks to whom.
        method: By default `AutoCOLD()`. Parameters left out are chosen, and backed off if they prove too bold.
        steps: The most rounds of communication.
        tol: Stop when ‖∇f(x̄)‖ and maxᵢ‖xᵢ − x̄‖ are both at most this. 0 runs exactly `steps` steps. None goes
            as far as the dtype allows, and converges only if every node is then within 1e-3 (float32) or 1e-7
            (float64) of the minimiser, relative.
        key: For compressors, minibatches and faults; by default `jax.random.key(0)`.
        record_every: Steps between rows of the history, which is also when the run may stop. Each row costs a
            gradient. By default 10 (2 for the default method near its end), and 20 with `tol=0`; more on
            accelerators and over several processes.
        progress: Whether to show a bar; by default on long runs in a terminal or notebook.
        mesh: Devices to spread the nodes over; by default those that the data is sharded over, if it is.
        checkpoint: A folder to save to now and then. The same call resumes from it.
        faults: One of `cj.faults`, or a list of them.
        metrics: More columns for the history: for each name, a function from `params` to one number, such as a test
            accuracy. It runs on the host at every row, so it need not be JAX.

    Examples:
        >>> import jax.numpy as jnp, cold_jax as cj
        >>> problem = cj.Problem(lambda x, centre: jnp.sum((x - centre) ** 2), jnp.zeros(()), jnp.arange(5.0))
        >>> round(float(solve(problem, cj.networks.ring(5)).params), 3)
        2.0
    """
    options = _Options(steps, tol, key, record_every, progress, mesh, checkpoint, faults, metrics)
    return _drive(problem, network, method, options, averages=False)


@entry_point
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
    faults: Faults = None,
    metrics: Functions | None = None,
) -> Solution:
    """Bring every node to the mean of `values`, a pytree whose leaves have a leading node axis.

    The options are those of `solve`. The default method is `FastGossip()`, `record_every` is by default 1, and
    `tol` bounds maxᵢ‖xᵢ − x̄‖ alone. Without `tol`, each leaf is judged on its own scale. In the history, "loss" is
    the mean of ½‖xᵢ − x̄‖² and "grad_norm" is the distance of x̄ from the true mean.
    """
    options = _Options(steps, tol, key, record_every, progress, mesh, checkpoint, faults, metrics)
    return _drive(averaging_problem(values), network, method, options, averages=True)


@dataclasses.dataclass(frozen=True)
class _Options:
    """The keywords that `solve` and `average` share, as the user gave them."""

    steps: int
    tol: float | None
    key: jax.Array | None
    record_every: int | None
    progress: bool | None
    mesh: jax.sharding.Mesh | None
    checkpoint: str | os.PathLike[str] | None
    faults: Faults
    metrics: Functions | None


def _drive(problem: Problem, network: Network, given: Method | None, options: _Options, *, averages: bool) -> Solution:
    if is_traced((problem, given, options.key, options.faults)):
        raise TypeError("solve and average decide on the host when to stop; under jit, vmap or grad use cj.run.")
    steps, tol = arguments.checked_steps(options.steps), arguments.checked_tol(options.tol)
    faults = listed(options.faults)
    with placed(problem, network, _checks.random_key(options.key), options.mesh, faults) as placement:
        method = arguments.checked_method(given, problem, network, averages)
        placement.foresee_faults(waits_for_links(method))
        limits = arguments.limits(steps, tol, options.record_every, method, placement)
        arguments.warn_of_caveats(method, placement)
        with_metric = given is None or takes_metric(method)  # the default for minibatches is a plain COLD
        metrics, checkpoints = Metrics(options.metrics, placement.problem.params), None
        if options.checkpoint is not None:
            store = CheckpointStore(options.checkpoint, fingerprint(placement, network, given, faults), placement)
            checkpoints = Checkpointing(store, placement)
        with Progress(options.progress, steps if tol == 0 else None, type(method).__name__) as bar:
            loop = HostLoop(
                placement=placement,
                network=network,
                limits=limits,
                reviewer=reviews_for(method, placement, network, with_metric=with_metric),
                checkpoints=checkpoints,
                progress=bar,
                metrics=metrics,
            )
            outcome = loop.drive(first_choice(method, placement, network, with_metric=with_metric))
            solution = _solution(placement, method, tol, *outcome)
    if solution.status != "converged" and not (tol == 0 and solution.status == "max_steps"):
        warnings.warn(solution.message, ConvergenceWarning, stacklevel=4)
    return solution


def _wants_estimate(placement: Placement, tol: float, run: RunState, ending: Ending) -> bool:
    """It takes tens of Hessian products, which a run that did as it was told has not asked for."""
    if tol <= 0 or ending is not Ending.CONVERGED or run.choice.method.averages:
        return tol != 0
    is_small = placement.problem.dimension <= _ESTIMATED_ANYWHERE
    return is_small or arguments.rounds_worth(_USUAL_PRODUCTS, run.choice.method, placement) <= run.step


def _solution(
    placement: Placement, method: Method, tol: float, run: RunState, ending: Ending, found: Examination
) -> Solution:
    choice, problem = run.choice, placement.problem
    estimate = found.estimate() if _wants_estimate(placement, tol, run, ending) else Estimate(math.inf)
    message = Advice(
        reading=run.history.latest,
        estimate=estimate,
        step=run.step,
        tol=tol,
        method=method,
        chosen=choice.method,
        problem=problem,
        cut=found.cut,
        fault_caveat=arguments.fault_caveat(method, placement),
    ).on(ending)
    if choice.metric.description:
        message += f" The nodes agreed on {choice.metric.description}."
    if choice.back_offs:
        message += f" Automatic parameters were backed off {choice.back_offs} time{'s' * (choice.back_offs > 1)}."
    bits, gradients = tally.read(run.carry.spent).tolist()

    floats, rows = parameters(problem.params), placement.everyones(found.rows)
    return Solution(
        params=as_params(found.answer, problem.params),
        node_params=refilled(problem.params, placement.for_the_user(unflatten(rows, floats))),
        status=ending.status,
        message=message,
        steps=run.step,
        gradient_evaluations=gradients,
        bits=bits,
        method=choice.method,
        history=run.history.public(),
        estimated_error=estimate.error,
    )
