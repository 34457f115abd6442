"""Cache a property whose computation may wait for other nodes."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


def cached_without_lock(compute: Callable[[Any], T]) -> functools.cached_property[T]:
    """Python 3.11 locks a cached property for all instances, so two sites in one process would wait for each other."""
    cached = functools.cached_property(compute)
    vars(cached)["lock"] = contextlib.nullcontext()
    return cached
