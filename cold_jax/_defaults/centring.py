"""For a linear model, columns that are far from centred make one direction steep: that of their means.

An intercept can take up the score at the means. Without one, the metric damps that direction.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cold_jax import _noise
from cold_jax._defaults.at_nodes import OwnLoss, at_each_node
from cold_jax._defaults.conference import Conference
from cold_jax._norms import norm, normalised
from cold_jax._problem import features
from cold_jax._problem.metric import DiagonalMetric, Metric

_FAR_FROM_CENTRED = 30  # the largest curvature that standardised columns keep until they are centred
_UNLIKE = 30  # the largest variance of a column, over the median
_WORTH_DAMPING = 4  # the curvature along the means, over the largest across them
_MOST_DAMPING = 1000  # of that ratio: rough means miss the direction by about its inverse root
_POWER_STEPS = 6


def _moments(own: OwnLoss, columns: int) -> tuple[jax.Array, jax.Array]:
    """A node's weighted sums of each column and of its square, and its weight. Means over nodes are over samples."""
    moments = features.column_moments(own.data.samples[0], own.problem.loss.weights(own.data), columns)  # type: ignore[attr-defined]
    return moments, own.data.weight * own.data.count.astype(own.u.dtype)


@at_each_node
def _column_moments(own: OwnLoss) -> tuple[jax.Array, ...]:
    return *_moments(own, len(own.problem.loss.penalised(own.problem.params))), own.data.l2  # type: ignore[attr-defined]


def _own_statistics(conference: Conference, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each node's column means, and variances with l2 added."""
    moments, mass, l2 = _column_moments(conference.placement, Metric(), conference.everyone_at(Metric(), point))
    means, squares = moments.astype(float).transpose(1, 0, 2) / mass[:, None]
    return means, np.maximum(squares - means**2, np.finfo(point.dtype).eps * squares) + l2[:, None]


def wants_centring(conference: Conference, point: np.ndarray) -> bool:
    means, variances = _own_statistics(conference, point)
    return conference.majority(np.sum(means**2 / np.where(variances > 0, variances, 1), axis=1) > _FAR_FROM_CENTRED)


def has_unlike_units(conference: Conference, point: np.ndarray) -> bool:
    """Then the direction of the means is that of the largest columns, until all are scaled."""
    _, variances = _own_statistics(conference, point)
    return conference.majority(variances.max(axis=1) > _UNLIKE * np.median(variances, axis=1))


def centred(conference: Conference, point: np.ndarray) -> DiagonalMetric:
    """For a model with an intercept."""
    sums = _column_moments(conference.placement, Metric(), conference.everyone_at(Metric(), point))[0][:, 0]
    means = np.pad(conference.mean(sums), (0, 1))
    return DiagonalMetric(np.ones_like(point), means, np.eye(1, len(means), len(means) - 1, means.dtype)[0])


@at_each_node
def _along_and_across(own: OwnLoss, scale: jax.Array) -> tuple[jax.Array, ...]:
    """The node's scaled column sums and their weight, and its largest curvature along them and across them."""
    ((sums, _), mass), (_, times) = _moments(own, len(scale)), own.linearised()
    axis = normalised(scale * sums)

    def power_step(along: jax.Array, _: int, z: jax.Array) -> jax.Array:
        found = times(normalised(z), 1).reshape(len(axis), -1)
        part = jnp.outer(axis, axis @ found)
        return jnp.where(along, part, found - part).ravel()

    def largest(along: jax.Array) -> jax.Array:
        first = _noise.flip_signs(own.key, jnp.ones_like(own.u))
        return norm(lax.fori_loop(0, _POWER_STEPS, functools.partial(power_step, along), first), 2)

    return scale * sums, mass, *lax.map(largest, jnp.array([True, False]))


def damped(conference: Conference, metric: Metric, point: np.ndarray) -> Metric:
    """For a model without an intercept or a prox, whose `metric` is at most a scale. The same if it does not pay."""
    scale = metric.scale if isinstance(metric, DiagonalMetric) else np.ones_like(point)
    of_columns = scale.reshape(len(conference.problem.params), -1)[:, 0]
    conference.gradients += 1 + 2 * _POWER_STEPS
    sums, mass, along, across = _along_and_across(
        conference.outlined, metric, conference.everyone_at(metric, point), of_columns
    )
    if not conference.majority(along > _WORTH_DAMPING * across):
        return metric
    means, own_squares = conference.rough_mean(sums), np.sum((sums.astype(float) / mass[:, None]) ** 2, axis=1)
    # A node's own means may be far from everyone's, so it tells what each unit of their square adds to its curvature.
    for_each_square = np.nan_to_num(np.maximum(along - across, 0) / own_squares, posinf=0)
    rest, rise = conference.mean(np.stack([across, for_each_square], axis=1))
    ratio = np.minimum(1 + rise * (means @ means) / rest, _MOST_DAMPING)
    if not ratio > _WORTH_DAMPING**0.5:
        return metric
    carrier = (1 - ratio**-0.5) * of_columns * means / (means @ means)
    return DiagonalMetric(scale, (means / of_columns).astype(scale.dtype), carrier.astype(scale.dtype))
