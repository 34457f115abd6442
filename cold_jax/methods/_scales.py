"""With a scale sᵏ, Dyna-COLD and CCS fit innovations to a compressor's fixed levels."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cold_jax._comm.nodes import Nodes
from cold_jax._utils import checks, platforms
from cold_jax._utils.module import Module, Scalar, as_pytree, is_traced
from cold_jax.compressors import Compressor
from cold_jax.compressors._rounding import with_adaptive_scale


class AdaptiveScale(Module):
    """With this scale, which is the default, each message carries a scale of its own."""

    def __repr__(self) -> str:
        return "adaptive"


class GeometricScale(Module):
    beta: Scalar
    factor: Scalar

    def __repr__(self) -> str:
        return super().__repr__().replace("GeometricScale", "geometric_scale")


Schedule = Callable[[jax.Array], Scalar]
Scale = AdaptiveScale | GeometricScale | Schedule


def geometric_scale(beta: float, factor: float = 3.0) -> GeometricScale:
    """Return the paper's scale for `DynaCOLD` and `CCS`, which shrinks by a fixed factor in every step.

        sᵏ = factor · m · βᵏ

    m is the largest entry of any node's first iterate, and finding it takes an all-reduce of one float. The scale
    never falls below one unit in the last place of a node's estimate.

    Args:
        beta: The factor β of each step, at most 1. The paper takes 0.99.
        factor: The first scale, as a multiple of m.

    Returns:
        A value for the argument `scale`.

    Examples:
        >>> import cold_jax as cj
        >>> cj.DynaCOLD(cj.compressors.C4, scale=cj.geometric_scale(0.99)).scale
        geometric_scale(beta=0.99, factor=3)

    References:
        Zhang, You and Xie, "Innovation Compression for Communication-efficient Distributed Optimization with Linear
        Convergence", 2021.
    """
    return GeometricScale(checks.number("beta", beta, at_most=1), checks.number("factor", factor))


def checked_scale(scale: Scale | None, first: int) -> Scale:
    if scale is None:
        return AdaptiveScale()
    if isinstance(scale, AdaptiveScale | GeometricScale):
        return scale
    if not callable(scale):
        raise TypeError(f"scale must be None, cj.geometric_scale(beta) or an optax schedule k -> s, found {scale!r}.")
    return checked_schedule("scale", scale, first)


def checked_schedule(name: str, schedule: Schedule, first: int) -> Schedule:
    value = schedule(jnp.int32(first))
    if not is_traced(value):
        checks.number(f"{name}({first})", value)
    return as_pytree(schedule)


def fault_warning(scale: Scale | None) -> str | None:
    if isinstance(scale, AdaptiveScale):
        return None
    return (
        "A scale that shrinks by the clock may outrun nodes that faults slow down, and they then never reach the exact "
        "answer. Leave scale out."
    )


class Clock(NamedTuple):
    """A clock holds the step k, and for a geometric scale the largest entry of the first iterates."""

    k: jax.Array
    largest: jax.Array | None


def start_clock(scale: Scale | None, k: int, x: jax.Array, nodes: Nodes) -> Clock:
    largest = nodes.maximum(jnp.max(jnp.abs(x), axis=1)) if isinstance(scale, GeometricScale) else None
    return Clock(jnp.int32(k), largest)


def update_estimate(
    estimate: jax.Array, target: jax.Array, compressor: Compressor, scale: Scale | None, clock: Clock, nodes: Nodes
) -> tuple[jax.Array, Clock]:
    """Broadcast the scaled innovation, and return Ŷ + sᵏQ((Y − Ŷ)/sᵏ) with the clock one step later."""
    innovation = target - nodes.own(estimate)
    later = clock._replace(k=clock.k + 1)
    if scale is None or isinstance(scale, AdaptiveScale):
        q = nodes.broadcast(innovation, with_adaptive_scale(compressor, target.shape[1]))
        return estimate + q, later
    if isinstance(scale, GeometricScale):
        planned = scale.factor * clock.largest * scale.beta ** clock.k.astype(target.dtype)
    else:
        planned = jnp.asarray(scale(clock.k), target.dtype)
    # Below one unit in the last place the estimate would freeze. Neighbours can compute this floor too.
    precision = jnp.finfo(target.dtype)
    largest = jnp.max(jnp.abs(estimate), axis=1, keepdims=True)
    floor = jnp.maximum(precision.eps * largest, precision.tiny * 2**8)
    s = jnp.maximum(planned, floor)
    q = nodes.broadcast(innovation / nodes.own(s), compressor)
    return estimate + platforms.unfused_product(s, q), later
