"""`Site` takes part in a study from this process, with this process's data alone."""

import dataclasses
import math
import os
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np

from cold_jax._adapt.adaptation import adaptation_for
from cold_jax._adapt.parameters import first_stage
from cold_jax._adapt.warm_start import warm_stage
from cold_jax._api import arguments
from cold_jax._api.solve import DEFAULT_STEPS, failure_of, solution_of
from cold_jax._comm.host_nodes import HostNodes
from cold_jax._monitor.stopping import Limits, Status
from cold_jax._problem import oracle
from cold_jax._problem.problem import Problem, averaging_problem
from cold_jax._problem.pytrees import flatten, named_shapes, only_parameters, parameters, replace_leaves, unflatten
from cold_jax._problem.shards import Shards, is_from_samples
from cold_jax._runtime.history import MetricFunctions, Metrics, as_params
from cold_jax._runtime.progress import Progress
from cold_jax._sites.backend import SiteBackend
from cold_jax._sites.calls import Call, Calls, Iterate
from cold_jax._sites.disclosure import MIN_COUNT, MIN_ROWS, Thresholds
from cold_jax._sites.keys import read_key
from cold_jax._sites.loop import SiteLoop
from cold_jax._sites.session import Session, SiteLost
from cold_jax._sites.study import parse_address, read_study
from cold_jax._solution import Solution, with_traffic
from cold_jax._utils import checks
from cold_jax._utils.module import PyTree, is_traced
from cold_jax.methods._base import Method, compressor_warning, traits
from cold_jax.networks import path as path_network


class Site:
    """A site is one node of a study, which runs in its owner's process and talks only to its neighbours.

    Use it in a `with` block, and make the same calls at every site. Links are encrypted, and both ends check keys. If a
    site crashes and its program is started again, all go on from their last iterate. The block ends when all sites
    have their results.

    Args:
        study: The study file, which all sites hold. Its options for `fit` serve only the command.
        name: This site's name in the study.
        key: The file with this site's secret key, from `cold-jax keygen`.
        listen: The "host:port" to listen at, if a tunnel or a router makes it another than the study's address.
        log: A CSV file, to which a row is added for each message that leaves the site.
        min_rows: A problem made from samples is refused if it has fewer than this.
        min_count: A built-in objective is refused if a class occurs, but in fewer samples than this.

    Examples:
        >>> import cold_jax as cj
        >>> def mean_age(own_mean):
        ...     with cj.Site("study.toml", "north", key="north.key") as site:
        ...         return site.average(own_mean).params
    """

    def __init__(
        self,
        study: str | os.PathLike[str],
        name: str,
        *,
        key: str | os.PathLike[str],
        listen: str | None = None,
        log: str | os.PathLike[str] | None = None,
        min_rows: int = MIN_ROWS,
        min_count: int = MIN_COUNT,
    ) -> None:
        self._study, self._name, self._thresholds = read_study(study), name, Thresholds(min_rows, min_count)
        checks.choice("name", name, tuple(self._study.keys))
        self._key = read_key(key)
        if (public := self._key.public.decode()) != self._study.keys[name]:
            raise ValueError(
                f"The key in {key} is not the one that {study} lists for {name}; its public key is {public}"
            )
        self._listen = self._study.addresses.get(name) if listen is None else parse_address(listen)
        self._log = None if log is None else Path(log).expanduser()
        self._calls: Any = None
        self._is_open = False

    def __enter__(self) -> Self:
        from cold_jax._sites.links import Links  # It needs ZeroMQ, which importing cold_jax must not.

        if self._is_open:
            raise ValueError("This site is open already.")
        links = Links(self._study, self._name, self._key, self._listen, self._log)
        self._calls, self._is_open = Calls(Session(self._study, self._name, links)), True
        return self

    def __exit__(self, _kind: Any, error: BaseException | None, _traceback: Any) -> None:
        self._is_open = False
        self._calls.close(error)

    @property
    def lost_sites(self) -> list[str]:
        """These are the names of the sites that have been given up so far."""
        return self._calls.session.lost_sites if self._calls else []

    @property
    def traffic(self) -> dict[str, dict[str, int]]:
        """This has for each neighbour the "bits" of payload that were sent to it, and the "wire_bytes" they took."""
        links = self._calls.session.links if self._calls else ()
        return {link.name: {"bits": link.payload_bits, "wire_bytes": link.wire_bytes} for link in links}

    def solve(
        self,
        problem: Problem,
        method: Method | None = None,
        *,
        steps: int = DEFAULT_STEPS,
        tol: float | None = None,
        key: jax.Array | None = None,
        record_every: int | None = None,
        progress: bool | None = None,
        metrics: MetricFunctions | None = None,
    ) -> Solution:
        """Reach the minimiser of all sites' data, as `cj.solve` would with one node for each site.

        Args:
            problem: A problem with one node, which holds this site's data. If it is made from samples, then every
                sample of every site counts equally.
            method: The method, with the default of `cj.solve`.
            steps: The most steps to take.
            tol: The tolerance, as in `cj.solve`. Without one the sites estimate their error, which sums about a
                hundred whole vectors. So give one for thousands of parameters.
            key: The PRNG key, which must be the same at all sites.
            record_every: The steps between rows of the history. By default those take a small share of the bits.
            progress: Whether to show a progress bar, as in `cj.solve`.
            metrics: More columns for this site's history, as in `cj.solve`.

        Returns:
            A `Solution`, whose costs include the monitor's, and whose `node_params` has this site's row alone. If a
            lost site ends the run, it has the last iterate and the status "stalled".
        """
        solving = prepared_solve(problem, method, steps, tol, key, record_every, progress, metrics)
        self._thresholds.check_problem(solving.problem)
        call = new_call(self, solving.run)
        try:
            solution = self._calls.make(call)
            call.latest = Iterate(solution.steps, flatten(solution.params), is_answer=True)
        except SiteLost as error:
            solution = solving.broken_off(call, error)
        arguments.warn(compressor_warning(solving.method), failure_of(solution, solving.tol), stacklevel=2)
        return solution

    def average(self, values: PyTree) -> Solution:
        """Find the mean of the sites' values, by one all-reduce. Each site counts equally.

        Args:
            values: This site's number, array or pytree of them, without a node axis.

        Returns:
            A `Solution` whose `params` is the mean, with the same bits at every site.

        Raises:
            ConnectionError: If a lost site leaves no mean to be found.
        """
        problem = averaging_problem(_with_node_axis(values))
        own, like = np.array(flatten(problem.data, (1,)))[0], problem.params

        def work(call: Call) -> Solution:
            call.collectives.session.purpose = "average"
            call.collectives.check_same({"the call": "average", **_layout("values", problem)})
            size = len(call.collectives.sites)
            call.latest = call.common_iterate(own) or Iterate(1, call.collectives.sum(own / size), is_answer=True)
            return _without_a_run(call, like, Status.converged, f"This is the mean of {size} sites.", None)

        call = new_call(self, work)
        return self._calls.make(call)


