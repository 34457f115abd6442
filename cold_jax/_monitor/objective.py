"""Evaluate the derivatives and the prox of the nodes' mean loss, on the host or inside a compiled program."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cold_jax._comm.backend import Backend, Local
from cold_jax._kernels.dispatch import without_kernels
from cold_jax._problem import linear_hessian, oracle
from cold_jax._problem.linear import LinearLoss
from cold_jax._problem.problem import Problem
from cold_jax._problem.pytrees import flatten
from cold_jax._problem.shards import each_group, is_from_samples
from cold_jax._utils import prng
from cold_jax._utils.derivatives import linearised
from cold_jax._utils.module import Array, PyTree, Scalar, array_module, is_traced


class Gradient(NamedTuple):
    mean: Array
    size: Array  # The mean absolute value of the nodes' own gradients, entry by entry.


class MeanObjective:
    """The mean loss of `problem`, or by default of the backend's own. Its gradient is NaN outside its domain.

    The devices compute in the problem's dtype. On the host, vectors are NumPy's and in float64.
    """

    def __init__(self, backend: Backend, problem: Problem | None = None) -> None:
        self._backend = backend
        self.problem: Problem = backend.problem if problem is None else problem
        self.xp = array_module(backend.key)
        self.nodes = backend.size
        self.dtype = self.problem.dtype
        self.eps = float(np.finfo(self.dtype).eps)
        self.has_prox = self.problem.prox is not None
        self.start = self.vector(flatten(self.problem.params))
        # With a prox, the loss alone does not show where the objective is lowest along a line.
        self.follows_kinks = not self.has_prox and not oracle.is_linear_response(self.problem)
        self._is_softmax = isinstance(self.problem.loss, LinearLoss) and self.problem.params.ndim == 2
        self._has_free_shift = self._is_softmax and self.is_unpenalised()

    def vector(self, values: Array) -> Array:
        """Return values in the precision in which the monitor computes."""
        return self.xp.asarray(values, float if self.xp is np else self.dtype)

    def rounded(self, x: Array) -> Array:
        """Return the point that the devices would be given for `x`."""
        return self.vector(x.astype(self.dtype))

    def random(self, number: Scalar) -> Array:
        """Return a vector of numbers between −1 and 1, which is the same at every process for the same `number`."""
        if self.xp is np:
            return np.random.default_rng(int(number)).uniform(-1, 1, len(self.start))
        return 2 * prng.uniform(prng.fold_in(self._backend.key, number), len(self.start), self.dtype) - 1

    def random_signs(self, number: Scalar) -> Array:
        return self.xp.copysign(1.0, self.random(number))

    def gradient(self, x: Array) -> Gradient:
        return self.expansion(x)[0]

    def expansion(self, x: Array) -> tuple[Gradient, Callable[[Array], Array]]:
        """Return the gradient at a point, and the product of the Hessian there with a direction."""
        if not oracle.scores_are_worth_holding(self.problem):
            means = self._result(_gradient_and_product, x, 0 * x)[:2]
            return Gradient(*self._backend.mean_of_calls(means)), self.hessian_at(x)
        held, means = self._call(_gradient_with_scores, None, x)
        return Gradient(*self._backend.mean_of_calls(self.vector(means))), self._hessian_from_scores(held)

    def hessian_at(self, x: Array) -> Callable[[Array], Array]:
        """Return the product of the Hessian at a point with a direction."""
        if oracle.scores_are_worth_holding(self.problem):
            return self._hessian_from_scores(self._call(_gradient_with_scores, None, x)[0])
        # One more program takes time to compile, and saves two thirds of what a product sends.
        program = _product if self._backend.spans_processes else _gradient_and_product
        return lambda direction: self._backend.mean_of_calls(self._result(program, x, direction)[-1])

    def hessian_along(self, x: Array, axes: Array) -> Array:
        """Return a linear model's Hessian in the coordinates whose axes are these rows."""
        return self._backend.mean_of_calls(self._result(_hessian_along, x, axes))

    def prox(self, x: Array, steps: Array, direction: Array) -> tuple[Array, Array]:
        """Return the prox with a step for each entry, and the product of its Jacobian with `direction`."""
        value, product = self._result(_prox, x, steps, direction)
        return value, product

    def free_shift(self, move: Array) -> Array:
        """Return the part of a move that shifts all classes of a softmax together, which is free without a penalty."""
        params = self.problem.params
        if not self._is_softmax:
            return 0 * move
        return self._has_free_shift * move.reshape(params.shape).mean(axis=1).repeat(params.shape[1])

    def is_unpenalised(self) -> Scalar:
        """Tell whether a loss of samples has neither l2 nor a prox. This takes an all-reduce."""
        if self.has_prox or not is_from_samples(self.problem.data):
            return np.False_
        backend = self._backend
        largest = [backend.maximum_of_shared(backend.own_rows(group.l2)) for group in each_group(self.problem.data)]
        return ~self.xp.stack(largest).any()

    def _hessian_from_scores(self, held: PyTree) -> Callable[[Array], Array]:
        def product(direction: Array) -> Array:
            nonlocal held
            returned, found = self._call(_product_from_scores, held, direction)
            if not is_traced(returned):
                held = returned  # A call from the host uses up what it is given.
            return self._backend.mean_of_calls(self.vector(found))

        return product

    def _call(self, program: Callable[..., tuple[PyTree, jax.Array]], held: PyTree, *vectors: Array) -> PyTree:
        with np.errstate(over="ignore"):
            rounded = [vector.astype(self.dtype) for vector in vectors]
        return self._backend.call(program, held, *rounded, problem=self.problem)

    def _result(self, program: Callable[..., tuple[None, jax.Array]], *vectors: Array) -> Array:
        return self.vector(self._call(program, None, *vectors)[1])


