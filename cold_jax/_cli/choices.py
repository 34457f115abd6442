"""Graphs, splits, compressors and methods by their names on the command line."""

import dataclasses
import re
from pathlib import Path
from typing import Any

import numpy as np

import cold_jax as cj
from cold_jax import compressors
from cold_jax._cli import output
from cold_jax.data._internal import read_edges
from cold_jax.networks._internal import squarest_torus

LOSSES = ("least_squares", "logistic", "softmax", "huber")
SPLITS = ("random", "label", "dirichlet")
GRAPHS = ("ring", "path", "star", "complete", "torus", "exponential", "random_regular", "geometric", "erdos_renyi")
METHODS: dict[str, Any] = {
    "auto": cj.AutoCOLD,
    "cold": cj.COLD,
    "dyna_cold": cj.DynaCOLD,
    "nids": cj.NIDS,
    "admm": cj.ADMM,
    "prox_skip": cj.ProxSkip,
    "opapc": cj.OPAPC,
    "push_pull": cj.PushPull,
    "lead": cj.LEAD,
    "dqoa": cj.DQOA,
    "choco_sgd": cj.ChocoSGD,
    "dgd": cj.DGD,
    "extra": cj.EXTRA,
    "diging": cj.DIGing,
}
COMPRESSOR_HELP = "c1, c2, c3, c4, identity, float16, bfloat16, rotated[:BITS], topk[:K] or randomk[:K]"
_SYNONYMS = {
    "ridge": "least_squares",
    "by_label": "label",
    "dynacold": "dyna_cold",
    "chocosgd": "choco_sgd",
    "proxskip": "prox_skip",
    "pushpull": "push_pull",
    "default": "auto",
}
_DEFAULT_NODES = 10


def spelled(name: str) -> str:
    name = name.lower().replace("-", "_")
    return _SYNONYMS.get(name, name)


def graph_in(path: Path, connected: bool) -> Any:
    graph = read_edges(path, connected)
    for note in graph.graph["notes"]:
        output.note(f"{path}: {note}")
    return graph


def network(graph: str, nodes: int | None, samples: int, seed: int) -> cj.Network:
    name = spelled(graph)
    nodes = min(_DEFAULT_NODES, samples) if nodes is None else nodes
    if not 1 <= nodes <= samples:
        raise ValueError(f"--nodes must be from 1 to the number of samples, {samples:,}, found {nodes:,}.")
    if name == "torus":
        return squarest_torus(nodes)
    if name == "random_regular":
        return cj.networks.random_regular(nodes, min(4, nodes - 1), seed)
    return getattr(cj.networks, name)(nodes, **({"seed": seed} if name in ("erdos_renyi", "geometric") else {}))


def shards(split: str, labels: np.ndarray, nodes: int, seed: int) -> list[np.ndarray]:
    if split == "random":
        return cj.data.split_randomly(len(labels), nodes, seed)
    return (
        cj.data.split_by_label(labels, nodes) if split == "label" else cj.data.split_dirichlet(labels, nodes, 0.5, seed)
    )


def compressor(text: str, d: int) -> compressors.Compressor:
    match = re.fullmatch(r"(rotated|topk|randomk)(?::(\d+))?", name := re.sub("[-_]", "", text.lower()))
    if match:
        kinds = {"rotated": compressors.Rotated, "topk": compressors.TopK, "randomk": compressors.RandomK}
        return kinds[match[1]](int(match[2] or (1 if match[1] == "rotated" else max(1, d // 10))))
    if name in ("c1", "c2", "c3", "c4"):
        return getattr(compressors, name.upper())
    if name in ("identity", "float16", "bfloat16"):
        return compressors.Identity() if name == "identity" else compressors.Cast(name)
    raise ValueError(f"--compressor must be {COMPRESSOR_HELP}; found {text!r}.")


def methods(names: list[str], compressor_name: str | None, d: int) -> list[cj.Method]:
    """A compressor goes to each method that takes one. Alone with "auto", it selects Dyna-COLD."""
    names = [spelled(name) for listed in names for name in listed.split(",")]
    if unknown := [name for name in names if name not in METHODS]:
        raise ValueError(f"--method must be one of {', '.join(METHODS)}, found {unknown[0]!r}.")
    kinds: list[Any] = [cj.DynaCOLD] if compressor_name and names == ["auto"] else [METHODS[name] for name in names]
    takes = [any(field.name == "compressor" for field in dataclasses.fields(kind)) for kind in kinds]
    if compressor_name and not any(takes):
        raise ValueError(f"--compressor has no use with {', '.join(names)}; choose a method such as cold.")
    usual = {cj.DynaCOLD: "c4", cj.COLD: "c2", cj.PushPull: "rotated:2"}
    return [
        kind(compressor(compressor_name or usual.get(kind, "c1"), d)) if compresses else kind()
        for kind, compresses in zip(kinds, takes, strict=True)
    ]
