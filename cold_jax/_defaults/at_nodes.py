"""Computations that each node does on its own data, and that send nothing."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from cold_jax import _noise
from cold_jax._devices.compilation import compiled_for_one_call
from cold_jax._devices.placement import Placement
from cold_jax._module import PyTree, is_traced, with_fields
from cold_jax._norms import nonzero, norm
from cold_jax._problem import derivatives, oracle
from cold_jax._problem.metric import Metric, as_matrix_if_small
from cold_jax._problem.problem import Problem
from cold_jax._simulation import Carry, Simulation


class OwnLoss:
    """One node's loss around its point `u`, in the coordinates of a metric."""

    def __init__(self, problem: Problem, metric: Metric, u: jax.Array, data: PyTree, key: jax.Array) -> None:
        self.problem, self.metric, self.u, self.data, self.key = problem, metric, u, data, key
        self._batch_key = None if oracle.minibatch(problem) is None else key

    def value(self) -> jax.Array:
        x = self.metric.to_params(self.u)
        return oracle.node_loss(self.problem, x, self.data) + oracle.regulariser(self.problem, x)

    def gradient(self, u: jax.Array) -> jax.Array:
        x = self.metric.to_params(u)
        return self.metric.pull_gradient(
            derivatives.node_gradient_in_domain(self.problem, x, self.data, self._batch_key)
        )

    def linearised(self) -> tuple[jax.Array, Callable[[jax.Array, Any], jax.Array]]:
        """The gradient, and the Hessian's product with `units` · z, for a z of any length.

        `units` should be such that the curvature is about 1, in case the product is found by differences.
        """
        metric, x = self.metric, self.metric.to_params(self.u)
        gradient, product = derivatives.gradient_and_hessian(
            self.problem, x, self.data, self._batch_key, in_domain=True
        )
        slope = metric.pull_gradient(gradient)

        def times(z: jax.Array, units: Any) -> jax.Array:
            reach = nonzero(jnp.maximum(norm(self.u / units, 2), norm(units * slope, 2)))
            length = jax.lax.stop_gradient(derivatives.nudge(z.dtype) * reach / nonzero(norm(z, 2)))
            return metric.pull_gradient(product(metric.to_params(units * (length * z)))) / length

        return slope, times


def at_each_node(function: Callable[..., Any]) -> Callable[..., Any]:
    """Turn `function(own_loss, *private, *shared)` into `f(placement, metric, rows, *shared, private=())`.

    `rows`, each private array and the results have a row for each node of this process.
    """

    def program(simulation: Simulation, carry: Carry, *shared: Any) -> tuple[Carry, None]:
        problem, exchange = simulation.problem, simulation.exchange
        keys = jax.vmap(_noise.derive, (None, 0))(simulation.key, exchange.ids[: exchange.rows])

        def at_node(mine: list[jax.Array], data: PyTree, key: jax.Array) -> Any:
            return function(OwnLoss(problem, simulation.metric, mine[0], data, key), *mine[1:], *shared)

        found = oracle.over_nodes(problem, at_node, carry.state, problem.data, keys)
        return carry._replace(state=(carry.state, found)), None

    program.__name__ = function.__name__
    compiled = compiled_for_one_call(program)

    def call(placement: Placement, metric: Metric, rows: Any, *shared: Any, private: tuple[Any, ...] = ()) -> Any:
        placed = [placement.scatter(array) for array in (rows, *private)]
        simulation = with_fields(placement.simulation(None), metric=as_matrix_if_small(metric, placement.problem))
        _, found = compiled(placement.mesh, simulation, Carry(placed, None, None, None), *shared)[0].state
        return found if is_traced(found) else jax.tree.map(placement.own_rows, found)

    return call
