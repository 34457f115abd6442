"""Methods build their steps from these parts: a dual variable that keeps its round-off, and inner loops."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from cold_jax._comm.nodes import Nodes
from cold_jax._utils import checks
from cold_jax._utils.module import Scalar, StaticCount, is_traced


class CompensatedSum(NamedTuple):
    """Methods keep their dual variables in Kahan's compensated sum.

    The duals must sum to zero over the nodes. Near the answer their increments are below one unit in the last place,
    and a quantizer's repeating pattern makes plain addition round them off to one side, step after step.
    """

    value: jax.Array
    lost: jax.Array  # Users store the state of `as_optax` themselves, so its fields keep their names.

    def plus(self, increment: jax.Array) -> "CompensatedSum":
        owed = increment + self.lost
        value = self.value + owed
        return CompensatedSum(value, owed - (value - self.value))


def zero_sum(x: jax.Array) -> CompensatedSum:
    return CompensatedSum(jnp.zeros_like(x), jnp.zeros_like(x))


T = TypeVar("T")


def checked_count(name: str, given: int | None) -> StaticCount | None:
    return None if given is None else StaticCount(checks.count(name, given))


def rounded_up(wanted: Scalar, most: int) -> StaticCount | jax.Array:
    """Round a wanted number of inner steps up, to between 1 and `most`. A traced number stays a float."""
    if is_traced(wanted):
        return jnp.clip(jnp.ceil(wanted), 1, most)
    return StaticCount(min(max(1, math.ceil(wanted)), most))


def repeated(count: Scalar, most: int, body: Callable[[T], T], value: T, nodes: Nodes) -> T:
    """Apply `body` as often as `count` says, which the user gave or which comes from `rounded_up`."""

    def if_due(so_far: tuple[jax.Array, T]) -> tuple[jax.Array, T]:
        index, value = so_far
        return index + 1, nodes.when(index < count, body, value)

    if isinstance(count, int):
        return nodes.repeat(np.int32(count), body, value)
    if jnp.issubdtype(count.dtype, jnp.integer):
        return nodes.repeat(count, body, value)
    # The count comes from traced facts, in a caller's program that must stay differentiable.
    _, value = nodes.repeat(most, if_due, (jnp.int32(0), value))
    return value
