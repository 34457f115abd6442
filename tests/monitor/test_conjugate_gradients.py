"""Conjugate gradients against NumPy's direct solver."""

import jax
import numpy as np
import pytest
from scipy import stats

from cold_jax._monitor import conjugate_gradients
from cold_jax._monitor.conjugate_gradients import ConjugateGradients, Obstacle

SIZE = 40


def system(condition):
    axes = stats.ortho_group.rvs(SIZE, random_state=0)
    return axes * np.geomspace(1, condition, SIZE) @ axes.T, np.random.default_rng(0).normal(size=SIZE)


def attempt(product, right, dtype, budget):
    solver = ConjugateGradients(product, np.finfo(dtype).eps)
    state, found = solver.solve(solver.init(right, budget), right, lambda _, left: left < 1e-6)
    return state.obstacle, found


def solved(product, right, dtype, budget):
    obstacle, found = attempt(product, right, dtype, budget)
    assert obstacle == Obstacle.NONE
    return found


@pytest.mark.parametrize("kept", [7, SIZE])
def test_a_compiled_program_solves_it_too(x64, monkeypatch, kept):
    monkeypatch.setattr(conjugate_gradients, "_MOST_NUMBERS", kept * SIZE)
    matrix, right = system(100)
    obstacle, found = jax.jit(lambda b: attempt(lambda v: matrix @ v, b, np.float64, 3 * SIZE))(right)
    assert obstacle == Obstacle.NONE
    np.testing.assert_allclose(found, np.linalg.solve(matrix, right), atol=1e-6)


def test_an_ill_conditioned_system_takes_one_product_for_each_dimension():
    matrix, right = system(1e8)
    found = solved(lambda v: matrix @ v, right, np.float64, budget=SIZE)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, right), atol=1e-6)


@pytest.mark.parametrize("kept", [7, SIZE])
def test_directions_are_conjugate_though_products_are_not_quite_symmetric(monkeypatch, kept):
    monkeypatch.setattr(conjugate_gradients, "_MOST_NUMBERS", kept * SIZE)
    matrix, right = system(100)
    matrix += 0.02 * np.random.default_rng(1).normal(size=matrix.shape)
    taken = []
    found = solved(lambda v: taken.append(v) or matrix @ v, right, np.float32, budget=3 * SIZE)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, right), atol=1e-5)
    directions = np.array(taken[: SIZE // 2])
    overlaps = directions @ matrix @ directions.T
    assert abs(np.tril(np.triu(overlaps, -kept), -1)).max() < 1e-10


def test_one_kept_direction_is_enough_for_a_long_vector(monkeypatch):
    monkeypatch.setattr(conjugate_gradients, "_MOST_NUMBERS", SIZE // 2)
    matrix, right = system(100)
    found = solved(lambda v: matrix @ v, right, np.float64, budget=2 * SIZE)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, right), atol=1e-6)


def test_too_small_a_budget_is_an_obstacle():
    matrix, right = system(1e8)
    assert attempt(lambda v: matrix @ v, right, np.float64, budget=SIZE // 2)[0] == Obstacle.ILL_CONDITIONED
