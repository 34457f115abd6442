"""TreeNewton with the arithmetic and the cost of masked sums, in a simulation."""

import jax
import numpy as np
import pytest

import cold_jax as cj
from tests import raw
from tests.methods.test_multipliers import lasso, on_raw_columns
from tests.problems import NODES, RING, D, Ridge, after, assert_identical
from tests.programs import MESH

MASKED = cj.TreeNewton(masked=True)
RIDGE = Ridge()


def test_it_is_exact_and_counts_three_trips_a_step():
    raw.assert_solved(cj.solve(RIDGE.problem(), RING, MASKED), RIDGE.optimum)
    found = after(5, RIDGE.problem(), RING, MASKED)
    # The loss, the slope, the sketch and Sg are float32, and SHv has 8 bits of mantissa. Each gains 40 bits.
    up = 64 * (2 + D + D) + 48 * D + 9 * D
    down = 32 + 8 + 32 * 2 + 16 * D + 8 * D + 32
    assert found.max_bits == 5 * (up + down) and found.bits == np.ceil(5 * (5 * up + 4 * down) / NODES)
    assert (found.rounds, found.gradient_evaluations) == (5 * 6 * 3, 5 * 2)


@pytest.mark.slow
def test_the_gradient_need_not_vanish_under_a_prox(x64):
    found = cj.solve(on_raw_columns(cj.prox.l1(3.0)), RING, MASKED, steps=300)
    raw.assert_solved(found, lasso(3.0))


@pytest.mark.slow
def test_a_run_on_raw_columns_resumes_bit_for_bit_on_a_mesh(tmp_path):
    features, labels, shards, l2 = raw.breast_cancer()
    task = (cj.objectives.logistic(features, labels, shards, l2, intercept=True), raw.RING_OF_8)
    method = cj.TreeNewton(4, masked=True)
    after(7, *task, method, mesh=MESH, checkpoint=tmp_path, record_every=1)
    resumed, unbroken = (cj.solve(*task, method, mesh=MESH, checkpoint=folder) for folder in (tmp_path, None))
    assert_identical(resumed, unbroken)
    raw.assert_solved(resumed, raw.logistic_with_intercept(features, labels, l2))
    resumed.save(tmp_path / "solution.npz")
    assert cj.load_solution(tmp_path / "solution.npz").method == method


def test_its_steps_have_no_derivative():
    def first_entry(scale):
        problem = cj.Problem(lambda x, centre: ((x - centre) ** 2).sum(), np.zeros(3, "f"), scale * np.ones((NODES, 3)))
        return cj.run(problem, RING, MASKED, steps=2).params[0]

    with pytest.raises(TypeError, match="no true derivative"):
        jax.eval_shape(jax.grad(first_entry), 1.0)
