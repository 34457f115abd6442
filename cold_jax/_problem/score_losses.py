"""The built-in losses, of each sample's scores. With classes, scores are (classes, samples)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

OfScores = Callable[[jax.Array, Any], jax.Array]


def squared(scores: jax.Array, targets: jax.Array) -> jax.Array:
    return (scores - targets) ** 2 / 2


def huber(scores: jax.Array, targets: tuple[jax.Array, jax.Array]) -> jax.Array:
    size, delta = jnp.abs(scores - targets[0]), targets[1]
    return jnp.where(size <= delta, (scores - targets[0]) ** 2 / 2, delta * (size - delta / 2))


def parabola_above_huber(scores: jax.Array, targets: tuple[jax.Array, jax.Array]) -> jax.Array:
    residuals, delta = scores - targets[0], targets[1]
    return lax.stop_gradient(delta / jnp.maximum(jnp.abs(residuals), delta)) * residuals**2 / 2


def logistic(scores: jax.Array, signs: jax.Array) -> jax.Array:
    return jax.nn.softplus(-signs * scores)


def cross_entropy(scores: jax.Array, labels: jax.Array) -> jax.Array:
    chosen = labels == jnp.arange(len(scores), dtype=labels.dtype)[:, None]
    return jax.nn.logsumexp(scores, axis=0) - jnp.sum(jnp.where(chosen, scores, 0), axis=0)


def softmax_curvature(scores: jax.Array, chances: jax.Array) -> jax.Array:
    return jnp.sum(chances * (scores - jnp.sum(chances * scores, axis=0)) ** 2, axis=0) / 2


def quadratic_loss(of_scores: OfScores) -> OfScores:
    """That of a loss's second-order term, whose gradient is a product with the Hessian."""
    return softmax_curvature if of_scores is cross_entropy else squared


def quadratic_part(
    of_scores: OfScores, scores: jax.Array, targets: Any, weights: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The targets and weights of that term about `scores`."""
    if of_scores is cross_entropy:
        return jax.nn.softmax(scores, axis=0), weights
    slopes = jax.grad(lambda scores: jnp.sum(of_scores(scores, targets)))
    return jnp.zeros_like(scores), jax.jvp(slopes, (scores,), (weights,))[1]
