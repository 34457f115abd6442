"""The scale sᵏ by which Dyna-COLD and CCS fit innovations to a compressor's fixed levels."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cold_jax import _checks, _exact
from cold_jax._exchange.nodes import Nodes
from cold_jax._module import Module, Scalar, as_pytree, is_traced
from cold_jax.compressors import Compressor
from cold_jax.compressors._internal import self_scaling


class AdaptiveScale(Module):
    """Each message carries its own scale."""

    def __repr__(self) -> str:
        return "adaptive"


class GeometricScale(Module):
    beta: Scalar
    factor: Scalar

    def __repr__(self) -> str:
        return super().__repr__().replace("GeometricScale", "geometric_scale")


def geometric_scale(beta: float, factor: float = 3.0) -> GeometricScale:
    """sᵏ = factor · ‖X¹‖max · βᵏ, with X⁰ for averaging. The paper's is `geometric_scale(0.99)`.

    Nodes agree on ‖X¹‖max, the largest entry, which costs two floats. The scale never falls below one unit in
    the last place of a node's estimate.
    """
    return GeometricScale(_checks.number("beta", beta, at_most=1), _checks.number("factor", factor))


def checked_scale(scale: Any, first: int) -> Any:
    if scale is None:
        return AdaptiveScale()
    if isinstance(scale, AdaptiveScale | GeometricScale):
        return scale
    if not callable(scale):
        raise TypeError(f"scale must be None, cj.geometric_scale(beta) or an optax schedule k -> s, found {scale!r}.")
    return checked_schedule("scale", scale, first)


def checked_schedule(name: str, schedule: Any, first: int) -> Any:
    value = schedule(jnp.int32(first))
    if not is_traced(value):
        _checks.number(f"{name}({first})", value)
    return as_pytree(schedule)


def caveat_under_faults(scale: Any) -> str | None:
    if isinstance(scale, AdaptiveScale):
        return None
    return (
        "A scale that shrinks by the clock may outrun nodes that faults slow down, and they then never reach the exact "
        "answer. Leave scale out."
    )


class Clock(NamedTuple):
    k: jax.Array
    largest: jax.Array | None


def start_clock(scale: Any, k: int, x: jax.Array, nodes: Nodes) -> Clock:
    largest = nodes.maximum(jnp.max(jnp.abs(x), axis=1)) if isinstance(scale, GeometricScale) else None
    return Clock(jnp.int32(k), largest)


def update_estimate(
    estimate: jax.Array, target: jax.Array, compressor: Compressor, scale: Any, clock: Clock, nodes: Nodes
) -> tuple[jax.Array, Clock]:
    """Ŷ + sᵏQ((Y − Ŷ)/sᵏ), and the clock one step on."""
    innovation, later = target - nodes.own(estimate), clock._replace(k=clock.k + 1)
    if isinstance(scale, AdaptiveScale):
        return estimate + nodes.broadcast(innovation, self_scaling(compressor, target.shape[1])), later
    if isinstance(scale, GeometricScale):
        planned = scale.factor * clock.largest * scale.beta ** clock.k.astype(target.dtype)
    else:
        planned = jnp.asarray(scale(clock.k), target.dtype)
    # Below one unit in the last place the estimate would freeze. Neighbours can compute this floor too.
    largest = jnp.max(jnp.abs(estimate), axis=1, keepdims=True)
    floor = jnp.maximum(jnp.finfo(target.dtype).eps * largest, jnp.finfo(target.dtype).tiny * 2**8)
    s = jnp.maximum(planned, floor)
    return estimate + _exact.product(s, nodes.broadcast(innovation / nodes.own(s), compressor)), later
