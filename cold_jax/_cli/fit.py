"""`cold-jax fit` and `cold-jax compare`."""

import argparse
import dataclasses
from typing import Any

import numpy as np

import cold_jax as cj
from cold_jax._cli import alone, choices, output
from cold_jax._cli.fitted import Fitted
from cold_jax._cli.setting import Setting, set_up
from cold_jax._formatting import format_table
from cold_jax._jax_versions import enable_x64

_ROWS_SHOWN = 40
_MEASURES = {"accuracy": "accuracy", "r2": "R²", "rmse": "RMSE"}


def _fitted(setting: Setting, params: np.ndarray) -> Fitted:
    linear, count = setting.linear, setting.dataset.features.shape[1]
    intercept = params[-1] if linear.units.intercept else None
    return Fitted(linear.loss, linear.classes, params[:count], intercept, setting.dataset.schema)


def _quality(setting: Setting, together: Fitted, arguments: argparse.Namespace) -> dict[str, Any]:
    """On the rows of all nodes, and on the test file. "alone" is the median over nodes that use only their own."""
    shards, datasets = setting.shards, [setting.dataset, *filter(None, [setting.test])]
    tried = [shards[k] for k in np.unique(np.linspace(0, len(shards) - 1, alone.MOST_NODES).round().astype(int))]
    own = (_fitted(setting, alone.params(setting.linear, setting.dataset.features, rows, arguments)) for rows in tried)
    each = [[model.quality(dataset) for dataset in datasets] for model in own]
    training, *test = (
        {
            **together.quality(dataset),
            "alone": {name: float(np.median([node[name] for node in nodes])) for name in nodes[0]},
        }
        for dataset, nodes in zip(datasets, zip(*each, strict=True), strict=True)
    )
    return training | ({"test": test[0]} if test else {})


def _as_table(quality: dict[str, Any]) -> str:
    names, rows = list(quality["alone"]), []
    for where, found in {"training rows": quality, "test rows": quality.get("test")}.items():
        for who, values in (("together", found), ("a node alone", found["alone"])) if found else ():
            rows.append([f"{where}, {who}", *(f"{values[name]:.4g}" for name in names)])
    return format_table(["", *map(_MEASURES.__getitem__, names)], rows)


def fit(arguments: argparse.Namespace) -> bool:
    with enable_x64(not arguments.float32):
        setting = set_up(arguments)
        problem, network, linear = setting.problem, setting.network, setting.linear
        method, *more = choices.methods([arguments.method], arguments.compressor, problem.dimension)
        if more:
            raise ValueError("fit takes one --method; use cold-jax compare for several.")
        solution = cj.solve(problem, network, method, steps=arguments.steps, tol=arguments.tol, **setting.options)
        (solution,) = setting.billed(solution)
    setting.explain_loss()
    with np.errstate(all="ignore"):  # a run that diverged has said so
        params = linear.units.of_the_file(solution.params)
        model = _fitted(setting, params)
        quality = _quality(setting, model, arguments)
    report = {
        **{name: getattr(solution, name) for name in ("status", "message", "steps", "bits", "gradient_evaluations")},
        **({"rounds": int(solution.history["round"][-1])} if setting.options["faults"] else {}),
        "method": repr(solution.method),
        "objective": float(solution.history["loss"][-1]),
        "nodes": network.size,
        "target": setting.dataset.target,
        **quality,
        **model.to_json(),
    }
    names = [*report["features"], *["(intercept)"] * linear.units.intercept]
    header = ["feature", *(map(str, linear.classes or ()) if params.ndim == 2 else ["coefficient"])]
    rows = params.reshape(len(names), -1)

    suffix = arguments.out and arguments.out.suffix.lower()
    if suffix == ".json":
        arguments.out.write_text(output.as_json(report) + "\n")
    elif suffix == ".csv":
        output.write_csv(arguments.out, header, ([name, *row.tolist()] for name, row in zip(names, rows, strict=True)))
    elif arguments.out:
        nodes = np.stack([linear.units.of_the_file(row) for row in np.asarray(solution.node_params)])
        dataclasses.replace(solution, params=params, node_params=nodes).save(arguments.out)

    if arguments.json:
        print(output.as_json(report))
    else:
        shown = zip(map(output.printable, names[:_ROWS_SHOWN]), rows, strict=False)
        cells = [[name, *(f"{value:.6g}" for value in row)] for name, row in shown]
        print(f"{solution}\n\n{format_table(list(map(output.printable, header)), cells)}")
        if len(names) > _ROWS_SHOWN:
            print(f"and {len(names) - _ROWS_SHOWN:,} more rows; --out and --json give all.")
        if linear.loss == "logistic" and linear.classes:
            print(f"The score is the log-odds of {linear.classes[1]!r} against {linear.classes[0]!r}.")
        print(f"\n{_as_table(quality)}")
    if arguments.plot:
        cj.plot.convergence(solution, arguments.plot)
    return solution.status == "converged"


def compare(arguments: argparse.Namespace) -> bool:
    with enable_x64(not arguments.float32):
        setting = set_up(arguments)
        problem, names = setting.problem, arguments.methods or ["nids", "cold", "dyna_cold", "auto"]
        methods = choices.methods(names, arguments.compressor, problem.dimension)
        tol = (1e-4 if arguments.float32 else 1e-6) if arguments.tol is None else arguments.tol
        runs = cj.compare(
            problem, setting.network, methods, steps=arguments.steps, tol=tol, **setting.options
        ).solutions
        comparison = cj.Comparison(dict(zip(runs, setting.billed(*runs.values()), strict=True)))
    setting.explain_loss()
    if arguments.out:
        arguments.out.write_text(output.as_json(comparison.table) + "\n")
    print(output.as_json(comparison.table) if arguments.json else comparison)
    if arguments.plot:
        comparison.plot(arguments.plot)
    return all(row["status"] == "converged" for row in comparison.table)
