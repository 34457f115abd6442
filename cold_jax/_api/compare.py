"""`compare`: several methods on one problem."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any

from cold_jax._api import arguments
from cold_jax._api.entry import entry_point
from cold_jax._api.solve import average, solve
from cold_jax._formatting import format_comparison
from cold_jax._module import PyTree
from cold_jax._problem.problem import Problem
from cold_jax._solution import Solution, labelled
from cold_jax.methods._internal import Method
from cold_jax.networks import Network


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `compare`, which prints as a table.

    Attributes:
        solutions: Each method's solution, by label.
    """

    solutions: dict[str, Solution]

    @property
    def table(self) -> list[dict[str, Any]]:
        """One dict a method. "saving" is the first one's bits over its own, or None unless both converged."""
        first = next(iter(self.solutions.values()))
        return [
            {
                "method": label,
                **{name: getattr(solution, name) for name in ("status", "steps", "gradient_evaluations", "bits")},
                "saving": first.bits / solution.bits
                if first.status == solution.status == "converged" and solution.bits
                else None,
                **{name: float(solution.history[name][-1]) for name in ("grad_norm", "consensus_error")},
            }
            for label, solution in self.solutions.items()
        ]

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """`cold_jax.plot.convergence` of the solutions."""
        from cold_jax import plot

        return plot.convergence(self.solutions, path)

    def __repr__(self) -> str:
        return format_comparison(self.table)


@entry_point
def compare(
    problem: Problem | PyTree,
    network: Network,
    methods: Sequence[Method | None] | Mapping[str, Method | None],
    **options: Any,
) -> Comparison:
    """Run each method on one problem.

    Args:
        problem: A `Problem`, or the values to average.
        network: Who talks to whom.
        methods: A list, or a dict whose keys label them; None is the default method. The first is the baseline.
        **options: Those of `solve`, but for `checkpoint`. Give `tol`, so that all stop at the same accuracy.
    """
    if not isinstance(methods, Mapping | Sequence) or not methods:
        raise TypeError(f"methods must be a list or dict of at least one method, found {methods!r}.")
    if options.get("checkpoint") is not None:
        raise ValueError("checkpoint belongs to one run; call cj.solve with a folder for each method.")
    listed = list(methods.values() if isinstance(methods, Mapping) else methods)
    if isinstance(problem, Problem):
        for method in listed:
            arguments.checked_method(method, problem, averages=False)
    solutions = [(solve if isinstance(problem, Problem) else average)(problem, network, m, **options) for m in listed]
    return Comparison(
        labelled(dict(zip(methods, solutions, strict=True)) if isinstance(methods, Mapping) else solutions)
    )
