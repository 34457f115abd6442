"""Arrays that the user gives, checked and brought to the working precision."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cold_jax._module import PyTree
from cold_jax._problem import host_arrays, tables
from cold_jax._problem.leaves import is_key


def as_array(leaf: Any, where: str = "the table", shards: Any = None) -> Any:
    if tables.is_table(leaf):
        return tables.as_numbers(where, leaf, shards)
    return leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)


def as_arrays(name: str, tree: PyTree, shards: Any = None) -> PyTree:
    return jax.tree.map_with_path(lambda path, leaf: as_array(leaf, name + jax.tree_util.keystr(path), shards), tree)


def is_float(leaf: Any) -> bool:
    return bool(jax.dtypes.issubdtype(leaf.dtype, np.floating))


def is_readable(leaf: Any) -> bool:
    """Whether this process can look at the values: not under a trace, nor spread over processes."""
    return not isinstance(leaf, jax.core.Tracer) and getattr(leaf, "is_fully_addressable", True)


def _float_dtypes(tree: PyTree) -> list[np.dtype]:
    return [leaf.dtype for leaf in jax.tree.leaves(tree) if hasattr(leaf, "dtype") and is_float(leaf)]


def refuse_narrow_floats(name: str, tree: PyTree) -> None:
    if narrow := [dtype for dtype in _float_dtypes(tree) if dtype.itemsize < 4]:
        raise TypeError(f"{name} must be float32 or float64, found {narrow[0]}, whose round-off would move the answer.")


def working_dtype(name: str, tree: PyTree, stacklevel: int = 4) -> np.dtype:
    """The widest float among the leaves, as far as JAX's x64 setting allows. Python floats follow the arrays."""
    refuse_narrow_floats(name, tree)
    dtypes = _float_dtypes(tree)
    widest = np.result_type(*dtypes) if dtypes else np.dtype(float)
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(widest))
    if dtypes and dtype != widest:
        warnings.warn(
            f"{name} is float64 but JAX's x64 mode is off, so this runs in float32. For float64, call "
            "jax.config.update('jax_enable_x64', True) first.",
            stacklevel=stacklevel,
        )
    return dtype


def leading_size(name: str, tree: PyTree, axis: str) -> int:
    """The length of the first axis, which all leaves must share."""
    shapes = {f"{name}{jax.tree_util.keystr(path)}": np.shape(leaf) for path, leaf in jax.tree.leaves_with_path(tree)}
    sizes = {shape[0] if shape else 0 for shape in shapes.values()}
    if len(sizes) != 1 or 0 in sizes:
        found = ", ".join(f"{where} of shape {shape}" for where, shape in list(shapes.items())[:6])
        raise ValueError(
            f"Every leaf of {name} needs a leading {axis} axis of the same length, found {found or 'no arrays'}."
        )
    return sizes.pop()


def checked_data(name: str, data: PyTree, dtype: np.dtype, nodes: np.ndarray | None = None) -> PyTree:
    """`nodes` names the node of each row, if they are not all there."""
    data = as_arrays(name, data)
    leading_size(name, data, "node")

    def checked(path: Any, leaf: Any) -> Any:
        where = f"{name}{jax.tree_util.keystr(path)}"
        if is_key(leaf):
            raise TypeError(f"{where} must hold numbers, found PRNG keys; pass jax.random.key_data of them.")
        if leaf.dtype.kind in "OUSMm":
            raise TypeError(f"{where} must hold numbers, found dtype {leaf.dtype}.")
        if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "iu" and leaf.size:
            limits = np.iinfo(jax.dtypes.canonicalize_dtype(leaf.dtype))
            if leaf.min() < limits.min or leaf.max() > limits.max:
                raise ValueError(f"{where} holds integers beyond {limits.dtype}; make them floats, or enable x64.")
        if isinstance(leaf, jax.Array):
            array = on_device(leaf, dtype)
        else:
            native = jax.dtypes.canonicalize_dtype(leaf.dtype.newbyteorder("="))
            array = host_arrays.kept(leaf, dtype if is_float(leaf) else native)
        if bad := _nodes_not_finite(array):
            others = f" (and at {len(bad) - 1} more nodes)" if len(bad) > 1 else ""
            first = min(bad) if nodes is None else nodes[min(bad)]
            raise ValueError(
                f"{where} holds NaN or infinity, as {dtype}, at node {first}{others}; remove or fill those values."
            )
        return array

    return jax.tree.map_with_path(checked, data)


def _nodes_not_finite(array: Any) -> set[int]:
    """Shard by shard, so that nothing is gathered."""
    if not is_float(array) or isinstance(array, jax.core.Tracer) or not array.size:
        return set()
    blocks, bad = [(0, array)], set[int]()
    if isinstance(array, jax.Array):
        blocks = [(shard.index[0].start or 0, shard.data) for shard in array.addressable_shards]
    for first, block in blocks:
        rows = np.asarray(block).reshape(len(block), -1)
        # Extremes show NaN and infinity without a mask as large as the data.
        bad.update(first + np.flatnonzero(~(np.isfinite(rows.min(axis=1)) & np.isfinite(rows.max(axis=1)))))
    return bad


def on_device(leaf: Any, dtype: np.dtype) -> jax.Array:
    if isinstance(leaf, jax.Array):
        return leaf.astype(dtype) if is_float(leaf) and (leaf.dtype != dtype or leaf.weak_type) else leaf
    with np.errstate(over="ignore"):
        # A copy, so that the problem does not change when the caller reuses the array.
        return jnp.asarray(jax.device_put(np.array(leaf, dtype if is_float(leaf) else None)))
