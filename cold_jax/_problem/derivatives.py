"""Second derivatives of any loss that has a gradient, and gradients that know the loss's domain."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from cold_jax._module import PyTree
from cold_jax._problem import oracle
from cold_jax._problem.linear import LinearLoss
from cold_jax._problem.problem import Problem

VectorMap = Callable[[jax.Array], jax.Array]


def nudge(dtype: jnp.dtype) -> float:
    """The relative length at which a central difference loses as much to round-off as to the loss's bending."""
    return float(jnp.finfo(dtype).eps) ** (1 / 3) / 2


def linearised(function: VectorMap, x: jax.Array) -> tuple[jax.Array, VectorMap]:
    """The value at `x`, and the product with the Jacobian there.

    Where JAX cannot differentiate `function`, as for the gradient of a callback or an ODE solve, the product is a
    central difference. So give it vectors about a `nudge` long.
    """
    try:
        jax.eval_shape(lambda x: jax.jvp(function, (x,), (x,)), x)
    except Exception:  # each kind of custom rule refuses with an error of its own
        return function(x), lambda v: (function(x + v) - function(x - v)) / 2
    return jax.linearize(function, x)


def node_gradient_in_domain(problem: Problem, x: jax.Array, data: PyTree, key: jax.Array | None = None) -> jax.Array:
    """NaN wherever the loss is not finite. The gradient of a logarithm is finite beyond its domain too."""
    if isinstance(problem.loss, LinearLoss):
        return oracle.node_gradient(problem, x, data, key)
    loss, gradient = jax.value_and_grad(oracle.node_loss, 1)(problem, x, data, key)
    return jnp.where(jnp.isfinite(loss), gradient, jnp.nan)


def gradient_and_hessian(
    problem: Problem, x: jax.Array, data: PyTree, key: jax.Array | None = None, *, in_domain: bool = False
) -> tuple[jax.Array, VectorMap]:
    """A node's gradient `linearised`."""
    gradient = node_gradient_in_domain if in_domain else oracle.node_gradient
    if not isinstance(problem.loss, LinearLoss):
        return linearised(lambda x: gradient(problem, x, data, key), x)
    shape = problem.params.shape
    times = problem.loss.hessian(problem.loss.second_order(x.reshape(shape), data, key), data, key)
    return gradient(problem, x, data, key), lambda v: times(v.reshape(shape)).ravel()


def gradients_in_domain(problem: Problem, x: jax.Array, keys: jax.Array | None = None) -> jax.Array:
    return oracle.over_nodes(problem, lambda *args: node_gradient_in_domain(problem, *args), x, problem.data, keys)
