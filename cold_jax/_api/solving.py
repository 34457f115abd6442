"""Check what a run is asked for, drive the host's loop, and write the solution, in a simulation or between sites."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from cold_jax._adapt.adaptation import adaptation_for
from cold_jax._adapt.parameters import first_stage
from cold_jax._adapt.warm_start import WarmStart, warm_stage
from cold_jax._api import arguments
from cold_jax._api.start import with_floor
from cold_jax._comm.backend import Backend
from cold_jax._comm.cost import joined_words, read_cost
from cold_jax._comm.host_nodes import HostNodes
from cold_jax._monitor import diagnosis
from cold_jax._monitor.error_bound import error_bound
from cold_jax._monitor.error_estimate import ErrorEstimate
from cold_jax._monitor.messages import Report
from cold_jax._monitor.status import Ending, Status
from cold_jax._monitor.stopping import Limits
from cold_jax._problem.problem import Problem
from cold_jax._problem.pytrees import parameters, replace_leaves, unflatten
from cold_jax._runtime.checkpointing import Checkpointing
from cold_jax._runtime.history import MetricFunctions, Metrics, as_params
from cold_jax._runtime.host_loop import HostLoop, Outcome
from cold_jax._runtime.progress import Progress
from cold_jax._solution import Solution
from cold_jax._utils import checks
from cold_jax.methods._base import Method, traits
from cold_jax.networks import Network

_USUAL_PRODUCTS = 50  # An error estimate takes about this many Hessian products, and each sums a whole vector.
_ESTIMATED_ANYWHERE = 4096  # With at most this many parameters, that is only a few megabytes.
_USEFUL_BOUND = 0.1  # A bound stands in for the estimate if it vouches for a digit.


class Options(NamedTuple):
    """The arguments that every run takes, as the user gave them."""

    method: Method | None
    steps: int
    tol: float | None
    key: jax.Array | None
    record_every: int | None = None
    progress: bool | None = None
    metrics: MetricFunctions | None = None


class Finished(NamedTuple):
    outcome: Outcome
    limits: Limits
    was_warm: bool  # Whether the nodes used the start that they were given.


@dataclasses.dataclass(frozen=True)
class Request:
    """The checked arguments of a run."""

    method: Method
    preconditioned: bool
    steps: int
    tol: float | None
    key: jax.Array
    record_every: int | None
    progress: bool | None
    metrics: Metrics

    @staticmethod
    def checked(
        options: Options, problem: Problem, network: Network, averages: bool = False, has_faults: bool = False
    ) -> "Request":
        steps = arguments.checked_steps(options.steps)
        tol = arguments.checked_tol(options.tol)
        # A tree needs every one of its links.
        method = arguments.checked_method(options.method, problem, network, averages, prefers_tree=not has_faults)
        return Request(
            method=method,
            preconditioned=arguments.is_preconditioned(options.method, method),
            steps=steps,
            tol=tol,
            key=checks.random_key(options.key),
            record_every=None if options.record_every is None else checks.count("record_every", options.record_every),
            progress=options.progress,
            metrics=Metrics(options.metrics, problem.params),
        )

    def run(
        self,
        backend: Backend,
        *,
        point: np.ndarray | None = None,
        earlier: WarmStart | None = None,
        first_step: int = 0,
        checkpoints: Checkpointing | None = None,
        loop: Callable[..., HostLoop] = HostLoop,
    ) -> Finished:
        """Run to the end. The nodes start from `point` and what an `earlier` run has left, if that helps."""
        method = self.method
        nodes = HostNodes(backend, traits(method).masked)
        limits = Limits(self.steps, self.tol, arguments.record_interval(self.record_every, self.tol, method, backend))
        with Progress(self.progress, self.steps if self.tol == 0 else None, type(method).__name__) as bar:
            warm = None
            if point is not None:
                warm = warm_stage(method, nodes, point, earlier, preconditioned=self.preconditioned)
            stage = warm or first_stage(method, nodes, preconditioned=self.preconditioned)
            inherited = None
            if warm and earlier:
                inherited = stage.preconditioner
                limits = with_floor(limits, earlier)
            adaptation = adaptation_for(method, nodes, preconditioned=self.preconditioned, inherited=inherited)
            host_loop = loop(backend, nodes, limits, adaptation, checkpoints, bar, self.metrics)
            outcome = host_loop.run(dataclasses.replace(stage, first_step=first_step))
        return Finished(outcome, limits, warm is not None)

    def solution(self, backend: Backend, outcome: Outcome, warm_start: WarmStart | None = None) -> Solution:
        run = outcome.run
        snapshot = outcome.snapshot
        like = backend.problem.params
        estimate = self._estimate(backend, outcome)
        totals = read_cost(run.carry.cost)
        traffic = totals.traffic(backend.tree)
        links = run.carry.links
        history = run.history.public()
        rows = unflatten(backend.gather(snapshot.rows), parameters(like))
        return Solution(
            params=as_params(snapshot.answer, like),
            node_params=replace_leaves(like, backend.for_the_user(rows)),
            status=outcome.ending.status,
            message=self._message(backend, outcome, estimate),
            steps=run.step,
            gradient_evaluations=int(totals.gradients),
            bits=int(traffic.mean_bits),
            method=run.stage.method,
            history=history,
            estimated_error=float(estimate.error),
            max_bits=int(traffic.max_bits if links is None else joined_words(links.sent).max()),
            rounds=int(history["round"][-1]),
            _critical_path_bits=run.history.columns["critical_path_bits"],
            _warm_start=warm_start,
        )

    def failure(self, solution: Solution) -> str | None:
        """Return the message of a run that has not done as it was told."""
        is_fine = solution.status == Status.converged or (self.tol == 0 and solution.status == Status.max_steps)
        return None if is_fine else solution.message

    def _estimate(self, backend: Backend, outcome: Outcome) -> ErrorEstimate:
        """Return the error. A large run that has met its tolerance has not asked for tens of products."""
        method = outcome.run.stage.method
        snapshot = outcome.snapshot
        if self.tol == 0:
            return ErrorEstimate(math.inf)
        has_met_tol = self.tol is not None and outcome.ending is Ending.CONVERGED
        if not has_met_tol or method.averages or backend.problem.dimension <= _ESTIMATED_ANYWHERE:
            return snapshot.estimate
        if arguments.steps_worth(_USUAL_PRODUCTS, method, backend) > outcome.run.step:
            return ErrorEstimate(math.inf)
        bound = error_bound(backend, snapshot.answer, outcome.run.history.latest)
        return ErrorEstimate(bound) if bound <= _USEFUL_BOUND else snapshot.estimate

    def _message(self, backend: Backend, outcome: Outcome, estimate: ErrorEstimate) -> str:
        run = outcome.run
        stage = run.stage
        findings = diagnosis.Findings()
        if self.tol != 0:
            findings = diagnosis.findings(outcome.snapshot, outcome.ending, run.history.columns)
        message = Report(
            latest=run.history.latest,
            estimate=estimate,
            step=run.step,
            tol=self.tol,
            method=self.method,
            chosen=stage.method,
            problem=backend.problem,
            cut=outcome.cut,
            fault_warning=arguments.fault_warning(self.method, backend),
            gradients=outcome.snapshot.gradients,
            findings=findings,
        ).message(outcome.ending)
        if stage.preconditioner.description:
            message += f" The nodes agreed on {stage.preconditioner.description} as their preconditioner."
        if stage.back_offs:
            times = "1 time" if stage.back_offs == 1 else f"{stage.back_offs} times"
            message += f" The nodes backed off {times}, and restarted with smaller steps."
        return message


def with_remark(solution: Solution, remark: str) -> Solution:
    return dataclasses.replace(solution, message=f"{solution.message} {remark}")
