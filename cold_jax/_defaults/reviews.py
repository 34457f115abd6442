"""The nodes' reviews of a run with automatic parameters.

A node knows its own loss and how it has moved. If that looks wrong it calls for a vote, and a majority may back off,
take longer or more steps, or change the metric. All of it is billed, and none of it depends on when the observer reads.
"""

import dataclasses
import math

import numpy as np

from cold_jax._defaults.conference import Conference
from cold_jax._defaults.measurements import Measurements
from cold_jax._defaults.metric_choice import MetricChoice
from cold_jax._devices.placement import Placement
from cold_jax._driver.parameter_choice import ParameterChoice
from cold_jax._driver.reviewer import Restart
from cold_jax._driver.run_state import RunState
from cold_jax._driver.stretches import STEPS_PER_MARK
from cold_jax._exchange.bill import paid
from cold_jax._exchange.nodes import agreement_bits
from cold_jax._problem import oracle
from cold_jax._problem.flat import flatten
from cold_jax._problem.metric import DiagonalMetric, FullMetric, Metric, amplification
from cold_jax._stopping.limits import round_off
from cold_jax._stopping.stall import LEAST_FALL, shortest_window
from cold_jax.methods._internal import (
    Method,
    caveat,
    deeper_descent,
    finds_its_step,
    in_metric,
    round_bits,
    unset_parameters,
)
from cold_jax.networks import Network

_SURGE = 100  # times a node's highest speed so far
_TOO_TIMID = 10  # the curvature has fallen by this much
_WORTH_A_RESTART = 2  # a gain in the ratio of curvatures
_STRIKES = 3  # reviews in a row, the first to compare with


def _lengths(rows: np.ndarray) -> np.ndarray:
    return np.hypot.reduce(rows.astype(float), axis=1, initial=0)


@dataclasses.dataclass(frozen=True)
class Motion:
    """What each node knows of its own recent way. The last axis is the node."""

    rows: np.ndarray
    speeds: np.ndarray  # at the last few reviews, this one last; infinite where not known
    spans: np.ndarray  # the steps before each of those reviews
    fastest: np.ndarray  # before this review
    straight: np.ndarray  # whether most of its way led somewhere
    metric: Metric

    @property
    def size(self) -> np.ndarray:
        """Against which a move is small. The speed stands in where the minimiser is zero."""
        return np.maximum(_lengths(self.rows), self.fastest)

    @property
    def at_rest(self) -> np.ndarray:
        eps = np.finfo(self.rows.dtype).eps
        magnified = eps * amplification(self.metric, self.rows.shape[1])
        return self.speeds[-1] <= max(eps**0.5, 100 * magnified) * self.size

    def rounds_left(self) -> np.ndarray:
        """Until the speed is down to round-off, if it goes on falling as it did."""
        now, before = self.speeds[-1], self.speeds[-2]
        to_fall = np.log(np.maximum(now / (round_off(self.rows.dtype) * self.size), math.e))
        return np.where(now < before, self.spans[-1] * to_fall / np.log(before / now), np.inf)


def reviews_for(method: Method, placement: Placement, network: Network, *, with_metric: bool) -> "Reviews | None":
    """None if the user gave every parameter, or if no choice of them can help."""
    renews_metric = with_metric and not method.averages
    if not (unset_parameters(method) or renews_metric) or caveat(method, placement.problem.dimension):
        return None
    return Reviews(method, placement, network, renews_metric)


