"""Counts of inner steps that a method derives from its facts."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from cold_jax import _checks
from cold_jax._exchange.nodes import Nodes
from cold_jax._module import Scalar, StaticCount, is_traced

T = TypeVar("T")


def checked_count(name: str, given: Any) -> StaticCount | None:
    return None if given is None else StaticCount(_checks.count(name, given))


def rounded_up(wanted: Scalar, most: int) -> Any:
    """From 1 to `most`. It stays a float if it is traced."""
    if is_traced(wanted):
        return jnp.clip(jnp.ceil(wanted), 1, most)
    return StaticCount(min(max(1, math.ceil(wanted)), most))


def repeated(count: Any, most: int, body: Callable[[T], T], value: T, nodes: Nodes) -> T:
    """`body`, as often as a given count or one from `rounded_up` says."""

    def if_due(so_far: tuple[jax.Array, T]) -> tuple[jax.Array, T]:
        return so_far[0] + 1, nodes.when(so_far[0] < count, body, so_far[1])

    if isinstance(count, int) or jnp.issubdtype(count.dtype, jnp.integer):
        return nodes.repeat(np.int32(count) if isinstance(count, int) else count, body, value)
    # It comes from traced facts, in a caller's program that must stay differentiable.
    return nodes.repeat(most, if_due, (jnp.int32(0), value))[1]
