"""Jaxprs made independent of the arrays that they were traced with, and safe to `vmap`."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core


def primitives(jaxpr: core.Jaxpr) -> Iterator[str]:
    """The names of all operations, however deeply nested."""
    yield from (equation.primitive.name for equation in jaxpr.eqns)
    for inner in core.subjaxprs(jaxpr):
        yield from primitives(inner)


def evaluate(jaxpr: core.Jaxpr, constants: list[Any], *inputs: Any) -> list[Any]:
    return core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, constants))(*inputs)


def detached(closed: core.ClosedJaxpr) -> tuple[core.Jaxpr, list[Any]]:
    """The operations, and the arrays that they close over. NumPy's are copied, since they can change in place."""
    jaxpr, constants = _hoisted(closed)
    return _rewritten(jaxpr), [jax.device_put(np.array(c)) if isinstance(c, np.ndarray) else c for c in constants]


def _hoisted(closed: core.ClosedJaxpr) -> tuple[core.Jaxpr, list[Any]]:
    """A jitted function keeps its constants to itself, so it becomes a call that is handed them."""
    variables, constants, equations = list(closed.jaxpr.constvars), list(closed.consts), []
    for equation in closed.jaxpr.eqns:
        if equation.primitive is core.primitives.jit_p:
            inner, held = _hoisted(equation.params["jaxpr"])
            if held:
                handed = [core.Var(variable.aval) for variable in inner.constvars]
                variables, constants = variables + handed, constants + held
                inner = inner.replace(
                    constvars=[], invars=[*inner.constvars, *inner.invars], debug_info=_unnamed(inner.debug_info)
                )
                equation = equation.replace(
                    primitive=core.primitives.closed_call_p,
                    params={"call_jaxpr": core.ClosedJaxpr(inner, [])},
                    invars=[*handed, *equation.invars],
                )
        equations.append(equation)
    return closed.jaxpr.replace(constvars=variables, eqns=equations), constants


def _unnamed(info: Any) -> Any:
    return info._replace(arg_names=None)


def _rewritten(part: Any) -> Any:
    """With copies of the NumPy arrays that remain inside, and callbacks that `vmap` accepts."""
    if isinstance(part, np.ndarray):
        return part.copy()
    if isinstance(part, core.Literal):
        return core.Literal(_rewritten(part.val), part.aval)
    if isinstance(part, core.ClosedJaxpr):
        return core.ClosedJaxpr(_rewritten(part.jaxpr), [_rewritten(constant) for constant in part.consts])
    if isinstance(part, core.Jaxpr):
        return part.replace(eqns=[_rewritten(equation) for equation in part.eqns])
    if isinstance(part, core.JaxprEqn):
        params = {name: _rewritten(value) for name, value in part.params.items()}
        if params.get("vmap_method", "") is None:
            params["vmap_method"] = "sequential"
        return part.replace(params=params, invars=[_rewritten(atom) for atom in part.invars])
    if isinstance(part, tuple) and any(isinstance(item, core.ClosedJaxpr) for item in part):
        return getattr(part, "_make", tuple)(map(_rewritten, part))
    return part
