"""What differs between kinds of device.

A CPU branches for free. An accelerator waits for its host at every branch, and at every turn of an open loop.
"""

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


def refuse_float64_on_tpu(dtype: Any, what: str, instead: str) -> None:
    """For code that reads the bits of a float. A TPU only imitates float64, with pairs of float32."""
    device = jax.default_device.value
    platform = jax.default_backend() if device is None else getattr(device, "platform", device)
    if platform == "tpu" and dtype == "float64":
        raise ValueError(
            f"{what} cannot run in float64 on a TPU. Use float32, or {instead}, or run on the CPU under "
            "jax.default_device('cpu')."
        )
