"""A method on a problem and a network: its start and its step."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cold_jax import _noise
from cold_jax._exchange import tally
from cold_jax._exchange.exchange import Exchange
from cold_jax._exchange.nodes import Nodes, spent_so_far
from cold_jax._module import Module
from cold_jax._problem import oracle
from cold_jax._problem.flat import flatten
from cold_jax._problem.problem import Problem


class Anchor(NamedTuple):
    """Where variance reduction last took a full gradient."""

    x: jax.Array
    gradient: jax.Array


class Carry(NamedTuple):
    """What one step hands to the next."""

    state: Any  # the method's
    anchor: Anchor | None
    step: Any
    spent: Any  # a tally of bits and gradients


class Simulation(Module):
    """Everything that a compiled program reads. All of it is an argument, never a constant."""

    problem: Problem
    exchange: Exchange
    method: Any
    key: jax.Array

    def start(self, point: jax.Array, step: Any, spent: Any) -> Carry:
        """Initialise from a point that all nodes share; `step` and `spent` go on from any earlier attempt."""
        rows = self.exchange.rows
        x = flatten(self.problem.data, (rows,)) if self.method.averages else jnp.tile(point, (rows, 1))
        anchor, batch = None, oracle.minibatch(self.problem)
        if batch is not None and batch.variance_reduction:
            anchor, spent = self._anchored(jnp.asarray(x), spent)
        nodes = self._nodes(~jnp.asarray(step, jnp.uint32), spent, anchor)
        state = self.method.init(jnp.asarray(x), nodes)
        if not hasattr(state, "x"):
            raise TypeError(f"{type(self.method).__name__}.init must return a state with an attribute x.")
        return Carry(
            jax.tree.map(jnp.asarray, state), anchor, jnp.asarray(step, jnp.int32), jnp.asarray(spent_so_far(nodes))
        )

    def step(self, carry: Carry) -> Carry:
        state, anchor, step, spent = carry
        batch = oracle.minibatch(self.problem)
        if anchor is not None and batch is not None:
            # About once a pass over the data, so that full gradients cost as much as the minibatches.
            period = -(-jax.tree.leaves(self.problem.data.samples)[-1].shape[1] // batch.size)
            anchor, spent = jax.lax.cond(
                (step + 1) % period == 0,
                lambda: self._anchored(state.x, carry.spent),
                lambda: (carry.anchor, carry.spent),
            )
        nodes = self._nodes(step, spent, anchor)
        state = self.method.step(state, nodes)
        return Carry(state, anchor, step + 1, spent_so_far(nodes))

    def _anchored(self, x: jax.Array, spent: Any) -> tuple[Anchor, jax.Array]:
        return Anchor(x, oracle.gradients(self.problem, x)), tally.add(spent, tally.tally(gradients=1))

    def _nodes(self, counter: jax.Array, spent: Any, anchor: Anchor | None) -> Nodes:
        problem = self.problem

        def gradient(x: jax.Array, keys: jax.Array) -> jax.Array:
            if oracle.minibatch(problem) is None:
                return oracle.gradients(problem, x)
            sampled = oracle.gradients(problem, x, keys)
            return sampled if anchor is None else sampled - oracle.gradients(problem, anchor.x, keys) + anchor.gradient

        prox = None if problem.prox is None else functools.partial(oracle.proximal, problem)
        key = _noise.derive(self.key, counter)
        return Nodes(self.exchange, key, spent, gradient, prox, 1 if anchor is None else 2)
