"""Give the standard errors of a fit in the file's units, as a table and as JSON."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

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
    if parameters is None:
        parameters = len(schema.features) - len(categorical)
    if not categorical:
        checks.fits_a_hessian(parameters)
        return
    widest = max(categorical, key=lambda column: len(column.features))
    advice = f"Leave out {widest.name!r}, which has {len(widest.categories):,} categories, with drop="
    checks.fits_a_hessian(parameters, advice)


def reference_remarks(training: TrainingData) -> list[str]:
    each = ", ".join(f"{name}={level}" for name, level in training.references.items())
    return [f"Categories are compared with their reference level: {printable(each)}."] if each else []


class Estimates(NamedTuple):
    names: list[str]  # The name of each coefficient.
    columns: dict[str, np.ndarray]  # The table's columns, by their titles.


@dataclasses.dataclass(frozen=True)
class Summary:
    training: TrainingData
    inference: cj.Inference  # The estimates are in the file's units, and a softmax's are relative to its first class.

    @staticmethod
    def of(training: TrainingData, solution: cj.Solution, infer: Callable[[], cj.Inference]) -> "Summary | None":
        if solution.status in ("max_steps", "diverged"):
            output.note("There is no summary, since the run did not reach the minimiser.")
            return None
        standardised = infer()
        params = training.scaling.to_file_units(standardised.params)
        # Without its shift, the change of units is linear.
        jacobian = training.scaling._replace(shift=0.0).to_file_units(np.eye(len(params)))
        if params.ndim == 2:
            classes = params.shape[1]
            contrasts = np.eye(classes) - np.eye(1, classes)
            params = params @ contrasts.T
            jacobian = np.kron(jacobian, contrasts)
        covariance = jacobian @ standardised.covariance @ jacobian.T
        notes = tuple(output.with_flags(note) for note in standardised.notes)
        return Summary(training, dataclasses.replace(standardised, params=params, covariance=covariance, notes=notes))

    def table(self) -> Estimates:
        training = self.training
        names = training.names
        columns = estimate_columns(self.inference)
        if training.loss in _RATIOS:
            with np.errstate(over="ignore"):
                columns[_RATIOS[training.loss]] = np.exp(columns["estimate"])
                columns["ratio 2.5%"] = np.exp(columns["2.5%"])
                columns["ratio 97.5%"] = np.exp(columns["97.5%"])
        if training.loss == "softmax":
            later_classes = (training.classes or [])[1:]
            names = [f"{label}: {name}" for label in later_classes for name in names]
            columns = {title: column.T[1:].ravel() for title, column in columns.items()}
        return Estimates(names, columns)

    def to_json(self) -> dict[str, Any]:
        inference = self.inference
        features = len(self.training.schema.features)
        errors = inference.standard_errors.tolist()
        totals = ("log_likelihood", "deviance", "dispersion", "degrees_of_freedom", "bits", "notes")
        return {
            "standard_errors": errors[:features],
            "intercept_standard_error": errors[-1] if len(errors) > features else None,
            "summary": {
                "z": inference.z.tolist(),
                "p_values": inference.p_values.tolist(),
                "intervals": np.stack(inference.intervals(), axis=-1).tolist(),
                **{name: getattr(inference, name) for name in totals},
                "references": self.training.references,
            },
        }

    def format(self, title: str) -> str:
        training = self.training
        names, columns = self.table()
        remarks = reference_remarks(training)
        if training.loss == "softmax" and training.classes:
            remarks.append(f"Each class is compared with {training.classes[0]!r}.")
        return format_estimates(self.inference, [printable(name) for name in names], columns, *remarks, title=title)
