"""The host's side of a run: short compiled calls, with decisions, progress and saves between them."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from cold_jax._devices.placement import Placement
from cold_jax._driver import programs
from cold_jax._driver.attempt import Attempt, Position
from cold_jax._driver.checkpointing import Checkpointing
from cold_jax._driver.history import History
from cold_jax._driver.progress import Progress
from cold_jax._exchange import tally
from cold_jax._exchange.nodes import agreement_bits
from cold_jax._problem.flat import flatten
from cold_jax._stopping import stall, status
from cold_jax._stopping.status import Ending
from cold_jax.networks import Network

# A compiled call cannot be interrupted, so this is about how long Ctrl-C waits.
_SECONDS_PER_CALL = 0.25

# From a failed attempt and the point to go on from, to a more careful attempt.
BackOff = Callable[[Attempt, np.ndarray], Attempt]


@dataclasses.dataclass(frozen=True)
class Limits:
    steps: int
    tol: float  # negative for the tolerance that round-off allows
    every: int


@dataclasses.dataclass
class Loop:
    placement: Placement
    network: Network
    limits: Limits
    back_off: BackOff | None
    checkpoints: Checkpointing | None
    progress: Progress

    def run(self, attempt: Attempt) -> tuple[Position, Ending, np.ndarray]:
        """Where the run ended, how, and its answer."""
        position = self._begin(attempt, flatten(self.placement.problem.params), 0, (0, 0), History())
        if self.checkpoints is not None:
            position = self.checkpoints.resume(position, self.limits.steps, self.limits.every)
        while True:
            ending, answer = self._pursue(position)
            successor = self._retry(position, ending, answer)
            if successor is None:
                break
            position = successor
        if self.checkpoints is not None:
            self.checkpoints.save(position)
        return position, ending, answer

    def _begin(self, attempt: Attempt, point: np.ndarray, step: int, spent: Any, history: History) -> Position:
        total = tally.tally(int(spent[0]) + attempt.bits, int(spent[1]) + attempt.gradients)
        simulation = self.placement.simulation(attempt.method)
        carry, initial = programs.begin(self.placement.mesh, simulation, None, point, np.int32(step), total)
        return Position(attempt, step, carry, jax.device_get(initial), history, look_first=True)

    def _pursue(self, position: Position) -> tuple[Ending, np.ndarray]:
        """Go on with one attempt until it ends."""
        limits, placement, method = self.limits, self.placement, position.attempt.method
        simulation, dtype = placement.simulation(method), placement.problem.dtype
        windows = self._windows(position)
        step, stride = position.step, 1
        while True:
            review = windows.first_end_from(step + (not position.look_first)) if windows else limits.steps
            until = min(step + stride, review, limits.steps)
            plan = programs.Plan(
                np.int32(until),
                np.int32(limits.steps),
                np.int32(limits.every),
                dtype.type(limits.tol),
                np.bool_(position.look_first),
            )
            began = time.perf_counter()
            position.carry, log = programs.advance(placement.mesh, simulation, position.carry, position.initial, plan)
            log, before, step = jax.device_get(log), step, position.step
            seconds, position.look_first = time.perf_counter() - began, False
            position.history.add(log.steps[: log.rows], log.spent[: log.rows], log.readings[: log.rows])
            reading = position.history.latest
            self.progress.show(step, f"error {max(reading.grad_norm, reading.consensus_error):.1e}")

            ending = (
                status.ending_shown_by(reading, position.initial, limits.tol, method.averages) if log.rows else None
            )
            if ending is None and windows and step == review:
                ending = stall.judge(
                    windows.readings(position.history.columns, step),
                    position.initial,
                    limits.tol,
                    dtype,
                    method.averages,
                )
                if limits.tol == 0 and not self._worth_retrying(position, ending):
                    ending = None
            if ending is Ending.CONVERGED and limits.tol < 0 and self._only_frozen(position, log.answer):
                ending = Ending.PLATEAU
            if ending is not None or step == limits.steps:
                return ending or Ending.OUT_OF_STEPS, log.answer

            fitting = int(max(1, step - before) * _SECONDS_PER_CALL / seconds)
            save_now = self.checkpoints is not None and self.checkpoints.is_due()
            stride, save_now = placement.agree(max(1, min(fitting, 32 * stride, 2**24)), save_now)  # type: ignore[assignment]
            if save_now and self.checkpoints is not None:
                self.checkpoints.save(position)

    def _only_frozen(self, position: Position, answer: np.ndarray) -> bool:
        """Whether steps that suited a far steeper start have sunk below round-off while the slope is still large."""
        reading, began = position.history.latest, position.initial
        if position.attempt.method.averages or np.linalg.norm(answer) <= 1e-4 * np.linalg.norm(began.point):
            return False
        here = self._begin(position.attempt, answer, 0, (0, 0), History()).initial
        return bool(reading.grad_norm > 1e-2 * here.slope + 1e-3 * here.local_slope)

    def _windows(self, position: Position) -> stall.Windows | None:
        if self.limits.tol == 0 and self.back_off is None:
            return None
        return stall.Windows(position.origin, self.limits.every, float(self.network.spectral_gap))

    def _worth_retrying(self, position: Position, ending: Ending | None) -> bool:
        attempt = position.attempt
        failed = ending is Ending.DIVERGED or (ending is Ending.PLATEAU and attempt.method.exact)
        return failed and self.back_off is not None and not attempt.is_last and position.step < self.limits.steps

    def _retry(self, position: Position, ending: Ending, answer: np.ndarray) -> Position | None:
        if self.back_off is None or not self._worth_retrying(position, ending):
            return None
        point = answer if position.history.latest.loss < position.initial.loss else position.initial.point
        # The restart rests on this one reading, so the nodes pay for it: x̄, its gradient and its loss.
        reading_cost = (agreement_bits(2 * answer.size + 1, answer.dtype), 1)
        spent = tally.read(position.carry.spent) + reading_cost
        position.history.forget_from(position.step)
        return self._begin(self.back_off(position.attempt, point), point, position.step, spent, position.history)
