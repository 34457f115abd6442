"""Decide how many nodes a simulated fit has, and which rows each of them holds."""

import argparse
from pathlib import Path

import numpy as np

import cold_jax as cj
from cold_jax._cli.network import GivenNetwork, GivenSite, named_network, network_from_file
from cold_jax._cli.preprocessing import TrainingData
from cold_jax.data._dataset import ReadResult
from cold_jax.data._text import normal_form

SPLITS = ("random", "label", "dirichlet")
_DEFAULT_NODES = 10


def given_sites(rows: ReadResult, files: list[Path]) -> list[GivenSite]:
    """Return the sites that the user's data is already divided into. One file without a site column has none."""
    if rows.site_names is not None:
        return [GivenSite(normal_form(name).removesuffix(".0"), repr(name)) for name in rows.site_names]
    if len(files) == 1:
        return []
    return [GivenSite(normal_form(path.name.partition(".")[0]), str(path)) for path in files]


def make_network(
    graph: str | None, sites: list[GivenSite], samples: int, arguments: argparse.Namespace
) -> GivenNetwork:
    """Return the network of the generator `graph`, or if that is None, the network of the file that --graph names."""
    what = "files" if arguments.site_column is None else "values of --site-column"
    if sites and (arguments.nodes not in (None, len(sites)) or arguments.split != "random"):
        raise ValueError(f"Each of the {len(sites)} {what} is a node; leave out --nodes and --split.")
    if graph is not None:
        size = len(sites) if sites else _nodes_for_one_file(samples, arguments)
        return named_network(graph, size, arguments)
    given = network_from_file(arguments)
    if sites and len(sites) != given.network.size:
        found = f"There are {len(sites)} {what}, but {arguments.graph} has {given.network.size} nodes"
        raise ValueError(f"{found}; each is one node.")
    return given


def _nodes_for_one_file(samples: int, arguments: argparse.Namespace) -> int:
    if arguments.nodes is None:
        # Cox's model takes each node for a stratum, so a split that nobody asked for would change its estimates.
        if arguments.loss == "cox" and arguments.split == "random":
            return 1
        return min(_DEFAULT_NODES, samples)
    if not 1 <= arguments.nodes <= samples:
        raise ValueError(f"--nodes must be from 1 to the number of samples, {samples:,}, found {arguments.nodes:,}.")
    return arguments.nodes


def split(training: TrainingData, nodes: int, arguments: argparse.Namespace) -> list[np.ndarray]:
    if arguments.split == "label":
        return cj.data.split_by_label(training.targets, nodes)
    if arguments.split == "dirichlet":
        # A numeric target is split as two classes: the values above its median, and the rest.
        classes = training.targets if training.classes else training.targets > np.median(training.targets)
        return cj.data.split_dirichlet(classes, nodes, 0.5, arguments.seed)
    return cj.data.split_randomly(len(training.targets), nodes, arguments.seed)


def sites_as_shards(sites: list[GivenSite], rows: ReadResult, given: GivenNetwork) -> list[np.ndarray]:
    """Return the rows of each node's site."""
    ends = np.cumsum(np.bincount(rows.sites, minlength=len(sites)))
    shards = np.split(np.argsort(rows.sites, kind="stable"), ends[:-1])
    for site, shard in zip(sites, shards, strict=True):
        if not len(shard):
            raise ValueError(
                f"Every row of {site.title} lacks a value, so its node is left with none; try --missing mean."
            )
    return [shards[number] for number in given.order_of(sites)]


def with_nodes_as_sites(rows: ReadResult, shards: list[np.ndarray]) -> ReadResult:
    """Return the rows with each one's node as its site, which is its stratum in Cox's model."""
    sites = np.empty_like(rows.sites)
    for node, shard in enumerate(shards):
        sites[shard] = node
    return rows._replace(sites=sites)
