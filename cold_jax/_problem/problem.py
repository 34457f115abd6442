"""The problem that the user describes."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import numpy as np

from cold_jax import _checks
from cold_jax._module import Module, Prox, PyTree, Scalar, static, with_fields
from cold_jax._problem import functions, groups, inputs, leaves
from cold_jax._problem.comparable import keyed
from cold_jax._problem.groups import Groups, PooledLoss
from cold_jax._problem.sample_loss import Minibatch, SampleLoss
from cold_jax._problem.shards import checked_shards, deal
from cold_jax._problem.start import checked_params


class Problem(Module):
    """Minimise f = (1/n) Σ fᵢ, where only node i knows fᵢ(x) = loss(x, dataᵢ).

    Args:
        loss: A pure JAX function `loss(params, node_data)` that returns a scalar. It is taken as it is now, with
            the values of all that it closes over.
        params: The starting point of every node, any pytree. Its floats are optimised, and their dtype is the working
            precision. A model's other leaves are carried along.
        data: A pytree whose leaves have a leading node axis. Floats are cast to the working precision. JAX arrays
            stay where they are, sharded or not. Where there are several devices, others wait on the host for a run.
        smoothness: L, a bound on every node's curvature, if known. It replaces the estimate.
        strong_convexity: μ, if known. It lets automatic parameters start nearer their best values.
        prox: A regulariser added once to f: one of `cold_jax.prox`, or a function `(params, step) -> params`.
        nodes_at_once: How many nodes' gradients are taken together; by default, what fits in about 1 GB.

    Examples:
        >>> import jax.numpy as jnp
        >>> Problem(lambda x, centre: jnp.sum((x - centre) ** 2), jnp.zeros(3), jnp.ones((5, 3)))
        Problem(5 nodes, 3 float32 parameters)
    """

    loss: Callable[..., jax.Array]
    params: PyTree
    data: PyTree
    smoothness: Scalar
    strong_convexity: Scalar
    prox: Any
    nodes_at_once: int | None = static()

    def __init__(
        self,
        loss: Callable[[PyTree, Any], jax.Array],
        params: PyTree,
        data: PyTree,
        *,
        smoothness: float | None = None,
        strong_convexity: float | None = None,
        prox: Prox | None = None,
        nodes_at_once: int | None = None,
    ) -> None:
        with jax.transfer_guard("allow"):
            self._set(params=checked_params(params))
            self._set(
                data=_checked_data(data, self.dtype),
                smoothness=_optional(_checks.number, "smoothness", smoothness),
                strong_convexity=_optional(_checks.number, "strong_convexity", strong_convexity),
                nodes_at_once=_optional(_checks.count, "nodes_at_once", nodes_at_once),
            )
            self._set(
                loss=functions.checked_loss(loss, self.params, groups.each_group(self.data)[0]),
                prox=None if prox is None else functions.checked_prox(prox, self.params, self.dtype),
            )
        if isinstance(self.data, Groups):
            self._set(loss=PooledLoss(self.loss, self.data), data=self.data.places)
        found, structure = jax.tree.flatten(self.params)
        others = tuple(None if leaves.is_array(leaf) else leaf for leaf in found)
        self._set(_carried=None if all(map(leaves.is_array, found)) else keyed((structure, others)))
        bounds = (self.strong_convexity, self.smoothness)
        if all(isinstance(bound, float) for bound in bounds) and bounds[0] > bounds[1]:
            raise ValueError(f"strong_convexity = {bounds[0]:g} cannot exceed smoothness = {bounds[1]:g}.")

    @classmethod
    def from_samples(
        cls,
        loss: Callable[[PyTree, Any], jax.Array],
        params: PyTree,
        samples: PyTree,
        shards: Sequence[Any],
        l2: float = 0.0,
        *,
        batch_size: int | None = None,
        variance_reduction: bool = False,
        **options: Any,
    ) -> Self:
        """Minimise the mean of `loss` over all listed samples plus (l2/2)‖params‖², however uneven the shards.

        Args:
            loss: `loss(params, one_sample)`, a scalar.
            params: The starting point.
            samples: A pytree whose leaves have a leading sample axis.
            shards: One array of sample indices for each node.
            l2: The weight of the ridge term.
            batch_size: Take gradients on this many samples a node, drawn anew each time.
            variance_reduction: Correct minibatch gradients as SVRG does, so that the run stays exact.
            **options: The keywords of `Problem`.
        """
        with jax.transfer_guard("allow"):
            params = checked_params(params)
            dtype = leaves.parameters(params)[0].dtype
            samples = inputs.as_arrays("samples", samples, shards)
            indices = checked_shards(shards, inputs.leading_size("samples", samples, "sample"))
            row_size = sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(samples))
            sizes, l2 = row_size * np.array(list(map(len, indices))), _checks.number("l2", l2, zero=True)
            data = groups.dealt(lambda some: deal(samples, some, dtype), indices, sizes, l2, dtype)
        node_loss = SampleLoss(Minibatch.checked(batch_size, variance_reduction), loss)
        return cls(node_loss, params, data, **options)

    @property
    def size(self) -> int:
        """The number of nodes."""
        return jax.tree.leaves(self.data)[0].shape[0]

    @property
    def dimension(self) -> int:
        """d, the number of parameters."""
        return sum(leaf.size for leaf in leaves.parameters(self.params))

    @property
    def dtype(self) -> np.dtype:
        """The working precision."""
        return leaves.parameters(self.params)[0].dtype

    def _flatten(self) -> tuple[list[Any], Any]:
        """Leaves of params that are no arrays stay out of sight, so that a problem can be passed through jit."""
        children, fixed = super()._flatten()
        if carried := vars(self)["_carried"]:
            structure, others = carried.value
            pairs = zip(structure.flatten_up_to(self.params), others, strict=True)
            children[self._traced.index("params")] = [leaf for leaf, other in pairs if other is None]
        return children, fixed

    @classmethod
    def _unflatten(cls, fixed: Any, leaves: Any) -> Self:
        problem = super()._unflatten(fixed, leaves)
        if carried := vars(problem)["_carried"]:
            (structure, others), arrays = carried.value, iter(problem.params)
            vars(problem)["params"] = structure.unflatten(next(arrays) if other is None else other for other in others)
        return problem

    def __repr__(self) -> str:
        return f"Problem({self.size:,} nodes, {self.dimension:,} {self.dtype} parameters)"


def with_groups_as_data(problem: Problem) -> Problem:
    """The form in which a run takes it."""
    pooled = problem.loss
    return with_fields(problem, loss=pooled.loss, data=pooled.groups) if isinstance(pooled, PooledLoss) else problem


def _checked_data(data: PyTree, dtype: np.dtype) -> PyTree:
    if not isinstance(data, Groups):
        return inputs.checked_data("data", data, dtype)
    pairs = zip(data.shards, data.members, strict=True)
    return data._replace(shards=tuple(inputs.checked_data("data", shards, dtype, nodes) for shards, nodes in pairs))


def _optional(check: Callable[[str, Any], Any], name: str, value: Any) -> Any:
    return None if value is None else check(name, value)
