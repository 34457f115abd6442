"""All that differs between JAX 0.7.2, which Colab ships, and the newest release."""

import contextlib
import importlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

_VERSION = tuple(jax.version.__version_info__[:2])


def enable_x64(enabled: bool = True) -> contextlib.AbstractContextManager[Any]:
    home = jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")
    return home.enable_x64(enabled)


def unset_mesh() -> contextlib.AbstractContextManager[Any]:
    """As if the caller had set no mesh."""
    return jax.set_mesh(None if _VERSION >= (0, 10) else jax.sharding.Mesh(np.empty((), object), ()))


def brisk_compiling() -> dict[str, Any]:
    """Options for a CPU. The older way to emit loops, which the newest JAX lacks, compiles in half the time."""
    return {"xla_cpu_use_fusion_emitters": False} if _VERSION <= (0, 10) else {}


def hasty_compiling() -> dict[str, Any]:
    """Nor is anything optimised."""
    return {"xla_backend_optimization_level": 0, **brisk_compiling()}


def jaxpr_and_constants(part: Any) -> tuple[core.Jaxpr, list[Any] | None]:
    """None for a jaxpr that is not closed. The newest JAX has one class for both kinds, and all count as closed."""
    return getattr(part, "jaxpr", part), getattr(part, "consts", None)


def subjaxprs(jaxpr: core.Jaxpr) -> Iterator[core.Jaxpr]:
    """Those that its operations hold. JAX has moved its own function for this."""
    for value in (value for equation in jaxpr.eqns for value in equation.params.values()):
        for part in value if isinstance(value, tuple) else (value,):
            if isinstance(part, core.Jaxpr | core.ClosedJaxpr):
                yield jaxpr_and_constants(part)[0]


def is_host_array(value: Any) -> bool:
    """Of a constant in a jaxpr, where older versions hold a NumPy array in a wrapper."""
    return isinstance(value, np.ndarray) or (
        hasattr(value, "__array__") and type(value).__module__.endswith("literals")
    )


def host_copy(array: Any) -> Any:
    return array.copy() if isinstance(array, np.ndarray) else type(array)(array.val.copy(), array.weak_type)


def has_mesh_in_its_type(array: Any) -> bool:
    """Whether it is split along an explicit axis, or known to vary along a manual one."""
    kind = jax.typeof(array)
    varying = kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma
    return any(kind.sharding.spec) or bool(varying)


def lowers_for_one_local_device(context: Any) -> bool:
    """False for a program that is exported, or that XLA is to split over devices by itself. JAX has no API for it."""
    module = context.module_context
    exported = getattr(getattr(module, "lowering_parameters", None), "for_export", False)
    return not exported and (getattr(module.axis_context, "num_devices", None) or 1) == 1
