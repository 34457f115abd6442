"""The starting point, checked: floats are optimised, and a model's other leaves are carried along."""

import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from cold_jax._module import PyTree
from cold_jax._problem import inputs, leaves


def checked_params(params: PyTree) -> PyTree:
    params = jax.tree.map(lambda leaf: inputs.as_array(leaf) if hasattr(leaf, "__array__") else leaf, params)
    for where, leaf, is_meant in _described(params, "params", "", False):
        if leaves.is_parameter(leaf):
            if inputs.is_readable(leaf) and not np.isfinite(np.asarray(leaf, float)).all():
                raise ValueError(f"{where} holds NaN or infinity; start from finite values.")
        elif isinstance(leaf, int | complex) or (leaves.is_array(leaf) and not leaves.is_key(leaf)):
            dtype = inputs.as_array(leaf).dtype
            if not (dtype.kind == "b" or (dtype.kind in "iu" and is_meant)):
                raise TypeError(
                    f"{where} has dtype {dtype}, but parameters must be floating point, not integer or complex; "
                    "write 0.0 for 0, or use .astype(float). To keep an integer fixed, let the loss close over it, "
                    "or hold it in a field annotated int."
                )
    if not sum(np.size(leaf) for leaf in leaves.parameters(params)):
        raise ValueError(
            "params holds no floating-point numbers; give the starting point as an array or a pytree of arrays."
        )
    dtype = inputs.working_dtype("params", leaves.parameters(params))
    return jax.tree.map(
        lambda leaf: inputs.on_device(inputs.as_array(leaf), dtype) if leaves.is_array(leaf) else leaf, params
    )


def _described(tree: PyTree, where: str, annotation: str, in_model: bool) -> Iterator[tuple[str, Any, bool]]:
    """Each leaf with its name, and whether an integer there looks meant rather than a slip for a float.

    It does in a field annotated as one, and in a model (a callable pytree) unless the annotation says otherwise.
    """
    if jax.tree_util.all_leaves([tree]):
        floating = "float|array" if isinstance(tree, int) else "float"
        declared, denied = (re.search(rf"\b({words})", annotation, re.IGNORECASE) for words in ("u?int", floating))
        yield where, tree, bool(declared or (in_model and not denied))
        return
    fields: dict[str, Any] = {}
    for base in reversed(type(tree).__mro__):
        fields |= getattr(base, "__annotations__", {})
    for path, child in jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree):
        stated = fields.get(getattr(path[0], "name", ""), annotation if type(tree) in (tuple, list, dict) else "")
        yield from _described(child, where + jax.tree_util.keystr(path), str(stated), in_model or callable(tree))
