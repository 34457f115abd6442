"""Evaluate the derivatives and the prox of the nodes' mean loss, as functions of vectors on the host."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cold_jax._comm.backend import Backend, Local
from cold_jax._problem import oracle
from cold_jax._problem.curvature import Hessian
from cold_jax._problem.linear import LinearLoss
from cold_jax._problem.preconditioner import Preconditioner
from cold_jax._problem.problem import Problem
from cold_jax._problem.shards import each_group, is_from_samples
from cold_jax._utils.module import PyTree


class Gradient(NamedTuple):
    mean: np.ndarray
    size: np.ndarray  # It is the mean absolute value of the nodes' own gradients, entry by entry.


class MeanObjective:
    """These functions take and return float64, but compute on the devices in the problem's dtype."""

    def __init__(self, backend: Backend) -> None:
        self._backend, problem = backend, backend.problem
        self.dtype, self.has_prox = problem.dtype, problem.prox is not None
        self.takes_entry_steps = oracle.takes_entry_steps(problem)
        self.is_unpenalised = False
        if is_from_samples(problem.data) and not self.has_prox:
            penalties = (backend.maximum(backend.own_rows(group.l2)) for group in each_group(problem.data))
            self.is_unpenalised = not any(penalties)
        # Without a penalty, each feature's coefficients can shift together over this many classes at no cost.
        is_softmax = isinstance(problem.loss, LinearLoss) and problem.params.ndim == 2
        self.free_classes = problem.params.shape[1] if is_softmax and self.is_unpenalised else 0
        # One more program takes time to compile, and saves two thirds of what a product sends.
        self._product_program = _product if backend.spans_processes else _gradient_and_product
        self._holds_scores, self._held, self._held_at = oracle.scores_are_worth_holding(problem), None, np.empty(0)

    def gradient(self, x: np.ndarray) -> Gradient:
        if self._holds_scores:
            means = self._result(_gradient_with_scores, x)
        else:
            means = self._result(_gradient_and_product, x, np.zeros_like(x))[:2]
        return Gradient(*self._backend.mean_of_calls(means))

    def hessian(self, x: np.ndarray, gradient_size: np.ndarray, preconditioner: Preconditioner) -> Hessian:
        u, slope = preconditioner.from_params(x), preconditioner.pull_gradient(gradient_size)
        return Hessian(lambda direction: self._product(x, direction), preconditioner, u, slope, self.dtype)

    def prox(self, x: np.ndarray, steps: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the prox with a step for each entry, and the product of its Jacobian with `direction`."""
        value, product = self._result(_prox, x, steps, direction)
        return value, product

    def _product(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        if not self._holds_scores:
            return self._backend.mean_of_calls(self._result(self._product_program, x, direction)[-1])
        if not np.array_equal(x, self._held_at):
            self._held, self._held_at = self._call(_gradient_with_scores, None, x)[0], x.copy()
        self._held, found = self._call(_product_from_scores, self._held, direction)
        return self._backend.mean_of_calls(np.array(found, float))

    def _call(self, program: Any, held: PyTree, *vectors: np.ndarray) -> tuple[Any, Any]:
        with np.errstate(over="ignore"):
            return self._backend.call(program, held, *(vector.astype(self.dtype) for vector in vectors))

    def _result(self, program: Any, *vectors: np.ndarray) -> np.ndarray:
        return np.array(self._call(program, None, *vectors)[1], float)


def _at_nodes(problem: Problem, x: jax.Array, direction: jax.Array) -> tuple[jax.Array, jax.Array]:
    def at_node(data: PyTree) -> tuple[jax.Array, jax.Array]:
        gradient, product = oracle.gradient_and_hessian(problem, x, data)
        return gradient, product(direction)

    return oracle.over_nodes(problem, at_node, problem.data)


def _gradient_and_product(local: Local, _: None, x: jax.Array, direction: jax.Array) -> tuple[None, Any]:
    gradients, products = _at_nodes(local.problem, x, direction)
    return None, jnp.stack([local.exchange.mean(rows) for rows in (gradients, abs(gradients), products)])


def _product(local: Local, _: None, x: jax.Array, direction: jax.Array) -> tuple[None, Any]:
    return None, local.exchange.mean(_at_nodes(local.problem, x, direction)[1])[None]


def _gradient_with_scores(local: Local, _: None, x: jax.Array) -> tuple[PyTree, jax.Array]:
    _losses, gradients, held = oracle.expansion_with_scores(local.problem, x)
    return held, jnp.stack([local.exchange.mean(rows) for rows in (gradients, abs(gradients))])


def _product_from_scores(local: Local, held: PyTree, direction: jax.Array) -> tuple[PyTree, jax.Array]:
    return held, local.exchange.mean(oracle.products_from_scores(local.problem, held, direction))


def _prox(local: Local, _: None, x: jax.Array, steps: jax.Array, direction: jax.Array) -> tuple[None, Any]:
    value, product = oracle.linearised(lambda x: oracle.entrywise_proximal(local.problem, x, steps), x)
    return None, jnp.stack([value, product(direction)])
