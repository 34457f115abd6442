"""From the arguments of `fit` and `compare` to a problem on a network."""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

import jax
import numpy as np

import cold_jax as cj
from cold_jax import _memory
from cold_jax._cli import agreements, choices, faults, model, output
from cold_jax.data._internal import Reading, Spelled, read_alike, read_together
from cold_jax.networks._internal import node_names

# Measured peaks, in vectors of parameters: for each node, and besides.
_HELD_BY_THE_DEFAULT, _HELD_BY_THE_LEANEST = (14, 60), (6, 45)


@dataclasses.dataclass(frozen=True)
class Setting:
    dataset: cj.data.Dataset
    test: cj.data.Dataset | None
    linear: model.Model
    shards: list[np.ndarray]
    problem: cj.Problem
    network: cj.Network
    options: dict[str, Any]  # of every run
    why_this_loss: str | None

    def explain_loss(self) -> None:
        """After the run, where it stands beside the result, and a mistake in the flags stays one line."""
        if self.why_this_loss:
            output.note(self.why_this_loss)

    def billed(self, *solutions: cj.Solution) -> list[cj.Solution]:
        """With the agreements that came before their runs."""
        bits = agreements.bits(self.linear.agreed, self.problem.dtype, self.network, **self.options)
        return [
            dataclasses.replace(run, bits=run.bits + bits, history={**run.history, "bits": run.history["bits"] + bits})
            for run in solutions
        ]


def _note_repeats(files: list[Path], test: Path | None) -> None:
    """A shell's `*.csv` easily brings a file in twice."""
    seen, tested = set[tuple[int, int]](), test and output.identity(test)
    for path in files:
        if (identity := output.identity(path)) in seen:
            output.note(f"{path} is given again, so its rows count once more.")
        elif identity == tested:
            output.note(f"The test file {test} is also fitted, so its score says nothing about new rows.")
        seen.add(identity)


def set_up(arguments: argparse.Namespace) -> Setting:
    files, test_file = arguments.file, getattr(arguments, "test", None)
    graph_file = None if choices.spelled(arguments.graph) in choices.GRAPHS else Path(arguments.graph)
    output.protect([*files, test_file, graph_file, *(arguments.schedule or ())], [arguments.out, arguments.plot])
    if not 0 <= arguments.seed < 2**31:
        raise ValueError(f"--seed must be from 0 to {2**31 - 1}, found {arguments.seed}.")
    if len(files) > 1 and (arguments.nodes not in (None, len(files)) or arguments.split != "random"):
        raise ValueError(f"Each of the {len(files)} files is a node; leave out --nodes and --split.")
    spelled = Spelled(arguments.header, arguments.decimal, arguments.encoding)
    reading = read_together(files, arguments.target, spelled, arguments.missing, arguments.columns, arguments.drop)
    dataset = reading.dataset
    for note in dataset.notes:
        output.note(note)
    test = None if test_file is None else _test_rows(test_file, dataset, spelled, arguments)
    _note_repeats(files, test_file)

    network = _network(arguments, reading, graph_file)
    loss, why = model.chosen_loss(dataset, arguments.loss)
    _check_memory(dataset, loss, network.size, arguments)
    linear = model.prepare(reading, loss, arguments)
    shards = _shards(arguments, reading, linear, network, graph_file)
    problem = linear.problem(shards, arguments)
    options = {"key": jax.random.key(arguments.seed), "faults": faults.chosen(arguments)}
    if not arguments.json:
        samples, columns = dataset.features.shape
        target = f" for {dataset.target!r}" if dataset.target else ""
        sizes = f"{samples:,} samples, {columns:,} features, {network.size:,} nodes"
        print(f"{loss}{target}: {sizes}, l2 = {arguments.l2:g}\n")
    return Setting(dataset, test, linear, shards, problem, network, options, why)


def _test_rows(path: Path, fitted: cj.data.Dataset, spelled: Spelled, arguments: argparse.Namespace) -> cj.data.Dataset:
    is_array = fitted.target is not None and not getattr(fitted.schema, "named", True)
    test = read_alike(path, fitted.schema, arguments.target if is_array else None, spelled, arguments.missing).dataset
    for note in test.notes:
        output.note(f"{path}: {note}")
    return test


def _network(arguments: argparse.Namespace, reading: Reading, graph_file: Path | None) -> cj.Network:
    files, graph = arguments.file, arguments.graph
    if graph_file is None:
        nodes = len(files) if len(files) > 1 else arguments.nodes
        return choices.network(graph, nodes, max(len(files), len(reading.sites)), arguments.seed)
    if not graph_file.expanduser().exists():
        raise ValueError(f"--graph must be an edge-list file or one of {', '.join(choices.GRAPHS)}, found {graph!r}.")
    edges = choices.graph_in(graph_file, connected=True)
    if len(files) > 1 and len(files) != len(edges):
        raise ValueError(f"There are {len(files)} files, but {graph} has {len(edges)} nodes; each file is one node.")
    if arguments.nodes not in (None, len(edges)):
        raise ValueError(f"--nodes is {arguments.nodes}, but {graph} has {len(edges)} nodes; leave --nodes out.")
    return cj.Network.from_graph(edges)


def _shards(
    arguments: argparse.Namespace, reading: Reading, linear: model.Model, network: cj.Network, graph_file: Path | None
) -> list[np.ndarray]:
    files = arguments.file
    if len(files) == 1:
        # Quantities are dealt out as two classes, the low and the high.
        halves = linear.classes is None and arguments.split == "dirichlet"
        groups = linear.targets > np.median(linear.targets) if halves else linear.targets
        return choices.shards(arguments.split, groups, network.size, arguments.seed)
    shards = [np.flatnonzero(reading.sites == site) for site in range(len(files))]
    if empty := [path for path, shard in zip(files, shards, strict=True) if not len(shard)]:
        raise ValueError(f"Every row of {empty[0]} has a gap, so its node is left with none; try --missing mean.")
    if graph_file is None:
        return shards
    names, stems = list(map(str, node_names(network))), [path.name.partition(".")[0] for path in files]
    order = list(map(stems.index, names)) if sorted(names) == sorted(stems) else range(len(files))
    pairs = [f"{name} has {files[site]}" for name, site in zip(names, order, strict=True)]
    output.note(f"Of the graph's nodes, {', '.join(pairs[:10])}{', and so on' * (len(pairs) > 10)}.")
    return [shards[site] for site in order]


def _check_memory(dataset: cj.data.Dataset, loss: str, nodes: int, arguments: argparse.Namespace) -> None:
    columns, classes = dataset.features.shape[1], len(np.unique(dataset.labels)) if loss == "softmax" else 1
    methods = getattr(arguments, "methods", None) or [getattr(arguments, "method", "auto")]
    each, besides = _HELD_BY_THE_DEFAULT if "auto" in methods and not arguments.compressor else _HELD_BY_THE_LEANEST
    size = (each * nodes + besides) * columns * classes * (4 if arguments.float32 else 8)
    what = f"{columns:,} features" + f" for {classes:,} classes" * (classes > 1) + f" on {nodes:,} nodes"
    is_sparse = hasattr(dataset.features, "tocsr")
    unused = is_sparse and dataset.features.nnz < columns / 2
    advice = "most indices never occur, so renumber them" if unused else "use fewer --nodes or --columns, or --float32"
    _memory.require(size, what, advice)
