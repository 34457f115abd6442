"""Test networks that change from round to round, against products of their matrices and closed forms."""

import networkx as nx
import numpy as np
import pytest

import cold_jax as cj
from tests.problems import Ridge, after, assert_identical, mostly_slow, relative_error
from tests.runtime.test_mesh import AUTO

RIDGE = Ridge(nodes=8)
VALUES = np.random.default_rng(0).normal(size=(16, 3)).astype(np.float32)
ONE_PEER = cj.networks.one_peer_exponential(8)
HYPERCUBE = [nx.Graph([(node, node ^ 2**power) for node in range(16)]) for power in range(4)]
GATHER_AND_SCATTER = [nx.DiGraph([(node, 0) for node in range(1, 8)]), nx.DiGraph([(0, node) for node in range(1, 8)])]
UNBALANCED = cj.networks.time_varying(GATHER_AND_SCATTER)


@pytest.mark.parametrize("network", [cj.networks.one_peer_exponential(16), cj.networks.time_varying(HYPERCUBE)])
def test_gossip_on_16_nodes_with_one_peer_is_exact_after_4_rounds(network):
    solution = cj.average(VALUES, network)
    assert (solution.status, solution.rounds, solution.method) == ("converged", 4, cj.Gossip())
    assert solution.bits == 4 * 3 * 32
    np.testing.assert_allclose(solution.node_params, np.tile(VALUES.mean(axis=0), (16, 1)), atol=2e-7)


@pytest.mark.parametrize("mesh", mostly_slow([None, AUTO], quick=[None]), ids=["one", "mesh"])
def test_round_k_uses_the_kth_weights(mesh):
    shift = 0.75 * np.eye(16) + 0.25 * np.roll(np.eye(16), 3, axis=1)
    ring, pair = cj.networks.ring(16), np.eye(16)
    pair[np.ix_([2, 9], [2, 9])] = 0.5
    network = cj.networks.time_varying([shift, ring, nx.Graph([(9, 2)])])
    found = cj.average(VALUES, network, cj.Gossip(), steps=5, tol=0, mesh=mesh).node_params
    np.testing.assert_allclose(
        found, np.linalg.multi_dot([ring.weights, shift, pair, ring.weights, shift, VALUES]), atol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "method"),
    [(ONE_PEER, None), (ONE_PEER, cj.DIGing()), (UNBALANCED, None)],
    ids=["default", "DIGing", "unbalanced"],
)
def test_the_minimiser_is_exact(network, method):
    solution = cj.solve(RIDGE.problem(), network, method)
    assert solution.status == "converged" and relative_error(solution.node_params, RIDGE.optimum) < 1e-4


@pytest.mark.slow
def test_the_mean_is_exact_where_gossip_would_move_it():
    solution = cj.average(VALUES[:8], UNBALANCED, tol=1e-5)
    np.testing.assert_allclose(solution.node_params, np.tile(VALUES[:8].mean(axis=0), (8, 1)), atol=1e-4)


@pytest.mark.slow
def test_a_checkpoint_resumes_within_a_period_and_knows_the_order_of_the_rounds(tmp_path):
    problem, method = RIDGE.problem(), cj.PushPull(cj.compressors.Rotated(2), 0.02)
    after(7, problem, UNBALANCED, method, checkpoint=tmp_path)
    assert_identical(
        after(20, problem, UNBALANCED, method, checkpoint=tmp_path), after(20, problem, UNBALANCED, method)
    )
    with pytest.raises(ValueError, match="network's weights"):
        cj.solve(problem, cj.networks.time_varying(GATHER_AND_SCATTER[::-1]), method, checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("network", "options", "message"),
    [
        (ONE_PEER, {"method": cj.AutoCOLD()}, "AutoCOLD is not known to be exact on a time-varying network"),
        (ONE_PEER, {"method": cj.TreeNewton()}, "TreeNewton is not known to be exact"),
        (UNBALANCED, {"method": cj.DIGing()}, "in round 0 they do not"),
        (ONE_PEER, {"faults": cj.faults.Sleep(0.1)}, "faults are not supported on a time-varying network"),
    ],
)
def test_what_would_not_be_exact_is_refused(network, options, message):
    with pytest.raises(ValueError, match=message):
        cj.solve(RIDGE.problem(), network, **options)


@pytest.mark.parametrize(
    ("networks", "message"),
    [
        ([], "at least one network"),
        (HYPERCUBE[0], "a list with an entry for each round"),
        (HYPERCUBE[:3], "not strongly connected"),
        (GATHER_AND_SCATTER[:1], "no path leads from node 0"),
        ([cj.networks.ring(4), cj.networks.ring(5)], r"networks\[0\] has 4 nodes, and lacks node 4"),
        ([np.eye(2), np.ones((2, 2))], r"Each row of networks\[1\] must sum to one"),
        ([np.roll(np.eye(3), 1, axis=0)], "never agree"),
    ],
)
def test_unusable_rounds_are_named(networks, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cj.networks.time_varying(networks)
