"""Give the standard errors of a fit in the file's units, as a table and as JSON."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

import cold_jax as cj
from cold_jax._cli import output
from cold_jax._cli.preprocessing import TrainingData
from cold_jax._utils import checks
from cold_jax._utils.formatting import estimate_columns, format_estimates, printable
from cold_jax.data._dataset import Schema

_RATIOS = {"logistic": "odds ratio", "softmax": "odds ratio", "poisson": "rate ratio", "cox": "hazard ratio"}


def check_size_of_summary(schema: Schema, parameters: int | None = None) -> None:
    """Refuse too many parameters. By default they are the fewest that the schema's columns can give."""
    categorical = [column for column in getattr(schema, "columns", ()) if len(column.features) > 1]
    parameters = len(schema.features) - len(categorical) if parameters is None else parameters
    if not categorical:
        checks.fits_a_hessian(parameters)
        return
    widest = max(categorical, key=lambda column: len(column.features))
    checks.fits_a_hessian(
        parameters, f"Leave out {widest.name!r}, which has {len(widest.categories):,} categories, with drop="
    )


def reference_remarks(training: TrainingData) -> list[str]:
    each = ", ".join(f"{name}={level}" for name, level in training.references.items())
    return [f"Categories are compared with their reference level: {printable(each)}."] if each else []


@dataclasses.dataclass(frozen=True)
class Summary:
    training: TrainingData
    inference: cj.Inference  # It is in the file's units. A softmax's classes are compared with the first.

    @staticmethod
    def of(training: TrainingData, solution: cj.Solution, infer: Callable[[], cj.Inference]) -> "Summary | None":
        if solution.status in ("max_steps", "diverged"):
            output.note("There is no summary, since the run did not reach the minimiser.")
            return None
        scaling, found = training.scaling, infer()
        params = scaling.to_file_units(found.params)
        matrix = scaling._replace(shift=0.0).to_file_units(np.eye(len(params)))
        if params.ndim == 2:
            contrasts = np.eye(params.shape[1]) - np.eye(1, params.shape[1])
            params, matrix = params @ contrasts.T, np.kron(matrix, contrasts)
        covariance = matrix @ found.covariance @ matrix.T
        notes = tuple(map(output.with_flags, found.notes))
        return Summary(training, dataclasses.replace(found, params=params, covariance=covariance, notes=notes))

    def table(self) -> tuple[list[str], dict[str, np.ndarray]]:
        """Return the name of each coefficient, and the columns by their titles."""
        columns, training, names = estimate_columns(self.inference), self.training, self.training.names
        if training.loss in _RATIOS:
            ratios = {_RATIOS[training.loss]: "estimate", "ratio 2.5%": "2.5%", "ratio 97.5%": "97.5%"}
            with np.errstate(over="ignore"):
                columns |= {title: np.exp(columns[of]) for title, of in ratios.items()}
        if training.loss == "softmax":
            names = [f"{label}: {name}" for label in (training.classes or ())[1:] for name in names]
            columns = {title: column.T[1:].ravel() for title, column in columns.items()}
        return names, columns

    def to_json(self) -> dict[str, Any]:
        found, features = self.inference, len(self.training.schema.features)
        errors, ends = found.standard_errors.tolist(), np.stack(found.intervals(), axis=-1)
        arrays = {"z": found.z, "p_values": found.p_values, "intervals": ends}
        totals = ("log_likelihood", "deviance", "dispersion", "degrees_of_freedom", "bits", "notes")
        return {
            "standard_errors": errors[:features],
            "intercept_standard_error": errors[-1] if len(errors) > features else None,
            "summary": {
                **{name: array.tolist() for name, array in arrays.items()},
                **{name: getattr(found, name) for name in totals},
                "references": self.training.references,
            },
        }

    def format(self, title: str) -> str:
        (names, columns), training = self.table(), self.training
        remarks = reference_remarks(training)
        if training.loss == "softmax" and training.classes:
            remarks.append(f"Each class is compared with {training.classes[0]!r}.")
        return format_estimates(self.inference, list(map(printable, names)), columns, *remarks, title=title)
