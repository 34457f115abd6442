"""The JAX settings that our own code needs, whatever the user has chosen for theirs."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax


def full_precision() -> contextlib.AbstractContextManager[Any]:
    """Accelerators round float32 products to fewer bits by default, which an exact answer cannot afford."""
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


def no_mesh() -> contextlib.AbstractContextManager[Any]:
    """A trace remembers a mesh that the user has set, and could then not run on ours."""
    if jax.sharding.get_abstract_mesh().manual_axes:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Our code runs compiled loops, broadcasts, and moves small arrays between the host and the devices."""
    with jax.disable_jit(False), jax.numpy_rank_promotion("allow"), jax.transfer_guard("allow"):
        yield
