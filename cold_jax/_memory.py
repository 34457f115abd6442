"""Refusing work that cannot fit, before it begins."""

import contextlib
import math
import os
import sys
from pathlib import Path


def limit() -> float:
    """The bytes that this process may hold at most: the least of the machine's, its container's and its own limit."""
    limits = [math.inf]
    if sys.platform != "win32":
        import resource

        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        limits += [
            soft for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA) if (soft := resource.getrlimit(kind)[0]) > 0
        ]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def require(size: float, what: str, advice: str) -> None:
    if size > (most := limit()):
        raise ValueError(
            f"{what} would need about {size / 1e9:,.1f} GB of memory, but there is {most / 1e9:,.1f} GB; {advice}."
        )
