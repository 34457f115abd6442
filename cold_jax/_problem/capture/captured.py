"""Freeze a user's function as a pytree, whose leaves are the arrays that the function closes over."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from cold_jax._problem import pytrees
from cold_jax._problem.capture import program
from cold_jax._problem.capture.comparable import Keyed, keyed
from cold_jax._utils.module import Module, PyTree, static, with_fields
from cold_jax._utils.platforms import full_precision, no_mesh


class Captured(Module):
    """Calling this replays a function's trace. Only arguments of other shapes run the function's Python code again."""

    constants: list[Any]
    original: Any  # A run sets the function itself to None, so that equal closures share compiled code.
    operations: Keyed = static()
    takes: Keyed = static()  # This holds the `_signature` of the arguments, and `returns` that of the result.
    returns: Keyed = static()

    @classmethod
    def of(cls, function: Callable[..., Any], original: Any, params: PyTree, other: PyTree, **fields: Any) -> Self:
        """Trace `function(params, other)`, whose arguments may be arrays or just their shapes."""
        takes, results = _signature((params, other)), []
        structure, shapes = takes

        def on_arrays(*arrays: Any) -> list[Any]:
            result = function(*pytrees.replace_leaves(structure.unflatten(shapes), arrays, pytrees.is_array))
            results.append(_signature(result))
            return [leaf for leaf in jax.tree.leaves(result) if pytrees.is_array(leaf)]

        param_arrays = filter(pytrees.is_array, jax.tree.leaves(params))
        argnums = [index for index, leaf in enumerate(param_arrays) if pytrees.is_parameter(leaf)]
        with full_precision(), no_mesh():
            operations, constants = program.trace(on_arrays, list(filter(pytrees.is_array, shapes)), argnums)
        return cls(constants, original, operations, keyed(takes), keyed(results[0]), **fields)

    @property
    def result(self) -> PyTree:
        """Return the function's result, with a shape and dtype in place of each array."""
        structure, shapes = self.returns.value
        return structure.unflatten(shapes)

    def fits(self, *arguments: Any) -> bool:
        return keyed(_signature(arguments)) == self.takes

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        if self.original is not None and (named or not self.fits(*arguments)):
            return self.original(*arguments, **named)
        arrays = [jnp.asarray(leaf) for leaf in jax.tree.leaves(arguments) if pytrees.is_array(leaf)]
        results = program.run(self.operations.value, self.constants, arrays)
        return pytrees.replace_leaves(self.result, results, pytrees.is_array)

    def __reduce__(self) -> tuple[Any, ...]:
        # Jaxprs cannot be pickled, so another process traces the function anew.
        structure, shapes = self.takes.value
        inner = {name: part for name, part in vars(self).items() if isinstance(part, Captured)}
        return functools.partial(self.of, **inner), (self.original, self.original, *structure.unflatten(shapes))

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __repr__(self) -> str:
        return f"Captured({getattr(self.original, 'func', self.original)!r})"


def as_static(function: Callable[..., Any]) -> Any:
    """Wrap `function` as a pytree without leaves, even if it has leaves itself or cannot be hashed."""
    try:
        hash(function)
    except TypeError:
        function = functools.partial(function)
    return jax.tree_util.Partial(function)


def without_originals(tree: PyTree) -> PyTree:
    """Drop the Python function from every `Captured` in the tree, leaving only its trace."""

    def bare(node: Any) -> Any:
        if not isinstance(node, Captured):
            return node
        inner = {name: bare(part) for name, part in vars(node).items() if isinstance(part, Captured)}
        return with_fields(node, **{**inner, "original": None})

    return jax.tree.map(bare, tree, is_leaf=lambda node: isinstance(node, Captured))


def numbers_in(tree: PyTree) -> Iterator[Any]:
    """Yield the tree's leaves, and for a `Captured` all the arrays and scalars that its function closes over."""
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Captured)):
        if isinstance(node, Captured):
            yield from node.constants
            yield from program.literals(node.operations.value.value)
        else:
            yield node


def _signature(tree: PyTree) -> tuple[Any, list[Any]]:
    """Return the tree's structure and leaves, with a shape and dtype in place of each array."""

    def shape(leaf: Any) -> jax.ShapeDtypeStruct:
        dtype = jax.dtypes.canonicalize_dtype(getattr(leaf, "dtype", float), allow_extended_dtype=True)
        return jax.ShapeDtypeStruct(np.shape(leaf), dtype)

    found, structure = jax.tree.flatten(tree)
    return structure, [shape(leaf) if pytrees.is_array(leaf) else leaf for leaf in found]
