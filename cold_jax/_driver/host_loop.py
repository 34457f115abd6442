"""The host's side of a run: short compiled chunks, with decisions, progress and saves between them."""

import dataclasses
import time

import jax
import numpy as np

from cold_jax._devices.placement import Placement
from cold_jax._driver import compiled_loop, stretches
from cold_jax._driver.checkpointing import Checkpointing
from cold_jax._driver.examination import Examination
from cold_jax._driver.history import History
from cold_jax._driver.metrics import Metrics
from cold_jax._driver.parameter_choice import ParameterChoice
from cold_jax._driver.progress import Progress
from cold_jax._driver.reviewer import Restart, Reviewer
from cold_jax._driver.run_state import RunState
from cold_jax._exchange.bill import paid
from cold_jax._platforms import has_accelerator
from cold_jax._problem import oracle
from cold_jax._problem.flat import flatten
from cold_jax._stopping import stall
from cold_jax._stopping.cut import cut
from cold_jax._stopping.limits import Limits
from cold_jax._stopping.rule import StoppingRule
from cold_jax._stopping.status import Ending
from cold_jax.networks import Network

# A compiled call cannot be interrupted, so this is about how long Ctrl-C waits.
_SECONDS_PER_CHUNK = 0.25
# Each call maps its working memory anew, which for long iterates takes as long as a step. So slow steps get longer.
_FEWEST_STEPS, _MOST_STRETCH = 16, 4


def _fitting_steps(seconds_per_step: float) -> int:
    usual = _SECONDS_PER_CHUNK / seconds_per_step
    return int(max(1, usual, min(_FEWEST_STEPS, _MOST_STRETCH * usual)))


@dataclasses.dataclass(kw_only=True)
class HostLoop:
    placement: Placement
    network: Network
    limits: Limits
    reviewer: Reviewer | None
    checkpoints: Checkpointing | None
    progress: Progress
    metrics: Metrics

    def drive(self, choice: ParameterChoice) -> tuple[RunState, Ending, Examination]:
        """Where the run ended, how, and what it found."""
        run = None
        if self.checkpoints is not None:
            run = self.checkpoints.resume(choice, self._begin, self.limits.steps, self._is_read_at_its_step)
        run = run or self._begin(Restart(choice, flatten(self.placement.problem.params), False), 0)
        while True:
            if self.reviewer is not None and not run.recollection:
                run.recollection = self.reviewer.first_recollection(run)
            outcome = self._run_attempt(run)
            if not isinstance(outcome, Restart):
                break
            run.history.forget_from(run.step)
            run.history.forget_overflow()
            run = self._begin(outcome, run.step, run)
        if self.checkpoints is not None:
            self.checkpoints.save(run)
        return run, *outcome

    def _begin(self, restart: Restart, step: int, earlier: RunState | None = None) -> RunState:
        choice, begin = restart.choice, compiled_loop.begin_again if restart.was_going_well else compiled_loop.begin
        so_far = () if earlier is None else (earlier.carry.spent, earlier.carry.links)
        spent, links = paid(choice.bill, self.placement.medium, *so_far)
        simulation = choice.simulation(self.placement, self.reviewer is not None)
        carry, initial = begin(self.placement.mesh, simulation, None, restart.point, np.int32(step), spent, links)
        return RunState(
            choice=choice,
            attempt_began=step,
            carry=carry,
            initial=jax.device_get(initial),
            history=History() if earlier is None else earlier.history,
            reading_due=True,
            recollection={},
        )

    def _run_attempt(self, run: RunState) -> tuple[Ending, Examination] | Restart:
        """Go on until the run ends or the nodes start another attempt."""
        limits, placement, reviewer, rule = self.limits, self.placement, self.reviewer, self._rule(run)
        simulation, step, stride = run.choice.simulation(placement, reviewer is not None), run.step, 1
        scan_length = stretches.scan_length(simulation, limits) if has_accelerator() else None
        while True:
            pause = step + stride + -(step + stride) % (scan_length or 1)
            window_end = rule.windows.first_end_from(step + (not run.reading_due)) if limits.tol else limits.steps
            review = limits.steps if reviewer is None else reviewer.next_review(run)
            chunk = compiled_loop.ChunkLimits(
                until=np.int32(min(pause, window_end, review, limits.steps)),
                last=np.int32(limits.steps),
                pace=rule.pace(run.history.columns),
                reading_due=np.bool_(run.reading_due),
                most_rows=np.int32(1 if self.metrics else compiled_loop.ROWS_PER_CHUNK),
                scan_length=scan_length,
            )
            began = time.perf_counter()
            run.carry, taken = compiled_loop.run_chunk(placement.mesh, simulation, run.carry, run.initial, chunk)
            taken, before, step = jax.device_get(taken), step, run.step
            seconds, run.reading_due = time.perf_counter() - began, False
            columns = (taken.steps, taken.spent, taken.readings, taken.rounds)
            run.history.add(*(column[: taken.rows] for column in columns if column is not None))
            reading = run.history.latest
            self.progress.show(step, f"error {max(reading.grad_norm, reading.consensus_error):.1e}")

            if taken.rows:
                run.history.add_to_latest(self.metrics.at(taken.answer))
                examination = Examination(placement, run, taken.answer)
                ending = rule.at_reading(run.history.columns, examination)
                if ending is None and limits.tol and step == window_end:
                    ending = rule.at_window_end(run.history.columns, examination)
                ending = ending or (Ending.OUT_OF_STEPS if step == limits.steps else None)
                if self._is_cut(run, examination, ending, step == window_end):
                    return Ending.CUT, examination
                if ending is not None:
                    return ending, examination

            fitting = _fitting_steps(seconds / max(1, step - before))
            save_now = self.checkpoints is not None and self.checkpoints.is_due()
            stride, save_now = placement.agree(min(fitting, 32 * stride, 2**24), save_now)  # type: ignore[assignment]
            if save_now and self.checkpoints is not None:
                self.checkpoints.save(run)
            if reviewer is not None and step == review:
                choice = run.choice
                if restart := reviewer.review(run):
                    return restart
                if run.choice is not choice:
                    simulation = run.choice.simulation(placement, watched=True)

    def _is_cut(self, run: RunState, examination: Examination, ending: Ending | None, at_window_end: bool) -> bool:
        medium, links = self.placement.medium, run.carry.links
        if medium is None or links is None or ending in (Ending.CONVERGED, Ending.BAD_START):
            return False
        if ending is not None or at_window_end or links.stuck:
            examination.cut = cut(self.network, medium, links, ending not in (None, Ending.OUT_OF_STEPS))
        return examination.cut is not None

    def _is_read_at_its_step(self, run: RunState) -> bool:
        with np.errstate(all="ignore"):
            every = self._rule(run).pace(run.history.columns).interval(np)
        return run.step % every == 0 or run.step in (self.limits.steps, run.attempt_began)

    def _rule(self, run: RunState) -> StoppingRule:
        return StoppingRule(
            limits=self.limits,
            initial=run.initial,
            windows=stall.Windows(run.attempt_began, self.limits.every, self.placement.settling_gap),
            averages=run.choice.method.averages,
            links_are_perfect=self.placement.medium is None,
            noisy=oracle.has_noise_floor(self.placement.problem),
            may_back_off=self.reviewer is not None and run.choice.may_back_off,
        )
