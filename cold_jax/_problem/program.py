"""A function of arrays, traced once into operations and the constants that they are handed.

JAX runs the Python code of a `custom_jvp` or `custom_vjp` rule only when it differentiates. So where there are such
rules, the derivative is traced at once too, and stands in for them from then on.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from cold_jax._problem import jaxprs
from cold_jax._problem.comparable import Keyed, key_of

Arrays = list[Any]


class Program(NamedTuple):
    """Each jaxpr takes its own constants first."""

    value: core.Jaxpr
    derivative: core.Jaxpr | None  # (value's arguments, tangents of the moving ones) -> (value, tangent)
    moving: tuple[int, ...]  # the arguments of `value` that are parameters


def trace(function: Callable[..., Arrays], inputs: Arrays, moving: Sequence[int]) -> tuple[Keyed, Arrays]:
    """The `Program`, comparable with others, and its constants."""
    value, constants = jaxprs.detached(jax.make_jaxpr(function)(*inputs))
    program, last = Program(value, None, tuple(len(constants) + index for index in moving)), value
    if _has_rules(value) and _is_loss(value):
        last, more = jaxprs.detached(_derivative(program))
        program, constants = program._replace(derivative=last), constants + more
    beyond = _what_rules_read(last, [len(constants) + index for index in moving]) if _has_rules(last) else None
    return Keyed(program, key_of((program, beyond))), constants


def run(program: Program, constants: Arrays, inputs: Arrays) -> Arrays:
    count, derivative, moving = len(program.value.invars) - len(inputs), program.derivative, program.moving
    value, arguments = _opened(program.value), [*constants[:count], *inputs]
    if derivative is None:
        return value(*arguments)

    def rule(primals: Any, tangents: Any) -> tuple[Arrays, Arrays]:
        (arguments, more), (tangents, _) = primals, tangents
        perturbed = [index for index, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        if not set(perturbed) <= set(moving):
            return jax.jvp(*_varying(value, arguments, perturbed), [tangents[index] for index in perturbed])
        given = [tangents[index] if index in perturbed else jnp.zeros_like(arguments[index]) for index in moving]
        result, tangent = jaxprs.evaluate(derivative, *more, *arguments, *given)
        return [result], [tangent]

    call = jax.custom_jvp(lambda arguments, _: value(*arguments))
    call.defjvp(rule, symbolic_zeros=True)
    return call(arguments, constants[count:])


def _has_rules(jaxpr: core.Jaxpr, kinds: tuple[str, ...] = ("custom_jvp", "custom_vjp")) -> bool:
    return any(name.startswith(kinds) for name in jaxprs.primitives(jaxpr))


def _is_loss(jaxpr: core.Jaxpr) -> bool:
    results: list[Any] = [atom.aval for atom in jaxpr.outvars]
    return len(results) == 1 and results[0].shape == () and jnp.issubdtype(results[0].dtype, jnp.floating)


def _opened(jaxpr: core.Jaxpr) -> Callable[..., Arrays]:
    return functools.partial(jaxprs.evaluate, jaxpr)


def _shapes(jaxpr: core.Jaxpr) -> Arrays:
    types: list[Any] = [variable.aval for variable in jaxpr.invars]
    return [jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type) for kind in types]


def _varying(function: Callable[..., Any], arguments: Arrays, chosen: Sequence[int]) -> tuple[Any, Arrays]:
    """`function` of the chosen arguments alone, and their values."""

    def restricted(*values: Any) -> Any:
        changes = dict(zip(chosen, values, strict=True))
        return function(*(changes.get(index, argument) for index, argument in enumerate(arguments)))

    return restricted, [arguments[index] for index in chosen]


def _derivative(program: Program) -> core.ClosedJaxpr:
    shapes, moving = _shapes(program.value), program.moving

    def forwards(arguments: Arrays, tangents: Arrays) -> Any:
        return jax.jvp(*_varying(_opened(program.value), arguments, moving), tangents)

    def backwards(arguments: Arrays, tangents: Arrays) -> Any:
        function, point = _varying(_opened(program.value), arguments, moving)
        value, slopes = jax.value_and_grad(lambda point: function(*point)[0])(point)
        change: Any = sum(jnp.sum(slope * tangent) for slope, tangent in zip(slopes, tangents, strict=True))
        return value, change.astype(value.dtype)

    # Forwards where the rules allow, since a `vmap` over samples then needs no gradient for each sample.
    inputs = (shapes, [shapes[index] for index in moving])
    if not _has_rules(program.value, ("custom_vjp",)):
        traced = jax.make_jaxpr(forwards)(*inputs)
        if not _has_rules(traced.jaxpr, ("custom_lin",)):
            return traced
    return jax.make_jaxpr(backwards)(*inputs)


def _what_rules_read(jaxpr: core.Jaxpr, moving: Sequence[int]) -> core.ClosedJaxpr | None:
    """One more derivative, traced only to be compared. Rules that remain put what they read into compiled code."""

    def backwards(arguments: Arrays) -> Any:
        function, point = _varying(_opened(jaxpr), arguments, moving)
        return jax.grad(lambda point: sum(jnp.sum(part.astype(float)) for part in function(*point)))(point)

    def forwards(arguments: Arrays) -> Any:
        function, point = _varying(_opened(jaxpr), arguments, moving)
        return jax.jvp(function, point, point)

    for derivative in (backwards, forwards):
        # Rules may refuse with any error, and a derivative that does not exist is never compiled.
        with contextlib.suppress(Exception):
            return jax.make_jaxpr(derivative)(_shapes(jaxpr))
    return None
