"""`tune` searches a grid of parameters for the cheapest run."""

import collections
import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from cold_jax._adapt.parameters import first_stages
from cold_jax._api import arguments
from cold_jax._comm.channel import Faults, checked_faults
from cold_jax._comm.host_nodes import HostNodes
from cold_jax._monitor.diagnostics import bounded_error, in_history
from cold_jax._monitor.status import Ending
from cold_jax._monitor.stopping import Limits
from cold_jax._problem.problem import Problem, averaging_problem
from cold_jax._runtime.device import DeviceBackend
from cold_jax._runtime.progress import Progress
from cold_jax._runtime.sweep import Trial, slot_bytes, sweep
from cold_jax._utils import checks
from cold_jax._utils.formatting import format_bits, format_table
from cold_jax._utils.module import PyTree
from cold_jax._utils.platforms import has_accelerator
from cold_jax.methods._base import Method, traits
from cold_jax.networks import Network

# Wider batches gain little on a CPU, and their last slots stand idle.
_CPU_WIDTH = 8
_ACCELERATOR_WIDTH = 64


@dataclasses.dataclass(frozen=True, repr=False)
class Tuning:
    """A tuning holds the result of `tune`, and prints as a table of the settings that were tried.

    Attributes:
        best: The cheapest method that converged, or if none did, the one that came closest.
        table: One dict for each setting, best first. It has the grid's values, "method", "status" (a `Status`, or
            "dropped" once it could not win), "steps", "bits" and "error", which is what `tol` bounds.

    Examples:
        >>> import cold_jax as cj
        >>> method = cj.ChocoGossip(cj.compressors.Identity())
        >>> tuning = cj.tune([1.0, 2.0, 6.0], cj.networks.ring(3), method, {"gamma": [0.5, 1.0]})
        >>> [(row["gamma"], row["status"]) for row in tuning.table][1]
        (0.5, 'dropped')
    """

    best: Method
    table: list[dict[str, Any]]

    def __repr__(self) -> str:
        rows = [
            [str(row["method"]), row["status"], f"{row['steps']:,}", format_bits(row["bits"]), f"{row['error']:.1e}"]
            for row in self.table
        ]
        return format_table(["method", "status", "steps", "bits", "error"], rows)


@arguments.entry_point
def tune(
    problem: Problem | PyTree,
    network: Network,
    method: Method,
    grid: Mapping[str, Sequence[Any]],
    *,
    tol: float = 1e-4,
    steps: int = 10_000,
    objective: str = "bits",
    key: jax.Array | None = None,
    record_every: int | None = None,
    memory_limit: float = 2e9,
    progress: bool | None = None,
    faults: Faults = None,
) -> Tuning:
    """Try every combination of parameters in a grid, batched under `vmap`, and find the cheapest way to a tolerance.

    Settings that differ in numbers only share one compilation, and each new compressor or `local_steps` adds one. A
    setting is dropped when it has spent more than the best so far, or when its rate of convergence would need clearly
    more than that or than `steps`. A setting's bits include its own set-up, and not the search.

    Args:
        problem: What to minimise, or for an averaging method the values.
        network: Which nodes are linked.
        method: The method whose fields `grid` replaces. What both leave out is chosen automatically.
        grid: The values to try for each field.
        tol: The tolerance, as in `solve`. With 0, every setting takes `steps` steps and the least error wins.
        steps: The most steps of one setting.
        objective: What to minimise, "bits" or "steps".
        key: The PRNG key, which is the same for every setting.
        record_every: The steps between checks. It is lowered to a divisor of `steps`.
        memory_limit: The bytes that the settings of one batch may take together, besides the data.
        progress: Whether to show a progress bar, as in `solve`.
        faults: One of `cj.faults`, or a list of them.

    Returns:
        A `Tuning` with the best method and a table of all settings.

    Examples:
        >>> import numpy as np, cold_jax as cj
        >>> problem = cj.Problem(lambda x, centre: (x - centre) ** 2, 0.0, np.arange(5.0))
        >>> cj.tune(problem, cj.networks.ring(5), cj.NIDS(), {"gamma": [0.01, 0.25, 2.0]}).best
        NIDS(gamma=0.25)
    """
    averages = arguments.is_averaging(problem, method)
    if averages:
        problem = averaging_problem(problem)
    method = arguments.checked_method(method, problem, network, averages)
    key = checks.random_key(key)
    faults = checked_faults(faults)
    backend = DeviceBackend(problem, network, key, faults, traits(method).retransmits)
    checks.choice("objective", objective, ("bits", "steps"))
    tol = checks.number("tol", tol, zero=True)
    steps = checks.count("steps", steps)
    every = min(steps, arguments.record_interval(record_every, tol, method, backend))
    # All slots move in step, so checks must divide `steps` for a setting to end exactly there.
    limits = Limits(steps, tol, max(divisor for divisor in range(1, every + 1) if steps % divisor == 0))
    settings = _combinations(method, grid)
    variants = (dataclasses.replace(method, **setting) for setting in settings)
    candidates = [arguments.checked_method(variant, problem, network, averages) for variant in variants]
    trials = [Trial(stage.method, cost) for stage, cost in first_stages(candidates, HostNodes(backend))]

    least_cost = math.inf  # The cost of the cheapest trial that has converged.
    ended = 0

    def hopeless(trial: Trial) -> bool:
        if tol == 0:
            return False
        cost = getattr(trial, objective)
        affordable_steps = min(steps, least_cost * trial.steps / max(cost, 1))
        return cost >= least_cost or _steps_needed(trial, tol, backend.settling_gap) > affordable_steps

    with Progress(progress, len(trials), "tune", "setting") as bar:
        for group in _by_program(trials):
            width = _width(slot_bytes(backend, group[0].method), checks.number("memory_limit", memory_limit))
            for trial in sweep(backend, group, limits, width, hopeless):
                if trial.ending is Ending.CONVERGED:
                    least_cost = min(least_cost, getattr(trial, objective))
                ended += 1
                bar.show(ended)

    def rank(row: dict[str, Any]) -> tuple[float, float]:
        cost = row[objective] if row["status"] == "converged" else math.inf
        return cost, row["error"]

    rows = [_row(setting, trial) for setting, trial in zip(settings, trials, strict=True)]
    rows.sort(key=rank)
    if tol > 0 and least_cost == math.inf:
        advice = "best is the one that came closest. Widen the grid, raise steps or loosen tol."
        arguments.warn(f"No setting reached tol = {tol:g}; {advice}", stacklevel=3)
    return Tuning(rows[0]["method"], rows)