def new_call(site: Site, work: Callable[[Call], Any]) -> Call:
    if not site._is_open:  # noqa: SLF001
        raise ValueError("A site talks only within its with block: write `with cj.Site(...) as site:`.")
    return calls_of(site).new(work)


def calls_of(site: Site) -> Calls:
    return site._calls  # noqa: SLF001


@dataclasses.dataclass(frozen=True)
class SiteSolve:
    """This holds the checked arguments of one solve between sites, which may have to be run several times."""

    problem: Problem
    method: Method
    preconditioned: bool
    steps: int
    tol: float
    key: jax.Array
    record_every: int | None
    progress: bool | None
    metrics: Metrics

    @arguments.entry_point
    def run(self, call: Call) -> Solution:
        collectives, method, preconditioned = call.collectives, self.method, self.preconditioned
        collectives.session.purpose = "solve"
        collectives.check_same(self._terms())
        backend, resumed = self.backend(call), call.common_iterate(flatten(self.problem.params))
        limits = Limits(self.steps, self.tol, arguments.record_interval(self.record_every, self.tol, method, backend))
        nodes = HostNodes(backend)
        with Progress(self.progress, self.steps if self.tol == 0 else None, type(method).__name__) as bar:
            warm = resumed and warm_stage(method, nodes, resumed.point, None, preconditioned=preconditioned)
            stage = warm or first_stage(method, nodes, preconditioned=preconditioned)
            stage = dataclasses.replace(stage, first_step=resumed.step if resumed else 0)
            adaptation = adaptation_for(method, nodes, preconditioned=preconditioned)
            outcome = SiteLoop(backend, nodes, limits, adaptation, None, bar, self.metrics, call).run(stage)
        collectives.session.purpose = "error estimate"
        solution = solution_of(backend, method, self.tol, outcome, None)
        if resumed and resumed.is_answer:
            solution = dataclasses.replace(solution, params=as_params(resumed.point, self.problem.params))
        elif lost := collectives.session.lost_sites:
            remark = f" The data of {', '.join(lost)} is not in it, since contact was lost."
            solution = dataclasses.replace(solution, message=solution.message + remark)
        return with_traffic(solution, collectives.totals.traffic(collectives.tree))

    def backend(self, call: Call) -> SiteBackend:
        return SiteBackend(self.problem, call.collectives, self.key)

    def broken_off(self, call: Call, error: SiteLost) -> Solution:
        kept = f"this site's iterate of step {call.latest.step:,}" if call.latest else "the starting point"
        message = f"{error} The run has not converged, and its answer is {kept}."
        return _without_a_run(call, self.problem.params, Status.stalled, message, self.method)

    def _terms(self) -> dict[str, Any]:
        """Describe all that must be the same at every site, or their answer would be wrong in silence."""
        problem, start, random = self.problem, flatten(self.problem.params), np.random.default_rng(0)
        leaves = [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(self.method)]
        draws = np.concatenate([random.normal(size=9), random.uniform(size=9), random.choice([-1.0, 1.0], 9)])
        # A prox is told by what it does, since it may be any function.
        trial = jax.device_put(np.geomspace(1e-3, 1e3, start.size, dtype=start.dtype))
        moved = problem.prox and oracle.proximal(problem, trial, 1.0)
        return {
            "the call": "solve",
            **_layout("params", problem),
            "the checksum of the starting params": zlib.crc32(start.tobytes()),
            "the method": re.sub(r" at 0x\w+", "", repr(self.method)),
            "the checksum of the method": zlib.crc32(b"".join(leaves)),
            "the kind of loss": _kind_of_loss(problem),
            "l2": float(problem.data.l2[0]) if isinstance(problem.data, Shards) else None,
            "the effect of the prox": problem.prox and [f"{f(np.asarray(moved, float)):.6g}" for f in (np.min, np.sum)],
            "which bounds are stated": [problem.smoothness is not None, problem.strong_convexity is not None],
            **{name: getattr(self, name) for name in ("steps", "tol", "record_every", "preconditioned")},
            "the PRNG key": np.asarray(jax.random.key_data(self.key)).tolist(),
            "the checksum of NumPy's random numbers": zlib.crc32(draws.astype(np.float32).tobytes()),
        }


