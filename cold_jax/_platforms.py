"""A CPU branches for free. An accelerator waits for its host at every branch, and at every turn of an open loop."""

from collections.abc import Callable
from typing import Any

import jax


def has_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def either(*operands: Any, branching: Callable[..., Any], straight: Callable[..., Any]) -> Any:
    """One of two ways to the same result. Without an accelerator, a caller may still lower the program for one."""
    if has_accelerator():
        return straight(*operands)
    return jax.lax.platform_dependent(*operands, cpu=branching, default=straight)


def chosen(condition: jax.Array, if_true: Any, if_false: Any) -> Any:
    """Between two pytrees that are both computed."""
    return jax.tree.map(lambda a, b: jax.numpy.where(condition, a, b), if_true, if_false)
