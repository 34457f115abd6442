"""A problem's own copy of its data, which stays on the host until a run gives each device its share."""

import math
from typing import Any

import jax
import numpy as np

_ALIGNMENT = 64  # bytes, at which JAX's CPU backend takes an array over without a copy


class _Memory(np.ndarray):
    """Marks what was allocated here, and so cannot be changed by a caller."""


def zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    memory = _Memory(size + _ALIGNMENT, np.uint8)
    memory.fill(0)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % _ALIGNMENT)


def kept(array: np.ndarray, dtype: np.dtype) -> Any:
    """As `dtype`, and safe from a caller who reuses `array`. With one device there is no share to wait for."""
    owner: Any = array
    while type(owner) is np.ndarray:
        owner = owner.base
    if not isinstance(owner, _Memory) or array.dtype != dtype:
        original, array = array, zeros(array.shape, dtype)
        with np.errstate(over="ignore"):
            array[...] = original
    array.flags.writeable = False
    return jax.device_put(array) if jax.device_count() == 1 else array