@arguments.entry_point
def prepared_solve(
    problem: Problem,
    given: Method | None,
    steps: Any,
    tol: Any,
    key: Any,
    record_every: Any = None,
    progress: bool | None = None,
    metrics: Any = None,
) -> SiteSolve:
    if is_traced((problem, given, key)):
        raise TypeError("A site talks on the host, so it cannot solve under jit, vmap or grad.")
    method = arguments.checked_method(given, problem, path_network(2), averages=False)
    if problem.size != 1:
        raise ValueError(
            f"A site is one node, but the problem has {problem.size:,}. Give all its samples as one shard, "
            "shards=[np.arange(len(targets))], or give its data a leading axis of length 1."
        )
    limits = arguments.checked_steps(steps), arguments.checked_tol(tol), checks.random_key(key)
    every = None if record_every is None else checks.count("record_every", record_every)
    preconditioned = given is None or traits(method).preconditioned
    return SiteSolve(problem, method, preconditioned, *limits, every, progress, Metrics(metrics, problem.params))


def _with_node_axis(values: PyTree) -> PyTree:
    def as_row(leaf: Any) -> np.ndarray:
        is_plain = type(leaf) in (float, list)  # Python's floats take JAX's precision, without a warning.
        return np.asarray(leaf, jax.dtypes.canonicalize_dtype(float) if is_plain else None)[None]

    return jax.tree.map(as_row, values, is_leaf=lambda part: isinstance(part, list) and all(map(np.isscalar, part)))


def _layout(name: str, problem: Problem) -> dict[str, Any]:
    shapes = named_shapes(name, only_parameters(problem.params))
    return {**{f"the shape of {leaf}": list(shape) for leaf, shape in shapes.items()}, "the dtype": problem.dtype.name}


def _kind_of_loss(problem: Problem) -> str:
    """Name what the choice of a preconditioner and the monitor read of a loss."""
    parts = [type(problem.loss).__name__ if is_from_samples(problem.data) else "not from samples"]
    parts += [loss.__name__] if (loss := oracle.score_loss(problem)) else []
    parts += ["with an intercept"] * getattr(problem.loss, "intercept", False)
    parts += ["with an entrywise prox"] * (problem.prox is not None and oracle.takes_entry_steps(problem))
    return ", ".join([*parts, *([repr(batch)] if (batch := oracle.minibatch(problem)) else [])])


def _without_a_run(call: Call, like: PyTree, status: Status, message: str, method: Method | None) -> Solution:
    """Return the call's latest iterate as a solution, whose history has one row and no diagnostics."""
    step, point, _ = call.latest or Iterate(0, flatten(like))
    rows = replace_leaves(like, jax.device_put(unflatten(point[None], parameters(like))))
    history = {name: np.full(1, math.nan) for name in ("loss", "grad_norm", "consensus_error")}
    history |= {"step": np.array([step]), **{name: np.zeros(1, np.int64) for name in ("bits", "round", "gradients")}}
    error = 0.0 if status is Status.converged else math.inf
    solution = Solution(as_params(point, like), rows, status, message, step, 0, 0, method, history, error)
    totals = call.collectives.totals if status is Status.converged else call.totals
    return with_traffic(solution, totals.traffic(call.collectives.tree)) if any(totals) else solution
