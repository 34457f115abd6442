"""Between steps, nodes learn of each other only by all-reduces, and each of those is counted."""

import concurrent.futures
import contextlib
import functools
import threading

import chex
import jax
import numpy as np
import pytest

import cold_jax as cj
from cold_jax._adapt.parameters import MeasuredFacts, first_stage
from cold_jax._comm.cost import AllReduce, HostCost
from cold_jax._comm.host_nodes import HostNodes
from cold_jax._runtime.device import DeviceBackend
from cold_jax._utils.module import with_fields
from tests.problems import after, mostly_slow
from tests.stored import calls

RING = cj.networks.ring(4)


class OneNode(DeviceBackend):
    """It holds one node's data, and meets the other nodes, each in its own thread, only at a barrier."""

    def __init__(self, problem, node, barrier, board):
        super().__init__(problem, RING, jax.random.key(0))
        self.nodes, self.barrier, self.board, self.numbers_sent = np.array([node]), barrier, board, 0
        self.problem = with_fields(problem, data=jax.tree.map(lambda leaf: leaf[node : node + 1], self.problem.data))
        self.exchange = with_fields(self.exchange, mixing=None, ids=np.int32([node]), rows=1)

    def from_each(self, values):
        self.board[self.nodes[0]] = values
        self.numbers_sent += np.size(values)
        self.barrier.wait()
        found = np.stack([self.board[node] for node in range(self.size)])
        self.barrier.wait()
        return found

    def sum(self, rows, dtype=None):
        return self.from_each(rows[0]).sum(axis=0, dtype=float)

    def maximum(self, rows, dtype=None):
        return self.from_each(rows[0]).max(axis=0)

    def gather(self, rows):
        raise AssertionError("No node may see the rows of all others.")


def apart(problem, function):
    """Return each node's result of `function(nodes)`, its cost, and how many numbers it handed to the others."""
    barrier, board = threading.Barrier(RING.size, timeout=60), {}

    def at_node(node):
        nodes = HostNodes(backend := OneNode(problem, node, barrier, board))
        try:
            return function(nodes), nodes.take_cost(), backend.numbers_sent
        except threading.BrokenBarrierError:
            return None  # Another node has failed, and its error is the one to show.
        except Exception:
            barrier.abort()
            raise

    with concurrent.futures.ThreadPoolExecutor(RING.size) as pool:
        return list(pool.map(at_node, range(RING.size)))


TASKS = {
    "the Hessian": calls.correlated_columns,
    "the columns' means and a scale for each parameter": lambda: calls.raw_columns(20, intercept=True),
    "the columns' means and a scale for each parameter, without an intercept": lambda: calls.raw_columns(20, False),
}


@pytest.mark.parametrize("name", mostly_slow(TASKS, quick=["the Hessian"]))
def test_nodes_that_share_no_memory_set_up_the_same_run_for_the_same_cost(monkeypatch, name):
    for fact in vars(MeasuredFacts).values():
        if isinstance(fact, functools.cached_property):  # Python 3.11 lets only one thread at a time into each.
            monkeypatch.setattr(fact, "lock", contextlib.nullcontext(), raising=False)

    def set_up(nodes):
        return first_stage(cj.AutoCOLD(), nodes, preconditioned=True)

    problem = TASKS[name]()[0]
    together = HostNodes(DeviceBackend(problem, RING, jax.random.key(0)))
    expected, cost = set_up(together), together.take_cost()
    assert name.startswith(expected.preconditioner.description) and not expected.preconditioner.is_identity

    results = apart(problem, set_up)
    for stage, own_cost, numbers_sent in results:
        assert own_cost == cost and stage.method == results[0][0].method
        chex.assert_trees_all_equal(stage.preconditioner, results[0][0].preconditioner)
        # The cheapest number is one of a rough mean, which takes 7 bits each way among four nodes.
        assert numbers_sent <= sum(one.bits / 14 + one.flags for one in cost.all_reduces)
    # T is unique only up to the signs of its columns, so TᵀT is compared.
    found, wanted = (s.preconditioner.to_params(np.eye(problem.dimension)) for s in (results[0][0], expected))
    np.testing.assert_allclose(found.T @ found, wanted.T @ wanted, atol=1e-3 * abs(wanted.T @ wanted).max())
    assert results[0][0].method.smoothness == pytest.approx(expected.method.smoothness, rel=0.05)


def test_copies_are_sent_only_if_they_differ():
    problem, vector = calls.least_squares()[0], np.float32([1, 2, 3])
    for (same,), cost, _ in apart(problem, lambda nodes: nodes.identical(vector)):
        assert same is vector and cost == HostCost((AllReduce(64),))
    for (first,), cost, _ in apart(problem, lambda nodes: nodes.identical(vector + np.float32(nodes.ids == 2) / 2**20)):
        assert first.tolist() == vector.tolist() and cost == HostCost((AllReduce(64), AllReduce(3 * 32)))


def test_a_symmetric_mean_sends_one_triangle():
    matrices = np.random.default_rng(0).normal(size=(4, 5, 5)).astype(np.float32)
    matrices += matrices.transpose(0, 2, 1)
    results = apart(calls.least_squares()[0], lambda nodes: nodes.symmetric_mean(matrices[nodes.ids].sum(axis=0)))
    for mean, cost, numbers_sent in results:
        np.testing.assert_allclose(mean, matrices.mean(axis=0), atol=1e-6)
        assert numbers_sent == 15 and cost == HostCost((AllReduce(15 * 64),))


@pytest.mark.slow
def test_variance_reduction_pays_for_the_longest_shard():
    problems = [calls.least_squares(batch_size=4, variance_reduction=reduced)[0] for reduced in (False, True)]
    assert [after(0, problem, RING, cj.NIDS(0.1)).max_bits for problem in problems] == [64, 128]