def _at_nodes(problem: Problem, x: jax.Array, direction: jax.Array) -> tuple[jax.Array, jax.Array]:
    def at_node(data: PyTree) -> tuple[jax.Array, jax.Array]:
        gradient, product = oracle.gradient_and_hessian(problem, x, data, in_domain=True)
        return gradient, product(direction)

    return oracle.over_nodes(problem, at_node, problem.data)


def _gradient_and_product(local: Local, _: None, x: jax.Array, direction: jax.Array) -> tuple[None, jax.Array]:
    gradients, products = _at_nodes(local.problem, x, direction)
    sizes = local.exchange.coarse(abs(gradients))
    return None, jnp.stack([local.exchange.mean(rows) for rows in (gradients, sizes, products)])


def _product(local: Local, _: None, x: jax.Array, direction: jax.Array) -> tuple[None, jax.Array]:
    return None, local.exchange.mean(_at_nodes(local.problem, x, direction)[1])[None]


def _gradient_with_scores(local: Local, _: None, x: jax.Array) -> tuple[PyTree, jax.Array]:
    _losses, gradients, held = oracle.expansion_with_scores(local.problem, x)
    sizes = local.exchange.coarse(abs(gradients))
    return held, jnp.stack([local.exchange.mean(rows) for rows in (gradients, sizes)])


def _product_from_scores(local: Local, held: PyTree, direction: jax.Array) -> tuple[PyTree, jax.Array]:
    return held, local.exchange.mean(oracle.products_from_scores(local.problem, held, direction))


@without_kernels
def _hessian_along(local: Local, _: None, x: jax.Array, axes: jax.Array) -> tuple[None, jax.Array]:
    return None, local.exchange.mean(linear_hessian.matrices(local.problem, x, axes))


def _prox(local: Local, _: None, x: jax.Array, steps: jax.Array, direction: jax.Array) -> tuple[None, jax.Array]:
    value, product = linearised(lambda x: oracle.entrywise_proximal(local.problem, x, steps), x)
    return None, jnp.stack([value, product(direction)])
