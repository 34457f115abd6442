"""What a run returns."""

import dataclasses
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cold_jax._formatting import format_bits
from cold_jax._module import PyTree
from cold_jax._problem.leaves import parameters
from cold_jax._stopping.status import Status
from cold_jax._storage import solution_file


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The result of `solve` or `average`.

    Attributes:
        params: x̄, the mean over nodes, in the problem's pytree. With a regulariser it is one proximal step
            from x̄, so its zeros are exact and it is feasible.
        node_params: Each node's own iterate, with a leading node axis.
        status: "converged", "max_steps", "stalled" or "diverged".
        message: What happened, and what to try.
        steps: Of the method. Under faults one may take several rounds, which the history counts.
        gradient_evaluations: Of one node, with those spent on choosing parameters and without the observer's.
        bits: What one node broadcast, with set-up and restarts, and each message counted once. Under faults this
            and the gradients are means over the nodes.
        method: With the values really used.
        history: Equally long arrays "step", "bits", "loss", "grad_norm" and "consensus_error", under faults
            "round", and one for each of `metrics`: a row at step 0, one every `record_every` steps and one at the end.
        estimated_error: The largest distance of `params` or a node from the minimiser, relative to its size, as the
            observer estimates it. For `average`, that of the worst leaf. It is infinite if it cannot be told, if
            `tol` is 0 or if it would send too much between processes, and NaN in a file from release 0.1.
    """

    params: PyTree
    node_params: PyTree
    status: Status
    message: str
    steps: int
    gradient_evaluations: int
    bits: int
    method: Any
    history: dict[str, np.ndarray]
    estimated_error: float = math.nan

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, in a versioned format without pickle, that `load_solution` reads."""
        solution_file.write(path, vars(self))

    def __repr__(self) -> str:
        uncompressed = 8 * self.steps * sum(leaf.nbytes for leaf in parameters(self.params))
        saving = f", a saving of {uncompressed / self.bits:.3g}× on as many uncompressed steps" if self.bits else ""
        rounds = f" in {self.history['round'][-1]:,} rounds" if "round" in self.history else ""
        return (
            f"Solution: {self.status} after {self.steps:,} steps{rounds}\n"
            f"  method:    {self.method}\n"
            f"  bits:      {format_bits(self.bits)} a node{saving}\n"
            f"  gradients: {self.gradient_evaluations:,} a node\n"
            f"  {self.message}"
        )


def labelled(solutions: Sequence[Solution] | Mapping[str, Solution]) -> dict[str, Solution]:
    """By the labels given, or by the shortest names of their methods that tell them apart."""
    listed = list(solutions.values() if isinstance(solutions, Mapping) else solutions)
    if not listed or not all(isinstance(solution, Solution) for solution in listed):
        raise TypeError(f"solutions must be one or more results of solve or average, found {solutions!r}.")
    if isinstance(solutions, Mapping):
        return {str(label): solution for label, solution in solutions.items()}
    full = [str(solution.method) for solution in listed]
    short = [
        text.partition("(")[0] + (f" {solution.method.compressor!r}" if hasattr(solution.method, "compressor") else "")
        for text, solution in zip(full, listed, strict=True)
    ]
    names = [name if short.count(name) == 1 else text for name, text in zip(short, full, strict=True)]
    return {name if names.count(name) == 1 else f"{name} #{k + 1}": listed[k] for k, name in enumerate(names)}


def load_solution(path: str | os.PathLike[str], like: PyTree = None) -> Solution:
    """Read what `Solution.save` wrote.

    No code is stored. A method with parts of your own comes back as its description, and a pytree class of your
    own as a dict of its fields.

    Args:
        path: The file.
        like: A pytree such as the problem's `params`, whose classes, functions and keys the result should have.
    """
    fields = solution_file.read(path, like)
    return Solution(**{**fields, "status": Status(fields["status"])})
