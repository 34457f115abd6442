"""A method on a problem and a network: its start and its step."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cold_jax import _noise
from cold_jax._exchange import tally
from cold_jax._exchange.exchange import Exchange
from cold_jax._exchange.nodes import Nodes, spent_so_far
from cold_jax._module import Module
from cold_jax._norms import row_norms
from cold_jax._problem import derivatives, groups, oracle
from cold_jax._problem.flat import flatten
from cold_jax._problem.metric import Metric
from cold_jax._problem.problem import Problem

Init = Callable[[Any, jax.Array, Nodes], Any]


class Anchor(NamedTuple):
    """Where variance reduction last took a full gradient."""

    x: jax.Array
    gradient: jax.Array


class Trail(NamedTuple):
    """A node's note of how far it has travelled, to and fro."""

    mark: jax.Array
    length: jax.Array

    def extended(self, x: jax.Array) -> "Trail":
        return Trail(x, self.length + row_norms(x - self.mark))


class Carry(NamedTuple):
    """What one step hands to the next."""

    state: Any  # the method's
    anchor: Anchor | None
    step: Any
    spent: Any  # a tally of bits and gradients
    trail: Trail | None = None


class Simulation(Module):
    """Everything that a compiled program reads. All of it is an argument, never a constant."""

    problem: Problem
    exchange: Exchange
    method: Any
    key: jax.Array
    metric: Metric = Metric()  # the method's state is in its coordinates
    watched: bool = False  # whether the nodes review their progress, and so keep a trail

    def start(self, point: jax.Array, step: Any, spent: Any, init: Init | None = None) -> Carry:
        """Initialise from a point that all nodes share; `step` and `spent` go on from any earlier attempt."""
        rows = self.exchange.rows
        if self.method.averages:
            x = self.metric.from_params(jnp.asarray(flatten(self.problem.data, (rows,))))
        else:
            u = self.metric.from_params(jnp.asarray(point))
            # Estimates may start here, and their copies must agree to the last bit.
            x = jnp.tile(u if type(self.metric) is Metric else self.exchange.first_devices(u), (rows, 1))
        anchor, spent = (None, spent) if self.anchor_period is None else self._anchored(x, spent)
        nodes = self._nodes(~jnp.asarray(step, jnp.uint32), spent, anchor)
        state = self.method.init(x, nodes) if init is None else init(self.method, x, nodes)
        if not hasattr(state, "x"):
            raise TypeError(f"{type(self.method).__name__}.init must return a state with an attribute x.")
        state = jax.tree.map(jnp.asarray, state)
        trail = Trail(state.x, jnp.zeros(rows, x.dtype)) if self.watched else None
        return Carry(state, anchor, jnp.asarray(step, jnp.int32), jnp.asarray(spent_so_far(nodes)), trail)

    @property
    def anchor_period(self) -> int | None:
        """About a pass over the data, so that full gradients cost as much as the minibatches."""
        batch = oracle.minibatch(self.problem)
        if batch is None or not batch.variance_reduction:
            return None
        return -(-groups.longest(self.problem.data) // batch.size)

    def step(self, carry: Carry) -> Carry:
        return self.step_from_anchor(self.with_anchor_renewed(carry))

    def with_anchor_renewed(self, carry: Carry) -> Carry:
        """If that is due before the next step."""
        if self.anchor_period is None:
            return carry
        anchor, spent = jax.lax.cond(
            (carry.step + 1) % self.anchor_period == 0,
            lambda: self._anchored(carry.state.x, carry.spent),
            lambda: (carry.anchor, carry.spent),
        )
        return carry._replace(anchor=anchor, spent=spent)

    def step_from_anchor(self, carry: Carry) -> Carry:
        state, anchor, step, spent, trail = carry
        nodes = self._nodes(step, spent, anchor)
        state = self.method.step(state, nodes)
        return Carry(state, anchor, step + 1, spent_so_far(nodes), trail)

    def _gradients(self, u: jax.Array, keys: jax.Array | None = None, in_domain: bool = False) -> jax.Array:
        gradients = derivatives.gradients_in_domain if in_domain else oracle.gradients
        return self.metric.pull_gradient(gradients(self.problem, self.metric.to_params(u), keys))

    def _anchored(self, x: jax.Array, spent: Any) -> tuple[Anchor, jax.Array]:
        return Anchor(x, self._gradients(x)), tally.add(spent, tally.tally(gradients=1))

    def _nodes(self, counter: jax.Array, spent: Any, anchor: Anchor | None) -> Nodes:
        problem = self.problem

        def gradient(x: jax.Array, keys: jax.Array, in_domain: bool) -> jax.Array:
            if oracle.minibatch(problem) is None:
                return self._gradients(x, None, in_domain)
            sampled = self._gradients(x, keys, in_domain)
            return sampled if anchor is None else sampled - self._gradients(anchor.x, keys) + anchor.gradient

        # Nodes that review their progress should notice that they have left the loss's domain.
        usual, in_domain = (functools.partial(gradient, in_domain=check) for check in (self.watched, True))
        prox = None if problem.prox is None else functools.partial(self.metric.proximal, problem)
        key = _noise.derive(self.key, counter)
        return Nodes(self.exchange, key, spent, usual, prox, 1 if anchor is None else 2, in_domain)
