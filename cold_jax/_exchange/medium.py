"""The links of a faulty network, and which of them work in each round.

An *arc* is one direction of a link. Every device holds all of this, which is small beside the nodes' vectors, so a
mesh changes nothing.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cold_jax import _noise
from cold_jax._module import Module

_STREAM = np.uint32(2**31)  # of the run's key; no step's number or its complement comes near it


class Chain(Module):
    """The spells of one fault, for each arc, link or node."""

    rate: Any
    leave: Any  # the chance that a spell ends after a round
    kind: str  # "loss", "outage" or "sleep"


class Weather(NamedTuple):
    round: Any
    down: tuple[Any, ...]  # for each chain, who is in a spell
    worked: Any  # for each arc, the last earlier round in which its link worked both ways: the observer's note


class Conditions(NamedTuple):
    awake: jax.Array
    expected: jax.Array  # arcs that are up as far as their ends know
    arrives: jax.Array


class Medium(Module):
    hearers: Any  # of each arc, in ascending order
    senders: Any
    reverse: Any  # the arc that leads back
    degrees: Any
    chains: tuple[Chain, ...]
    schedule: Any  # for each round of its period, the arcs that exist
    key: jax.Array
    steadiness: Any  # see `Nodes.steadiness`
    patience: Any  # rounds without contact, after which a network counts as cut
    tries: Any  # the most frames that are sent again with no sign that the link works
    silence_is_a_miss: Any  # whether a neighbour that did not answer has more likely missed the message than not
    window: Any = None  # the rounds of a step, for a method that waits for its links

    @property
    def size(self) -> int:
        return len(self.degrees)

    @property
    def needs_answers(self) -> bool:
        """Whether a sender cannot tell by itself who has heard it."""
        return any(chain.kind != "outage" for chain in self.chains)

    def first_weather(self) -> Weather:
        down = tuple(self._drawn(index, 0) < chain.rate for index, chain in enumerate(self.chains))
        return Weather(jnp.int32(0), down, jnp.full(len(self.senders), -1, jnp.int32))

    def next_weather(self, weather: Weather) -> Weather:
        def followed(index: int, chain: Chain) -> jax.Array:
            enter = chain.leave * chain.rate / (1 - chain.rate)
            return self._drawn(index, weather.round + 1) < jnp.where(weather.down[index], 1 - chain.leave, enter)

        arrives = self.conditions(weather).arrives
        worked = jnp.where(arrives & arrives[self.reverse], weather.round, weather.worked)
        return Weather(weather.round + 1, tuple(map(followed, range(len(self.chains)), self.chains)), worked)

    def conditions(self, weather: Weather, ready: Any = 0) -> Conditions:
        """A node that is not `ready` until a later round counts as asleep."""

        def spared(kind: str, by_others: jax.Array) -> jax.Array:
            for chain, down in zip(self.chains, weather.down, strict=True):
                by_others = by_others & ~down if chain.kind == kind else by_others
            return by_others

        awake = spared("sleep", jnp.broadcast_to(weather.round >= ready, self.size))
        expected = spared("outage", jnp.asarray(self.schedule)[weather.round % len(self.schedule)])
        return Conditions(awake, expected, spared("loss", expected & awake[self.hearers] & awake[self.senders]))

    def at_hearers(self, values: jax.Array) -> jax.Array:
        """For each node, the sum over the arcs that reach it."""
        return jax.ops.segment_sum(values.astype(jnp.uint32), self.hearers, self.size, indices_are_sorted=True)

    def largest_at_hearers(self, values: jax.Array) -> jax.Array:
        return jax.ops.segment_max(values.astype(jnp.uint32), self.hearers, self.size, indices_are_sorted=True)

    def _drawn(self, index: int, round: Any) -> jax.Array:
        kind, key = self.chains[index].kind, _noise.derive(_noise.derive(self.key, _STREAM), index)
        size = self.size if kind == "sleep" else len(self.senders)
        drawn = _noise.uniform(_noise.derive(key, round), size, np.float32)
        return drawn[jnp.minimum(jnp.arange(size), self.reverse)] if kind == "outage" else drawn