def _combinations(method: Method, grid: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
    names = [field.name for field in dataclasses.fields(method)]
    if not isinstance(grid, Mapping):
        raise TypeError(f"grid must be a dict from parameter names to lists of values, found {grid!r}.")
    for name, values in grid.items():
        if name not in names:
            raise ValueError(f"grid names {name!r}, but the parameters of {type(method).__name__} are {names}.")
        if not hasattr(values, "__len__") or len(values) == 0:
            raise ValueError(f"grid[{name!r}] must be a list of at least one value, found {values!r}.")
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]


def _by_program(trials: list[Trial]) -> list[list[Trial]]:
    """Group the trials whose methods differ in numbers only, and so can share a compiled program."""
    groups = collections.defaultdict(list)
    # A fixed shuffle finds a fair setting early, whichever end of the grid it is at, and others are dropped sooner.
    for index in np.random.default_rng(0).permutation(len(trials)):
        trial = trials[index]
        groups[jax.tree.structure(trial.method)].append(trial)
    return list(groups.values())


def _width(slot: int, memory_limit: float) -> int:
    """Return how many settings run side by side, if each takes `slot` bytes."""
    if slot > memory_limit:
        raise ValueError(
            f"One setting needs about {slot:.2g} bytes, above memory_limit = {memory_limit:.2g}; raise it."
        )
    widest = _ACCELERATOR_WIDTH if has_accelerator() else _CPU_WIDTH
    return min(int(memory_limit // slot), widest)


def _steps_needed(trial: Trial, tol: float, spectral_gap: float) -> float:
    """Return a hopeful guess at a trial's steps to `tol` from its last two quarters, or 0 while it is too young."""
    history = trial.history.columns
    averages = trial.method.averages
    steps = trial.steps
    log_errors = np.log(np.maximum(bounded_error(in_history(history), averages), 1e-300))
    quarter = len(log_errors) // 4

    # A step that is too large for a loss with bounded gradients does not diverge, but stays worse than the start.
    is_always_worse = history["loss"].min() > trial.initial.loss and history["grad_norm"].min() > trial.initial.slope
    if steps >= 30 and quarter > 0 and not averages and is_always_worse:
        return math.inf
    settling_steps = 100 + 10 / math.sqrt(spectral_gap)
    if quarter < 2 or steps < settling_steps:
        return 0

    in_last_quarter = log_errors[-quarter:].mean()
    in_third_quarter = log_errors[-2 * quarter : -quarter].mean()
    if in_last_quarter >= in_third_quarter:
        return math.inf
    # The error is taken to fall at this rate from the middle of the last quarter, which is 7/8 of the way.
    fall_in_a_quarter = in_third_quarter - in_last_quarter
    fall_needed = in_last_quarter - math.log(tol)
    at_this_rate = steps * (7 / 8 + fall_needed / (4 * fall_in_a_quarter))
    return at_this_rate / (1 + 1.5 * settling_steps / steps)  # A young trial may yet speed up.


def _row(setting: dict[str, Any], trial: Trial) -> dict[str, Any]:
    errors = bounded_error(in_history(trial.history.columns), trial.method.averages)
    return {
        **setting,
        "method": trial.method,
        "status": "dropped" if trial.ending is None else trial.ending.status,
        "steps": trial.steps,
        "bits": trial.bits,
        "error": float(errors[-1]),
    }
