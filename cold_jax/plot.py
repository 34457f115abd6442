"""Figures. Each function returns a Matplotlib figure, and saves it if given a path."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import networkx
import numpy as np
from matplotlib import pyplot
from matplotlib.figure import Figure

from cold_jax import _checks
from cold_jax._solution import Solution, labelled
from cold_jax.networks import DirectedNetwork, Network
from cold_jax.networks._internal import edge_weights

__all__ = ["convergence", "network"]

_ERRORS = {
    "both": "larger of gradient norm and consensus error",
    "grad_norm": "gradient norm",
    "consensus_error": "consensus error",
}
_AXES = ("step", "bits", "round")
_LARGEST_DRAWING = 2000


def convergence(
    solutions: Solution | Sequence[Solution] | Mapping[str, Solution | Sequence[Solution]],
    path: str | os.PathLike[str] | None = None,
    *,
    error: str = "both",
) -> Figure:
    """The error against steps, and against bits.

    Args:
        solutions: One, a list, or a dict whose keys label the curves. A list under one label is drawn as its
            median, in a band from the least to the largest.
        path: Where to save the figure.
        error: "grad_norm", "consensus_error", "both" for the larger, which is what `tol` bounds, "loss", or the
            name of one of the runs' `metrics`.
    """
    curves = _grouped(solutions)
    histories = [run.history for runs in curves.values() for run in runs]
    shared = [name for name in histories[0] if name not in _AXES and all(name in other for other in histories)]
    _checks.choice("error", error, ["both", *shared])
    values = np.concatenate([_values(history, error) for history in histories])
    logarithmic = _is_logarithmic(values[np.isfinite(values)], error)
    figure, (by_step, by_bits) = pyplot.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    for index, (label, runs) in enumerate(curves.items()):
        style = {"color": f"C{index}", "linestyle": ("-", "--", "-.", ":")[index % 4]}
        for axes, along, first in ((by_step, "step", 0), (by_bits, "bits", 1)):
            lines = [(run.history[along][first:], _values(run.history, error, logarithmic)[first:]) for run in runs]
            x, (low, median, high) = _spread(lines)
            axes.plot(x, median, label=label + _failures(runs), **style)
            if len(runs) > 1:
                axes.fill_between(x, low, high, color=style["color"], alpha=0.2, linewidth=0)
    by_step.set(xlabel="steps", ylabel=_ERRORS.get(error, error), yscale="log" if logarithmic else "linear")
    has_bits = any(history["bits"][1:].any() for history in histories)
    by_bits.set(xlabel="bits sent by one node", xscale="log" if has_bits else "linear")
    ceiling = 1e3 * max(np.nan_to_num(_values(history, error)[0]) for history in histories)
    if logarithmic and by_step.get_ylim()[1] > ceiling > 0:
        by_step.set_ylim(np.nanmin(by_step.dataLim.minposy) / 3, ceiling)  # or a diverged run flattens the others
    by_step.legend()
    for axes in (by_step, by_bits):
        axes.grid(alpha=0.3)
    return _saved(figure, path)


def _grouped(solutions: Any) -> dict[str, list[Solution]]:
    if not isinstance(solutions, Mapping) or not solutions:
        named = labelled([solutions] if isinstance(solutions, Solution) else solutions)
        return {label: [solution] for label, solution in named.items()}
    return {
        str(label): list(labelled(runs if isinstance(runs, Sequence) else [runs]).values())
        for label, runs in solutions.items()
    }


def _values(history: dict[str, np.ndarray], name: str, positive: bool = False) -> np.ndarray:
    values = np.maximum(history["grad_norm"], history["consensus_error"]) if name == "both" else history[name]
    return np.where(np.isfinite(values) & ((values > 0) | (not positive)), values, np.nan)


def _is_logarithmic(values: np.ndarray, name: str) -> bool:
    """A distance is, and an accuracy is not."""
    positive = values[values > 0]
    if not positive.size or (values < 0).any():
        return False
    return name in _ERRORS or bool(positive.max() > 100 * positive.min())


def _spread(lines: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """The least, median and largest value, up to where half of the runs have ended. Those keep their last one."""
    if len(lines) == 1 or not all(len(x) for x, _ in lines):
        return lines[0][0], np.stack([lines[0][1]] * 3)
    grid = sorted((x for x, _ in lines), key=lambda x: x[-1])[len(lines) // 2]
    return grid, np.quantile([np.interp(grid, x, y) for x, y in lines], [0, 0.5, 1], axis=0)


def _failures(runs: list[Solution]) -> str:
    failed = [run.status for run in runs if run.status in ("stalled", "diverged")]
    count = f"{len(failed)} of {len(runs)} " * (len(runs) > 1)
    return f" ({count}{' or '.join(sorted(set(failed)))})" if failed else ""


def network(network: Network, path: str | os.PathLike[str] | None = None) -> Figure:
    """The graph, with heavier edges drawn thicker. It takes up to 2,000 nodes."""
    if network.size > _LARGEST_DRAWING:
        raise ValueError(f"network has {network.size:,} nodes, but at most {_LARGEST_DRAWING:,} can be drawn.")
    kind = networkx.DiGraph if isinstance(network, DirectedNetwork) else networkx.Graph
    graph = networkx.from_scipy_sparse_array(abs(edge_weights(network)).T, create_using=kind)
    weights = np.array([weight for _, _, weight in graph.edges(data="weight")])
    plain = graph.to_undirected()
    layout = networkx.kamada_kawai_layout(plain, weight=None) if len(plain) <= 200 else networkx.spectral_layout(plain)
    figure, axes = pyplot.subplots(figsize=(5, 5), layout="constrained")
    few = network.size <= 40
    networkx.draw_networkx(
        graph,
        layout,
        ax=axes,
        with_labels=few,
        node_size=300 if few else 20,
        node_color="#a6cee3",
        edge_color="0.5",
        width=(0.3 + 2 * weights / weights.max(initial=1e-300)).tolist() or 1,
    )
    axes.set_title(f"{network.size:,} nodes, spectral gap {network.spectral_gap:.3g}")
    axes.set_axis_off()
    return _saved(figure, path)


def _saved(figure: Figure, path: str | os.PathLike[str] | None) -> Figure:
    if path is not None:
        figure.savefig(path, dpi=130)
    return figure
