"""Which leaves of a pytree are optimised, and which are only carried along, such as a model's activations."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from cold_jax._module import PyTree


def is_array(leaf: Any) -> bool:
    """Whether compiled code takes it as an argument. Python's integers are sizes and switches, so they are not."""
    return isinstance(leaf, float | np.ndarray | np.generic | jax.Array | jax.ShapeDtypeStruct)


def is_parameter(leaf: Any) -> bool:
    return isinstance(leaf, float) or (is_array(leaf) and bool(jax.dtypes.issubdtype(leaf.dtype, np.floating)))


def is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and bool(jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key))


def parameters(tree: PyTree) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(tree) if is_parameter(leaf)]


def only_parameters(tree: PyTree) -> PyTree:
    """With None for every other leaf."""
    return jax.tree.map(lambda leaf: leaf if is_parameter(leaf) else None, tree)


def refilled(like: PyTree, values: Iterable[Any], chosen: Callable[[Any], bool] = is_parameter) -> PyTree:
    """`like` with `values` in place of its chosen leaves."""
    remaining = iter(values)
    return jax.tree.map(lambda leaf: next(remaining) if chosen(leaf) else leaf, like)
