"""Check arguments, with messages that name the argument, what was found and what to do."""

import contextlib
import copy
import math
import numbers
import os
import sys
from collections.abc import Collection
from pathlib import Path
from typing import Any

import jax
import numpy as np

KINDS_OF_WEIGHTS = ("counts", "sampling")
_MOST_FOR_STANDARD_ERRORS = 2000


def number(name: str, value: Any, *, zero: bool = False, at_most: float = math.inf) -> Any:
    """Return a finite positive number as a float. `zero` admits 0 too, and a traced value passes unchecked."""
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
    """Return a whole number within the bounds as an int."""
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
    """Return a typed PRNG key, given a typed key, a legacy uint32 key or None, which stands for seed 0."""
    if key is None:
        return jax.random.key(0)
    if hasattr(key, "dtype"):
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return key
        if key.dtype == np.uint32 and key.ndim == 1:
            return jax.random.wrap_key_data(key)
    raise TypeError(f"key must be one JAX PRNG key, such as jax.random.key(0), found {key!r}.")


def memory_limit() -> float:
    """Return the bytes that this process may hold: the least of the machine's, the container's and its own limit."""
    limits = [math.inf]
    if sys.platform != "win32":
        import resource

        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        soft_limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
        limits += [limit for limit in soft_limits if limit > 0]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def fits_in_memory(size: float, what: str, advice: str) -> None:
    if size > (most := memory_limit()):
        raise ValueError(
            f"{what} would need about {size / 1e9:,.1f} GB of memory, but there is {most / 1e9:,.1f} GB; {advice}."
        )


def fits_a_hessian(parameters: int, advice: str = "Use fewer columns") -> None:
    if parameters > _MOST_FOR_STANDARD_ERRORS:
        raise ValueError(
            f"Standard errors need the whole Hessian, and are limited to {_MOST_FOR_STANDARD_ERRORS:,} parameters; "
            f"this model has {parameters:,}. {advice}."
        )


def unmasked(name: str, values: Any, shards: Any = None) -> Any:
    """Refuse masked entries, whose mask NumPy would drop in silence. Rows outside any `shards` may have some."""
    if isinstance(values, list | tuple) and any(isinstance(part, np.ma.MaskedArray) for part in values):
        values = np.ma.stack(values)
    if not isinstance(values, np.ma.MaskedArray):
        return values
    places = np.argwhere(np.atleast_1d(np.ma.getmaskarray(values)))
    if len(places := places[is_in_shards(places[:, 0], shards)]):
        others = f" (and at {len(places) - 1:,} more)" if len(places) > 1 else ""
        raise ValueError(
            f"{name} has a missing value, which is masked, at {places[0].tolist()}{others}; fill it in with .filled, "
            "or remove its row."
        )
    return np.asarray(values.filled(0))


def is_in_shards(rows: np.ndarray, shards: Any) -> np.ndarray:
    """Return which of the rows some shard holds. Without shards, all count."""
    if not hasattr(shards, "__len__") or not len(shards):
        return np.ones(len(rows), bool)
    return np.isin(rows, np.concatenate([np.ravel(shard) for shard in shards]))


def sparse_structure(matrix: Any) -> Any:
    """Refuse a compressed sparse matrix whose indices are out of range, which SciPy does not check by itself."""
    if hasattr(matrix, "check_format"):
        try:
            copy.copy(matrix).check_format(full_check=True)
        except ValueError as error:
            raise ValueError(f"The sparse features name a column or an entry that does not exist: {error}.") from error
    return matrix