class Reviews:
    def __init__(self, method: Method, placement: Placement, network: Network, renews_metric: bool) -> None:
        self._method, self._placement, self._network, self._problem = method, placement, network, placement.problem
        self._renews_metric = renews_metric
        self._conference, self._window = Conference(placement), shortest_window(placement.settling_gap)

    def first_recollection(self, run: RunState) -> dict[str, np.ndarray]:
        rows = self._placement.own_rows(run.carry.state.x)
        return {
            "step": np.array(run.step),
            "rows": rows,
            "speeds": np.full((_STRIKES, len(rows)), np.inf),
            "spans": np.zeros(_STRIKES, int),
            "fastest": _lengths(rows),
        }

    def next_review(self, run: RunState) -> int:
        """Soon at first, when a choice is most likely to be wrong; then as seldom as the observer's windows."""
        last = int(run.recollection["step"])
        age = last - run.attempt_began
        span = max(2 * STEPS_PER_MARK, min(age, self._window), age // 4)
        return -(-(last + span) // STEPS_PER_MARK) * STEPS_PER_MARK

    def review(self, run: RunState) -> Restart | None:
        with np.errstate(all="ignore"):
            motion = self._motion(run)
            reasons = (self._after_failure, self._for_curvature, self._for_metric, self._for_round_off)
            restart = next(filter(None, (reason(run, motion) for reason in reasons)), None)
            if restart is None:
                self._deepen_descents(run, motion)
        spent, links = paid(self._conference.settle(), self._placement.medium, run.carry.spent, run.carry.links)
        run.carry = run.carry._replace(spent=spent, links=links)
        return restart

    def _motion(self, run: RunState) -> Motion:
        """Reads the trail, and starts it anew."""
        placement, known, trail = self._placement, run.recollection, run.carry.trail
        assert trail is not None
        rows, way, span = (
            placement.own_rows(trail.mark),
            placement.own_rows(trail.length),
            run.step - int(known["step"]),
        )
        speeds = np.vstack([known["speeds"][1:], way.astype(float) * STEPS_PER_MARK / span])
        spans = np.append(known["spans"][1:], span)
        run.carry = run.carry._replace(trail=trail._replace(length=placement.scatter(np.zeros_like(way))))
        fastest = np.fmax(known["fastest"], speeds[-1])
        run.recollection = {
            "step": np.array(run.step),
            "rows": rows,
            "speeds": speeds,
            "spans": spans,
            "fastest": fastest,
        }
        straight = _lengths(rows - known["rows"]) > way / 2
        return Motion(rows, speeds, spans, known["fastest"], straight, run.choice.metric)

    def _after_failure(self, run: RunState, motion: Motion) -> Restart | None:
        conference, metric = self._conference, run.choice.metric
        if not run.choice.may_back_off or not unset_parameters(self._method):
            return None
        if conference.share(~np.isfinite(motion.rows).all(axis=1)) > 0:
            return self._backed_off(run, run.initial.point)
        votes = motion.speeds[-1] > _SURGE * motion.fastest
        if not self._method.averages and conference.anyone(votes):
            began = conference.everyone_at(metric, run.initial.point)
            votes &= ~(conference.own_losses(metric, motion.rows) <= conference.own_losses(metric, began))
        if conference.majority(votes) or self._wanders(motion):
            return self._backed_off(run, self._better_point(run, motion))
        return None

    def _wanders(self, motion: Motion) -> bool:
        """Whether the nodes keep moving, no slower than they did, and get nowhere."""
        if not self._method.exact or oracle.has_noise_floor(self._problem):
            return False
        if motion.spans.min() < self._window:
            return False

        def no_slower(speeds: np.ndarray) -> np.ndarray:
            return speeds[1:].min(axis=0) > (1 - LEAST_FALL) * speeds[0]

        astray = ~motion.straight & ~motion.at_rest
        if not self._conference.anyone(astray & no_slower(motion.speeds)):
            return False
        # One node's speed swings with the slow modes of the network, so their mean decides.
        share, *speeds = self._conference.mean(np.vstack([astray, motion.speeds]).T)
        return bool(share > 0.5 and no_slower(np.array(speeds)))

    def _for_curvature(self, run: RunState, motion: Motion) -> Restart | None:
        """For a method with a fixed step: the curvature where the nodes are now may be far from that at their start."""
        conference, choice = self._conference, run.choice
        if finds_its_step(self._method) or not choice.smoothness or self._problem.smoothness is not None:
            return None
        moves = motion.speeds[-1] > round_off(self._problem.dtype) * motion.size
        slow = moves & (_TOO_TIMID * motion.speeds[-1] > np.minimum(motion.speeds[-2], motion.fastest))
        if not conference.anyone(slow):
            return None
        _, own = conference.own_extremes(choice.metric, motion.rows, choice.smoothness)
        # Twice the curvature that a step of 1/L was meant for is the limit of its stability.
        if choice.may_back_off and conference.share(slow & (own > 2)) > 0:
            return self._backed_off(
                run,
                self._better_point(run, motion),
                choice.smoothness * float(conference.maximum(own.astype(conference.dtype))),
            )
        if conference.share(slow & (_TOO_TIMID * own < 1)) < 1:
            return None
        if _TOO_TIMID * conference.largest_curvature(choice.metric, motion.rows) > choice.smoothness:
            return None
        return self._chosen_again(choice, self._method, choice.metric, self._mean_point(run, motion))

    def _for_metric(self, run: RunState, motion: Motion) -> Restart | None:
        choice, problem = run.choice, self._problem
        if not self._renews_metric or self._conference.anyone(~np.isfinite(motion.rows)):
            return None
        options, typical = MetricChoice(self._conference, choice.metric), choice.smoothness or 1.0
        per_round = round_bits(self._method, problem.dimension, problem.dtype)

        def pays(bits: float) -> bool:
            rounds = (bits + agreement_bits(2 * problem.dimension, problem.dtype)) / per_round
            # Attempts grow with the run, or a curvature that never settles would cut each short before it is judged.
            if run.step - run.attempt_began < max(rounds, run.attempt_began / 4):
                return False
            return self._conference.majority(motion.rounds_left() > 2 * rounds + self._window)

        if pays(options.hessian_bits):
            renewal = isinstance(choice.metric, FullMetric)
            if (
                options.has_moved(motion.rows, run.initial.point)
                if renewal
                else options.wants_hessian(motion.rows, typical)
            ):
                options.agree_on_hessian(point := self._better_point(run, motion), typical)
        elif pays(options.diagonal_bits):
            stale = not isinstance(choice.metric, DiagonalMetric) or options.has_moved(motion.rows, run.initial.point)
            if stale and options.wants_diagonal(motion.rows, _WORTH_A_RESTART):
                options.agree_on_diagonal(point := self._better_point(run, motion))
        if options.metric is choice.metric:
            return None
        return self._chosen_again(choice, in_metric(self._method, used=True, renewed=True), options.metric, point)

    def _for_round_off(self, run: RunState, motion: Motion) -> Restart | None:
        """Duals keep the round-off of the whole way, which is too much if the start was far larger than the answer."""
        choice, dtype = run.choice, self._problem.dtype
        if self._method.averages:
            return None
        first, began = (
            _lengths(choice.metric.from_params(x)[None]) for x in (flatten(self._problem.params), run.initial.point)
        )
        size, kept = _lengths(motion.rows), np.finfo(dtype).eps * began
        arrived = motion.speeds[-1] <= np.maximum(size / 100, round_off(dtype) * began)
        beyond_zero = size < round_off(dtype) ** 2 * first
        if not self._conference.majority(arrived & (kept > 10 * round_off(dtype) * size) & ~beyond_zero):
            return None
        return self._chosen_again(choice, self._unmeasured(choice), choice.metric, self._mean_point(run, motion))

    def _deepen_descents(self, run: RunState, motion: Motion) -> None:
        """The network alone sets the first number of local steps, but a hard loss can need more."""
        if "local_steps" not in unset_parameters(self._method):
            return
        wish = deeper_descent(run.choice.method, run.carry.state, self._placement.own_rows)
        if wish is not None and self._conference.majority(wish[1] & ~motion.at_rest):
            run.choice = dataclasses.replace(run.choice, method=wish[0])

    def _mean_point(self, run: RunState, motion: Motion) -> np.ndarray:
        return run.choice.metric.to_params(self._conference.mean(motion.rows))

    def _better_point(self, run: RunState, motion: Motion) -> np.ndarray:
        """The nodes' mean or the attempt's start, whichever has the lower loss."""
        conference, metric = self._conference, run.choice.metric
        if self._method.averages:
            return run.initial.point
        points = (self._mean_point(run, motion), run.initial.point)
        losses = [conference.own_losses(metric, conference.everyone_at(metric, point)) for point in points]
        return points[0] if conference.mean(losses[0] - losses[1]) < 0 else points[1]

    def _backed_off(self, run: RunState, point: np.ndarray, curvature: float = 0.0) -> Restart:
        facts = Measurements(self._conference, self._network, run.choice.metric, point, run.choice, curvature)
        return Restart(facts.choose(self._unmeasured(run.choice)), point, False)

    def _unmeasured(self, choice: ParameterChoice) -> Method:
        return self._method if type(choice.metric) is Metric else in_metric(self._method, used=True, renewed=True)

    def _chosen_again(self, earlier: ParameterChoice, method: Method, metric: Metric, point: np.ndarray) -> Restart:
        facts = Measurements(self._conference, self._network, metric, point, boldness=earlier.boldness or 1.0)
        return Restart(
            dataclasses.replace(facts.choose(method), back_offs=earlier.back_offs), point, finds_its_step(method)
        )
