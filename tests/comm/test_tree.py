"""The compressed all-reduce, against one that is written out node by node."""

import collections
import re

import jax
import networkx
import numpy as np
import pytest

import cold_jax as cj
from cold_jax._comm.tree import routes
from cold_jax.compressors import C2, Identity, Rotated, TopK
from cold_jax.faults import MessageLoss, Outages, Schedule, Sleep
from cold_jax.networks._internal import spanning_tree
from tests.problems import RING, Ridge, after, failing, mostly_slow, relative_error
from tests.programs import MESH, steps_of

State = collections.namedtuple("State", "x values estimate")
GRAPH = networkx.connected_watts_strogatz_graph(13, 2, 0.4, seed=3)
NETWORK, VALUES = cj.Network.from_graph(GRAPH), np.random.default_rng(0).normal(size=(13, 16)).astype(np.float32)


class Mean(cj.Method):
    compressor: cj.compressors.Compressor
    averages = True

    def init(self, x, nodes):
        return State(x, x, nodes.zeros_with_halo(x))

    def step(self, state, nodes):
        mean, estimate = nodes.compressed_mean(state.values, self.compressor, state.estimate)
        return State(0 * state.x + mean, state.values, estimate)


class Descent(Mean):
    averages = False

    def step(self, state, nodes):
        mean, estimate = nodes.compressed_mean(nodes.gradient(state.x), self.compressor, state.estimate)
        return State(state.x - 0.2 * mean, state.values, estimate)


def largest(vector, k):
    return np.where(abs(vector) >= np.sort(abs(vector))[-k], vector, 0)


@pytest.mark.parametrize("mesh", mostly_slow([None, MESH], quick=[None]), ids=["one", "mesh"])
def test_each_hop_compresses_the_innovation_of_its_subtree(mesh):
    tree, known = spanning_tree(NETWORK), np.zeros_like(VALUES)
    for steps in (1, 2, 3):
        sums = VALUES.copy()
        for node in np.argsort(-tree.depths)[:-1]:
            known[node] += largest(sums[node] - known[node], 5)
            sums[tree.parents[node]] += known[node]
        found = after(steps, VALUES, NETWORK, Mean(TopK(5)), drive=cj.average, mesh=mesh)
        np.testing.assert_allclose(found.node_params, [largest(sums[tree.depths.argmin()] / 13, 5)] * 13, atol=1e-6)
    assert (found.max_bits, found.rounds) == (3 * 2 * TopK(5).bits(16), 3 * 2 * networkx.radius(GRAPH))


@pytest.mark.slow
@pytest.mark.parametrize(
    "network", [cj.networks.path(1), cj.networks.path(3), cj.networks.star(9), cj.networks.torus(5, 6)], ids=str
)
@pytest.mark.parametrize("mesh", [None, MESH], ids=["one", "mesh"])
def test_without_compression_it_is_the_mean_on_any_network(network, mesh):
    values = np.random.default_rng(1).normal(size=(network.size, 3)).astype(np.float32)
    found = after(1, values, network, Mean(Identity()), drive=cj.average, mesh=mesh)
    np.testing.assert_allclose(found.node_params, [values.mean(axis=0)] * network.size, atol=1e-6)


@pytest.mark.slow
def test_gradient_descent_on_it_is_exact():
    found = cj.solve(Ridge().problem(), RING, Descent(C2))
    assert found.status == "converged" and relative_error(found.node_params, Ridge().optimum) < 1e-5


@pytest.mark.slow
def test_only_packed_payloads_pass_between_devices():
    values = np.ones((13, 1000), np.float32)
    text = steps_of(cj.average, values, NETWORK, Mean(Rotated(2)), mesh=MESH).traced().lower().as_text()
    moved = re.findall(r"collective_permute.*: \(tensor<([^>]*)>\)", text)
    assert moved and all(re.fullmatch(r"\dx(252xui8|f32)", kind) for kind in moved)


@pytest.mark.parametrize(
    "network", [cj.networks.path(1000), cj.networks.torus(100, 100), cj.networks.star(500)], ids=str
)
def test_the_turns_have_few_empty_places(network):
    found = routes(spanning_tree(network), np.arange(network.size)[None], network.size, ())
    places = sum(senders.turns.rows.size for senders in (found.leaves, found.inner) if senders)
    assert network.size - 1 <= places <= 2 * network.size


@pytest.mark.slow
def test_faults_cost_bits_and_rounds_and_change_no_number():
    def run(loss, outages, sleep):
        faults = [MessageLoss(loss), Outages(outages), Sleep(sleep)]
        return after(200, VALUES, NETWORK, Mean(Identity()), drive=cj.average, faults=faults)

    perfect = after(200, VALUES, NETWORK, Mean(Identity()), drive=cj.average)
    # Each of the 12 links carries one answer each way.
    assert run(0, 0, 0).bits == pytest.approx(perfect.bits + 200 * 24 / 13, abs=2)
    assert run(0, 0, 0).rounds == perfect.rounds
    # A message up the tree is sent again only if it was lost.
    lossy = run(0.2, 0, 0)
    assert 1.25 * perfect.bits < lossy.bits < 1.35 * perfect.bits and lossy.rounds > 1.5 * perfect.rounds
    np.testing.assert_array_equal(run(0.2, 0.2, 0.2).node_params, perfect.node_params)


@pytest.mark.slow
def test_the_tree_avoids_a_link_that_no_round_has_and_names_one_that_stays_down():
    values, method = VALUES[:6], Mean(Identity())
    found = cj.average(values, RING, method, faults=Schedule([networkx.path_graph([1, 2, 3, 4, 5, 0])]))
    assert found.status == "converged" and found.steps == 1
    faults, complete = Outages(0.3, 1e9), cj.networks.complete(6)
    failing(
        "waited .* rounds for links", values, complete, method, drive=cj.average, faults=faults, key=jax.random.key(1)
    )
