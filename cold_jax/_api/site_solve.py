"""Check the arguments of a solve between sites, compare them with the other sites', and run it."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from cold_jax._adapt.adaptation import adaptation_for
from cold_jax._adapt.parameters import first_stage
from cold_jax._adapt.warm_start import warm_stage
from cold_jax._api import arguments
from cold_jax._api.site_terms import method_terms, problem_terms
from cold_jax._api.solve import failure_of, solution_of
from cold_jax._comm.host_nodes import HostNodes
from cold_jax._monitor.stopping import Limits, Status
from cold_jax._problem.problem import Problem
from cold_jax._problem.pytrees import flatten, parameters, replace_leaves, unflatten
from cold_jax._runtime.history import Metrics, as_params
from cold_jax._runtime.progress import Progress
from cold_jax._sites.agreement import check_same
from cold_jax._sites.backend import SiteBackend
from cold_jax._sites.calls import Call, Iterate
from cold_jax._sites.disclosure import Thresholds
from cold_jax._sites.loop import SiteLoop
from cold_jax._sites.membership import SiteLost
from cold_jax._solution import Solution, with_traffic
from cold_jax._utils import checks
from cold_jax._utils.module import PyTree, is_traced
from cold_jax.methods._base import Method, traits
from cold_jax.networks import path as path_network


@dataclasses.dataclass(frozen=True)
class SiteSolve:
    """This holds the checked arguments of one solve between sites, which may have to be run several times."""

    problem: Problem
    method: Method
    thresholds: Thresholds
    preconditioned: bool
    steps: int
    tol: float
    key: jax.Array
    record_every: int | None
    progress: bool | None
    metrics: Metrics

    @arguments.entry_point
    def run(self, call: Call, admit: Callable[[], None] | None = None) -> Solution:
        """Solve with the other sites. `admit` is called once they agree on the call, and before any sum is sent."""
        collectives, method, preconditioned = call.collectives, self.method, self.preconditioned
        collectives.session.purpose = "solve"
        check_same(collectives, self._terms(), getattr(self.problem.loss, "columns", None))
        resumed = call.common_iterate(flatten(self.problem.params))
        if admit is not None:
            admit()
        backend = self.backend(call)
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
        elif lost := collectives.session.members.lost_sites:
            remark = f" The data of {', '.join(lost)} is not in it, since contact was lost."
            solution = dataclasses.replace(solution, message=solution.message + remark)
        if failure_of(solution, self.tol) and preconditioned and not backend.may_share_hessian:
            remark = " A site has too few rows to share its Hessian, which might have helped; see min_count=."
            solution = dataclasses.replace(solution, message=solution.message + remark)
        return with_traffic(solution, collectives.totals.traffic(collectives.tree))

    def backend(self, call: Call) -> SiteBackend:
        return SiteBackend(self.problem, call.collectives, self.key, self.thresholds)

    def broken_off(self, call: Call, error: SiteLost) -> Solution:
        kept = f"this site's iterate of step {call.latest.step:,}" if call.latest else "the starting point"
        message = f"{error} The run has not converged, and its answer is {kept}."
        return latest_as_solution(call, self.problem.params, Status.stalled, message, self.method)

    def _terms(self) -> dict[str, Any]:
        limits = {name: getattr(self, name) for name in ("steps", "tol", "record_every", "preconditioned")}
        return {"the call": "solve", **problem_terms(self.problem), **method_terms(self.method, self.key), **limits}


@arguments.entry_point
def prepared_solve(
    problem: Problem,
    given: Method | None,
    thresholds: Thresholds,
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
    return SiteSolve(
        problem, method, thresholds, preconditioned, *limits, every, progress, Metrics(metrics, problem.params)
    )


def latest_as_solution(call: Call, like: PyTree, status: Status, message: str, method: Method | None) -> Solution:
    """Return the call's latest iterate as a solution, whose history has one row and no diagnostics."""
    step, point, _ = call.latest or Iterate(0, flatten(like))
    rows = replace_leaves(like, jax.device_put(unflatten(point[None], parameters(like))))
    history = {name: np.full(1, math.nan) for name in ("loss", "grad_norm", "consensus_error")}
    history |= {"step": np.array([step]), **{name: np.zeros(1, np.int64) for name in ("bits", "round", "gradients")}}
    error = 0.0 if status is Status.converged else math.inf
    solution = Solution(as_params(point, like), rows, status, message, step, 0, 0, method, history, error)
    totals = call.collectives.totals if status is Status.converged else call.totals
    return with_traffic(solution, totals.traffic(call.collectives.tree)) if any(totals) else solution
