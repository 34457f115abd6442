"""What an entry costs in a step of FastGossip, at lengths that are smooth, awkward and prime."""

import time
from typing import Any

import jax
import numpy as np

import cold_jax as cj

_NODES, _ENTRIES_A_TURN = 20, 4 * 10**7
_LENGTHS = (7840, 7850, 7919, 10_007, 100_000, 101_770, 100_003)


def report_rotation(rounds: int) -> None:
    network, method = cj.networks.ring(_NODES), cj.FastGossip(1, 0.3, 0.5)
    values = [np.random.default_rng(0).standard_normal((_NODES, d), np.float32) for d in _LENGTHS]

    def seconds_an_entry(given: Any) -> float:
        steps, began = _ENTRIES_A_TURN // given.size, time.perf_counter()
        jax.block_until_ready(cj.run(given, network, method, steps=steps))
        return (time.perf_counter() - began) / (steps * given.size)

    turns = np.array([list(map(seconds_an_entry, values)) for _ in range(1 + rounds)])[1:]  # the first compiles
    for d, own, ratios in zip(_LENGTHS, turns.T, (turns / turns[:, :1]).T, strict=True):
        print(f"d = {d:,}: {1e9 * np.median(own):.1f} ns an entry, {np.median(ratios):.2f} times d = {_LENGTHS[0]:,}")
