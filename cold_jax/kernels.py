"""Compiled kernels that speed up the built-in objectives, mixing and some compressors on a CPU.

They give the results of the pure JAX code to round-off. `COLD_JAX_KERNELS=off` in the environment turns them off.
"""

import contextlib

from cold_jax._kernels import library

__all__ = ["disabled", "in_use", "status"]


def in_use() -> bool:
    """Whether a run that starts now uses them."""
    return library.in_use()


def status() -> str:
    """Which instructions they use, or why pure JAX runs in their place."""
    instructions, obstacle = library.finding()
    return f"CPU kernels with {instructions}" if instructions else f"pure JAX, without kernels: {obstacle}"


def disabled() -> contextlib.AbstractContextManager[None]:
    """A `with` block in which this thread runs pure JAX.

    Examples:
        >>> with disabled():
        ...     in_use()
        False
    """
    return library.switched_on(False)
