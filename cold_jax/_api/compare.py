"""`compare`: several methods on one problem."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from cold_jax import _checks
from cold_jax._api import arguments
from cold_jax._api.entry import entry_point
from cold_jax._api.solve import average, solve
from cold_jax._driver.metrics import RESERVED
from cold_jax._formatting import format_comparison
from cold_jax._module import PyTree
from cold_jax._problem.problem import Problem
from cold_jax._solution import Solution, labelled
from cold_jax.methods._internal import Method
from cold_jax.networks import Network

_COSTS = ("steps", "gradient_evaluations", "bits")


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `compare`, which prints as a table.

    Attributes:
        solutions: Each method's solution, by label. Of several, it is the one with the median bits.
        runs: All of each method's solutions, in the order of their keys.
    """

    solutions: dict[str, Solution]
    runs: dict[str, list[Solution]] = dataclasses.field(default_factory=dict)

    @property
    def table(self) -> list[dict[str, Any]]:
        """One dict a method. "saving" is the first one's bits over its own, or None unless both converged.

        Each of `metrics` has its last value. With `repeats` the numbers are medians; in those of "steps",
        "gradient_evaluations", "bits" and, under faults, "rounds", a run that failed counts as the largest. Each of
        these then has a band such as "bits_band", the least and largest of the runs, and "converged" counts the "runs"
        that did.
        """
        rows = [_row(label, self.solutions[label], runs) for label, runs in self._runs().items()]
        for row in rows:
            if rows[0]["status"] == row["status"] == "converged" and row["bits"]:
                row["saving"] = rows[0]["bits"] / row["bits"]
        return rows

    def plot(self, path: str | os.PathLike[str] | None = None, *, error: str = "both") -> Any:
        """`cold_jax.plot.convergence` of the runs."""
        from cold_jax import plot

        return plot.convergence(self._runs(), path, error=error)

    def _runs(self) -> dict[str, list[Solution]]:
        return {label: self.runs.get(label, [solution]) for label, solution in self.solutions.items()}

    def __repr__(self) -> str:
        first, table = next(iter(self.solutions.values())), self.table
        return format_comparison(table, [name for name in _metrics(first) if all(name in row for row in table)])


def _metrics(solution: Solution) -> list[str]:
    return [name for name in solution.history if name not in RESERVED]


def _cost(run: Solution, name: str) -> int:
    return int(run.history["round"][-1]) if name == "rounds" else getattr(run, name)


def _median(runs: list[Solution], cost: str) -> Solution:
    return sorted(runs, key=lambda run: (run.status != "converged", _cost(run, cost)))[len(runs) // 2]


def _row(label: str, typical: Solution, runs: list[Solution]) -> dict[str, Any]:
    names = (*_COSTS, "rounds") if "round" in typical.history else _COSTS
    row: dict[str, Any] = {"method": label, "status": typical.status}
    row |= {cost: _cost(_median(runs, cost), cost) for cost in names} | {"saving": None}
    for name in ("grad_norm", "consensus_error", *_metrics(typical)):
        row[name] = float(np.median([run.history[name][-1] for run in runs]))
    if len(runs) > 1:
        costs = {cost: [_cost(run, cost) for run in runs] for cost in names}
        row |= {f"{cost}_band": (min(values), max(values)) for cost, values in costs.items()}
        row |= {"converged": sum(run.status == "converged" for run in runs), "runs": len(runs)}
    return row


@entry_point
def compare(
    problem: Problem | PyTree,
    network: Network,
    methods: Sequence[Method | None] | Mapping[str, Method | None],
    *,
    repeats: int = 1,
    **options: Any,
) -> Comparison:
    """Run each method on one problem.

    Args:
        problem: A `Problem`, or the values to average.
        network: Who talks to whom.
        methods: A list, or a dict whose keys label them; None is the default method. The first is the baseline.
        repeats: Runs of each method. The first has `key`, and run r has `jax.random.fold_in(key, r)`.
        **options: Those of `solve`, but for `checkpoint`. Give `tol`, so that all stop at the same accuracy.
    """
    if not isinstance(methods, Mapping | Sequence) or not methods:
        raise TypeError(f"methods must be a list or dict of at least one method, found {methods!r}.")
    if options.get("checkpoint") is not None:
        raise ValueError("checkpoint belongs to one run; call cj.solve with a folder for each method.")
    listed = list(methods.values() if isinstance(methods, Mapping) else methods)
    if isinstance(problem, Problem):
        for method in listed:
            arguments.checked_method(method, problem, network, averages=False)
    key, drive = _checks.random_key(options.pop("key", None)), solve if isinstance(problem, Problem) else average
    keys = [key, *(jax.random.fold_in(key, number) for number in range(1, _checks.count("repeats", repeats)))]
    runs = [[drive(problem, network, method, key=key, **options) for key in keys] for method in listed]
    medians = [_median(repeated, "bits") for repeated in runs]
    solutions = labelled(dict(zip(methods, medians, strict=True)) if isinstance(methods, Mapping) else medians)
    run_of = {id(median): repeated for median, repeated in zip(medians, runs, strict=True)}
    return Comparison(solutions, {label: run_of[id(solution)] for label, solution in solutions.items()})
