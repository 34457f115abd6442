"""Jaxprs made independent of the arrays that they were traced with, and safe to `vmap`."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

from cold_jax._jax_versions import host_copy, is_host_array, jaxpr_and_constants, subjaxprs


def primitives(jaxpr: core.Jaxpr) -> Iterator[str]:
    """The names of all operations, however deeply nested."""
    yield from (equation.primitive.name for equation in jaxpr.eqns)
    for inner in subjaxprs(jaxpr):
        yield from primitives(inner)


def evaluate(jaxpr: core.Jaxpr, *inputs: Any) -> list[Any]:
    return core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, []))(*inputs)


def detached(closed: core.ClosedJaxpr) -> tuple[core.Jaxpr, list[Any]]:
    """The operations, and the arrays that they closed over and now take first. NumPy's can change, so are copied."""
    jaxpr, constants = _hoisted(closed)
    return _rewritten(jaxpr), [jax.device_put(np.array(c)) if is_host_array(c) else c for c in constants]


def _hoisted(closed: core.ClosedJaxpr) -> tuple[core.Jaxpr, list[Any]]:
    """A jitted function keeps its constants to itself, so it becomes a call that is handed them."""
    variables, constants, equations = list(closed.jaxpr.constvars), list(closed.consts), []
    for equation in closed.jaxpr.eqns:
        if equation.primitive is core.primitives.jit_p:
            inner, held = _hoisted(equation.params["jaxpr"])
            if held:
                handed = [core.Var(variable.aval) for variable in inner.invars[: len(held)]]
                variables, constants = variables + handed, constants + held
                equation = equation.replace(
                    primitive=core.primitives.closed_call_p,
                    params={"call_jaxpr": core.ClosedJaxpr(inner, [])},
                    invars=[*handed, *equation.invars],
                )
        equations.append(equation)
    inputs, unnamed = [*variables, *closed.jaxpr.invars], closed.jaxpr.debug_info._replace(arg_names=None)
    return closed.jaxpr.replace(constvars=[], invars=inputs, eqns=equations, debug_info=unnamed), constants


def _rewritten(part: Any) -> Any:
    """With copies of the NumPy arrays that remain inside, and callbacks that `vmap` accepts."""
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
