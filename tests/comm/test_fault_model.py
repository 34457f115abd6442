"""What is drawn in each round, what that does to one step, and what is refused."""

import math

import jax
import networkx
import numpy as np
import pytest

import cold_jax as cj
from cold_jax._comm.channel import channel_statistics
from cold_jax._comm.cost import add_mean_cost, make_cost, read_cost
from cold_jax.compressors import C1, C4
from cold_jax.faults import MessageLoss, Outages, Schedule, Sleep
from tests.problems import NODES, RING, Ridge, after

KEY, VALUES = jax.random.key(3), np.float32(Ridge().linear)
PAIRS = [networkx.Graph([(node, (node + 1) % NODES) for node in range(first, NODES, 2)]) for first in (0, 1)]


def channel_state(faults, network, rounds):
    channel = channel_statistics(faults, network, KEY, retransmits=False).channel
    return channel, jax.device_get(_conditions(channel, np.arange(rounds)))


@jax.jit
def _conditions(channel, rounds):
    return jax.lax.scan(
        lambda now, _: (channel.next_state(now), channel.availability(now)), channel.initial_state(), rounds
    )[1]


@pytest.mark.parametrize("kind", [MessageLoss, Outages, Sleep])
@pytest.mark.parametrize(("rate", "burst", "length"), [(0.2, 1, 1.25), (0.5, 1.5, 2), (0.1, 5, 5), (0.5, 20, 20)])
def test_spells_have_their_rate_and_length(kind, rate, burst, length):
    channel, (awake, expected, arrives) = channel_state([kind(rate, burst)], cj.networks.complete(30), 4000)
    down = ~(awake if kind is Sleep else arrives)
    assert down.mean() == pytest.approx(rate, rel=0.05)
    assert down[1:].sum() / (down[1:] & ~down[:-1]).sum() == pytest.approx(length, rel=0.05)
    assert expected.all() == (kind is not Outages)
    # An outage or a sleeper takes both directions, and a loss one.
    both_ways = np.corrcoef(arrives.ravel(), arrives[:, channel.reverse].ravel())[0, 1]
    assert both_ways == pytest.approx(0 if kind is MessageLoss else 1, abs=0.02)


def test_each_node_sleeps_at_its_own_rate():
    rates = np.array([0, 0.1, 0.5, 0, 0.3, 0.9])
    _, (awake, _, _) = channel_state([Sleep(rates, burst=4)], RING, 40_000)
    np.testing.assert_allclose((~awake).mean(axis=0), rates, rtol=0.07)


@pytest.mark.parametrize("retransmits", [False, True])
def test_equal_rates_are_one_rate(retransmits):
    one, each = (channel_statistics([Sleep(rate, 5)], RING, KEY, retransmits) for rate in (0.3, [0.3] * NODES))
    for name in ("dual_damping", "patience", "tries", "silence_is_a_miss", "window"):
        assert getattr(each.channel, name) == pytest.approx(getattr(one.channel, name))
    assert (each.spectral_gap, each.wait) == pytest.approx((one.spectral_gap, one.wait))
    np.testing.assert_array_equal(*(_conditions(found.channel, np.arange(50)).awake for found in (one, each)))


@pytest.mark.parametrize(("rates", "both_awake"), [([0.9, 0, 0, 0, 0, 0], 0.1), ([0.6, 0, 0.5, 0.5, 0, 0], 0.25)])
def test_the_gap_allows_for_the_link_that_is_least_often_awake(rates, both_awake):
    def gap(rates):
        return channel_statistics([Sleep(rates)], RING, KEY, False).spectral_gap

    assert gap(rates) == pytest.approx(both_awake * RING.spectral_gap)
    assert jax.jit(gap)(np.float32(rates)) == pytest.approx(gap(rates), rel=1e-5)


def test_a_schedule_gives_round_k_its_edges_and_their_weights():
    found, x = after(5, VALUES, RING, cj.Gossip(), drive=cj.average, faults=Schedule(PAIRS)), VALUES
    for k in range(5):
        x = x - networkx.laplacian_matrix(PAIRS[k % 2], range(NODES)) @ x / 3
    np.testing.assert_allclose(found.node_params, x, atol=1e-6)
    assert (found.bits, found.history["round"][-1]) == (5 * 32 * VALUES.shape[1], 5)


