"""`tune`: a search over a grid of parameters."""

import collections
import dataclasses
import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from cold_jax import _checks
from cold_jax._api import arguments
from cold_jax._api.entry import entry_point
from cold_jax._defaults.measurements import first_choices
from cold_jax._devices.placement import Placement
from cold_jax._driver.progress import Progress
from cold_jax._driver.sweep import Trial, slot_bytes, sweep
from cold_jax._formatting import format_bits, format_table
from cold_jax._module import PyTree
from cold_jax._platforms import has_accelerator
from cold_jax._problem.averaging import averaging_problem
from cold_jax._problem.problem import Problem
from cold_jax._stopping import forecast
from cold_jax._stopping.limits import Limits
from cold_jax._stopping.status import ConvergenceWarning, Ending
from cold_jax.faults._internal import Faults, listed
from cold_jax.methods._internal import Method, waits_for_links
from cold_jax.networks import Network

# Wider batches gain little on a CPU, and their last slots stand idle.
_CPU_WIDTH, _ACCELERATOR_WIDTH = 8, 64


@dataclasses.dataclass(frozen=True, repr=False)
class Tuning:
    """The result of `tune`.

    Attributes:
        best: The cheapest method that converged. If none did, the one that came closest.
        table: One dict for each setting, best first, with the grid's values, "method", "status" (a `Status`,
            or "dropped" once it could not win), "steps", "bits" and "error", the larger of the two errors.
    """

    best: Method
    table: list[dict[str, Any]]

    def __repr__(self) -> str:
        rows = [
            [str(row["method"]), row["status"], f"{row['steps']:,}", format_bits(row["bits"]), f"{row['error']:.1e}"]
            for row in self.table
        ]
        return format_table(["method", "status", "steps", "bits", "error"], rows)


@entry_point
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
    """Try every combination in `grid`, batched under `vmap`, and find the cheapest way to `tol`.

    Settings that differ in numbers only share one compilation; each new compressor or `local_steps` adds one.
    A setting is dropped when it has spent more than the best so far, or when its rate so far would need
    clearly more than that or than `steps`. A setting's bits include its own set-up, and not the search.

    Args:
        problem: A `Problem`, or the values for an averaging method.
        network: Who talks to whom.
        method: The method whose fields `grid` replaces. What both leave out is chosen automatically.
        grid: For each field, the values to try.
        tol: As in `solve`. With 0, every setting takes `steps` steps and the least error wins.
        steps: The most steps of one setting.
        objective: "bits" or "steps".
        key: The same for every setting.
        record_every: Steps between checks, lowered to a divisor of `steps`.
        memory_limit: Bytes that the settings of one batch may take together, the data aside.
        progress: As in `solve`.
        faults: Likewise.
    """
    averages = arguments.is_averaging(problem, method) or getattr(method, "averages", False) is True
    problem = averaging_problem(problem) if arguments.is_averaging(problem, method) else problem
    placement = Placement(problem, network, _checks.random_key(key), listed(faults))
    method = arguments.checked_method(method, problem, network, averages)
    placement.foresee_faults(waits_for_links(method))
    _checks.choice("objective", objective, ("bits", "steps"))
    tol, steps = _checks.number("tol", tol, zero=True), _checks.count("steps", steps)
    every = min(steps, arguments.record_interval(record_every, tol, method, placement))
    # All slots move in step, so checks must divide `steps` for a setting to end exactly there.
    limits = Limits(steps, tol, max(divisor for divisor in range(1, every + 1) if steps % divisor == 0))
    settings = _combinations(method, grid)
    candidates = [
        arguments.checked_method(dataclasses.replace(method, **s), problem, network, averages) for s in settings
    ]
    choices = first_choices(candidates, placement, network)
    trials = [Trial(choice.method, network, choice.bill, placement.outlook) for choice in choices]

    groups = collections.defaultdict(list)
    # A fixed shuffle finds a fair setting early, whichever end of the grid it is at, and others are dropped sooner.
    for index in np.random.default_rng(0).permutation(len(trials)):
        groups[jax.tree.structure(trials[index].method)].append(trials[index])
    least, done = math.inf, 0

    def hopeless(trial: Trial) -> bool:
        spent = getattr(trial, objective)
        affordable = min(steps, least * trial.steps / max(spent, 1))
        return tol > 0 and (spent >= least or _forecast(trial, tol) > affordable)

    with Progress(progress, len(trials), "tune", "setting") as bar:
        for group in groups.values():
            width = _width(
                slot_bytes(placement.problem, group[0], placement.key), _checks.number("memory_limit", memory_limit)
            )
            for trial in sweep(placement.problem, group, limits, placement.key, width, hopeless):
                if trial.ending is Ending.CONVERGED:
                    least = min(least, getattr(trial, objective))
                bar.show(done := done + 1)

    rows = [_row(setting, trial) for setting, trial in zip(settings, trials, strict=True)]
    rows.sort(key=lambda row: (row[objective] if row["status"] == "converged" else math.inf, row["error"]))
    if tol > 0 and least == math.inf:
        advice = "best is the one that came closest. Widen the grid, raise steps or loosen tol."
        warnings.warn(f"No setting reached tol = {tol:g}; {advice}", ConvergenceWarning, stacklevel=3)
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


def _width(slot: int, memory_limit: float) -> int:
    if slot > memory_limit:
        raise ValueError(
            f"One setting needs about {slot:.2g} bytes, above memory_limit = {memory_limit:.2g}; raise it."
        )
    return min(int(memory_limit // slot), _ACCELERATOR_WIDTH if has_accelerator() else _CPU_WIDTH)


def _forecast(trial: Trial, tol: float) -> float:
    history, gap = trial.history.columns, trial.settling_gap
    return forecast.steps_to(tol, history, trial.initial, spectral_gap=gap, averages=trial.method.averages)


def _row(setting: dict[str, Any], trial: Trial) -> dict[str, Any]:
    status = "dropped" if trial.ending is None else trial.ending.status
    error = float(forecast.errors(trial.history.columns, trial.method.averages)[-1])
    return {
        **setting,
        "method": trial.method,
        "status": status,
        "steps": trial.steps,
        "bits": trial.bits,
        "error": error,
    }
