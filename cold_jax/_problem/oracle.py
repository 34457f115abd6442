"""Losses, gradients and the proximal map on flat vectors, one row a node."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from cold_jax._jax_versions import subjaxprs
from cold_jax._module import PyTree, Scalar
from cold_jax._problem.captured import Captured
from cold_jax._problem.flat import flatten, unflatten
from cold_jax._problem.groups import Groups
from cold_jax._problem.leaves import only_parameters
from cold_jax._problem.problem import Problem
from cold_jax._problem.sample_loss import Minibatch
from cold_jax._problem.settings import full_precision as full_precision
from cold_jax._problem.shards import Shards

_WORKSPACE_BYTES = 2**30


def minibatch(problem: Problem) -> Minibatch | None:
    return getattr(problem.loss, "minibatch", None)


def has_noise_floor(problem: Problem) -> bool:
    """Whether minibatch noise keeps a run from the minimiser."""
    batch = minibatch(problem)
    return batch is not None and not batch.variance_reduction


def node_loss(problem: Problem, x: jax.Array, node_data: PyTree, key: jax.Array | None = None) -> jax.Array:
    draw = () if key is None else (key,)
    return problem.loss(unflatten(x, problem.params), node_data, *draw).astype(x.dtype)


def node_gradient(problem: Problem, x: jax.Array, node_data: PyTree, key: jax.Array | None = None) -> jax.Array:
    return jax.grad(node_loss, 1)(problem, x, node_data, key)


def gradients(problem: Problem, x: jax.Array, keys: jax.Array | None = None) -> jax.Array:
    """∇fᵢ(xᵢ) for every node; from minibatches if there are keys."""
    return over_nodes(problem, lambda *args: node_gradient(problem, *args), x, problem.data, keys)


def losses_and_gradients(problem: Problem, point: jax.Array) -> tuple[jax.Array, jax.Array]:
    """fᵢ and ∇fᵢ of every node at one point."""
    evaluate = jax.value_and_grad(lambda *args: node_loss(problem, *args))
    return over_nodes(problem, evaluate, jnp.broadcast_to(point, (problem.size, point.size)), problem.data)


def proximal(problem: Problem, x: jax.Array, step: Scalar) -> jax.Array:
    """The proximal map of one flat vector."""
    moved = problem.prox(_for_prox(problem, x), jnp.asarray(step, x.dtype))
    return flatten(moved).astype(x.dtype)


def regulariser(problem: Problem, x: jax.Array) -> Scalar:
    """Its value where the prox states one; zero for constraints and plain functions."""
    return problem.prox.value(_for_prox(problem, x)) if hasattr(problem.prox, "value") else 0.0


def _for_prox(problem: Problem, x: jax.Array) -> PyTree:
    """A user's prox sees the whole of params. Ours act on every leaf, so they are shown the floats alone."""
    return unflatten(x, problem.params if isinstance(problem.prox, Captured) else only_parameters(problem.params))


def over_nodes(problem: Problem, function: Callable[..., Any], *rows: Any) -> Any:
    """`vmap` over the nodes of `rows`, one of which is the problem's data."""
    if not isinstance(groups := problem.data, Groups):
        return _in_batches(problem.nodes_at_once, function, rows)

    def on_group(members: jax.Array, shards: Shards) -> Any:
        own = [shards if row is groups else jax.tree.map(lambda leaf: jnp.asarray(leaf)[members], row) for row in rows]
        return _in_batches(problem.nodes_at_once, function, own)

    found = map(on_group, groups.members, groups.shards)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[groups.places], *found)


def _in_batches(batch: int | None, function: Callable[..., Any], rows: Sequence[Any]) -> Any:
    """`vmap`, in batches where all at once would need too much memory."""
    size = len(jax.tree.leaves(rows)[0])
    function = jax.jit(function, inline=True)  # so that it is traced once
    batch = batch or max(1, _WORKSPACE_BYTES // workspace_bytes(function, rows))
    if batch >= size:
        return jax.vmap(function)(*rows)

    def on_batch(first: jax.Array, results: Any) -> Any:
        # The last batch overlaps the one before: `lax.map` would copy the data to cut off a remainder.
        start = jnp.minimum(first * batch, size - batch)
        if batch == 1:
            found = function(*jax.tree.map(lambda leaf: leaf[start], rows))
            return jax.tree.map(lambda whole, part: whole.at[start].set(part), results, found)
        found = jax.vmap(function)(*jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, batch), rows))
        return jax.tree.map(lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, 0), results, found)

    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(jax.vmap(function), *rows))
    return lax.fori_loop(0, -(-size // batch), on_batch, empty)


def workspace_bytes(function: Callable[..., Any], rows: Any) -> int:
    """A cautious guess at one node's memory: every intermediate array, as if none were fused or freed."""

    def total(jaxpr: Any) -> int:
        shapes = [var.aval for equation in jaxpr.eqns for var in equation.outvars if hasattr(var.aval, "size")]
        own = sum(shape.size * getattr(shape.dtype, "itemsize", 4) for shape in shapes)
        return own + sum(total(inner) for inner in subjaxprs(jaxpr))

    one_node = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), rows)
    return 1 + total(jax.make_jaxpr(function)(*one_node).jaxpr)
