"""`compare` runs several methods on one problem and sets their costs side by side."""

import dataclasses
import operator
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from cold_jax._api import arguments
from cold_jax._api.solve import average, solve
from cold_jax._problem.problem import Problem
from cold_jax._runtime.history import RESERVED
from cold_jax._solution import Solution, checked_link, labelled
from cold_jax._utils import checks
from cold_jax._utils.csv_output import write_csv
from cold_jax._utils.formatting import format_comparison
from cold_jax._utils.module import PyTree
from cold_jax.methods._base import Method
from cold_jax.networks import Network

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Cost = Callable[[Solution], float]

_COSTS = ("steps", "rounds", "gradient_evaluations", "bits", "max_bits")


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """A comparison holds the result of `compare`, and prints as a table.

    Attributes:
        solutions: Each method's solution, by label. Of several runs, it is the one with the median bits.
        runs: All of each method's solutions, in the order of their keys.
        bandwidth: The bits in a second of the links on which to model the time, if any.
        latency: Their seconds for each hop.

    Examples:
        >>> import cold_jax as cj
        >>> comparison = cj.compare([1.0, 2.0, 6.0], cj.networks.ring(3), {"exact": cj.Gossip()})
        >>> comparison.table[0]["steps"] == comparison.solutions["exact"].steps == 1
        True
    """

    solutions: dict[str, Solution]
    runs: dict[str, list[Solution]] = dataclasses.field(default_factory=dict)
    bandwidth: float | None = None
    latency: float | None = None

    @property
    def table(self) -> list[dict[str, Any]]:
        """Return one dict for each method, with its status, its costs, its last errors and its last metrics.

        "saving" is the first method's bits divided by this one's, or None unless both converged. The costs are
        "steps", "rounds", "gradient_evaluations", "bits", "max_bits" and, given a bandwidth or a latency, "seconds".

        With `repeats` the numbers are medians, and in those of the costs a run that failed counts as the largest.
        Each cost then has a band such as "bits_band", which holds the least and the largest of the runs, and
        "converged" counts how many of the "runs" did.
        """
        costs: dict[str, Cost] = {name: operator.attrgetter(name) for name in _COSTS}
        if link := checked_link(self.bandwidth, self.latency):
            costs["seconds"] = operator.methodcaller("seconds", **link)
        rows = [_row(label, self.solutions[label], runs, costs) for label, runs in self._runs().items()]
        baseline = rows[0]
        for row in rows:
            if baseline["status"] == "converged" and row["status"] == "converged" and row["bits"]:
                row["saving"] = baseline["bits"] / row["bits"]
        return rows

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Save `table` as a CSV file with a header and one row for each method.

        A band such as "bits_band" becomes the two columns "bits_min" and "bits_max". A cell without a value is empty.

        Args:
            path: The file to write.
        """
        rows = [_with_bands_split(row) for row in self.table]
        header = list(dict.fromkeys(name for row in rows for name in row))
        write_csv(Path(path).expanduser(), header, ([row.get(name) for name in header] for row in rows))

    def plot(self, path: str | os.PathLike[str] | None = None, *, error: str = "both") -> "Figure":
        """Draw the runs with `cj.plot.convergence`, also against time if there is a bandwidth or a latency.

        Args:
            path: The file to save the figure in, if any.
            error: The column of the history to draw, as in `cj.plot.convergence`.

        Returns:
            A Matplotlib figure.
        """
        from cold_jax import plot

        return plot.convergence(self._runs(), path, error=error, bandwidth=self.bandwidth, latency=self.latency)

    def _runs(self) -> dict[str, list[Solution]]:
        return {label: self.runs.get(label, [solution]) for label, solution in self.solutions.items()}

    def __repr__(self) -> str:
        table = self.table
        first = next(iter(self.solutions.values()))
        common_metrics = [name for name in _metrics(first) if all(name in row for row in table)]
        return format_comparison(table, common_metrics)


def _with_bands_split(row: dict[str, Any]) -> dict[str, Any]:
    cells: dict[str, Any] = {}
    for name, value in row.items():
        if isinstance(value, tuple):
            cost = name.removesuffix("_band")
            cells[f"{cost}_min"], cells[f"{cost}_max"] = value
        else:
            cells[name] = value
    return cells


def _metrics(solution: Solution) -> list[str]:
    """Return the names of the user's own columns."""
    return [name for name in solution.history if name not in RESERVED]


