"""`cold-jax fit` and `cold-jax compare`."""

import argparse
import csv
import dataclasses
import json
import math
import sys
from typing import Any

import jax
import numpy as np

import cold_jax as cj
from cold_jax._cli import agreements, choices, faults, model
from cold_jax._formatting import format_table
from cold_jax._jax_versions import enable_x64

_ROWS_SHOWN = 40


def _set_up(arguments: argparse.Namespace) -> tuple[cj.data.Dataset, model.Model, cj.Problem, cj.Network]:
    for output in (arguments.out, arguments.plot):
        if output is not None and output.resolve() in (
            arguments.file.resolve(),
            arguments.file.cwd() / arguments.graph,
            *(path.resolve() for path in arguments.schedule or ()),
        ):
            raise ValueError(f"{output} is an input and would be overwritten; choose another name.")
    if not 0 <= arguments.seed < 2**31:
        raise ValueError(f"--seed must be from 0 to {2**31 - 1}, found {arguments.seed}.")
    options = {name: getattr(arguments, name) for name in ("header", "decimal", "encoding")}
    dataset = cj.data.read(arguments.file, arguments.target, **options)
    for note in dataset.notes:
        print(f"cold-jax: {note}", file=sys.stderr)
    linear = model.prepare(dataset, arguments)
    network = choices.network(arguments.graph, arguments.nodes, len(dataset.labels), arguments.seed)
    # Quantities are dealt out as two classes, the low and the high.
    groups = (
        linear.targets > np.median(linear.targets)
        if linear.classes is None and arguments.split == "dirichlet"
        else linear.targets
    )
    problem = linear.problem(choices.shards(arguments.split, groups, network.size, arguments.seed), arguments)
    if not arguments.json:
        samples, columns = dataset.features.shape
        target = f" for {dataset.target!r}" if dataset.target else ""
        print(
            f"{linear.loss}{target}: {samples:,} samples, {columns:,} features, "
            f"{network.size:,} nodes, l2 = {arguments.l2:g}\n"
        )
    return dataset, linear, problem, network


def _options(arguments: argparse.Namespace) -> dict[str, Any]:
    return {"key": jax.random.key(arguments.seed), "faults": faults.chosen(arguments)}


def _billed(solution: cj.Solution, bits: int) -> cj.Solution:
    """With the agreements that came before the run."""
    history = {**solution.history, "bits": solution.history["bits"] + bits}
    return dataclasses.replace(solution, bits=solution.bits + bits, history=history)


def _as_json(value: Any) -> str:
    def finite(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: finite(entry) for key, entry in item.items()}
        if isinstance(item, list):
            return [finite(entry) for entry in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(finite(value), indent=1)


def fit(arguments: argparse.Namespace) -> bool:
    with enable_x64(not arguments.float32):
        dataset, linear, problem, network = _set_up(arguments)
        method, *more = choices.methods([arguments.method], arguments.compressor, problem.dimension)
        if more:
            raise ValueError("fit takes one --method; use cold-jax compare for several.")
        options = _options(arguments)
        solution = cj.solve(problem, network, method, steps=arguments.steps, tol=arguments.tol, **options)
        solution = _billed(solution, agreements.bits(linear.agreed, problem.dtype, network, **options))
    params, count = linear.in_file_units(solution.params), dataset.features.shape[1]
    names = [*(dataset.columns or map(str, range(1, count + 1))), *["(intercept)"] * linear.intercept]
    header = ["feature", *(map(str, linear.classes or ()) if params.ndim == 2 else ["coefficient"])]
    rows = params.reshape(len(names), -1).tolist()
    report = {
        **{name: getattr(solution, name) for name in ("status", "message", "steps", "bits", "gradient_evaluations")},
        **({"rounds": int(solution.history["round"][-1])} if options["faults"] else {}),
        "method": repr(solution.method),
        "loss": linear.loss,
        "objective": float(solution.history["loss"][-1]),
        "nodes": network.size,
        "target": dataset.target,
        "classes": linear.classes,
        "features": names[:count],
        "coefficients": params[:count].tolist(),
        "intercept": params[-1].tolist() if linear.intercept else None,
    }
    if arguments.json:
        print(_as_json(report))
    else:
        shown = [
            [name, *(f"{value:.6g}" for value in row)] for name, row in zip(names[:_ROWS_SHOWN], rows, strict=False)
        ]
        print(f"{solution}\n\n{format_table(header, shown)}")
        if len(names) > _ROWS_SHOWN:
            print(f"and {len(names) - _ROWS_SHOWN:,} more rows; --out and --json give all.")
        if linear.loss == "logistic" and linear.classes:
            print(f"The score is the log-odds of {linear.classes[1]!r} against {linear.classes[0]!r}.")

    suffix = arguments.out and arguments.out.suffix.lower()
    if suffix == ".json":
        arguments.out.write_text(_as_json(report) + "\n")
    elif suffix == ".csv":
        with arguments.out.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([header, *([name, *row] for name, row in zip(names, rows, strict=True))])
    elif arguments.out:
        nodes = np.stack([linear.in_file_units(row) for row in np.asarray(solution.node_params)])
        dataclasses.replace(solution, params=params, node_params=nodes).save(arguments.out)
    if arguments.plot:
        cj.plot.convergence(solution, arguments.plot)
    return solution.status == "converged"


def compare(arguments: argparse.Namespace) -> bool:
    with enable_x64(not arguments.float32):
        _, linear, problem, network = _set_up(arguments)
        names = arguments.methods or ["nids", "cold", "dyna_cold", "auto"]
        methods = choices.methods(names, arguments.compressor, problem.dimension)
        tol = (1e-4 if arguments.float32 else 1e-6) if arguments.tol is None else arguments.tol
        options = _options(arguments)
        comparison = cj.compare(problem, network, methods, steps=arguments.steps, tol=tol, **options)
        bits = agreements.bits(linear.agreed, problem.dtype, network, **options)
    comparison = cj.Comparison({label: _billed(run, bits) for label, run in comparison.solutions.items()})
    print(_as_json(comparison.table) if arguments.json else comparison)
    if arguments.out:
        arguments.out.write_text(_as_json(comparison.table) + "\n")
    if arguments.plot:
        comparison.plot(arguments.plot)
    return all(row["status"] == "converged" for row in comparison.table)
