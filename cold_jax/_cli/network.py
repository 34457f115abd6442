"""Make the network that `--graph` names or holds, and give each of its nodes a site."""

import argparse
import itertools
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import cold_jax as cj
from cold_jax._cli import output
from cold_jax.data._graphs import read_edges
from cold_jax.networks._internal import exponential_hops, node_names, squarest_torus, usual_link_probability

if TYPE_CHECKING:
    import networkx

_NODES_SHOWN = 10
GRAPHS = (
    "ring",
    "path",
    "star",
    "complete",
    "torus",
    "exponential",
    "one_peer_exponential",
    "random_regular",
    "geometric",
    "erdos_renyi",
)


class GivenSite(NamedTuple):
    """A site is a file, or a value of the site column."""

    name: str  # A node of a graph file gets the site that has its name.
    title: str  # Messages call the site by its title.


class GivenNetwork(NamedTuple):
    network: cj.Network
    labels: dict[str, Hashable] | None = None  # A graph file may give each id a label. A generator has None.

    def order_of(self, sites: Sequence[GivenSite]) -> list[int]:
        """Return which site each node gets: that of its name or else of its id, and otherwise the sites in turn."""
        if self.labels is None:
            return list(range(len(sites)))
        names = [str(name) for name in node_names(self.network)]
        # Each of these three lists proposes a node for every site, and the first that names every node is taken.
        by_name = [site.name for site in sites]
        by_id = [str(self.labels.get(site.name)) for site in sites]
        ids = sorted(self.labels, key=lambda text: (len(text), text))
        in_turn = [str(self.labels[text]) for text in ids] or names
        node_of_site = next(nodes for nodes in (by_name, by_id, in_turn) if sorted(nodes) == sorted(names))
        order = [node_of_site.index(name) for name in names]

        pairs = [f"{name} has {sites[site].title}" for name, site in zip(names, order, strict=True)]
        more = ", and so on" if len(pairs) > _NODES_SHOWN else ""
        output.note(f"Of the graph's nodes, {', '.join(pairs[:_NODES_SHOWN])}{more}.")
        return order

    def schedule(self, paths: list[Path]) -> cj.faults.Schedule:
        """Read the graphs of `--schedule`, which may call the nodes by their names or by their ids."""
        import networkx

        graphs = [_read_graph(path, connected=False) for path in paths]
        nodes = {node for graph in graphs for node in graph}
        if nodes <= set(node_names(self.network)):
            return cj.faults.Schedule(graphs)
        labels = self.labels or {}
        names = {node: labels.get(str(node), node) for node in nodes}
        return cj.faults.Schedule([networkx.relabel_nodes(graph, names) for graph in graphs])


def named_network(name: str, nodes: int, arguments: argparse.Namespace) -> GivenNetwork:
    seed = arguments.seed
    if arguments.directed and name != "one_peer_exponential":
        return GivenNetwork(cj.DirectedNetwork(_one_way_graph(name, nodes, seed)))
    if name == "torus":
        return GivenNetwork(squarest_torus(nodes))
    if name == "random_regular":
        return GivenNetwork(cj.networks.random_regular(nodes, min(4, nodes - 1), seed))
    generator = getattr(cj.networks, name)
    if name in ("erdos_renyi", "geometric"):
        return GivenNetwork(generator(nodes, seed=seed))
    return GivenNetwork(generator(nodes))


def _one_way_graph(name: str, nodes: int, seed: int) -> "networkx.DiGraph":
    import networkx

    if name == "erdos_renyi":
        chance = usual_link_probability(nodes)
        draws = (networkx.fast_gnp_random_graph(nodes, chance, own, directed=True) for own in itertools.count(seed))
        return next(graph for graph in draws if networkx.is_strongly_connected(graph))
    if name not in ("ring", "exponential"):
        raise ValueError(f"--directed needs as --graph a file, ring, exponential or erdos_renyi, found {name}.")
    hops = [1] if name == "ring" else exponential_hops(nodes)
    return networkx.DiGraph([(node, (node + hop) % nodes) for node in range(nodes) for hop in hops])


def network_from_file(arguments: argparse.Namespace) -> GivenNetwork:
    path = arguments.graph
    if not Path(path).expanduser().exists():
        raise ValueError(f"--graph must be an edge-list file or one of {', '.join(GRAPHS)}, found {path!r}.")
    graph = _read_graph(Path(path), connected=True, directed=arguments.directed)
    if arguments.nodes not in (None, len(graph)):
        raise ValueError(f"--nodes is {arguments.nodes}, but {path} has {len(graph)} nodes; leave --nodes out.")
    kind = cj.DirectedNetwork if arguments.directed else cj.Network
    return GivenNetwork(kind.from_graph(graph), graph.graph["labels"])


def _read_graph(path: Path, connected: bool, directed: bool = False) -> "networkx.Graph":
    graph = read_edges(path, connected, directed)
    output.note(*(f"{path}: {note}" for note in graph.graph["notes"]))
    return graph
