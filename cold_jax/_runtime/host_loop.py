"""Between the compiled chunks of `solve` and `average`, the host's loop stops, adapts, saves and shows progress."""

import dataclasses
import time
from typing import Any, NamedTuple

import jax
import numpy as np

from cold_jax._adapt.adaptation import Adaptation
from cold_jax._adapt.parameters import Stage
from cold_jax._comm.backend import Backend
from cold_jax._comm.cost import read_cost
from cold_jax._comm.host_nodes import HostNodes, add_host_cost
from cold_jax._comm.retransmission import LinkState
from cold_jax._monitor.error_estimate import ErrorEstimator
from cold_jax._monitor.stopping import Ending, Limits, StoppingRule, network_cut
from cold_jax._problem import oracle
from cold_jax._runtime import compiled_loop
from cold_jax._runtime.checkpointing import Checkpointing, RunState
from cold_jax._runtime.compilation import Effort, call_briefly_used, compiled, effort_for
from cold_jax._runtime.history import History, Metrics
from cold_jax._runtime.progress import Progress
from cold_jax._runtime.simulation import Carry, Simulation, Start
from cold_jax._utils.module import static_counts, with_counts
from cold_jax._utils.platforms import has_accelerator
from cold_jax.methods._base import traits, with_preconditioner

_SECONDS_PER_CHUNK = 0.25  # A compiled call cannot be interrupted, so this is about how long Ctrl-C waits.
# Each call maps its working memory anew, which for long iterates takes as long as a step. So a chunk of slow steps
# may take several times as long, until it has `_FEWEST_STEPS` of them.
_FEWEST_STEPS, _MOST_STRETCH = 16, 4


class Outcome(NamedTuple):
    run: RunState
    ending: Ending
    estimator: ErrorEstimator
    cut: str | None  # It says which nodes faults have cut off.


