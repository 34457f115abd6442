"""Make the network that `--graph` names or holds, and give each of its nodes a site."""

import argparse
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import cold_jax as cj
from cold_jax._cli import output
from cold_jax.data._graphs import read_edges
from cold_jax.networks._internal import exponential_hops, node_names, squarest_torus, usual_link_probability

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

    name: str  # A node of a graph file may have this name.
    title: str  # A message calls it so.


class GivenNetwork(NamedTuple):
    network: cj.Network
    labels: dict[str, Any] | None = None  # A graph file may give each id a label. A generator's network has None.

    def order_of(self, sites: Sequence[GivenSite]) -> list[int]:
        """Return which site each node gets: that of its name or else of its id, and otherwise the sites in turn."""
        if self.labels is None:
            return list(range(len(sites)))
        names = list(map(str, node_names(self.network)))
        by_name = [site.name for site in sites]
        by_id = [str(self.labels.get(name)) for name in by_name]
        in_turn = [str(self.labels[key]) for key in sorted(self.labels, key=lambda key: (len(key), key))] or names
        owners = next(owners for owners in (by_name, by_id, in_turn) if sorted(owners) == sorted(names))
        order = list(map(owners.index, names))
        pairs = [f"{name} has {sites[site].title}" for name, site in zip(names, order, strict=True)]
        output.note(f"Of the graph's nodes, {', '.join(pairs[:10])}{', and so on' * (len(pairs) > 10)}.")
        return order

    def schedule(self, paths: list[Path]) -> cj.faults.Schedule:
        """Read the graphs of `--schedule`, which may call the nodes by their names or by their ids."""
        import networkx

        graphs, labels = [_read_graph(path, connected=False) for path in paths], self.labels or {}
        nodes = {node for graph in graphs for node in graph}
        if nodes <= set(node_names(self.network)):
            return cj.faults.Schedule(graphs)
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
    options = {"seed": seed} if name in ("erdos_renyi", "geometric") else {}
    return GivenNetwork(getattr(cj.networks, name)(nodes, **options))


def _one_way_graph(name: str, nodes: int, seed: int) -> Any:
    import networkx

    if name == "erdos_renyi":
        chance = usual_link_probability(nodes)
        draws = (networkx.fast_gnp_random_graph(nodes, chance, seed + k, directed=True) for k in itertools.count())
        return next(filter(networkx.is_strongly_connected, draws))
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
    return GivenNetwork(
        (cj.DirectedNetwork if arguments.directed else cj.Network).from_graph(graph), graph.graph["labels"]
    )


def _read_graph(path: Path, connected: bool, directed: bool = False) -> Any:
    graph = read_edges(path, connected, directed)
    output.note(*(f"{path}: {note}" for note in graph.graph["notes"]))
    return graph