def _median(runs: list[Solution], cost: Cost) -> Solution:
    """Return the run with the median cost. A run that failed counts as dearer than any that converged."""
    by_cost = sorted(runs, key=lambda run: (run.status != "converged", cost(run)))
    return by_cost[len(runs) // 2]


def _row(label: str, typical: Solution, runs: list[Solution], costs: dict[str, Cost]) -> dict[str, Any]:
    row: dict[str, Any] = {"method": label, "status": typical.status}
    for name, cost in costs.items():
        row[name] = cost(_median(runs, cost))
    row["saving"] = None
    for name in ("grad_norm", "consensus_error", *_metrics(typical)):
        row[name] = float(np.median([run.history[name][-1] for run in runs]))
    if len(runs) > 1:
        for name, cost in costs.items():
            values = [cost(run) for run in runs]
            row[f"{name}_band"] = (min(values), max(values))
        row["converged"] = sum(run.status == "converged" for run in runs)
        row["runs"] = len(runs)
    return row


@arguments.entry_point
def compare(
    problem: Problem | PyTree,
    network: Network,
    methods: Sequence[Method | None] | Mapping[str, Method | None],
    *,
    repeats: int = 1,
    bandwidth: float | None = None,
    latency: float | None = None,
    **options: Any,
) -> Comparison:
    """Run several methods on one problem, and compare what they cost.

    Args:
        problem: What to minimise, or the values to average.
        network: Which nodes are linked.
        methods: A list of methods, or a dict whose keys label them. None stands for the default method, and the
            first is the baseline of the savings.
        repeats: The runs of each method. The first has `key`, and run r has `jax.random.fold_in(key, r)`.
        bandwidth: The bits that a link carries in a second. With this or `latency`, the table and the figure also show
            the time that `Solution.seconds` models.
        latency: The seconds that one hop takes.
        **options: The keywords of `solve`, except `checkpoint`. Give `tol`, so that all stop at the same accuracy.

    Returns:
        A `Comparison`, which prints as a table and can draw itself.

    Examples:
        >>> import numpy as np, cold_jax as cj
        >>> values = np.random.default_rng(0).normal(size=(8, 1000)).astype(np.float32)
        >>> cj.compare(values, cj.networks.ring(8), [cj.Gossip(), None], tol=1e-3).table[1]["saving"] > 10
        True
    """
    if not isinstance(methods, Mapping | Sequence) or not methods:
        raise TypeError(f"methods must be a list or dict of at least one method, found {methods!r}.")
    if options.get("checkpoint") is not None:
        raise ValueError("checkpoint belongs to one run; call cj.solve with a folder for each method.")
    checked_link(bandwidth, latency)
    listed = list(methods.values() if isinstance(methods, Mapping) else methods)
    if isinstance(problem, Problem):
        for method in listed:
            arguments.checked_method(method, problem, network, averages=False)
    first_key = checks.random_key(options.pop("key", None))
    repeats = checks.count("repeats", repeats)
    keys = [first_key, *(jax.random.fold_in(first_key, number) for number in range(1, repeats))]

    run = solve if isinstance(problem, Problem) else average
    runs_by_method = [[run(problem, network, method, key=key, **options) for key in keys] for method in listed]
    medians = [_median(runs, operator.attrgetter("bits")) for runs in runs_by_method]
    solutions = labelled(dict(zip(methods, medians, strict=True)) if isinstance(methods, Mapping) else medians)
    runs_by_median = {id(median): runs for median, runs in zip(medians, runs_by_method, strict=True)}
    runs_by_label = {label: runs_by_median[id(median)] for label, median in solutions.items()}
    return Comparison(solutions, runs_by_label, bandwidth, latency)
