"""Argument checks whose messages name the argument, what was found and what to do."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import jax
import numpy as np


def number(name: str, value: Any, *, zero: bool = False, at_most: float = math.inf) -> Any:
    """A finite number above zero (or at it, with `zero`), as a float. Traced values pass unchecked."""
    if isinstance(value, jax.core.Tracer):
        return value
    if np.ndim(value) != 0 or not (
        jax.dtypes.issubdtype(np.asarray(value).dtype, np.floating) or np.asarray(value).dtype.kind in "iu"
    ):
        raise TypeError(f"{name} must be one real number, found {value!r}.")
    found = float(value)
    if not math.isfinite(found) or found < 0 or (found == 0 and not zero) or found > at_most:
        bound = "finite" if at_most == math.inf else f"at most {at_most:g}"
        raise ValueError(f"{name} must be {'zero or ' * zero}positive and {bound}, found {found:g}.")
    return found


def count(name: str, value: Any, *, at_least: int = 1, at_most: float = math.inf) -> int:
    """A whole number within bounds."""
    if isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number (an int), found {value!r}.")
    if not at_least <= int(value) <= at_most:
        bound = f"at least {at_least}" if at_most == math.inf else f"from {at_least} to {at_most}"
        raise ValueError(f"{name} must be {bound}, found {value}.")
    return int(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, found {value!r}.")
    return value


def random_key(key: Any) -> jax.Array:
    """A typed PRNG key from a typed key, a legacy key or None."""
    if key is None:
        return jax.random.key(0)
    if hasattr(key, "dtype"):
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return key
        if key.dtype == np.uint32 and key.ndim == 1:
            return jax.random.wrap_key_data(key)
    raise TypeError(f"key must be one JAX PRNG key, such as jax.random.key(0), found {key!r}.")
