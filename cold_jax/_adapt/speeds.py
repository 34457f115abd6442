"""A node follows how fast its iterate moves, which is all that it knows of a run's progress.

A *speed* is the mean length of a segment of the node's path. Everything here takes NumPy's arrays and tracers alike.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from cold_jax._kernels.norms import row_lengths, row_norms
from cold_jax._utils.module import Array, Scalar, array_module
from cold_jax._utils.tolerances import round_off

STEPS_PER_SEGMENT = 7  # A path is measured in segments of this many steps. It is odd, to show a swing at every step.
REMEMBERED = 3  # A node remembers its speed at this many adaptations.


class Path(NamedTuple):
    """The length of each node's path since the last adaptation, and the point up to which it is measured."""

    last_point: Array
    length: Array

    def extended(self, x: jax.Array) -> "Path":
        return Path(x, self.length + row_norms(x - self.last_point))


class Speeds(NamedTuple):
    """What the nodes keep from one adaptation to the next. A *span* is the steps between two."""

    step: Array
    rows: Array  # The nodes' iterates at that step.
    speeds: Array  # Each of the last spans has a row of the nodes' speeds, or of infinity.
    spans: Array  # The lengths of those spans.
    fastest: Array  # Each node has had at most this speed.
    oscillating_spans: Array  # In this many spans in a row, a node ended within half its path's length of its start.

    @property
    def latest(self) -> Array:
        return self.speeds[-1]


class Progress(NamedTuple):
    """What the nodes know at an adaptation."""

    now: Speeds
    fastest_before: Array  # This leaves out the latest speed.

    @property
    def size(self) -> Array:
        """Return the size against which a move is small. The speed stands in where the minimiser is zero."""
        return array_module(self).maximum(row_lengths(self.now.rows), self.fastest_before)

    @property
    def steps_left(self) -> Array:
        """Return the steps until the speed is down to round-off, if it goes on falling as it did."""
        xp = array_module(self)
        earlier, latest = self.now.speeds[-2:]
        to_fall = xp.log(xp.maximum(latest / (round_off(self.now.rows.dtype) * self.size), math.e))
        return xp.where(latest < earlier, self.now.spans[-1] * to_fall / xp.log(earlier / latest), math.inf)


def init(step: Scalar, rows: Array) -> Speeds:
    """Return the speeds of nodes that start from `rows`."""
    xp = array_module(rows)
    lengths = row_lengths(rows)
    unknown = xp.full((REMEMBERED, len(rows)), math.inf, lengths.dtype)
    return Speeds(xp.asarray(step), rows, unknown, xp.zeros(REMEMBERED, int), lengths, xp.zeros(len(rows), int))


def next_step(state: Speeds, first_step: Scalar, window: Scalar, on_tree: bool) -> Scalar:
    """Return when to adapt next: soon at first, when a choice is most likely wrong, and then ever more seldom."""
    xp = array_module(state)
    age = state.step - first_step
    if on_tree:
        return state.step + xp.maximum(STEPS_PER_SEGMENT, age)
    span = xp.maximum(xp.maximum(2 * STEPS_PER_SEGMENT, xp.minimum(age, window)), age // 4)
    return -(-(state.step + span) // STEPS_PER_SEGMENT) * STEPS_PER_SEGMENT


@np.errstate(all="ignore")
def update(state: Speeds, step: Scalar, path: Path) -> Progress:
    """Take in the path that the nodes have gone since the last adaptation."""
    xp = array_module(path)
    span = step - state.step
    speed = path.length.astype(state.speeds.dtype) * STEPS_PER_SEGMENT / span
    is_straight = row_lengths(path.last_point - state.rows) > path.length / 2
    now = Speeds(
        step=xp.asarray(step),
        rows=path.last_point,
        speeds=xp.vstack([state.speeds[1:], speed]),
        spans=xp.append(state.spans[1:], span),
        fastest=xp.fmax(state.fastest, speed),
        oscillating_spans=xp.where(is_straight, 0, state.oscillating_spans + 1),
    )
    return Progress(now, state.fastest)
