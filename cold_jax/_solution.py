"""Define `Solution`, which is what a run returns, and load a saved one."""

import dataclasses
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cold_jax._adapt.warm_start import WarmStart
from cold_jax._monitor.status import Status
from cold_jax._problem.pytrees import parameters
from cold_jax._storage import solution_file
from cold_jax._utils import checks
from cold_jax._utils.formatting import format_bits
from cold_jax._utils.module import PyTree
from cold_jax.networks._internal import Traffic

_UNKNOWN: Any = None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A solution holds the result of `solve` or `average`: the answer, how the run ended, and what it cost.

    Attributes:
        params: The answer, in the problem's pytree. It is the nodes' mean x̄, or with a regulariser one proximal step
            from x̄, so that its zeros are exact and it is feasible.
        node_params: Each node's own iterate, with a leading node axis.
        status: How the run ended: "converged", "max_steps", "stalled" or "diverged".
        message: What happened, and what to try.
        steps: The steps that the method took.
        gradient_evaluations: One node's passes over its data: gradients, Hessian products and losses, with those spent
            on choosing parameters and without the monitor's. Under faults it is the mean over the nodes.
        bits: The mean of what the nodes sent, with the set-up and all restarts. A message is counted once, however
            many neighbours receive it.
        method: The method, with the values that were really used.
        history: Equally long arrays "step", "loss", "grad_norm" and "consensus_error", the costs so far in "bits",
            "round" and "gradients", and one for each of `metrics`. They have a row at step 0, one every `record_every`
            steps and one at the end.
        estimated_error: The monitor's estimate of the largest distance of `params` or any node from the minimiser,
            relative to its size. For `average` it is that of the worst leaf. It is infinite if it cannot be told, if
            `tol` is 0, or if finding it would send too much between processes. In a file from release 0.1 it is NaN.
        max_bits: What the busiest node sent. In a file from release 0.2 or before it is `bits`.
        rounds: The hops that messages took one after another, those of all-reduces included. In a file from release
            0.2 or before it is `steps`, unless the run had faults.

    Examples:
        >>> import cold_jax as cj
        >>> solution = cj.average([1.0, 2.0, 6.0], cj.networks.ring(3), cj.Gossip())
        >>> print(solution.status, solution.steps, solution.bits, f"{solution.params:.3f}")
        converged 1 32 3.000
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
    max_bits: int = _UNKNOWN
    rounds: int = _UNKNOWN
    _critical_path_bits: np.ndarray = _UNKNOWN  # It has an entry for each row of the history.
    _warm_start: WarmStart | None = None  # A warm start uses it. It is not saved.

    def __post_init__(self) -> None:
        # Earlier releases charged all nodes alike, and counted rounds only under faults.
        rounds, bits = self.history.get("round", [self.steps]), self.history.get("bits", np.array([self.bits]))
        for name, value in {"max_bits": self.bits, "rounds": int(rounds[-1]), "_critical_path_bits": bits}.items():
            if getattr(self, name) is _UNKNOWN:
                object.__setattr__(self, name, value)

    def seconds(self, *, bandwidth: float, latency: float) -> float:
        """Model the time that the run's messages would take on real links. Computing is left out.

            seconds = rounds · latency + critical path / bandwidth

        A round lasts until its longest message has arrived, and the *critical path* is the sum of those messages'
        bits. It equals `bits` if nodes only broadcast. A message that climbs a tree is sent again at every hop.

        Args:
            bandwidth: The bits that a link carries in a second.
            latency: The seconds that one hop takes besides.

        Returns:
            The time in seconds.
        """
        return float(seconds_so_far(self, **checked_link(bandwidth, latency))[-1])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the solution in a versioned format without pickle, which `load_solution` reads.

        Args:
            path: The file, in a folder that exists. An older file of that name is replaced.
        """
        solution_file.write(path, vars(self))

    def __repr__(self) -> str:
        uncompressed = 8 * self.steps * sum(leaf.nbytes for leaf in parameters(self.params))
        ratio = uncompressed / self.bits if self.bits else 0
        saving = f", a saving of {ratio:.3g}× on as many uncompressed steps" if round(ratio, 2) > 1 else ""
        mean, most = format_bits(self.bits), format_bits(self.max_bits)
        busiest = f" and {most} at the busiest" * (most != mean)
        return (
            f"Solution: {self.status} after {self.steps:,} steps in {self.rounds:,} rounds\n"
            f"  method:    {self.method}\n"
            f"  bits:      {mean} a node{busiest}{saving}\n"
            f"  gradients: {self.gradient_evaluations:,} a node\n"
            f"  {self.message}"
        )


def checked_link(bandwidth: Any, latency: Any) -> dict[str, float]:
    """Return the keywords of `Solution.seconds`, or none if neither is given. One that is left out takes no time."""
    if bandwidth is None and latency is None:
        return {}
    is_unlimited = bandwidth is None or (isinstance(bandwidth, float) and bandwidth == math.inf)
    return {
        "bandwidth": math.inf if is_unlimited else checks.number("bandwidth", bandwidth),
        "latency": 0.0 if latency is None else checks.number("latency", latency, zero=True),
    }


def seconds_so_far(solution: Solution, *, bandwidth: float, latency: float) -> np.ndarray:
    """Return `Solution.seconds` at each row of the history."""
    return solution.history.get("round", solution.history["step"]) * latency + _critical_path(solution) / bandwidth


def traffic(solution: Solution) -> Traffic:
    return Traffic(solution.bits, solution.max_bits, solution.rounds, _critical_path(solution)[-1])


def after_traffic(solution: Solution, earlier: Traffic) -> Solution:
    """Return a solution whose costs include messages that were sent before its run."""
    more = {"bits": earlier.mean_bits, "round": earlier.rounds}
    return dataclasses.replace(
        solution,
        bits=solution.bits + earlier.mean_bits,
        max_bits=solution.max_bits + earlier.max_bits,
        rounds=solution.rounds + earlier.rounds,
        history={name: column + more.get(name, 0) for name, column in solution.history.items()},
        _critical_path_bits=_critical_path(solution) + earlier.critical_path_bits,
    )


def with_traffic(solution: Solution, total: Traffic) -> Solution:
    """Return a solution whose costs, and those in the last row of its history, are `total`."""
    bits, max_bits, rounds, critical_path_bits = map(int, total)
    last = {name: np.append(solution.history[name][:-1], value) for name, value in (("bits", bits), ("round", rounds))}
    return dataclasses.replace(
        solution,
        bits=bits,
        max_bits=max_bits,
        rounds=rounds,
        history=solution.history | last,
        _critical_path_bits=np.append(_critical_path(solution)[:-1], critical_path_bits),
    )


def warm_start_of(solution: Solution) -> WarmStart | None:
    return solution._warm_start  # noqa: SLF001


def _critical_path(solution: Solution) -> np.ndarray:
    return solution._critical_path_bits  # noqa: SLF001


def labelled(solutions: Sequence[Solution] | Mapping[str, Solution]) -> dict[str, Solution]:
    """Return solutions by the labels given, or by the shortest names of their methods that tell them apart."""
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
    """Read a solution that `Solution.save` wrote, in this release or an earlier one.

    No code is stored. So a method with parts of your own comes back as its description, and a pytree class of your
    own as a dict of its fields.

    Args:
        path: The file.
        like: A pytree such as the problem's `params`, whose classes, functions and keys the result should have.

    Returns:
        The `Solution`.

    Examples:
        >>> import tempfile, cold_jax as cj
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     cj.average([1.0, 2.0, 6.0], cj.networks.ring(3), cj.Gossip()).save(f"{folder}/mean.npz")
        ...     cj.load_solution(f"{folder}/mean.npz").method
        Gossip()
    """
    fields = solution_file.read(path, like)
    return Solution(**{**fields, "status": Status(fields["status"])})
