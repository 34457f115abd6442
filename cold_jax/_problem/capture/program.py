"""Trace a function of arrays into a jaxpr that takes its constants as arguments, and evaluate that jaxpr later.

JAX runs the Python code of a `custom_jvp` or `custom_vjp` rule only when it differentiates. So if there are such
rules, the derivative is traced straight away too, and replaces them from then on.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from cold_jax._kernels.dispatch import partial_jvp
from cold_jax._problem.capture.comparable import Keyed, key_of
from cold_jax._utils.jax_versions import host_copy, is_host_array, jaxpr_and_constants, subjaxprs

Arrays = list[Any]


class Program(NamedTuple):
    """This holds a traced function and, if needed, its derivative. Each jaxpr takes its own constants first."""

    value: core.Jaxpr
    derivative: core.Jaxpr | None  # It maps value's arguments and the parameters' tangents to (value, tangent).
    argnums: tuple[int, ...]  # These arguments of `value` are the parameters.


def trace(function: Callable[..., Arrays], inputs: Arrays, argnums: Sequence[int]) -> tuple[Keyed, Arrays]:
    """Return the function's `Program`, wrapped with its cache key, and the constants that the program takes."""
    value, constants = _detach_constants(jax.make_jaxpr(function)(*inputs))
    program, last = Program(value, None, tuple(len(constants) + index for index in argnums)), value
    if _has_rules(value) and _returns_float_scalar(value):
        last, more = _detach_constants(_trace_derivative(value, program.argnums))
        program, constants = program._replace(derivative=last), constants + more
    rules = _trace_remaining_rules(last, [len(constants) + index for index in argnums]) if _has_rules(last) else None
    return Keyed(program, key_of((program, rules))), constants


def run(program: Program, constants: Arrays, inputs: Arrays) -> Arrays:
    """Evaluate a program, with its traced derivative, if it has one, as the rule for differentiating it."""
    count, derivative, argnums = len(program.value.invars) - len(inputs), program.derivative, program.argnums
    value, arguments = _as_function(program.value), [*constants[:count], *inputs]
    if derivative is None:
        return value(*arguments)

    def rule(primals: Any, tangents: Any) -> tuple[Arrays, Arrays]:
        arguments, more = primals
        nonzero = {index: tangent for index, tangent in enumerate(tangents[0]) if not isinstance(tangent, SymbolicZero)}
        if not set(nonzero) <= set(argnums):
            return partial_jvp(value, arguments, nonzero)
        given = [nonzero[index] if index in nonzero else jnp.zeros_like(arguments[index]) for index in argnums]
        result, tangent = _as_function(derivative)(*more, *arguments, *given)
        return [result], [tangent]

    call = jax.custom_jvp(lambda arguments, _: value(*arguments))
    call.defjvp(rule, symbolic_zeros=True)
    return call(arguments, constants[count:])


def primitives(jaxpr: core.Jaxpr) -> Iterator[str]:
    """Yield the name of every primitive in a jaxpr, however deeply nested."""
    yield from (equation.primitive.name for equation in jaxpr.eqns)
    for inner in subjaxprs(jaxpr):
        yield from primitives(inner)


def literals(jaxpr: core.Jaxpr) -> Iterator[Any]:
    """Yield the numbers that are written into a jaxpr, as Python's floats are."""
    for equation in jaxpr.eqns:
        yield from (atom.val for atom in equation.invars if isinstance(atom, core.Literal))
    for inner in subjaxprs(jaxpr):
        yield from literals(inner)


def _has_rules(jaxpr: core.Jaxpr, kinds: tuple[str, ...] = ("custom_jvp", "custom_vjp")) -> bool:
    return any(name.startswith(kinds) for name in primitives(jaxpr))


def _returns_float_scalar(jaxpr: core.Jaxpr) -> bool:
    results: list[Any] = [atom.aval for atom in jaxpr.outvars]
    return len(results) == 1 and results[0].shape == () and jnp.issubdtype(results[0].dtype, jnp.floating)


def _as_function(jaxpr: core.Jaxpr) -> Callable[..., Arrays]:
    return core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, []))


def _input_shapes(jaxpr: core.Jaxpr) -> Arrays:
    types: list[Any] = [variable.aval for variable in jaxpr.invars]
    return [jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type) for kind in types]


