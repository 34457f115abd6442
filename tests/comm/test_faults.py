"""Whole runs over faulty links. Most have all three drawn faults, some at rate zero, and so share their programs."""

import collections
import math

import jax
import networkx
import numpy as np
import pytest

import cold_jax as cj
from cold_jax.compressors import C1, C2, C4
from cold_jax.faults import MessageLoss, Outages, Schedule, Sleep
from tests.problems import (
    NODES,
    RING,
    Ridge,
    after,
    assert_identical,
    counting_compilations,
    mostly_slow,
    relative_error,
)
from tests.programs import MESH

RIDGE = Ridge()
PROBLEM, VALUES = RIDGE.problem(), np.float32(RIDGE.linear)
NIDS, COLD = cj.NIDS(0.1), cj.COLD(C1, 0.1, 1.0)
METHODS = [cj.NIDS(), cj.COLD(C1), cj.DynaCOLD(C4), cj.AutoCOLD(), cj.FastGossip()]


def drawn(loss=0.0, outages=0.0, sleep=0.0, burst=1):
    return [MessageLoss(loss, burst), Outages(outages, burst), Sleep(sleep, burst)]


MIXED = drawn(0.2, 0.1, 0.1, burst=3)


def solved(method, **options):
    """The solution, and its error."""
    task, drive, answer = (
        (VALUES, cj.average, VALUES.mean(0)) if method.averages else (PROBLEM, cj.solve, RIDGE.optimum)
    )
    solution = drive(task, RING, method, **options)
    return solution, relative_error(solution.node_params, answer)


@pytest.mark.parametrize("method", mostly_slow(METHODS, quick=METHODS[:1]), ids=repr)
def test_untuned_it_reaches_the_answer_under_each_fault_and_stays(method):
    for faults in (drawn(**{kind: 0.5}, burst=burst) for kind in ("loss", "outages", "sleep") for burst in (1, 20)):
        solution, error = solved(method, faults=faults)
        assert solution.status == "converged" and error < 1e-4, faults
    assert solved(method, faults=MIXED, steps=30_000, tol=0, record_every=10_000)[1] < 1e-5


@pytest.mark.slow
def test_the_default_where_one_edge_exists_at_a_time():
    solution, error = solved(cj.AutoCOLD(), faults=Schedule([networkx.Graph([(k, k + 1)]) for k in range(NODES - 1)]))
    assert solution.status == "converged" and error < 1e-4


@pytest.mark.slow
def test_faults_cost_the_default_bits():
    perfect = cj.solve(PROBLEM, RING, tol=1e-4).bits
    assert perfect < cj.solve(PROBLEM, RING, tol=1e-4, faults=drawn(loss=0.2)).bits
    assert perfect < cj.solve(PROBLEM, RING, tol=1e-4, faults=drawn(sleep=0.3)).bits


def test_at_rate_zero_only_the_answers_cost_more_and_a_new_rate_compiles_nothing():
    perfect, found = (after(20, PROBLEM, RING, NIDS, faults=faults) for faults in (None, drawn()))
    np.testing.assert_allclose(found.node_params, perfect.node_params, atol=1e-6)
    assert found.bits == perfect.bits + 20 * 2 and found.rounds == perfect.rounds
    with counting_compilations() as events:
        first, again, other = (after(20, PROBLEM, RING, NIDS, faults=MIXED, key=jax.random.key(k)) for k in (1, 1, 2))
    assert events == [] and not np.array_equal(first.node_params, other.node_params)
    assert_identical(first, again)


@pytest.mark.parametrize("method", mostly_slow([NIDS, METHODS[0], *METHODS[3:]], quick=[NIDS]), ids=repr)
def test_a_network_that_stays_cut_stalls_and_names_the_nodes(method):
    faults, key = [*drawn()[:2], Sleep(0.2, math.inf)], jax.random.key(1)
    with pytest.warns(cj.ConvergenceWarning, match="nodes 1 and 2 are cut off"):
        solution, _ = solved(method, faults=faults, key=key)
    assert solution.status == "stalled"


@pytest.mark.slow
def test_a_mesh_draws_the_same_faults_and_a_checkpoint_resumes_them(tmp_path):
    options = {"faults": MIXED, "record_every": 4}
    unbroken = after(12, PROBLEM, RING, COLD, **options)
    after(4, PROBLEM, RING, COLD, checkpoint=tmp_path, **options)
    assert_identical(
        after(8, PROBLEM, RING, COLD, checkpoint=tmp_path, **options), after(8, PROBLEM, RING, COLD, **options)
    )
    spread = after(12, PROBLEM, RING, COLD, checkpoint=tmp_path, mesh=MESH, **options)
    np.testing.assert_allclose(spread.node_params, unbroken.node_params, atol=2e-5)
    np.testing.assert_array_equal(spread.history["bits"], unbroken.history["bits"])
    with pytest.raises(ValueError, match=r"the faults \(MessageLoss\(0.2, 3\).* there, none here"):
        after(16, PROBLEM, RING, COLD, checkpoint=tmp_path)


