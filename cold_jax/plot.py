"""Figures. Each function returns a Matplotlib figure, and saves it if given a path."""

import os
from collections.abc import Mapping, Sequence

import networkx
import numpy as np
from matplotlib import pyplot
from matplotlib.figure import Figure

from cold_jax import _checks
from cold_jax._solution import Solution, labelled
from cold_jax.networks import Network
from cold_jax.networks._internal import edge_weights

__all__ = ["convergence", "network"]

_ERRORS = {
    "both": "larger of gradient norm and consensus error",
    "grad_norm": "gradient norm",
    "consensus_error": "consensus error",
}
_LARGEST_DRAWING = 2000


def convergence(
    solutions: Solution | Sequence[Solution] | Mapping[str, Solution],
    path: str | os.PathLike[str] | None = None,
    *,
    error: str = "both",
) -> Figure:
    """The error against steps, and against bits.

    Args:
        solutions: One, a list, or a dict whose keys label the curves.
        path: Where to save the figure.
        error: "grad_norm", "consensus_error", or "both" for the larger, which is what `tol` bounds.
    """
    _checks.choice("error", error, _ERRORS)
    curves = labelled([solutions] if isinstance(solutions, Solution) else solutions)
    figure, (by_step, by_bits) = pyplot.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    ceiling = 0.0
    for index, (label, solution) in enumerate(curves.items()):
        history = solution.history
        errors = np.maximum(history["grad_norm"], history["consensus_error"]) if error == "both" else history[error]
        errors = np.where(np.isfinite(errors) & (errors > 0), errors, np.nan)
        ceiling = max(ceiling, 1e3 * np.nan_to_num(errors[0]))
        style = {"color": f"C{index}", "linestyle": ("-", "--", "-.", ":")[index % 4]}
        note = f" ({solution.status})" if solution.status in ("stalled", "diverged") else ""
        by_step.plot(history["step"], errors, label=label + note, **style)
        by_bits.plot(history["bits"][1:], errors[1:], **style)
    by_step.set(xlabel="steps", ylabel=_ERRORS[error], yscale="log" if ceiling else "linear")
    by_bits.set(xlabel="bits sent by one node", xscale="log" if len(history["step"]) > 1 else "linear")
    if by_step.get_ylim()[1] > ceiling > 0:
        by_step.set_ylim(np.nanmin(by_step.dataLim.minposy) / 3, ceiling)  # or a diverged run flattens the others
    by_step.legend()
    for axes in (by_step, by_bits):
        axes.grid(alpha=0.3)
    return _saved(figure, path)


def network(network: Network, path: str | os.PathLike[str] | None = None) -> Figure:
    """The graph, with heavier edges drawn thicker. It takes up to 2,000 nodes."""
    if network.size > _LARGEST_DRAWING:
        raise ValueError(f"network has {network.size:,} nodes, but at most {_LARGEST_DRAWING:,} can be drawn.")
    graph = networkx.from_scipy_sparse_array(abs(edge_weights(network)))
    weights = np.array([weight for _, _, weight in graph.edges(data="weight")])
    layout = (
        networkx.kamada_kawai_layout(graph, weight=None) if network.size <= 200 else networkx.spectral_layout(graph)
    )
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
