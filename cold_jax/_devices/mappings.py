"""Keeps a process that solves problems of many shapes alive.

On a CPU each new shape leaves about a thousand memory mappings of compiled code, which JAX keeps. Linux allows
65,530 by default, and at that limit the compiler aborts the process.
"""

import time
from pathlib import Path

import jax

from cold_jax._module import under_trace

_MAPPINGS, _LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_SECONDS_APART = 2.0  # counting takes milliseconds, and so long is too short to compile much

_next_look = 0.0


def drop_programs_if_crowded(share: float = 0.75) -> None:
    """Of the limit. JAX compiles again whatever is needed afterwards."""
    global _next_look
    if time.monotonic() < _next_look or under_trace():
        return
    _next_look = time.monotonic() + _SECONDS_APART
    try:
        crowded = _MAPPINGS.read_bytes().count(b"\n") > share * int(_LIMIT.read_text())
    except OSError:  # another system, with no such limit
        return
    if crowded:
        jax.clear_caches()
