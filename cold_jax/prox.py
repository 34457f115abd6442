"""Regularisers and constraints for `prox=`. Each is added once to the mean objective.

Your own is a function `(params, step) -> params` that returns argminₓ r(x) + ‖x − params‖² / (2 step).
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cold_jax import _checks
from cold_jax._module import Module, Prox, PyTree, Scalar, is_traced

__all__ = ["ball", "box", "elastic_net", "l1"]

_NEWTON_STEPS = 12  # enough for float64 with steps that span 24 decades


def _total(function: Callable[[jax.Array], jax.Array], params: PyTree) -> Scalar:
    return sum(jnp.sum(function(leaf)) for leaf in jax.tree.leaves(params))


class _ElasticNet(Module):
    l1: Scalar
    l2: Scalar

    def __call__(self, params: PyTree, step: Scalar) -> PyTree:
        return self.with_entry_steps(params, jax.tree.map(lambda _: step, params))

    def with_entry_steps(self, params: PyTree, steps: PyTree) -> PyTree:
        def shrunk(x: jax.Array, step: Scalar) -> jax.Array:
            cut = step * self.l1
            return jnp.where(abs(x) <= cut, 0, x - jnp.sign(x) * cut) / (1 + step * self.l2)

        return jax.tree.map(shrunk, params, steps)

    def value(self, params: PyTree) -> Scalar:
        return _total(lambda x: self.l1 * jnp.abs(x) + self.l2 / 2 * x**2, params)


class _Box(Module):
    low: Any
    high: Any

    def __call__(self, params: PyTree, step: Scalar) -> PyTree:
        def spread(bound: Any) -> PyTree:
            return jax.tree.map(lambda _: bound, params) if jax.tree_util.all_leaves([bound]) else bound

        return jax.tree.map(jnp.clip, params, spread(self.low), spread(self.high))

    def with_entry_steps(self, params: PyTree, steps: PyTree) -> PyTree:
        return self(params, 1.0)


class _Ball(Module):
    radius: Scalar

    def __call__(self, params: PyTree, step: Scalar) -> PyTree:
        length = jnp.sqrt(_total(jnp.square, params))
        # Two units inside, so that round-off cannot leave the result outside.
        shrink = jnp.minimum(1, self.radius * (1 - 2 * jnp.finfo(length.dtype).eps) / length)
        return jax.tree.map(lambda x: x * shrink, params)

    def with_entry_steps(self, params: PyTree, steps: PyTree) -> PyTree:
        """x / (1 + λ · step). 1/length is concave in λ, so Newton's method climbs to the λ that meets the radius."""

        def shrunk(multiplier: jax.Array) -> PyTree:
            return jax.tree.map(lambda x, step: x / (1 + multiplier * step), params, steps)

        def newton_step(_: int, multiplier: jax.Array) -> jax.Array:
            point = shrunk(multiplier)
            square = _total(jnp.square, point)
            weighted = jax.tree.map(lambda x, step: x**2 * (step / (1 + multiplier * step)), point, steps)
            rise = (jnp.sqrt(square) / self.radius - 1) * square / _total(jnp.abs, weighted)
            return jnp.where(square > 0, jnp.maximum(0, multiplier + rise), 0)

        zero = jnp.zeros_like(_total(jnp.square, params))
        return self(shrunk(jax.lax.fori_loop(0, _NEWTON_STEPS, newton_step, zero)), 1.0)


def l1(weight: float) -> Prox:
    """r(x) = weight · ‖x‖₁.

    Examples:
        >>> l1(1.0)(jnp.array([-3.0, 0.5]), 1.0).tolist()
        [-2.0, 0.0]
    """
    return _ElasticNet(_checks.number("weight", weight, zero=True), 0.0)


def elastic_net(l1: float, l2: float) -> Prox:
    """r(x) = l1 · ‖x‖₁ + (l2 / 2) · ‖x‖²."""
    return _ElasticNet(_checks.number("l1", l1, zero=True), _checks.number("l2", l2, zero=True))


def box(low: Any, high: Any) -> Prox:
    """low ≤ x ≤ high. A bound is a number, an array or a pytree like the parameters; None leaves it open."""

    def as_bound(bound: Any, default: float) -> Any:
        if is_traced(bound):
            return bound
        if isinstance(bound, list) and all(np.isscalar(entry) for entry in bound):
            bound = np.array(bound)
        return jax.tree.map(lambda leaf: np.asarray(leaf, float), default if bound is None else bound)

    low, high = as_bound(low, -np.inf), as_bound(high, np.inf)
    if not is_traced((low, high)):
        lows, highs = jax.tree.leaves(low), jax.tree.leaves(high)
        pairs = zip(lows, highs, strict=True) if len(lows) == len(highs) else ((a, b) for a in lows for b in highs)
        if not all(np.all(a <= b) for a, b in pairs):
            raise ValueError(f"low must be at most high, or the box is empty; found low = {low}, high = {high}.")
    return _Box(low, high)


def ball(radius: float) -> Prox:
    """‖x‖ ≤ radius, over all parameters together."""
    return _Ball(_checks.number("radius", radius))
