"""Report a fitted model: as JSON, in a file and on the screen."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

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


class _Table(NamedTuple):
    header: list[str]
    rows: list[list[Any]]  # Each row has a coefficient's name and then its numbers.


@dataclasses.dataclass(frozen=True)
class Fitted:
    training: TrainingData
    solution: cj.Solution
    summary: Summary | None
    nodes: int

    @property
    def params(self) -> np.ndarray:
        """Return the parameters in the file's units."""
        if self.summary:
            return self.summary.inference.params
        with np.errstate(all="ignore"):  # A run that diverged has warned already.
            return self.training.scaling.to_file_units(self.solution.params)

    @property
    def model(self) -> LinearModel:
        return self.training.model(self.params)

    def report(self, **more: object) -> dict[str, Any]:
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
        suffix = path.suffix.lower()
        if suffix == ".json":
            write_text(path, output.as_json(report) + "\n")
        elif suffix == ".csv":
            self._save_coefficients(path)
        else:
            self._save_solution(path)

    def _save_coefficients(self, path: Path) -> None:
        header, rows = self._table()
        positive = self.training.positive
        if positive is not None:
            header = [*header, "positive"]
            rows = [[*row, positive] for row in rows]
        write_csv(path, header, rows)

    def _save_solution(self, path: Path) -> None:
        to_file_units = self.training.scaling.to_file_units
        params = to_file_units(self.solution.params)
        node_params = np.stack([to_file_units(own) for own in np.asarray(self.solution.node_params)])
        dataclasses.replace(self.solution, params=params, node_params=node_params).save(path)

    def __str__(self) -> str:
        training = self.training
        title = "" if training.positive is None else f"log-odds of {training.positive!r}"
        lines = [str(self.solution), ""]
        if self.summary:
            lines.append(self.summary.format(title))
        else:
            lines.append(self._coefficients(title))
            lines += reference_remarks(training)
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
        header, rows = self._table()
        titles = [title or header[0], *(printable(text) for text in header[1:])]
        cells = [[printable(name), *(f"{value:.6g}" for value in values)] for name, *values in rows[:_ROWS_SHOWN]]
        text = format_table(titles, cells)
        if len(rows) > _ROWS_SHOWN:
            text += f"\nand {len(rows) - _ROWS_SHOWN:,} more rows; --out and --json give all."
        return text

    def _table(self) -> _Table:
        if self.summary:
            names, columns = self.summary.table()
            rows = zip(names, *(column.tolist() for column in columns.values()), strict=True)
            return _Table(["feature", *columns], [list(row) for row in rows])
        params = self.params
        names = self.training.names
        titles = [str(label) for label in self.training.classes or ()] if params.ndim == 2 else ["coefficient"]
        values = params.reshape(len(names), -1).tolist()
        return _Table(["feature", *titles], [[name, *row] for name, row in zip(names, values, strict=True)])


def quality_table(scores: dict[str, dict[str, float]]) -> str:
    """Lay out the measures of fit, with a row for each title."""
    first = next(iter(scores.values()))
    names = [name for name in first if name in _MEASURES]
    rows = [[title, *(f"{values[name]:.4g}" for name in names)] for title, values in scores.items()]
    return format_table(["", *(_MEASURES[name] for name in names)], rows)
