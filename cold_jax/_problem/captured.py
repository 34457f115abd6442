"""A user's function as it was at one moment, with the arrays that it closes over as leaves of a pytree."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from cold_jax._module import Module, PyTree, static, with_fields
from cold_jax._problem import leaves, program
from cold_jax._problem.comparable import Keyed, keyed
from cold_jax._problem.settings import full_precision, no_mesh


class Captured(Module):
    """Called as the function was. Only arguments of other shapes run its Python code again."""

    constants: list[Any]
    original: Any  # None where only the traced shapes occur, so that equal closures share compiled code
    operations: Keyed = static()
    takes: Keyed = static()  # the arguments' structure, and each leaf's shape or, if it is no array, its value
    returns: Keyed = static()  # likewise

    @classmethod
    def of(cls, function: Callable[..., Any], original: Any, params: PyTree, other: PyTree, **fields: Any) -> Self:
        """Trace `function(params, other)`, whose arguments may be shapes alone."""
        takes, results = _outline((params, other)), []
        structure, shapes = takes

        def on_arrays(*arrays: Any) -> list[Any]:
            result = function(*leaves.refilled(structure.unflatten(shapes), arrays, leaves.is_array))
            results.append(_outline(result))
            return [leaf for leaf in jax.tree.leaves(result) if leaves.is_array(leaf)]

        own = filter(leaves.is_array, jax.tree.leaves(params))
        moving = [index for index, leaf in enumerate(own) if leaves.is_parameter(leaf)]
        with full_precision(), no_mesh():
            operations, constants = program.trace(on_arrays, list(filter(leaves.is_array, shapes)), moving)
        return cls(constants, original, operations, keyed(takes), keyed(results[0]), **fields)

    @property
    def result(self) -> PyTree:
        """The shapes of what it returns."""
        structure, shapes = self.returns.value
        return structure.unflatten(shapes)

    def fits(self, *arguments: Any) -> bool:
        return keyed(_outline(arguments)) == self.takes

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        if self.original is not None and (named or not self.fits(*arguments)):
            return self.original(*arguments, **named)
        arrays = [jnp.asarray(leaf) for leaf in jax.tree.leaves(arguments) if leaves.is_array(leaf)]
        return leaves.refilled(self.result, program.run(self.operations.value, self.constants, arrays), leaves.is_array)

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
    """A pytree without leaves, even if `function` has some or cannot be hashed."""
    try:
        hash(function)
    except TypeError:
        function = functools.partial(function)
    return jax.tree_util.Partial(function)


def without_originals(tree: PyTree) -> PyTree:
    def bare(node: Any) -> Any:
        if not isinstance(node, Captured):
            return node
        inner = {name: bare(part) for name, part in vars(node).items() if isinstance(part, Captured)}
        return with_fields(node, **{**inner, "original": None})

    return jax.tree.map(bare, tree, is_leaf=lambda node: isinstance(node, Captured))


def _outline(tree: PyTree) -> tuple[Any, list[Any]]:
    def shape(leaf: Any) -> jax.ShapeDtypeStruct:
        dtype = jax.dtypes.canonicalize_dtype(getattr(leaf, "dtype", float), allow_extended_dtype=True)
        return jax.ShapeDtypeStruct(np.shape(leaf), dtype)

    found, structure = jax.tree.flatten(tree)
    return structure, [shape(leaf) if leaves.is_array(leaf) else leaf for leaf in found]
