"""A method on a problem and a network: its start and its step."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cold_jax import _noise
from cold_jax._exchange import tally
from cold_jax._exchange.exchange import Exchange
from cold_jax._exchange.faulty_nodes import FaultyNodes
from cold_jax._exchange.links import Links, billed, no_backlog, present
from cold_jax._exchange.medium import Medium
from cold_jax._exchange.nodes import Nodes, spent_so_far
from cold_jax._exchange.views import view_bits
from cold_jax._module import Module, with_fields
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
    links: Links | None = None  # under faults


class Simulation(Module):
    """Everything that a compiled program reads. All of it is an argument, never a constant."""

    problem: Problem
    exchange: Exchange
    method: Any
    key: jax.Array
    metric: Metric = Metric()  # the method's state is in its coordinates
    watched: bool = False  # whether the nodes review their progress, and so keep a trail
    medium: Medium | None = None  # under faults

    def start(
        self, point: jax.Array, step: Any, spent: Any, init: Init | None = None, links: Links | None = None
    ) -> Carry:
        """Initialise from a point that all nodes share; `step`, `spent` and `links` go on from any earlier attempt."""
        rows = self.exchange.rows
        if self.method.averages:
            x = self.metric.from_params(jnp.asarray(flatten(self.problem.data, (rows,))))
        else:
            u = self.metric.from_params(jnp.asarray(point))
            # Estimates may start here, and their copies must agree to the last bit.
            x = jnp.tile(u if type(self.metric) is Metric else self.exchange.first_devices(u), (rows, 1))
        anchor, spent = (None, spent) if self.anchor_period is None else self._anchored(x, spent)
        if self.medium is not None and links is not None:
            links = links._replace(backlog=no_backlog(self.medium, links.weather.round))
        nodes = self._nodes(~jnp.asarray(step, jnp.uint32), spent, anchor, links, x)
        state = self.method.init(x, nodes) if init is None else init(self.method, x, nodes)
        if not hasattr(state, "x"):
            raise TypeError(f"{type(self.method).__name__}.init must return a state with an attribute x.")
        state = jax.tree.map(jnp.asarray, state)
        spent = spent_so_far(nodes)
        if isinstance(nodes, FaultyNodes):
            _, links, spent = nodes.finish(by_everyone=True)
            # Nodes that never agreed on their parameters stay where they are.
            stuck, first = links.stuck, state.x
            state = jax.tree.map(lambda leaf: jnp.where(stuck, x, leaf) if leaf is first else leaf, state)
        trail = Trail(state.x, jnp.zeros(rows, x.dtype)) if self.watched else None
        return Carry(state, anchor, jnp.asarray(step, jnp.int32), jnp.asarray(spent), trail, links)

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
        anchor, spent, links = jax.lax.cond(
            (carry.step + 1) % self.anchor_period == 0,
            lambda: self._anchored_again(carry),
            lambda: (carry.anchor, carry.spent, carry.links),
        )
        return carry._replace(anchor=anchor, spent=spent, links=links)

    def _anchored_again(self, carry: Carry) -> tuple[Anchor, Any, Links | None]:
        anchor, spent = self._anchored(carry.state.x, carry.spent)
        if self.medium is None or carry.links is None:
            return anchor, spent, None
        awake = present(self.medium, carry.links).awake
        links, spent = billed(carry.links, carry.spent, gradients=awake)
        return self._where(awake, anchor, carry.anchor), spent, links

    def step_from_anchor(self, carry: Carry) -> Carry:
        state, anchor, step, spent, trail, links = carry
        nodes = self._nodes(step, spent, anchor, links, state.x)
        stepped = self.method.step(state, nodes)
        if self.medium is None or not isinstance(nodes, FaultyNodes):
            return Carry(stepped, anchor, step + 1, spent_so_far(nodes), trail)
        took_it, links, spent = nodes.finish()
        links = links._replace(weather=self.medium.next_weather(links.weather))
        return Carry(self._where(took_it, stepped, state), anchor, step + 1, spent, trail, links)

    def _where(self, chosen: jax.Array, new: Any, old: Any) -> Any:
        """`new` in the rows of the chosen nodes. What all share follows the clock, which a sleeper can read later."""

        def merged(new: jax.Array, old: jax.Array) -> jax.Array:
            if jnp.shape(old)[:1] not in ((self.exchange.rows,), (len(self.exchange.ids),)):
                return new
            return jnp.where(chosen[self.exchange.ids[: len(old)]].reshape(-1, *[1] * (old.ndim - 1)), new, old)

        return jax.tree.map(merged, new, old)

    def _gradients(self, u: jax.Array, keys: jax.Array | None = None, in_domain: bool = False) -> jax.Array:
        gradients = derivatives.gradients_in_domain if in_domain else oracle.gradients
        return self.metric.pull_gradient(gradients(self.problem, self.metric.to_params(u), keys))

    def _anchored(self, x: jax.Array, spent: Any) -> tuple[Anchor, jax.Array]:
        return Anchor(x, self._gradients(x)), tally.add(spent, tally.tally(gradients=1))

    def _nodes(self, counter: jax.Array, spent: Any, anchor: Anchor | None, links: Links | None, x: jax.Array) -> Nodes:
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
        shared = (self.exchange, key, spent, usual, prox, 1 if anchor is None else 2, in_domain)
        if self.medium is None or links is None:
            return Nodes(*shared)
        medium = with_fields(self.medium, steadiness=jnp.asarray(self.medium.steadiness, x.dtype))
        return FaultyNodes(medium, links, view_bits(self.method, x, self.exchange, key, prox), *shared)