def test_a_link_counts_only_if_both_its_messages_arrive_and_nobody_sleeps():
    faults = [MessageLoss(0.3), Sleep(0.2)]
    channel, (_, _, arrives) = channel_state(faults, RING, 12)
    found, x = after(12, VALUES, RING, cj.Gossip(), drive=cj.average, faults=faults, key=KEY), VALUES
    for arrived in arrives:
        heard = np.zeros((NODES, NODES))
        heard[channel.receivers, channel.senders] = arrived
        x = x - (np.diag((heard * heard.T).sum(axis=1)) - heard * heard.T) @ x / 3
    np.testing.assert_allclose(found.node_params, x, atol=1e-6)


def test_a_schedule_uses_the_names_of_the_graph():
    named = networkx.relabel_nodes(networkx.cycle_graph(NODES), dict(enumerate("abcdef")))
    graphs = [networkx.relabel_nodes(graph, dict(enumerate("abcdef"))) for graph in PAIRS]
    by_name, by_number = (
        channel_statistics([Schedule(given)], network, KEY, False).channel.schedule
        for given, network in ((graphs, cj.Network.from_graph(named)), (PAIRS, RING))
    )
    np.testing.assert_array_equal(by_name, by_number)


def test_the_mean_of_large_counts_loses_nothing():
    each, total, remainder = np.uint32([2**32 - 1, 2**32 - 5, 7]), make_cost(), np.uint32(0)
    for _ in range(3):
        total, remainder = add_mean_cost(total, "bits", each, remainder)
    assert (read_cost(total)[0], remainder) == (each.sum(dtype=int), 0)


@pytest.mark.parametrize("kind", [MessageLoss, Outages, Sleep])
@pytest.mark.parametrize(
    ("arguments", "name"),
    [((1,), "rate"), ((-0.1,), "rate"), ((math.nan,), "rate"), (("a",), "rate"), ((0.1, 0.5), "burst")],
)
def test_bad_numbers_are_refused(kind, arguments, name):
    with pytest.raises((ValueError, TypeError), match=name):
        kind(*arguments)


@pytest.mark.parametrize(
    ("faults", "message"),
    [
        (lambda: 0.2, "one of cj.faults"),
        (lambda: [MessageLoss], "one of cj.faults"),
        (lambda: Sleep([0.1, 0.2]), "each of the network's 6 nodes; found a list of 2"),
        (lambda: Sleep([]), "one for each node, found none"),
        (lambda: Sleep([0.1, 1]), r"rate\[1\] .* below 1"),
        (lambda: Sleep(np.array([0.1, math.nan])), r"rate\[1\] must be"),
        (lambda: Sleep(np.zeros((NODES, 2))), r"rate\[0\] must be one real number"),
        (lambda: MessageLoss([0.1] * NODES), "rate must be one real number"),
        (lambda: Schedule(PAIRS[0]), "a list of NetworkX graphs"),
        (lambda: Schedule([]), "at least one"),
        (lambda: Schedule([networkx.DiGraph(PAIRS[0])]), "undirected"),
        (
            lambda: Schedule([*PAIRS, networkx.Graph([(0, 3)])]),
            r"graphs\[2\] .* edge \(0, 3\), which the network lacks",
        ),
        (lambda: Schedule([networkx.Graph([(5, 6)])]), r"edge \(5, 6\)"),
        (lambda: Schedule([networkx.path_graph(4), networkx.Graph([(4, 5)])]), "nodes 4 and 5 are cut off"),
        (lambda: [Schedule(PAIRS), Schedule(PAIRS[::-1])], "cut off"),
    ],
)
def test_bad_faults_are_refused(faults, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cj.average(VALUES, RING, faults=faults())


def test_a_directed_network_refuses_faults():
    with pytest.raises(ValueError, match="not supported on a directed network"):
        cj.average(VALUES, cj.DirectedNetwork(networkx.cycle_graph(NODES, networkx.DiGraph)), faults=Sleep(0.1))


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (cj.DGD(0.1), "stops short"),
        (cj.DQOA(C1, 0.1, 0.1, 0.1), "swing"),
        (cj.DynaCOLD(C4, 0.1, 0.1, cj.geometric_scale(0.9)), "by the clock"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_method_that_faults_keep_from_the_answer_warns(method, message):
    for drive in (cj.solve, cj.run):
        with pytest.raises(cj.ConvergenceWarning, match=message):  # before anything compiles
            drive(Ridge().problem(), RING, method, steps=1, faults=Outages(0.1))
