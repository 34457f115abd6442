"""Check the arguments of a solve between sites, compare them with the other sites', and run it."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import numpy as np

from cold_jax._api import arguments
from cold_jax._api.site_terms import method_terms, problem_terms
from cold_jax._api.solving import Options, Request, with_remark
from cold_jax._monitor.status import Status
from cold_jax._problem.problem import Problem
from cold_jax._problem.pytrees import flatten, parameters, replace_leaves, unflatten
from cold_jax._runtime.history import as_params
from cold_jax._sites.agreement import check_same
from cold_jax._sites.backend import SiteBackend
from cold_jax._sites.calls import Call, Iterate
from cold_jax._sites.disclosure import Thresholds
from cold_jax._sites.exchange import check_enough_threads
from cold_jax._sites.loop import SiteLoop
from cold_jax._sites.membership import SiteLost
from cold_jax._solution import Solution, with_traffic
from cold_jax._utils.module import PyTree, is_ours, is_traced, with_fields
from cold_jax.methods._base import Method, traits
from cold_jax.methods.tree_newton import TreeNewton
from cold_jax.networks import path as path_network


@dataclasses.dataclass(frozen=True)
class SiteSolve:
    """The checked arguments of one solve between sites, which may have to be run several times."""

    problem: Problem
    thresholds: Thresholds
    request: Request

    @arguments.entry_point
    def run(self, call: Call, admit: Callable[[], None] | None = None) -> Solution:
        """Solve with the other sites. `admit` is called once they agree on the call, and before any sum is sent."""
        collectives = call.collectives
        request = self.request
        if isinstance(request.method, TreeNewton):
            request = dataclasses.replace(request, method=with_fields(request.method, masked=collectives.is_masked))
        collectives.session.purpose = "solve"
        check_same(collectives, self._terms(), getattr(self.problem.loss, "columns", None))
        check_enough_threads(collectives.session.study)
        resumed = call.common_iterate(flatten(self.problem.params))
        if admit is not None:
            admit()
        backend = self.backend(call)
        finished = request.run(
            backend,
            point=resumed.point if resumed else None,
            first_step=resumed.step if resumed else 0,
            loop=functools.partial(SiteLoop, call=call),
        )

        collectives.session.purpose = "error estimate"
        solution = request.solution(backend, finished.outcome)
        lost = collectives.session.members.lost_sites
        if resumed and resumed.is_answer:
            solution = dataclasses.replace(solution, params=as_params(resumed.point, self.problem.params))
        elif lost:
            solution = with_remark(solution, f"The data of {', '.join(lost)} is not in it, since contact was lost.")
        if request.failure(solution) and request.preconditioned and not backend.may_share_hessian:
            remark = "A site has too few rows to share its Hessian, which might have helped; see min_count=."
            solution = with_remark(solution, remark)
        return with_traffic(solution, collectives.totals.traffic(collectives.tree))

    def backend(self, call: Call) -> SiteBackend:
        is_masked = call.collectives.is_masked and sends_only_sums(self.request.method)
        return SiteBackend(self.problem, call.collectives, self.request.key, self.thresholds, is_masked)

    def broken_off(self, call: Call, error: SiteLost) -> Solution:
        kept = f"this site's iterate of step {call.latest.step:,}" if call.latest else "the starting point"
        message = f"{error} The run has not converged, and its answer is {kept}."
        return latest_as_solution(call, self.problem.params, Status.stalled, message, self.request.method)

    def _terms(self) -> dict[str, object]:
        request = self.request
        limits = {name: getattr(request, name) for name in ("steps", "tol", "record_every", "preconditioned")}
        method = method_terms(request.method, request.key)
        return {"the call": "solve", **problem_terms(self.problem), **method, **limits}


def sends_only_sums(method: Method) -> bool:
    """Tell whether masks hide all that a method sends. Of a user's own, that cannot be known."""
    return traits(method).on_tree and is_ours(type(method))


@arguments.entry_point
def prepared_solve(problem: Problem, thresholds: Thresholds, options: Options) -> SiteSolve:
    if is_traced((problem, options.method, options.key)):
        raise TypeError("A site talks on the host, so it cannot solve under jit, vmap or grad.")
    request = Request.checked(options, problem, path_network(2))
    if problem.size != 1:
        raise ValueError(
            f"A site is one node, but the problem has {problem.size:,}. Give all its samples as one shard, "
            "shards=[np.arange(len(targets))], or give its data a leading axis of length 1."
        )
    return SiteSolve(problem, thresholds, request)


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
