"""The observer reads seldom while the end is far."""

import numpy as np
import pytest

import cold_jax as cj
from tests.problems import RING, Ridge, assert_identical, failing

PROBLEM = Ridge().problem()


@pytest.mark.parametrize("tol", [1e-2, 1e-4, None])
def test_few_readings_end_the_run_about_where_many_do(tol):
    found, watched = (cj.solve(PROBLEM, RING, tol=tol, record_every=every) for every in (None, 2))
    gaps = np.diff(found.history["step"])
    assert gaps[0] == 10 and set(gaps) <= {2, 10} and len(gaps) <= found.steps / 10 + 12
    assert found.status == "converged" and watched.steps <= found.steps < watched.steps + 10


def test_a_run_that_is_cut_anywhere_resumes_with_the_same_readings(tmp_path):
    unbroken = cj.solve(PROBLEM, RING, tol=1e-4)
    assert np.diff(unbroken.history["step"])[-1] == 2
    for steps in (14, 20, unbroken.steps - 3, unbroken.steps - 2):
        failing("Raise steps", PROBLEM, RING, tol=1e-4, steps=steps, checkpoint=tmp_path)
    assert_identical(cj.solve(PROBLEM, RING, tol=1e-4, checkpoint=tmp_path), unbroken)
