"""Exact gossip."""

from typing import NamedTuple

import jax

from cold_jax._exchange.nodes import Nodes, gossiped
from cold_jax.methods._base import Method


class State(NamedTuple):
    x: jax.Array


class Gossip(Method):
    """Uncompressed averaging (Xiao and Boyd, 2004): X = WX."""

    averages = True

    def init(self, x: jax.Array, nodes: Nodes) -> State:
        return State(x)

    def step(self, state: State, nodes: Nodes) -> State:
        return State(gossiped(nodes, state.x))