@pytest.mark.slow
def test_a_rate_of_sleep_for_each_node_reaches_the_answer_and_must_match_to_resume(tmp_path):
    faults = Sleep([0, 0.8, 0, 0.2, 0.5, 0], burst=4)
    solution, error = solved(COLD, faults=faults, mesh=MESH, checkpoint=tmp_path)
    assert solution.status == "converged" and error < 1e-4
    with pytest.raises(ValueError, match="the faults"):
        solved(COLD, faults=Sleep(faults.rate[::-1], burst=4), checkpoint=tmp_path)


@pytest.mark.slow
def test_the_default_resumes_between_its_all_reduces(tmp_path):
    options = {"faults": MIXED, "record_every": 5}
    after(25, PROBLEM, RING, checkpoint=tmp_path, **options)
    resumed = cj.solve(PROBLEM, RING, checkpoint=tmp_path, **options)
    assert_identical(resumed, cj.solve(PROBLEM, RING, **options))
    assert resumed.history["round"][-1] > resumed.steps and " rounds\n" in repr(resumed)


State = collections.namedtuple("State", "x correction estimate")


class Diffusion(cj.Method):
    """It knows nothing of faults, and ignores halos."""

    def init(self, x, nodes):
        return State(x, 0 * x, 0 * x)

    def step(self, state, nodes):
        y = state.x - 0.05 * nodes.gradient(state.x) - state.correction
        estimate = state.estimate + nodes.broadcast(y - state.estimate, C2)
        pull = nodes.disagreement(estimate) / 2
        return State(y - pull, state.correction + pull, estimate)


@pytest.mark.slow
def test_a_users_own_method_gets_them_unchanged_and_pays_for_replays():
    solution, error = solved(Diffusion(), faults=MessageLoss(0.2))
    assert solution.status == "converged" and error < 1e-4
    assert solution.bits > 1.3 * solution.steps * C2.bits(PROBLEM.dimension)


@pytest.mark.slow
def test_run_takes_traced_rates_and_has_a_gradient():
    def distance(gamma, rate):
        found = cj.run(PROBLEM, RING, cj.NIDS(gamma), steps=10, faults=drawn(rate))
        return ((found.node_params - RIDGE.optimum) ** 2).sum()

    def by_solve(gamma, rate):
        found = after(10, PROBLEM, RING, cj.NIDS(gamma), faults=drawn(rate))
        return float(((found.node_params - RIDGE.optimum) ** 2).sum())

    found, slopes = jax.jit(jax.vmap(jax.value_and_grad(distance), (None, 0)))(0.1, np.float32([0.1, 0.4]))
    np.testing.assert_allclose(found, [by_solve(0.1, rate) for rate in (0.1, 0.4)], rtol=1e-4)
    assert slopes[1] == pytest.approx((by_solve(0.101, 0.4) - by_solve(0.099, 0.4)) / 0.002, rel=0.01)


@pytest.mark.slow
def test_tune_and_compare_meet_the_faults_that_solve_does():
    options = {"faults": MIXED, "tol": 1e-3, "record_every": 10}
    tuning = cj.tune(PROBLEM, RING, cj.NIDS(), {"gamma": [0.003, 0.05]}, **options)
    comparison = cj.compare(PROBLEM, RING, [tuning.best], **options)
    assert tuning.best.gamma == 0.05 and tuning.table[0]["bits"] == comparison.table[0]["bits"]
    assert comparison.table[0]["rounds"] == comparison.table[0]["steps"] and "rounds" in repr(comparison)


@pytest.mark.slow
def test_minibatches_with_sleepers():
    features, shards = np.float32(RIDGE.a.reshape(72, 8)), np.split(np.arange(72), NODES)
    problem = cj.objectives.least_squares(features, RIDGE.b.ravel(), shards, 0.5, batch_size=3, variance_reduction=True)
    solution = cj.solve(problem, RING, cj.NIDS(0.02), faults=Sleep(0.3, 3))
    assert solution.status == "converged" and relative_error(solution.node_params, RIDGE.optimum) < 1e-4


@pytest.mark.slow
def test_a_single_node():
    alone = Ridge(nodes=1)
    solution = cj.solve(alone.problem(), cj.networks.ring(1), cj.NIDS(), faults=MIXED)
    assert solution.status == "converged" and relative_error(solution.params, alone.optimum) < 1e-4
