"""These functions draw runs and networks with Matplotlib."""

import io
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import networkx
import numpy as np
from matplotlib import pyplot
from matplotlib.figure import Figure

from cold_jax._solution import Solution, checked_link, labelled, seconds_so_far
from cold_jax._utils import checks
from cold_jax._utils.formatting import format_bits
from cold_jax._utils.output_file import open_output
from cold_jax.networks import DirectedNetwork, Network
from cold_jax.networks._internal import edge_weights

__all__ = ["convergence", "network"]

_ERROR_LABELS = {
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
    bandwidth: float | None = None,
    latency: float | None = None,
) -> Figure:
    """Plot the error of one or more runs against steps, against the mean bits of a node, and against time.

    Args:
        solutions: One solution, a list of them, or a dict whose keys label the curves. A list under one key is drawn
            as its median, in a band from its minimum to its maximum.
        path: The file to save the figure in, if any.
        error: "grad_norm", "consensus_error" (the disagreement between nodes), "both" for the larger of these, which
            is what `tol` bounds, "loss", or the name of one of the runs' `metrics`.
        bandwidth: The bits that a link carries in a second, for the time that `Solution.seconds` models.
        latency: The seconds that one hop takes.

    Returns:
        A Matplotlib figure with two panels, and a third for the time if `bandwidth` or `latency` is given.

    Examples:
        >>> import cold_jax as cj
        >>> import numpy as np
        >>> solution = cj.average(np.eye(4, dtype="float32"), cj.networks.ring(4), cj.Gossip())
        >>> [axes.get_xlabel() for axes in cj.plot.convergence(solution).axes]
        ['steps', 'bits sent by one node']
    """
    curves, link = _grouped(solutions), checked_link(bandwidth, latency)
    histories = [run.history for runs in curves.values() for run in runs]
    shared = [name for name in histories[0] if name not in _AXES and all(name in other for other in histories)]
    checks.choice("error", error, ["both", *shared])
    values = np.concatenate([_values(history, error) for history in histories])
    logarithmic = _is_logarithmic(values[np.isfinite(values)], error)
    costs: dict[str, Any] = {
        "steps": lambda run: run.history["step"],
        "bits sent by one node": lambda run: run.history["bits"],
    }
    if link:
        speed = f"at {format_bits(link['bandwidth'])}/s " * (link["bandwidth"] < np.inf)
        costs[f"seconds {speed}with {1000 * link['latency']:g} ms a hop"] = lambda run: seconds_so_far(run, **link)
    figure, panels = pyplot.subplots(1, len(costs), figsize=(2 + 4 * len(costs), 4), sharey=True, layout="constrained")
    by_step = panels[0]
    for index, (label, runs) in enumerate(curves.items()):
        style = {"color": f"C{index}", "linestyle": ("-", "--", "-.", ":")[index % 4]}
        for axes, along in zip(panels, costs.values(), strict=True):
            first = int(axes is not by_step)  # A logarithmic axis has no place for the start.
            lines = [(along(run)[first:], _values(run.history, error, logarithmic)[first:]) for run in runs]
            x, (low, median, high) = _median_and_range(lines)
            axes.plot(x, median, label=label + _failure_note(runs), **style)
            if len(runs) > 1:
                axes.fill_between(x, low, high, color=style["color"], alpha=0.2, linewidth=0)
    by_step.set(ylabel=_ERROR_LABELS.get(error, error), yscale="log" if logarithmic else "linear")
    for axes, (label, along) in zip(panels, costs.items(), strict=True):
        is_log = axes is not by_step and any(along(run)[1:].any() for runs in curves.values() for run in runs)
        axes.set(xlabel=label, xscale="log" if is_log else "linear")
        axes.grid(alpha=0.3)
    ceiling = 1e3 * max(np.nan_to_num(_values(history, error)[0]) for history in histories)
    if logarithmic and by_step.get_ylim()[1] > ceiling > 0:
        # Without a ceiling, a diverged run would flatten the other curves.
        by_step.set_ylim(np.nanmin(by_step.dataLim.minposy) / 3, ceiling)
    by_step.legend()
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
    """Choose a log scale for errors, and for other non-negative values that span over two orders of magnitude."""
    positive = values[values > 0]
    if not positive.size or (values < 0).any():
        return False
    return name in _ERROR_LABELS or bool(positive.max() > 100 * positive.min())


def _median_and_range(lines: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """Return x and the minimum, median and maximum of y until half of the runs end. An ended run keeps its last y."""
    if len(lines) == 1 or not all(len(x) for x, _ in lines):
        return lines[0][0], np.stack([lines[0][1]] * 3)
    grid = sorted((x for x, _ in lines), key=lambda x: x[-1])[len(lines) // 2]
    return grid, np.quantile([np.interp(grid, x, y) for x, y in lines], [0, 0.5, 1], axis=0)


def _failure_note(runs: list[Solution]) -> str:
    failed = [run.status for run in runs if run.status in ("stalled", "diverged")]
    count = f"{len(failed)} of {len(runs)} " * (len(runs) > 1)
    return f" ({count}{' or '.join(sorted(set(failed)))})" if failed else ""


def network(network: Network, path: str | os.PathLike[str] | None = None) -> Figure:
    """Draw a network, with thicker lines for edges of larger weight.

    Args:
        network: A directed or undirected network of up to 2,000 nodes.
        path: The file to save the figure in, if any.

    Returns:
        A Matplotlib figure.

    Examples:
        >>> import cold_jax as cj
        >>> cj.plot.network(cj.networks.ring(6)).axes[0].get_title()
        '6 nodes, spectral gap 0.333'
    """
    if network.size > _LARGEST_DRAWING:
        raise ValueError(f"network has {network.size:,} nodes, but at most {_LARGEST_DRAWING:,} can be drawn.")
    kind = networkx.DiGraph if isinstance(network, DirectedNetwork) else networkx.Graph
    graph = networkx.from_scipy_sparse_array(abs(edge_weights(network)).T, create_using=kind)
    weights = np.array([weight for _, _, weight in graph.edges(data="weight")])
    plain = graph.to_undirected()
    layout = networkx.kamada_kawai_layout(plain, weight=None) if len(plain) <= 200 else networkx.spectral_layout(plain)
    figure, axes = pyplot.subplots(figsize=(5, 5), layout="constrained")
    few, widths = network.size <= 40, (0.3 + 2 * weights / weights.max(initial=1e-300)).tolist() or 1
    style = {"node_size": 300 if few else 20, "node_color": "#a6cee3", "edge_color": "0.5", "width": widths}
    networkx.draw_networkx(graph, layout, ax=axes, with_labels=few, **style)
    axes.set_title(f"{network.size:,} nodes, spectral gap {network.spectral_gap:.3g}")
    axes.set_axis_off()
    return _saved(figure, path)


def _saved(figure: Figure, path: str | os.PathLike[str] | None) -> Figure:
    if isinstance(path, str | os.PathLike):
        name = Path(path) if Path(path).suffix else Path(path).with_suffix(".png")
        drawn = io.BytesIO()
        figure.savefig(drawn, dpi=130, format=name.suffix.removeprefix("."))
        with open_output(name) as file:
            file.write(drawn.getbuffer())
    elif path is not None:
        figure.savefig(path, dpi=130)
    return figure
