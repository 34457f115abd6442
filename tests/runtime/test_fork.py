"""JAX cannot run in a child that was forked after it started."""

import multiprocessing
import warnings

import jax
import pytest

import cold_jax as cj


def average():
    return cj.average([1.0, 2.0], cj.networks.ring(2)).status


def test_a_forked_child_is_told_to_use_spawn():
    jax.devices()
    with warnings.catch_warnings(action="ignore"):  # JAX and Python both warn of the fork itself.
        pool = multiprocessing.get_context("fork").Pool(1)
    with pool, pytest.raises(RuntimeError, match="spawn"):
        pool.apply_async(average).get(60)
