"""The paper's three figures."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from experiments.paper.plan import AVERAGING, COMPRESSORS, OPTIMISATION, TOL, Entry


class Curve(NamedTuple):
    steps: np.ndarray
    bits: np.ndarray
    error: np.ndarray


def mean_curve(runs: list[dict[str, Any]], errors: list[np.ndarray]) -> Curve:
    """The geometric mean over graphs, as far as the shortest run went."""
    length = min(map(len, errors))
    logs = np.log(np.clip(np.nan_to_num([error[:length] for error in errors], nan=np.inf), 1e-30, 1e30))
    return Curve(runs[0]["step"][:length], runs[0]["bits"][:length], np.exp(logs.mean(axis=0)))


def _panels(axes_row: Any, entries: list[Entry], curves: dict[str, Curve], along: str) -> None:
    methods = list(dict.fromkeys(entry.method for entry in entries))
    for axes, compressor in zip(axes_row, COMPRESSORS, strict=True):
        for entry in entries:
            if entry.compressor in ("", compressor):
                curve, index = curves[entry.name], methods.index(entry.method)
                # Curves that coincide stay visible through their widths and dashes.
                style = (
                    {"color": "0.75", "linewidth": 5} if index == 0 else {"color": f"C{index - 1}", "linewidth": 1.6}
                )
                dashes = ("-", "-", "--", ":", "-.", "-")[index % 6]
                axes.semilogy(getattr(curve, along), curve.error, dashes, label=entry.method, **style)
        axes.set(title=compressor, xlabel="steps" if along == "steps" else "bits sent by one node")
        axes.grid(alpha=0.3)


def gaps(curves: dict[str, Curve]) -> Figure:
    figure = Figure(figsize=(9, 7), layout="constrained")
    grid = figure.subplots(2, 2, sharey=True, sharex=True)
    _panels(grid.ravel(), OPTIMISATION, curves, "steps")
    grid[0, 0].set_ylim(TOL / 30, 10)
    figure.supylabel("gradient norm at the mean")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    return figure


def averaging(curves: dict[str, Curve]) -> Figure:
    figure = Figure(figsize=(12, 6.5), layout="constrained")
    grid = figure.subplots(2, len(COMPRESSORS), sharey=True, sharex="row", subplot_kw={"xscale": "log"})
    for row, along in zip(grid, ("steps", "bits"), strict=True):
        _panels(row, AVERAGING, curves, along)
    grid[0, 0].set_ylim(TOL / 2, 30)
    figure.supylabel("distance from the mean, relative to the start")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def bits(results: dict[str, Any], graphs: int) -> Figure:
    figure = Figure(figsize=(9, 5.5), layout="constrained")
    axes = figure.subplots()
    names = [entry.name for entry in OPTIMISATION if results[entry.name]["gradient"]["graphs"]]
    names.sort(key=lambda name: -results[name]["gradient"]["mbit"])
    for shift, test, label in (
        (0.2, "gradient", "the paper's test: gradient norm"),
        (-0.2, "both", "nodes must also agree"),
    ):
        found = [results[name][test] for name in names]
        bars = axes.barh(np.arange(len(names)) + shift, [r.get("mbit", 0) for r in found], 0.38, label=label)
        notes = [
            f"{r.get('mbit', 0):.3g}" + f" ({r['graphs']} of {graphs} graphs)" * (r["graphs"] < graphs) for r in found
        ]
        axes.bar_label(bars, notes, padding=3, fontsize=8)
    axes.set_yticks(range(len(names)), names)
    axes.set(xscale="log", xlabel=f"megabits sent by one node to reach {TOL:g} (pairs that did not are left out)")
    axes.margins(x=0.15)
    axes.legend()
    return figure
