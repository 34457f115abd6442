"""The results file and the three figures, from finished runs."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from experiments.paper import figures
from experiments.paper.plan import AVERAGING, OPTIMISATION, TOL, Entry, Plan
from experiments.store import Store


def _runs(store: Store, entry: Entry, plan: Plan) -> list[dict[str, Any]]:
    found = [store[f"run {entry.name} {seed}"] for seed in range(plan.graphs)]
    return [{name: np.array(value) for name, value in run.items()} for run in found]


def _to_reach(runs: list[dict[str, Any]], errors: list[np.ndarray]) -> dict[str, Any]:
    """Means over the graphs on which the error reached the tolerance."""
    rows = [(run, np.argmax(error <= TOL)) for run, error in zip(runs, errors, strict=True) if (error <= TOL).any()]
    if not rows:
        return {"graphs": 0}
    steps, bits = (np.mean([run[name][row] for run, row in rows]) for name in ("step", "bits"))
    return {"graphs": len(rows), "steps": round(float(steps)), "mbit": round(float(bits) / 1e6, 3)}


def _summary(
    store: Store, entry: Entry, runs: list[dict[str, Any]], tests: dict[str, list[np.ndarray]]
) -> dict[str, Any]:
    searches = {"tuned": "tuning", "beyond the grid": "beyond", "held": "held"}
    summary = {
        title: store[f"{kind} {entry.name}"] for title, kind in searches.items() if f"{kind} {entry.name}" in store
    }
    for search in summary.values():
        search["error"] = float(f"{min(search['error'], 1e38):.2g}")
    last = np.median([np.nan_to_num(error[-1], nan=1e38, posinf=1e38) for error in next(iter(tests.values()))])
    ends = {"last step": round(np.median([run["step"][-1] for run in runs])), "last error": float(f"{last:.2g}")}
    return {**summary, **ends, **{name: _to_reach(runs, errors) for name, errors in tests.items()}}


def write(store: Store, plan: Plan, out: Path) -> None:
    results, curves = {}, {}
    for entry in OPTIMISATION + AVERAGING:
        runs = _runs(store, entry, plan)
        if entry in AVERAGING:
            # Every graph starts from the same values, whose spread the tolerance is a share of.
            first = store["averaging spread"]
            tests = {"fallen by 1e-4": [np.sqrt(2 * run["loss"]) / first for run in runs]}
        else:
            both = [np.maximum(run["grad_norm"], run["consensus_error"]) for run in runs]
            tests = {"gradient": [run["grad_norm"] for run in runs], "both": both}
        results[entry.name] = _summary(store, entry, runs, tests)
        curves[entry.name] = figures.mean_curve(runs, next(iter(tests.values())))
    lines = (f"{json.dumps(name)}: {json.dumps(result)}" for name, result in results.items())
    (out / "paper.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    figures.gaps(curves).savefig(out / "paper-gap.png", dpi=110)
    figures.bits(results, plan.graphs).savefig(out / "paper-bits.png", dpi=110)
    figures.averaging(curves).savefig(out / "paper-averaging.png", dpi=110)
    print(f"Wrote paper.json and three figures to {out}")
