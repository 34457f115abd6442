"""Which runs have their steps compiled briskly."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import cold_jax as cj
from cold_jax._devices import compilation
from cold_jax._driver import compiled_loop
from cold_jax._simulation import Simulation
from tests.problems import RING, Ridge, after, relative_error

FEATURES, TARGETS, SHARDS = np.ones((12, 3), np.float32), np.arange(12) % 2, np.split(np.arange(12), 2)


def is_brisk(problem, watched=True):
    return compilation._hides_its_loops(Simulation(problem, None, None, None, watched=watched))


@pytest.mark.parametrize(
    ("of_residual", "plain"),
    [(jnp.square, True), (optax.huber_loss, True), (jax.nn.relu, True), (jax.nn.softplus, False), (jnp.tanh, False)],
)
def test_a_loss_that_needs_more_than_arithmetic_is_compiled_thoroughly(of_residual, plain):
    def of_sample(x, sample):
        return jnp.sum(of_residual(sample[0] @ x - sample[1]))

    assert is_brisk(cj.Problem(of_sample, jnp.zeros(3), (FEATURES.reshape(2, 6, 3), TARGETS.reshape(2, 6)))) == plain
    assert is_brisk(cj.Problem.from_samples(of_sample, jnp.zeros(3), (FEATURES, TARGETS), SHARDS)) == plain


def test_so_are_such_a_prox_and_a_built_in_loss_without_its_kernel():
    problem = cj.objectives.logistic(FEATURES, TARGETS, SHARDS, prox=cj.prox.l1(0.1))
    assert is_brisk(problem) == cj.kernels.in_use()
    with cj.kernels.disabled():
        assert not is_brisk(problem)
    assert not is_brisk(cj.objectives.logistic(FEATURES, TARGETS, SHARDS, prox=lambda x, step: x * jnp.exp(-step)))


@pytest.mark.parametrize(
    ("rows", "columns", "watched", "hidden"),
    [(50, 100, True, True), (50, 100, False, False), (50, 11_000, True, False), (300, 11_000, False, True)],
)
def test_so_are_steps_that_are_mostly_loops_over_the_iterates(rows, columns, watched, hidden):
    features, shards = np.ones((2 * rows, columns), np.float32), np.split(np.arange(2 * rows), 2)
    problem = cj.objectives.least_squares(features, features[:, 0], shards)
    assert is_brisk(problem, watched) == (hidden and cj.kernels.in_use())


def test_both_ways_take_the_same_steps(monkeypatch):
    problem = Ridge().problem()
    assert is_brisk(problem)
    brisk = after(30, problem, RING, cj.NIDS())
    monkeypatch.setattr(compiled_loop, "run_chunk", compilation.compiled(compiled_loop.run_chunk.__wrapped__))
    thorough = after(30, problem, RING, cj.NIDS())
    assert relative_error(np.ravel(thorough.node_params), brisk.node_params) < 1e-6
