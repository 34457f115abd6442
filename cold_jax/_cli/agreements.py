"""The price of the sums and maxima that nodes share before a run."""

import collections
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import cold_jax as cj


class _State(NamedTuple):
    x: jax.Array


class _Agreeing(cj.Method):
    """Each step is one agreement."""

    averages = True

    def init(self, x: jax.Array, nodes: cj.Nodes) -> _State:
        return _State(x)

    def step(self, state: _State, nodes: cj.Nodes) -> _State:
        return _State(0 * state.x + nodes.mean(state.x))


def bits(sizes: Sequence[int], dtype: Any, network: cj.Network, faults: list[Any], key: jax.Array) -> int:
    """Of one node, for agreements on so many numbers each, one after another."""
    if not faults:
        return 2 * sum(sizes) * 8 * np.dtype(dtype).itemsize  # once up a spanning tree and once down

    def simulated(size: int, count: int) -> int:
        values, own_key = np.zeros((network.size, size), dtype), jax.random.fold_in(key, size)
        return cj.average(values, network, _Agreeing(), steps=count, tol=0, key=own_key, faults=faults).bits

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cj.ConvergenceWarning)  # the run itself tells of a cut
        return sum(simulated(size, count) for size, count in collections.Counter(sizes).items())
