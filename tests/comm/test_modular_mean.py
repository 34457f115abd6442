"""A sum modulo a small number gives the mean, however large the nodes' own entries are."""

import functools

import jax
import numpy as np
import pytest

import cold_jax as cj
from cold_jax._comm.cost import make_cost
from cold_jax._comm.modular_mean import modular_mean_at_root, modulus_bits
from cold_jax._runtime.device import DeviceBackend
from tests.problems import distance, relative_error

D = 2000
RANDOM = np.random.default_rng(0)
MEAN = RANDOM.standard_cauchy(D).astype(np.float32)


@functools.cache
def compiled_mean(size):
    problem = cj.Problem(distance, 0.0, np.zeros(size))
    exchange, _ = DeviceBackend(problem, cj.networks.ring(size), jax.random.key(0)).along_the_tree

    def mean(rows, guess):
        nodes = cj.Nodes(exchange, jax.random.key(1), make_cost(), None)
        return modular_mean_at_root(nodes, None, rows, guess, 4)[1]

    return jax.jit(mean)


@pytest.mark.parametrize("size", [3, 60])
@pytest.mark.parametrize("own_size", [0, 1, 1000], ids=["equal rows", "unlike rows", "rows that wrap"])
def test_the_error_is_relative_to_the_distance_from_the_guess(size, own_size):
    own = own_size * np.random.default_rng(1).normal(size=(size, D))
    rows = (MEAN + own - own.mean(axis=0)).astype(np.float32)
    for distance_of_guess in (1, 0.01):
        found = compiled_mean(size)(rows, (1 - distance_of_guess) * MEAN)
        assert relative_error(found, MEAN) < 0.4 * distance_of_guess


@pytest.mark.parametrize("factor", [1e20, np.nan])
def test_a_guess_that_is_worse_than_none_is_dropped(factor):
    assert relative_error(compiled_mean(3)(np.tile(MEAN, (3, 1)), factor * MEAN), MEAN) < 0.4


def test_a_right_guess_stays_and_one_row_that_is_not_finite_spoils_all():
    zeros = np.zeros((3, D), np.float32)
    assert not compiled_mean(3)(zeros, zeros[0]).any()
    zeros[1, 7] = np.inf
    assert not np.isfinite(compiled_mean(3)(zeros, zeros[0])).any()


def test_four_times_the_nodes_take_one_more_bit():
    assert [modulus_bits(4, size) for size in (3, 14, 15, 62, 63)] == [5, 5, 6, 6, 7]
