"""Report a fitted model: as JSON, in a file and on the screen."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

import cold_jax as cj
from cold_jax._cli import output
from cold_jax._cli.model import LinearModel
from cold_jax._cli.preprocessing import TrainingData
from cold_jax._cli.summary import Summary, reference_remarks
from cold_jax._utils.csv_output import write_csv
from cold_jax._utils.formatting import format_table, printable
from cold_jax._utils.output_file import write_text

_ROWS_SHOWN = 40
_REPORTED = ("status", "message", "steps", "rounds", "bits", "max_bits", "gradient_evaluations")
_MEASURES = {
    "accuracy": "accuracy",
    "r2": "R²",
    "rmse": "RMSE",
    "d2": "D²",
    "mean_deviance": "mean deviance",
    "concordance": "concordance",
}


@dataclasses.dataclass(frozen=True)
class Fitted:
    training: TrainingData
    solution: cj.Solution
    summary: Summary | None
    nodes: int

    @property
    def params(self) -> np.ndarray:
        """Return the parameters in the file's units."""
        with np.errstate(all="ignore"):  # A run that diverged has warned already.
            return (
                self.summary.inference.params
                if self.summary
                else self.training.scaling.to_file_units(self.solution.params)
            )

    @property
    def model(self) -> LinearModel:
        return self.training.model(self.params)

    def report(self, **more: Any) -> dict[str, Any]:
        return {
            **{name: getattr(self.solution, name) for name in _REPORTED},
            "method": repr(self.solution.method),
            "objective": float(self.solution.history["loss"][-1]),
            "nodes": self.nodes,
            **self.training.counts._asdict(),
            "weights_are": self.training.weights_are,
            **more,
            **self.model.to_json(),
            **(self.summary.to_json() if self.summary else {}),
        }

    def save(self, path: Path | None, report: dict[str, Any]) -> None:
        if path is None:
            return
        if path.suffix.lower() == ".json":
            write_text(path, output.as_json(report) + "\n")
        elif path.suffix.lower() != ".csv":
            every = (self.solution.params, *np.asarray(self.solution.node_params))
            mean, *nodes = map(self.training.scaling.to_file_units, every)
            dataclasses.replace(self.solution, params=mean, node_params=np.stack(nodes)).save(path)
        else:
            header, rows = self._table()
            if (positive := self.training.positive) is not None:
                header, rows = [*header, "positive"], [[*row, positive] for row in rows]
            write_csv(path, header, rows)

    def __str__(self) -> str:
        training = self.training
        title = "" if training.positive is None else f"log-odds of {training.positive!r}"
        lines = [str(self.solution), "", self.summary.format(title) if self.summary else self._coefficients(title)]
        lines += [] if self.summary else reference_remarks(training)
        lines.append(training.counts.describe(training.classes))
        if training.loss == "logistic" and training.classes:
            lines.append(f"The score is the log-odds of {training.classes[1]!r} against {training.classes[0]!r}.")
        if training.weights_are and not self.summary:
            kind = "counts" if training.weights_are == "counts" else "sampling weights"
            lines.append(f"The weights are taken as {kind}.")
        if training.loss == "cox" and self.nodes == 1:
            lines.append("All rows are one stratum, on one node. --site-column makes a stratum of each site.")
        elif training.loss == "cox":
            lines.append("Each node has its own baseline hazard, so the estimates depend on how the rows are split.")
        return "\n".join(lines)

    def _coefficients(self, title: str) -> str:
        (first, *header), rows = self._table()
        cells = [[printable(name), *(f"{value:.6g}" for value in row)] for name, *row in rows[:_ROWS_SHOWN]]
        table = format_table([title or first, *map(printable, header)], cells)
        hidden = len(rows) - _ROWS_SHOWN
        return f"{table}\nand {hidden:,} more rows; --out and --json give all." if hidden > 0 else table

    def _table(self) -> tuple[list[str], list[list[Any]]]:
        if self.summary:
            names, columns = self.summary.table()
            rows = zip(names, *map(np.ndarray.tolist, columns.values()), strict=True)
            return ["feature", *columns], list(map(list, rows))
        params, names = self.params, self.training.names
        header = ["feature", *(map(str, self.training.classes or ()) if params.ndim == 2 else ["coefficient"])]
        return header, [[name, *row] for name, row in zip(names, params.reshape(len(names), -1).tolist(), strict=True)]


def quality_table(scores: dict[str, dict[str, Any]]) -> str:
    """Lay out the measures of fit, with a row for each title."""
    names = [name for name in next(iter(scores.values())) if name in _MEASURES]
    rows = [[title, *(f"{values[name]:.4g}" for name in names)] for title, values in scores.items()]
    return format_table(["", *map(_MEASURES.__getitem__, names)], rows)
