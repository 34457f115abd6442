"""One stopping rule serves every method and both loops, and gives a run its status.

A run looks finished when its diagnostics reach round-off or level off, and then the monitor estimates how far the
nodes are from the minimiser. It has converged if that is within the promised error, or, where the user gives a
tolerance, as soon as the diagnostics meet it. It has stalled if for three windows of steps nothing has fallen: not
the diagnostics, the loss or the estimate.

The rule takes NumPy's arrays and JAX's tracers alike. Its state follows from the history, so a resumed run decides as
an unbroken one does.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from cold_jax._comm.backend import Backend
from cold_jax._monitor import windows
from cold_jax._monitor.diagnostics import Columns, Diagnostics, InitialScales, Tolerance, bounded_error, exploded, meets
from cold_jax._monitor.error_estimate import ErrorEstimate
from cold_jax._monitor.status import Ending
from cold_jax._monitor.windows import Series, Window
from cold_jax._problem import oracle
from cold_jax._utils.control_flow import only_if, select
from cold_jax._utils.module import Array, Scalar, array_module, cast_floats
from cold_jax._utils.tolerances import LEAST_FALL, promised_error, round_off
from cold_jax.methods._base import Method, shortest_window, traits

_PATIENCE = 3  # A run has stalled after this many windows without progress.
_MARGIN = 1.5  # The estimate is multiplied by this, since Newton's step is exact to first order only.
_UNKNOWN_SHORTFALL = 50  # If the first estimate cannot tell the error, as beside a prox's kink, this stands in.
_NEAR_ROUND_OFF = 100  # Weak mixing and compression noise can hold a run this far above round-off.
_CHEAP_DIGITS = 1e-14  # Whole steps go on to this, since one more of them gains several digits.
_BOTTOMLESS = 1e3  # A loss has no bottom if it fell by this many times its first size before the iterates overflowed.


class Limits(NamedTuple):
    """The limits at which the user asked the run to stop."""

    steps: Scalar
    tol: Scalar | None  # Without a tolerance, a run goes as far as round-off allows.
    every: Scalar  # The monitor takes diagnostics this many steps apart.
    round_offs: float = 1.0  # Without a tolerance, the error is first estimated at this multiple of round-off.


class Rows(NamedTuple):
    """The diagnostics since the last update. Only the first `count` rows are filled, and there is at least one."""

    count: Scalar
    steps: Array
    diagnostics: Diagnostics


class StoppingState(NamedTuple):
    ending: Scalar  # The number of an `Ending`, or 0 while the run goes on.
    tolerance: Tolerance  # Steps pause for an update as soon as the diagnostics meet this.
    is_slow: Scalar  # Whether a window has just ended in which the error did not halve.
    window_end: Scalar
    window: Window
    windows: Scalar  # This many windows have ended.
    idle_windows: Scalar  # The last this many made no progress.
    previous: Series  # The means of the window before.
    lowest: Series  # The lowest means of any window but the first, which is a transient.
    lowest_estimate: Scalar
    consensus_errors: Array  # The mean logarithms of the last windows, oldest first.
    first_loss: Scalar
    last_finite_loss: Scalar


class _Trend(NamedTuple):
    """The findings at the end of a window. All are false within one."""

    is_slow: Scalar
    has_levelled: Scalar
    is_near_round_off: Scalar
    has_fallen: Scalar  # Whether the loss or the error has.
    is_judged: Scalar  # The first window has none to be compared with.


@dataclasses.dataclass(frozen=True, kw_only=True)
class StoppingRule:
    """The rule for one stage of a run, which starts at `first_step` with the sizes `initial`."""

    limits: Limits
    initial: InitialScales
    shortest_window: Scalar
    averages: bool = False
    links_are_perfect: bool = True
    first_step: Scalar = 0
    is_noisy: bool = False  # Minibatches make the run hover about its answer.
    may_back_off: bool = False  # A failure is for the nodes to notice first.

    @staticmethod
    def for_method(method: Method, backend: Backend, limits: Limits, initial: InitialScales) -> "StoppingRule":
        """Return the rule for a run from its first step, on a network that is not traced."""
        if traits(method).whole_steps:
            dtype = backend.problem.dtype
            limits = limits._replace(round_offs=limits.round_offs * round_off(dtype, _CHEAP_DIGITS) / round_off(dtype))
        return StoppingRule(
            limits=limits,
            initial=initial,
            shortest_window=shortest_window(method, backend),
            averages=method.averages,
            links_are_perfect=backend.channel is None,
            is_noisy=oracle.has_noise_floor(backend.problem),
        )

    def init(self, first_loss: Scalar = math.nan) -> StoppingState:
        """Return the state before any diagnostics. A later stage gives the loss with which the run began."""
        xp = array_module(self.initial)
        # The host sums in float64.
        zero = xp.zeros((), float if xp is np else self._dtype)
        count = xp.zeros((), np.int32)
        unknown = Series(*[zero + math.inf] * len(Series._fields))
        tol = self.limits.tol
        tolerance = Tolerance(0.0, self.limits.round_offs) if tol is None else Tolerance(tol, 0.0)
        return StoppingState(
            ending=count,
            tolerance=Tolerance(*(xp.asarray(bound, self._dtype) for bound in tolerance)),
            is_slow=count > 0,
            window_end=self._next_window_end(count + self.first_step),
            window=windows.empty(zero),
            windows=count,
            idle_windows=count,
            previous=unknown,
            lowest=unknown,
            lowest_estimate=zero + math.inf,
            consensus_errors=xp.full(_PATIENCE, math.inf, zero.dtype),
            first_loss=zero + first_loss,
            last_finite_loss=zero + math.nan,
        )

    @np.errstate(all="ignore")
    def update(self, state: StoppingState, rows: Rows, estimate: Callable[[], ErrorEstimate]) -> StoppingState:
        """Take in more diagnostics, and decide whether the run ends at the last of them.

        The rows must not go past `state.window_end`. `estimate` is dear, and is called only if the decision needs it.
        """
        xp = array_module(state)
        step = rows.steps[rows.count - 1]
        latest = jax.tree.map(lambda column: column[rows.count - 1], rows.diagnostics)
        state = self._with_rows(state, rows)
        ends_window = step >= state.window_end
        trend = self._trend(state, ends_window)
        is_met = meets(latest, state.tolerance, self.averages, self.links_are_perfect)
        is_sound = xp.isfinite(latest.consensus_error) & ~self._has_failed(latest)

        needs_estimate = trend.has_levelled
        if self.limits.tol is None:
            # The diagnostics may swing so that they never level off, and the nodes be close all the same.
            may_stall = ~trend.has_fallen & (state.idle_windows + 1 >= self._patience(trend.is_near_round_off))
            needs_estimate |= is_met | (trend.is_judged & (may_stall | self._is_at_round_off(latest)))
        unknown = ErrorEstimate.unknown(state.lowest_estimate)
        found = only_if(needs_estimate & is_sound, lambda _: estimate(), unknown)

        if self.limits.tol is None:
            shortfall = _MARGIN * found.error / promised_error(self._dtype)
            has_converged = (shortfall <= 1) & (xp.isfinite(latest.loss) | self.averages)
            # If the estimate at round-off is not close enough, the diagnostics must fall twice as far as it has yet to.
            is_first_try = state.tolerance.round_offs == xp.asarray(self.limits.round_offs, self._dtype)
            shortfall = xp.where(xp.isinf(shortfall) & is_first_try, _UNKNOWN_SHORTFALL, shortfall)
            tighter = state.tolerance._replace(round_offs=latest.round_offs / (2 * xp.maximum(1, shortfall)))
            was_too_early = needs_estimate & self._is_at_round_off(latest)
            state = state._replace(tolerance=select(was_too_early, cast_floats(tighter, self._dtype), state.tolerance))
        else:
            has_converged = is_met
        closed = select(ends_window, self._with_window_closed(state, trend, found, step), state)
        ending = _first_that_holds(
            *self._failures(state, latest, step),
            (has_converged & is_sound, Ending.CONVERGED),
            *self._stalls(state, closed.idle_windows, trend, found, is_sound),
            (step >= self.limits.steps, Ending.OUT_OF_STEPS),
        )
        return closed._replace(ending=ending, is_slow=trend.is_slow & is_sound)

    def replayed(self, history: Columns) -> StoppingState:
        """Return the state that `update` had at the end of a history, which may begin with earlier stages."""
        steps = history.get("step", np.zeros(0, int))
        state = self.init(history["loss"][0] if len(steps) else math.nan)
        estimated = np.flatnonzero(~np.isnan(history.get("estimate", [])))
        begin = int(np.searchsorted(steps, self.first_step))
        while begin < len(steps):
            # The rule decided at the end of each window, and at each row with an estimate.
            ends = [len(steps) - 1, int(np.searchsorted(steps, state.window_end)), *estimated[estimated >= begin][:1]]
            last = min(ends)
            block = slice(begin, last + 1)
            diagnostics = Diagnostics(*(history[name][block] for name in Diagnostics._fields))
            stored = ErrorEstimate(np.nan_to_num(history["estimate"][last], nan=math.inf, posinf=math.inf))
            state = self.update(state, Rows(last + 1 - begin, steps[block], diagnostics), lambda: stored)  # noqa: B023
            begin = last + 1
        return state._replace(ending=np.int32(0))

    @property
    def _dtype(self) -> np.dtype:
        return self.initial.point.dtype

    def _next_window_end(self, step: Array) -> Array:
        """Return the end of the window that begins at `step`. A run of a fixed length has no windows."""
        xp = array_module(step)
        every = self.limits.every
        # Windows grow with the run, so that a slow one is not taken for a stalled one.
        length = xp.maximum(xp.maximum(3 * every, self.shortest_window), (step - self.first_step) // 4)
        end = -(-(step + length) // every) * every
        never = np.iinfo(np.int32).max
        # An interval near the most steps overflows a compiled program's integers.
        return xp.where((self.limits.tol == 0) | (end < step), never, xp.minimum(end, never))

    def _patience(self, is_near_round_off: Scalar) -> Scalar:
        return select(is_near_round_off, _PATIENCE, 2 * _PATIENCE) if self.may_back_off else _PATIENCE

    def _is_at_round_off(self, latest: Diagnostics) -> Scalar:
        return latest.round_offs <= self.limits.round_offs

    def _has_failed(self, latest: Diagnostics) -> Scalar:
        return exploded(latest, self.initial) | (latest.loss == -math.inf)

    def _with_rows(self, state: StoppingState, rows: Rows) -> StoppingState:
        xp = array_module(state)
        found = cast_floats(rows.diagnostics, state.first_loss.dtype)
        positions = xp.arange(len(rows.steps))
        is_filled = positions < rows.count

        def logarithm(values: Array) -> Array:
            return xp.log(xp.maximum(values, np.finfo(self._dtype).tiny))

        series = Series(
            error=logarithm(found.round_offs if self.limits.tol is None else bounded_error(found, self.averages)),
            round_offs=logarithm(found.round_offs),
            consensus_error=logarithm(found.consensus_error),
            loss=xp.zeros_like(found.loss) if self.averages else found.loss,
        )
        last_finite = xp.where(is_filled & xp.isfinite(found.loss), positions, -1).max()
        return state._replace(
            window=windows.extended(state.window, series, is_filled & (rows.steps > self.first_step)),
            first_loss=xp.where(xp.isnan(state.first_loss), found.loss[0], state.first_loss),
            last_finite_loss=xp.where(last_finite >= 0, found.loss[last_finite], state.last_finite_loss),
        )

    def _trend(self, state: StoppingState, ends_window: Scalar) -> _Trend:
        xp = array_module(state)
        means = windows.means(state.window)
        noise = windows.noise(state.window)
        resolution = 8 * np.finfo(self._dtype).eps * abs(means.loss)
        is_judged = ends_window & (state.windows > 0)
        is_slow = is_judged & ~(means.error < state.previous.error - math.log(2))
        is_near_round_off = is_judged & (means.round_offs <= math.log(_NEAR_ROUND_OFF))
        loss_is_lower = means.loss < state.previous.loss - resolution
        loss_has_fallen = means.loss < state.lowest.loss - xp.maximum(resolution, noise.loss)
        error_has_fallen = means.error < state.lowest.error - xp.maximum(LEAST_FALL, noise.error)
        return _Trend(
            is_slow=is_slow,
            has_levelled=is_slow & (is_near_round_off | ~loss_is_lower),
            is_near_round_off=is_near_round_off,
            has_fallen=is_judged & (loss_has_fallen | error_has_fallen),
            is_judged=is_judged,
        )

    def _with_window_closed(
        self, state: StoppingState, trend: _Trend, found: ErrorEstimate, step: Array
    ) -> StoppingState:
        xp = array_module(state)
        means = windows.means(state.window)
        has_progressed = trend.has_fallen | (found.error < (1 - LEAST_FALL) * state.lowest_estimate)
        return state._replace(
            window_end=self._next_window_end(step),
            window=windows.empty(xp.zeros_like(state.first_loss)),
            windows=state.windows + 1,
            idle_windows=xp.where(has_progressed | (state.windows < 2), 0, state.idle_windows + 1),
            previous=means,
            lowest=select(trend.is_judged, windows.lower(state.lowest, means), state.lowest),
            lowest_estimate=select(trend.is_judged, xp.fmin(state.lowest_estimate, found.error), state.lowest_estimate),
            consensus_errors=xp.append(state.consensus_errors[1:], means.consensus_error),
        )

    def _failures(self, state: StoppingState, latest: Diagnostics, step: Array) -> list[tuple[Scalar, Ending]]:
        """Return the endings that one row can show, each with whether it holds."""
        xp = array_module(state)
        first = self.initial
        is_bad_start = (self.first_step == 0) & ~(xp.isfinite(first.loss) & xp.isfinite(first.slope))
        has_failed = self._has_failed(latest)
        is_bottomless = state.last_finite_loss < first.loss - _BOTTOMLESS * abs(first.loss)
        # A line search stops short of an overflow.
        is_near_overflow = latest.loss < -(np.finfo(self._dtype).max ** 0.75)
        is_beyond_help = step >= self.limits.steps if self.may_back_off else True
        return [
            (is_bad_start, Ending.BAD_START),
            ((has_failed | is_near_overflow) & is_bottomless & (not self.averages), Ending.UNBOUNDED),
            (has_failed & is_beyond_help, Ending.DIVERGED),
        ]

    def _stalls(
        self, state: StoppingState, idle_windows: Array, trend: _Trend, found: ErrorEstimate, is_sound: Scalar
    ) -> list[tuple[Scalar, Ending]]:
        """Return the endings that only the end of a window can show, each with whether it holds."""
        xp = array_module(state)
        means = windows.means(state.window)
        first_loss, last_loss = (Series(*row).loss for row in (state.window.first, state.window.last))
        is_round_off = trend.is_near_round_off | (trend.has_levelled & found.is_round_off)
        has_stalled = trend.is_judged & is_sound & (idle_windows >= self._patience(is_round_off))
        is_above_start = (means.loss > state.first_loss) & (not self.averages and not self.is_noisy)
        is_drifting_apart = means.consensus_error > state.consensus_errors[0] + math.log(10)
        return [
            (has_stalled & ~xp.isfinite(first_loss) & ~xp.isfinite(last_loss), Ending.DIVERGED),
            (has_stalled & is_round_off, Ending.ROUND_OFF),
            (has_stalled & (is_above_start | is_drifting_apart), Ending.DIVERGED),
            (has_stalled, Ending.PLATEAU),
        ]


def _first_that_holds(*endings: tuple[Scalar, Ending]) -> Array:
    conditions = [condition for condition, _ in endings]
    xp = array_module(conditions)
    return xp.select([xp.asarray(holds) for holds in conditions], [int(end) for _, end in endings]).astype(np.int32)
