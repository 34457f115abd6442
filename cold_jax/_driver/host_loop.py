"""The host's side of a run: short compiled chunks, with decisions, progress and saves between them."""

import dataclasses
import time
from typing import Any

import jax
import numpy as np

from cold_jax._devices.placement import Placement
from cold_jax._driver import compiled_loop
from cold_jax._driver.checkpointing import Checkpointing
from cold_jax._driver.history import History
from cold_jax._driver.parameter_choice import BackOff, ParameterChoice
from cold_jax._driver.progress import Progress
from cold_jax._driver.run_state import RunState
from cold_jax._exchange import tally
from cold_jax._exchange.nodes import agreement_bits
from cold_jax._problem.flat import flatten
from cold_jax._stopping import stall, status
from cold_jax._stopping.limits import Limits
from cold_jax._stopping.status import Ending
from cold_jax.networks import Network

# A compiled call cannot be interrupted, so this is about how long Ctrl-C waits.
_SECONDS_PER_CHUNK = 0.25


@dataclasses.dataclass(kw_only=True)
class HostLoop:
    placement: Placement
    network: Network
    limits: Limits
    back_off: BackOff | None
    checkpoints: Checkpointing | None
    progress: Progress

    def drive(self, choice: ParameterChoice) -> tuple[RunState, Ending, np.ndarray]:
        """Where the run ended, how, and its answer."""
        run = self._begin(choice, flatten(self.placement.problem.params), 0, (0, 0), History())
        if self.checkpoints is not None:
            run = self.checkpoints.resume(run, self.limits.steps, self.limits.every)
        while True:
            ending, answer = self._run_attempt(run)
            successor = self._retry(run, ending, answer)
            if successor is None:
                break
            run = successor
        if self.checkpoints is not None:
            self.checkpoints.save(run)
        return run, ending, answer

    def _begin(self, choice: ParameterChoice, point: np.ndarray, step: int, spent: Any, history: History) -> RunState:
        total = tally.tally(int(spent[0]) + choice.bits, int(spent[1]) + choice.gradients)
        simulation = self.placement.simulation(choice.method)
        carry, initial = compiled_loop.begin(self.placement.mesh, simulation, None, point, np.int32(step), total)
        return RunState(
            choice=choice,
            attempt_began=step,
            carry=carry,
            initial=jax.device_get(initial),
            history=history,
            reading_due=True,
        )

    def _run_attempt(self, run: RunState) -> tuple[Ending, np.ndarray]:
        """Go on with one attempt until it ends."""
        limits, placement = self.limits, self.placement
        simulation, windows = placement.simulation(run.choice.method), self._windows(run)
        step, stride = run.step, 1
        while True:
            review = windows.first_end_from(step + (not run.reading_due)) if windows else limits.steps
            chunk = compiled_loop.ChunkLimits(
                until=np.int32(min(step + stride, review, limits.steps)),
                last=np.int32(limits.steps),
                every=np.int32(limits.every),
                tol=placement.problem.dtype.type(limits.tol),
                reading_due=np.bool_(run.reading_due),
            )
            began = time.perf_counter()
            run.carry, taken = compiled_loop.run_chunk(placement.mesh, simulation, run.carry, run.initial, chunk)
            taken, before, step = jax.device_get(taken), step, run.step
            seconds, run.reading_due = time.perf_counter() - began, False
            run.history.add(taken.steps[: taken.rows], taken.spent[: taken.rows], taken.readings[: taken.rows])
            reading = run.history.latest
            self.progress.show(step, f"error {max(reading.grad_norm, reading.consensus_error):.1e}")

            ending = self._ending(run, taken, windows if step == review else None)
            if ending is not None or step == limits.steps:
                return ending or Ending.OUT_OF_STEPS, taken.answer

            fitting = int(max(1, step - before) * _SECONDS_PER_CHUNK / seconds)
            save_now = self.checkpoints is not None and self.checkpoints.is_due()
            stride, save_now = placement.agree(max(1, min(fitting, 32 * stride, 2**24)), save_now)  # type: ignore[assignment]
            if save_now and self.checkpoints is not None:
                self.checkpoints.save(run)

    def _ending(
        self, run: RunState, taken: compiled_loop.ChunkReadings, windows: stall.Windows | None
    ) -> Ending | None:
        """How the attempt has ended after a chunk, if it has. `windows` are given when one of them ends here."""
        tol, averages, dtype = self.limits.tol, run.choice.method.averages, self.placement.problem.dtype
        ending = status.ending_shown_by(run.history.latest, run.initial, tol, averages) if taken.rows else None
        if ending is None and windows:
            ending = stall.judge(windows.readings(run.history.columns, run.step), run.initial, tol, dtype, averages)
            if tol == 0 and not self._worth_retrying(run, ending):
                return None
        if ending is Ending.CONVERGED and tol < 0 and self._only_frozen(run, taken.answer):
            return Ending.PLATEAU
        return ending

    def _only_frozen(self, run: RunState, answer: np.ndarray) -> bool:
        """Whether steps that suited a far steeper start have sunk below round-off while the slope is still large."""
        reading, began = run.history.latest, run.initial
        if run.choice.method.averages or np.linalg.norm(answer) <= 1e-4 * np.linalg.norm(began.point):
            return False
        here = self._begin(run.choice, answer, 0, (0, 0), History()).initial
        return bool(reading.grad_norm > 1e-2 * here.slope + 1e-3 * here.local_slope)

    def _windows(self, run: RunState) -> stall.Windows | None:
        if self.limits.tol == 0 and self.back_off is None:
            return None
        return stall.Windows(run.attempt_began, self.limits.every, float(self.network.spectral_gap))

    def _worth_retrying(self, run: RunState, ending: Ending | None) -> bool:
        choice = run.choice
        failed = ending is Ending.DIVERGED or (ending is Ending.PLATEAU and choice.method.exact)
        return failed and self.back_off is not None and not choice.is_last_attempt and run.step < self.limits.steps

    def _retry(self, run: RunState, ending: Ending, answer: np.ndarray) -> RunState | None:
        if self.back_off is None or not self._worth_retrying(run, ending):
            return None
        point = answer if run.history.latest.loss < run.initial.loss else run.initial.point
        # The restart rests on this one reading, so the nodes pay for it: x̄, its gradient and its loss.
        reading_cost = (agreement_bits(2 * answer.size + 1, answer.dtype), 1)
        spent = tally.read(run.carry.spent) + reading_cost
        run.history.forget_from(run.step)
        return self._begin(self.back_off(run.choice, point), point, run.step, spent, run.history)
