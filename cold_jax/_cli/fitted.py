"""A fitted model: what it predicts, how well, and its file."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

import cold_jax as cj
from cold_jax._cli.choices import LOSSES
from cold_jax.data._internal import Schema, Source, TableSchema, from_json, to_json

FORMAT_VERSION = 2  # release 0.1 wrote none, which counts as 1


@dataclasses.dataclass(frozen=True)
class Fitted:
    loss: str
    classes: list[Any] | None
    coefficients: np.ndarray  # in the file's units, with a column for each class of a softmax
    intercept: Any  # or None
    schema: Schema

    def scores(self, features: Any) -> np.ndarray:
        return np.asarray(features @ self.coefficients) + (0 if self.intercept is None else self.intercept)

    def probabilities(self, features: Any) -> np.ndarray:
        scores = self.scores(features)
        return special.softmax(scores, axis=1) if scores.ndim == 2 else special.expit(np.stack([-scores, scores], 1))

    def quality(self, dataset: cj.data.Dataset) -> dict[str, float]:
        if self.classes is not None:
            chosen = self.probabilities(dataset.features).argmax(axis=1)
            predicted = chosen if dataset.classes else np.array(self.classes)[chosen]
            return {"accuracy": float(np.mean(predicted == dataset.labels))}
        error, spread = float(np.mean((self.scores(dataset.features) - dataset.labels) ** 2)), np.var(dataset.labels)
        return {"r2": float(1 - error / spread) if spread else np.nan, "rmse": error**0.5}

    def to_json(self) -> dict[str, Any]:
        return {
            "version": FORMAT_VERSION,
            "loss": self.loss,
            "classes": self.classes,
            "features": self.schema.features,
            "coefficients": self.coefficients.tolist(),
            "intercept": None if self.intercept is None else self.intercept.tolist(),
            "encoding": to_json(self.schema),
        }


def load(path: Path) -> tuple[Fitted, str]:
    """The model, and the status of its run."""
    path = path.expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist, or is no file.")
    try:
        stored = json.loads(path.read_bytes())
        is_newer = stored.get("version", 1) > FORMAT_VERSION
        fitted = None if is_newer else _from_json(stored)
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(f"{path} is no model as `cold-jax fit --out MODEL.json` writes one ({cause}).") from error
    if fitted is None:
        raise ValueError(f"{path} has format version {stored['version']}, newer than this release; upgrade cold-jax.")
    if not np.isfinite(fitted.scores(np.zeros((1, len(fitted.coefficients))))).all():
        raise ValueError(f"{path} has coefficients that are not finite; its run ended as {stored.get('status')}.")
    return fitted, stored.get("status", "converged")


def _from_json(stored: dict[str, Any]) -> Fitted:
    schema = from_json(stored["encoding"]) if "version" in stored else _schema_of_0_1(stored)
    loss, classes, coefficients = stored["loss"], stored["classes"], np.array(stored["coefficients"], float)
    intercept = None if stored["intercept"] is None else np.array(stored["intercept"], float)
    each = (len(classes),) if loss == "softmax" else ()
    has_its_classes = len(classes) == 2 if loss == "logistic" else loss == "softmax" or classes is None
    if loss not in LOSSES or not has_its_classes or coefficients.shape != (len(schema.features), *each):
        raise ValueError("its loss, classes, features and coefficients do not fit together")
    if intercept is not None and intercept.shape != each:
        raise ValueError("its intercept does not fit its classes")
    return Fitted(loss, classes, coefficients, intercept, schema)


def _schema_of_0_1(stored: dict[str, Any]) -> TableSchema:
    """Every column held numbers. Those of a file without a header were numbered from 1."""
    names = stored["features"]
    named = names != [str(k + 1) for k in range(len(names))]
    target = Source(stored["target"] or "", len(names))
    return TableSchema(tuple(map(Source, names, range(len(names)))), target, named, len(names))
