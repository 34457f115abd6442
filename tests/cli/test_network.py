"""Test the network that the command makes of --graph and --directed, and which file each node gets."""

import networkx as nx
import numpy as np
import pytest

import cold_jax as cj
from cold_jax._cli import network, setting
from cold_jax._cli.main import _parser
from cold_jax.networks._internal import kind_of, node_names


def parsed(flags):
    return _parser().parse_args(["fit", *flags.split()])


@pytest.fixture
def line(saved):
    return saved("\n".join(nx.generate_gml(nx.path_graph(["north", "east", "west"]))), "line.gml")


@pytest.mark.parametrize(("files", "middle"), [("east north west", "east"), ("1 2 0", "1"), ("c a b", "a")])
def test_a_node_gets_the_file_of_its_label_or_of_its_id_or_else_its_turn(line, files, middle):
    given = network.network_from_file(parsed(f"{files} --graph {line}"))
    hub = int(np.count_nonzero(given.network.weights, axis=1).argmax())
    assert node_names(given.network)[hub] == "east"
    assert files.split()[given.order_of([network.GivenSite(name, name) for name in files.split()])[hub]] == middle


@pytest.mark.parametrize("edge", ["north east", "0 1"])
def test_a_schedule_may_call_nodes_by_label_or_by_id(line, saved, edge):
    given = network.network_from_file(parsed(f"rows --graph {line}"))
    assert given.schedule([saved(edge, "round")]).edges == ((("north", "east"),),)


def test_a_directed_edge_leads_from_its_first_node_to_its_second(saved):
    path = saved("0 1\n1 2\n2 0\n")
    from_file = network.network_from_file(parsed(f"rows --directed --graph {path}"))
    named = network.named_network("ring", 3, parsed("rows --directed"))
    for given in (from_file, named):
        np.testing.assert_array_equal(given.network.weights, [[0.5, 0, 0.5], [0.5, 0.5, 0], [0, 0.5, 0.5]])


@pytest.mark.parametrize("nodes", [1, 2, 9])
@pytest.mark.parametrize("name", ["ring", "exponential", "erdos_renyi", "one_peer_exponential"])
def test_generators_can_be_directed(name, nodes):
    made = network.named_network(name, nodes, parsed("rows --directed")).network
    assert made.size == nodes and kind_of(made) != "undirected"


def test_a_generator_without_directions_is_refused():
    with pytest.raises(ValueError, match="--directed needs as --graph a file, ring"):
        network.named_network("star", 10, parsed("rows --directed"))


@pytest.mark.parametrize("flags", ["--directed", "--graph one-peer-exponential"])
def test_the_default_method_suits_one_way_links(flags):
    arguments = parsed(f"rows {flags}")
    names, one_way = [setting.method_to_fit(arguments)], setting.has_one_way_links(arguments)
    assert setting.make_methods(names, None, 5, one_way) == [cj.PushPull()]
    assert setting.make_methods(names, "c1", 5, one_way) == [cj.PushPull(cj.compressors.C1)]