def _trace_derivative(jaxpr: core.Jaxpr, argnums: Sequence[int]) -> core.ClosedJaxpr:
    function, shapes = _as_function(jaxpr), _input_shapes(jaxpr)

    def forward(arguments: Arrays, tangents: Arrays) -> Any:
        return partial_jvp(function, arguments, dict(zip(argnums, tangents, strict=True)))

    def reverse(arguments: Arrays, tangents: Arrays) -> Any:
        value, gradients = jax.value_and_grad(lambda *arguments: function(*arguments)[0], argnums)(*arguments)
        change: Any = sum(jnp.sum(gradient * tangent) for gradient, tangent in zip(gradients, tangents, strict=True))
        return value, change.astype(value.dtype)

    # Prefer forward mode if the rules allow it, since a `vmap` over samples then holds no gradient for each sample.
    inputs = (shapes, [shapes[index] for index in argnums])
    if not _has_rules(jaxpr, ("custom_vjp",)):
        traced = jax.make_jaxpr(forward)(*inputs)
        if not _has_rules(traced.jaxpr, ("custom_lin",)):
            return traced
    return jax.make_jaxpr(reverse)(*inputs)


def _trace_remaining_rules(jaxpr: core.Jaxpr, argnums: Sequence[int]) -> core.ClosedJaxpr | None:
    """Trace one more derivative for the cache key alone, since the values that its rules read enter compiled code."""
    function = _as_function(jaxpr)

    def total(*arguments: Any) -> Any:
        return sum(jnp.sum(part.astype(float)) for part in function(*arguments))

    def forward(*arguments: Any) -> Any:
        return partial_jvp(function, arguments, {index: arguments[index] for index in argnums})

    for derivative in (jax.grad(total, argnums), forward):
        # A rule may refuse with any error, and a derivative that does not exist is never compiled.
        with contextlib.suppress(Exception):
            return jax.make_jaxpr(derivative)(*_input_shapes(jaxpr))
    return None


def _detach_constants(closed: core.ClosedJaxpr) -> tuple[core.Jaxpr, Arrays]:
    """Return a jaxpr that takes its constants first, and those constants. NumPy arrays can change, so are copied."""
    jaxpr, constants = _hoist_constants(closed)
    return _rewritten(jaxpr), [jax.device_put(np.array(c)) if is_host_array(c) else c for c in constants]


def _hoist_constants(closed: core.ClosedJaxpr) -> tuple[core.Jaxpr, Arrays]:
    """Turn constants into leading arguments. A nested `jit` that holds constants becomes a call that is passed them."""
    variables, constants, equations = list(closed.jaxpr.constvars), list(closed.consts), []
    for equation in closed.jaxpr.eqns:
        if equation.primitive is core.primitives.jit_p:
            inner, held = _hoist_constants(equation.params["jaxpr"])
            if held:
                passed = [core.Var(variable.aval) for variable in inner.invars[: len(held)]]
                variables, constants = variables + passed, constants + held
                equation = equation.replace(
                    primitive=core.primitives.closed_call_p,
                    params={"call_jaxpr": core.ClosedJaxpr(inner, [])},
                    invars=[*passed, *equation.invars],
                )
        equations.append(equation)
    inputs, unnamed = [*variables, *closed.jaxpr.invars], closed.jaxpr.debug_info._replace(arg_names=None)
    return closed.jaxpr.replace(constvars=[], invars=inputs, eqns=equations, debug_info=unnamed), constants


def _rewritten(part: Any) -> Any:
    """Copy the NumPy arrays that remain in a part of a jaxpr, and give a `vmap_method` to callbacks that lack one."""
    if is_host_array(part):
        return host_copy(part)
    if isinstance(part, core.Literal):
        return core.Literal(_rewritten(part.val), part.aval)
    if isinstance(part, core.Jaxpr | core.ClosedJaxpr):
        jaxpr, constants = jaxpr_and_constants(part)
        jaxpr = jaxpr.replace(eqns=[_rewritten(equation) for equation in jaxpr.eqns])
        return jaxpr if constants is None else core.ClosedJaxpr(jaxpr, [*map(_rewritten, constants)])
    if isinstance(part, core.JaxprEqn):
        params = {name: _rewritten(value) for name, value in part.params.items()}
        if params.get("vmap_method", "") is None:
            params["vmap_method"] = "sequential"
        return part.replace(params=params, invars=[_rewritten(atom) for atom in part.invars])
    if isinstance(part, tuple) and any(isinstance(item, core.ClosedJaxpr) for item in part):
        return getattr(part, "_make", tuple)(map(_rewritten, part))
    return part
