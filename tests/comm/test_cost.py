"""The spanning tree, and the bits, rounds and seconds that a run reports, against counts made by hand."""

import collections
import math

import networkx
import numpy as np
import pytest

import cold_jax as cj
from cold_jax.networks._internal import spanning_tree
from tests.problems import NODES, RING, D, Ridge, after, mostly_slow

State = collections.namedtuple("State", "x")
PROBLEM, VECTOR = Ridge().problem(), 32 * D


class Mean(cj.Method):
    averages = True

    def init(self, x, nodes):
        return State(x)

    def step(self, state, nodes):
        return State(0 * state.x + nodes.mean(state.x))


@pytest.mark.parametrize(
    "graph",
    [
        networkx.path_graph(1),
        networkx.path_graph(1000),
        networkx.cycle_graph(21),
        networkx.star_graph(9),
        networkx.barbell_graph(6, 5),
        networkx.convert_node_labels_to_integers(networkx.grid_2d_graph(7, 12)),
        *(networkx.connected_watts_strogatz_graph(40, 4, 0.2, seed=seed) for seed in range(5)),
    ],
    ids=str,
)
def test_the_tree_is_breadth_first_from_a_centre(graph):
    tree = spanning_tree(cj.Network.from_graph(graph))
    (root,) = np.flatnonzero(tree.depths == 0)
    assert tree.hops_up == tree.hops_down == networkx.radius(graph)
    assert dict(enumerate(tree.depths)) == networkx.shortest_path_length(graph, int(root))
    for node in set(graph) - {root}:
        assert graph.has_edge(node, tree.parents[node]) and tree.depths[tree.parents[node]] == tree.depths[node] - 1
    assert set(np.flatnonzero(tree.messages_down)) == set(np.delete(tree.parents, root))


# Each has the messages of all nodes, those of the busiest, and the hops of one all-reduce.
TREES = {
    "path": (cj.networks.path(5), 4 + 3, 2, 4),
    "star": (cj.networks.star(5), 4 + 1, 1, 2),
    "complete": (cj.networks.complete(5), 4 + 1, 1, 2),
}


@pytest.mark.parametrize("name", TREES)
def test_an_all_reduce_costs_what_crosses_the_tree(name):
    network, messages, busiest, hops = TREES[name]
    found, bits = after(3, np.eye(5, dtype=np.float32), network, Mean(), drive=cj.average), 3 * 5 * 32
    assert (found.bits, found.max_bits, found.rounds) == (bits * messages / 5, bits * busiest, 3 * hops)
    assert found.history["round"].tolist() == [0, 3 * hops]
    assert found.seconds(bandwidth=80, latency=0.25) == 3 * hops * (0.25 + 2)


def test_a_directed_tree_goes_up_and_down_by_other_links():
    tree = spanning_tree(cj.DirectedNetwork(networkx.cycle_graph(5, networkx.DiGraph)))
    assert tree.traffic(5, 10, 1) == (4 + 8, 15, 8, 60)
    assert all(parent == (node + 1) % 5 for node, parent in enumerate(tree.parents) if tree.depths[node])


ROUNDS = {
    "NIDS": (cj.NIDS(0.1), 1, 1),
    "DIGing sends both vectors at once": (cj.DIGing(0.05), 2, 1),
    "OPAPC sends one after another": (cj.OPAPC(4.0, 0.5, 0.3, 1.4, 3), 3, 3),
}


@pytest.mark.parametrize("name", mostly_slow(ROUNDS, quick=["NIDS"]))
def test_broadcasts_share_a_round_unless_one_waits_for_another(name):
    method, vectors, rounds = ROUNDS[name]
    found = after(40, PROBLEM, RING, method)
    assert (found.bits, found.max_bits, found.rounds) == (40 * vectors * VECTOR, 40 * vectors * VECTOR, 40 * rounds)
    assert found.seconds(bandwidth=VECTOR, latency=10) == 40 * (vectors + 10 * rounds)
    assert found.history["gradients"][-1] == found.gradient_evaluations and np.ptp(found.history["gradients"]) == 40


class Twice(cj.Method):
    """A method that gossips once in `init`, and twice in each step."""

    averages = True

    def init(self, x, nodes):
        return State(x - nodes.disagreement(nodes.broadcast(x)))

    def step(self, state, nodes):
        return self.init(self.init(state.x, nodes).x, nodes)


def test_dependent_broadcasts_take_their_rounds_under_faults_too():
    found = after(20, np.eye(NODES, dtype=np.float32), RING, Twice(), drive=cj.average, faults=cj.faults.Outages(0.3))
    assert found.history["round"].tolist() == [1, 41]
    assert found.rounds == found.seconds(bandwidth=math.inf, latency=1) == 41


UNLIKE_STEPS = [cj.DIGing(0.05), cj.OPAPC(4.0, 0.5, 0.3, 1.4, 3), cj.ProxSkip(0.1, 0.3), cj.LBFGS()]


@pytest.mark.slow
@pytest.mark.parametrize("method", UNLIKE_STEPS, ids=lambda method: type(method).__name__)
def test_faults_that_never_strike_change_no_count_of_rounds(method):
    perfect, faulty = (after(20, PROBLEM, RING, method, faults=faults) for faults in (None, cj.faults.Outages(0)))
    np.testing.assert_array_equal(*(found.history["round"] - found.history["round"][0] for found in (perfect, faulty)))


def test_the_set_up_takes_rounds_and_gradients():
    start = {name: column[0] for name, column in after(0, PROBLEM, RING, cj.NIDS()).history.items()}
    # The largest curvature goes up from five nodes and down from four, over three hops each way.
    assert (start["bits"], start["round"], start["gradients"]) == (32 * 9 / NODES, 6, 24)


@pytest.mark.slow
def test_under_faults_the_busiest_node_is_the_one_that_was_awake_most():
    values = np.eye(NODES, dtype=np.float32)
    found = after(50, values, RING, cj.Gossip(), drive=cj.average, faults=cj.faults.Sleep(0.5, 5))
    each_step = 32 * NODES + 2
    assert found.bits < found.max_bits < 50 * each_step and found.max_bits % each_step == 0 and found.rounds == 50
    assert found.max_bits <= found.seconds(bandwidth=1, latency=0) <= 50 * each_step


@pytest.mark.parametrize(("bandwidth", "latency"), [(0, 1), (-1, 1), (1, -1), (1, math.nan), ("fast", 1)])
def test_a_bad_link_is_refused(bandwidth, latency):
    with pytest.raises((ValueError, TypeError), match="latency" if bandwidth == 1 else "bandwidth"):
        after(0, PROBLEM, RING, cj.NIDS(0.1)).seconds(bandwidth=bandwidth, latency=latency)
