"""The one way to a kernel: an operation that is the kernel on a CPU, and its reference everywhere else.

The reference is traced only where it is needed: for derivatives, for other devices, and outside of `jit`.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from cold_jax._jax_versions import has_mesh_in_its_type, lowers_for_one_local_device
from cold_jax._kernels.library import in_use as in_use

Reference = Callable[..., Sequence[jax.Array]]

_operation = Primitive("cold_jax_kernel")
_operation.multiple_results = True


@dataclasses.dataclass(frozen=True, eq=False)
class Kernel:
    """`native/call.h` says how the kernel sees its arguments.

    It computes in the first operand's dtype, and checks indices. It trusts the shapes and the other dtypes.
    """

    name: str
    reference: Reference  # takes the operands
    results: Sequence[jax.ShapeDtypeStruct]
    settings: Sequence[int] = ()
    constants: Sequence[np.ndarray] = ()
    dtypes: Sequence[type] = (np.float32, np.float64)  # of the first operand, for which it is built
    in_place: bool = False  # whether its first result may take the memory of its first operand
    levels: int = 0  # of vmap
    precision: Any = None  # of products, where it was called

    def __call__(self, *operands: Any) -> Sequence[jax.Array]:
        if not in_use() or operands[0].dtype not in self.dtypes or not all(map(np.size, operands)):
            return self.reference(*operands)
        called = dataclasses.replace(self, precision=jax.default_matmul_precision.value)
        return _bound(*map(jnp.asarray, operands), kernel=called)

    def __repr__(self) -> str:
        return self.name


def derivative(function: Callable[..., Any], primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[Any, Any]:
    """`jax.jvp` by those arguments alone whose tangent is not None, since zeros may be as large as the data."""
    moving = [place for place, tangent in enumerate(tangents) if tangent is not None]

    def of_moving(*values: Any) -> Any:
        changed = dict(zip(moving, values, strict=True))
        return function(*(changed.get(place, primal) for place, primal in enumerate(primals)))

    return jax.jvp(of_moving, [primals[place] for place in moving], [tangents[place] for place in moving])


def _bound(*operands: Any, kernel: Kernel) -> Sequence[jax.Array]:
    """Only the reference can tell how its results lie on a mesh."""
    way = _by_reference if any(map(has_mesh_in_its_type, operands)) else _operation.bind
    return way(*operands, kernel=kernel)


def _by_reference(*operands: Any, kernel: Kernel) -> list[jax.Array]:
    with jax.numpy_rank_promotion("allow"), jax.default_matmul_precision(kernel.precision):
        return list(kernel.reference(*operands))


def _by_kernel(*operands: Any, kernel: Kernel) -> Sequence[jax.Array]:
    settings = np.array([kernel.levels, *kernel.settings], np.int32)
    aliases = {0: 0} if kernel.in_place and operands[0].shape == kernel.results[0].shape else {}
    call = jax.ffi.ffi_call(f"cold_jax_{kernel.name}", list(kernel.results), input_output_aliases=aliases)
    return call(*operands, *kernel.constants, settings)


def _differentiated(primals: Sequence[Any], tangents: Sequence[Any], *, kernel: Kernel) -> tuple[Any, Any]:
    given = [None if isinstance(tangent, ad.Zero) else tangent for tangent in tangents]
    return derivative(functools.partial(_by_reference, kernel=kernel), primals, given)


def _batched(operands: Sequence[Any], axes: Sequence[int | None], *, kernel: Kernel) -> tuple[Any, list[int]]:
    leading = [x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(operands, axes, strict=True)]
    size = next(len(x) for x, axis in zip(leading, axes, strict=True) if axis is not None)

    def reference(*leading: Any) -> Sequence[jax.Array]:
        own = [x[0] if axis is None else x for x, axis in zip(leading, axes, strict=True)]
        return jax.vmap(kernel.reference, [None if axis is None else 0 for axis in axes])(*own)

    results = [jax.ShapeDtypeStruct((size, *result.shape), result.dtype) for result in kernel.results]
    mapped = dataclasses.replace(kernel, reference=reference, results=results, levels=kernel.levels + 1)
    return _bound(*leading, kernel=mapped), [0] * len(results)


def _lowered_for_cpu(context: Any, *operands: Any, kernel: Kernel) -> Any:
    way = _by_kernel if lowers_for_one_local_device(context) else _by_reference
    return mlir.lower_fun(way)(context, *operands, kernel=kernel)


_operation.def_impl(_by_reference)
_operation.def_abstract_eval(
    lambda *_, kernel: [jax.core.ShapedArray(result.shape, result.dtype) for result in kernel.results]
)
ad.primitive_jvps[_operation] = _differentiated
batching.primitive_batchers[_operation] = _batched
mlir.register_lowering(_operation, mlir.lower_fun(_by_reference))
mlir.register_lowering(_operation, _lowered_for_cpu, platform="cpu")
