"""The problem that the user describes."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import numpy as np

from cold_jax import _checks
from cold_jax._module import Module, Prox, PyTree, Scalar, as_pytree, cast_floats, static
from cold_jax._problem import inputs
from cold_jax._problem.sample_loss import Minibatch, SampleLoss
from cold_jax._problem.shards import checked_shards, deal, weighted


class Problem(Module):
    """Minimise f = (1/n) Σ fᵢ, where only node i knows fᵢ(x) = loss(x, dataᵢ).

    Args:
        loss: A pure JAX function `loss(params, node_data)` that returns a scalar.
        params: The starting point of every node, any pytree. Its dtype is the working precision.
        data: A pytree whose leaves have a leading node axis. Floats are cast to the working precision.
        smoothness: L, a bound on every node's curvature, if known. It replaces the estimate.
        strong_convexity: μ, if known. It lets automatic parameters start nearer their best values.
        prox: A regulariser added once to f: one of `cold_jax.prox`, or a function `(params, step) -> params`.
        nodes_at_once: How many nodes' gradients are taken together; by default, what fits in about 1 GB.

    Examples:
        >>> import jax.numpy as jnp
        >>> Problem(lambda x, centre: jnp.sum((x - centre) ** 2), jnp.zeros(3), jnp.ones((5, 3)))
        Problem(5 nodes, 3 float32 parameters)
    """

    loss: Callable[..., jax.Array] = static()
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
        self._set(loss=_hashable(loss), params=inputs.checked_params(params))
        if prox is not None and not callable(prox):
            raise TypeError(f"prox must be a function (params, step) -> params or one of cj.prox, found {prox!r}.")
        self._set(
            data=inputs.checked_data("data", data, self.dtype),
            smoothness=None if smoothness is None else _checks.number("smoothness", smoothness),
            strong_convexity=None if strong_convexity is None else _checks.number("strong_convexity", strong_convexity),
            prox=None if prox is None else cast_floats(as_pytree(prox), self.dtype),
            nodes_at_once=None if nodes_at_once is None else _checks.count("nodes_at_once", nodes_at_once),
        )
        bounds = (self.strong_convexity, self.smoothness)
        if all(isinstance(bound, float) for bound in bounds) and bounds[0] > bounds[1]:
            raise ValueError(f"strong_convexity = {bounds[0]:g} cannot exceed smoothness = {bounds[1]:g}.")
        self._check_outputs()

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
            shards: One array of sample indices for each node. Memory follows nodes × the longest shard.
            l2: The weight of the ridge term.
            batch_size: Take gradients on this many samples a node, drawn anew each time.
            variance_reduction: Correct minibatch gradients as SVRG does, so that the run stays exact.
            **options: The keywords of `Problem`.
        """
        params = inputs.checked_params(params)
        dtype = jax.tree.leaves(params)[0].dtype
        samples = jax.tree.map(inputs.as_array, samples)
        indices = checked_shards(shards, inputs.leading_size("samples", samples, "sample"))
        data = weighted(deal(samples, indices, dtype), indices, _checks.number("l2", l2, zero=True), dtype)
        node_loss = SampleLoss(Minibatch.checked(batch_size, variance_reduction), _hashable(loss))
        return cls(node_loss, params, data, **options)

    @property
    def size(self) -> int:
        """The number of nodes."""
        return jax.tree.leaves(self.data)[0].shape[0]

    @property
    def dimension(self) -> int:
        """d, the number of parameters."""
        return sum(leaf.size for leaf in jax.tree.leaves(self.params))

    @property
    def dtype(self) -> np.dtype:
        """The working precision."""
        return jax.tree.leaves(self.params)[0].dtype

    def _check_outputs(self) -> None:
        def plain(leaf: Any, skip: int = 0) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(leaf.shape[skip:], leaf.dtype)

        params = jax.tree.map(plain, self.params)
        value = jax.eval_shape(self.loss, params, jax.tree.map(lambda leaf: plain(leaf, 1), self.data))
        if getattr(value, "shape", None) != ():
            found = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
            raise ValueError(f"loss must return a scalar, found {found}; sum or average it.")
        if not inputs.is_float(value):
            raise TypeError(f"loss must return a real floating-point scalar, found dtype {value.dtype}.")
        if self.prox is not None:
            result = jax.eval_shape(lambda *args: self.prox(*args), params, jax.ShapeDtypeStruct((), self.dtype))
            found, wanted = jax.tree.map(np.shape, (result, params))
            if found != wanted:
                raise ValueError(f"prox must return a pytree shaped as params, {wanted}, found {found}.")

    def __repr__(self) -> str:
        return f"Problem({self.size:,} nodes, {self.dimension:,} {self.dtype} parameters)"


def _hashable(loss: Any) -> Callable[..., jax.Array]:
    if not callable(loss):
        raise TypeError(f"loss must be a function loss(params, data), found {type(loss).__name__}.")
    return loss if type(loss).__hash__ is not None else functools.partial(loss)