@dataclasses.dataclass
class HostLoop:
    backend: Backend
    nodes: HostNodes  # They hold the cost of the set-up, and then that of each adaptation.
    limits: Limits
    adaptation: Adaptation | None
    checkpoints: Checkpointing | None
    progress: Progress
    metrics: Metrics

    def run(self, first: Stage) -> Outcome:
        """Run from the latest checkpoint, or else from the stage `first`, until the run ends."""
        set_up = self.nodes.take_cost()

        def begun(stage: Stage) -> RunState:
            return self._begin(stage, History(), *add_host_cost(set_up, self.backend.channel))

        run = (self.checkpoints and self.checkpoints.resume(first, begun, self.limits)) or begun(first)
        while (outcome := self._run_stage(run)) is None:
            run.history.forget_from(run.step)
            run.history.forget_overflow()
            run = self._begin(run.stage, run.history, run.carry.cost, run.carry.links)
        if self.checkpoints is not None:
            self.checkpoints.save(run)
        return outcome

    def _simulation(self, stage: Stage) -> Simulation:
        # No step reads whether a preconditioner is in use, so both cases get the same program.
        method, preconditioner = with_preconditioner(stage.method, used=False), stage.preconditioner
        # On a CPU one program serves for any number of local steps. An accelerator needs a loop of fixed length.
        if not has_accelerator():
            method = with_counts(method, map(np.int32, static_counts(method)))
        if self.adaptation and (traits(method).self_tuning or traits(method).on_tree):
            preconditioner = preconditioner.in_common_form(self.backend.problem)
        return Simulation.on(self.backend, method, preconditioner=preconditioner, adapts=self.adaptation is not None)

    def _begin(self, stage: Stage, history: History, cost: Any, links: LinkState | None) -> RunState:
        start = Start(stage.point, stage.start, np.int32(stage.first_step), cost, links, stage.inherited, stage.is_warm)
        tilt = None if stage.tilt is None else self.backend.scatter(stage.tilt)
        carry, initial = call_briefly_used(compiled_loop.begin, self.backend.mesh, self._simulation(stage), tilt, start)
        return RunState(stage, carry, jax.device_get(initial), history)

    def _run_stage(self, run: RunState) -> Outcome | None:
        """Go on until the run ends. If the nodes restart first, return None and leave the new stage in `run`."""
        limits, backend, adaptation, rule = self.limits, self.backend, self.adaptation, self._rule(run)
        simulation = self._simulation(run.stage)
        effort = effort_for(simulation, backend.mesh, Effort.LIGHT if traits(run.stage.method).on_tree else Effort.FULL)
        run_chunk = compiled(compiled_loop.run_chunk, effort)
        step, stride = run.step, 1
        scan_length = self._scan_length(simulation, run.carry)
        if adaptation and run.adaptation_state is None:
            run.adaptation_state = adaptation.init(step, run.carry.state.x)
        while True:
            pause = step + stride + -(step + stride) % (scan_length or 1)
            window_end = rule.window_end_from(step + (not run.diagnostics_due)) if limits.tol else limits.steps
            adapt_at = adaptation.next_step(run.adaptation_state, run.stage) if adaptation else limits.steps
            chunk = compiled_loop.Chunk(
                until=np.int32(min(pause, window_end, adapt_at, limits.steps)),
                last=np.int32(limits.steps),
                every=np.int32(limits.every),
                tol=rule.trigger(run.history.columns),
                diagnose_first=np.bool_(run.diagnostics_due),
                most_rows=np.int32(self._most_rows()),
                scan_length=scan_length,
            )
            began = time.perf_counter()
            run.carry, records = run_chunk(backend.mesh, simulation, run.carry, run.initial, chunk)
            records, before, step, run.diagnostics_due = self._finished(records), step, run.step, False
            seconds_per_step = (time.perf_counter() - began) / max(1, step - before)
            outcome = self._monitor(run, records, rule, step == window_end) if records.rows else None
            latest = run.history.latest
            self.progress.show(step, f"error {max(latest.grad_norm, latest.consensus_error):.1e}")
            if outcome is not None:
                return outcome
            stride = self._between_chunks(run, stride, seconds_per_step)
            if adaptation and step == adapt_at:
                stage = run.stage
                self._adapt(run, adaptation)
                if run.stage.first_step != stage.first_step:
                    return None
                simulation = simulation if run.stage is stage else self._simulation(run.stage)

    def _scan_length(self, simulation: Simulation, carry: Carry) -> int | None:
        devices = 1 if self.backend.mesh is None else self.backend.mesh.size
        return compiled_loop.scan_length(simulation, carry, self.limits, devices) if has_accelerator() else None

    def _most_rows(self) -> int:
        return 1 if self.metrics else compiled_loop.ROWS_PER_CHUNK

    def _finished(self, records: compiled_loop.Records) -> compiled_loop.Records:
        """Wait for a chunk, and return its records on the host."""
        return jax.device_get(records)

    def _between_chunks(self, run: RunState, stride: int, seconds_per_step: float) -> int:
        """Save the run if that is due, and return the steps of the next chunk."""
        # All processes must make the same calls, so they follow the first one's clock.
        is_due = bool(self.checkpoints and self.checkpoints.is_due())
        wishes = np.array([min(_fitting_steps(seconds_per_step), 32 * stride, 2**24), is_due], np.int64)
        stride, save_now = self.backend.from_first(wishes).tolist()
        if save_now and self.checkpoints is not None:
            self.checkpoints.save(run)
        return stride

    def _monitor(
        self, run: RunState, records: compiled_loop.Records, rule: StoppingRule, ends_window: bool
    ) -> Outcome | None:
        """Add a chunk's diagnostics to the history, and return the outcome if the run ends there."""
        columns = (records.steps, records.cost, records.diagnostics, records.rounds)
        run.history.add(self.backend.tree, *(column[: records.rows] for column in columns if column is not None))
        run.history.add_metrics(self.metrics.at(records.answer))
        backend, links, stage = self.backend, run.carry.links, run.stage
        x, gradients, record = run.carry.state.x, int(read_cost(run.carry.cost).gradients), run.history.set_estimate
        estimator = ErrorEstimator(backend, stage.preconditioner, rule.averages, x, records.answer, gradients, record)
        ending, cut = rule.ending(run.history.columns, estimator), None
        may_be_cut = ending not in (Ending.CONVERGED, Ending.BAD_START)
        if backend.channel and links and may_be_cut and (ending or ends_window or links.stuck):
            cut = network_cut(backend.network, backend.channel, links, ending not in (None, Ending.OUT_OF_STEPS))
        ending = Ending.CUT if cut else ending
        return ending and Outcome(run, ending, estimator, cut)

    def _adapt(self, run: RunState, adaptation: Adaptation) -> None:
        carry, path = run.carry, run.carry.path
        assert path is not None
        run.adaptation_state, run.stage = adaptation.adapt(run.adaptation_state, run.stage, run.step, carry.state, path)
        cost, links = add_host_cost(self.nodes.take_cost(), self.backend.channel, carry.cost, carry.links)
        zeros = self.backend.scatter(np.zeros(len(self.nodes.ids), self.nodes.dtype))
        run.carry = carry._replace(cost=cost, links=links, path=path._replace(length=zeros))

    def _rule(self, run: RunState) -> StoppingRule:
        backend, stage, noisy = self.backend, run.stage, oracle.has_noise_floor(self.backend.problem)
        may_back_off = self.adaptation is not None and stage.may_back_off
        return StoppingRule(backend, self.limits, run.initial, stage.method, stage.first_step, noisy, may_back_off)


def _fitting_steps(seconds_per_step: float) -> int:
    usual = _SECONDS_PER_CHUNK / seconds_per_step
    return int(max(1, usual, min(_FEWEST_STEPS, _MOST_STRETCH * usual)))
