"""Hold a fitted linear model, which makes predictions, scores itself, and is saved to and loaded from JSON."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from cold_jax._utils.ties import with_near_ties_merged
from cold_jax.data._dataset import ReadResult, Schema, dump_schema, load_schema

LOSSES = ("least_squares", "logistic", "softmax", "huber", "poisson", "cox")
FORMAT_VERSION = 4  # Release 0.1 wrote no version, which counts as 1.


@dataclasses.dataclass(frozen=True)
class LinearModel:
    loss: str
    classes: list[Any] | None
    coefficients: np.ndarray  # These are in the file's units. A softmax model has a column for each class.
    intercept: Any  # It is None for a model without one.
    schema: Schema

    def scores(self, rows: ReadResult) -> np.ndarray:
        known = rows.roles.get("offset", 0) + (0 if self.intercept is None else self.intercept)
        return np.asarray(rows.dataset.features @ self.coefficients) + known

    def predictions(self, rows: ReadResult) -> np.ndarray:
        """Return each row's expected target, or for Cox's model its logarithm of the relative hazard."""
        return np.exp(self.scores(rows)) if self.loss == "poisson" else self.scores(rows)

    def probabilities(self, rows: ReadResult) -> np.ndarray:
        scores = self.scores(rows)
        return special.softmax(scores, axis=1) if scores.ndim == 2 else special.expit(np.stack([-scores, scores], 1))

    def quality(self, rows: ReadResult) -> dict[str, float]:
        """Return the usual measures of fit for this loss, with any weights of the rows."""
        scores, labels = self.scores(rows), rows.dataset.labels
        weights = rows.roles.get("weights", np.ones(len(labels)))

        def mean(values: np.ndarray) -> float:
            return float(np.average(values[weights > 0], weights=weights[weights > 0]))

        if self.classes is not None:
            chosen = scores.argmax(axis=1) if scores.ndim == 2 else (scores > 0).astype(int)
            names = np.array(rows.dataset.classes)[labels] if rows.dataset.classes else labels
            return {"accuracy": mean(np.array(self.classes)[chosen] == names)}
        if self.loss == "cox":
            return {"concordance": concordance(labels, rows.roles["event"], scores, weights, rows.sites)}
        # The null model has only an intercept, but keeps the offset, for which the features deserve no credit.
        offset = rows.roles.get("offset", np.zeros(len(labels)))
        if self.loss == "poisson":
            exposures = np.exp(offset - offset[weights > 0].max())
            deviance = 2 * mean(special.kl_div(labels, np.exp(scores)))
            null = 2 * mean(special.kl_div(labels, exposures * mean(labels) / mean(exposures)))
            return {"d2": 1 - deviance / null if null else np.nan, "mean_deviance": deviance}
        error = mean((scores - labels) ** 2)
        null = mean((labels - offset - mean(labels - offset)) ** 2)
        return {"r2": 1 - error / null if null else np.nan, "rmse": error**0.5}

    def to_json(self) -> dict[str, Any]:
        return {
            "version": FORMAT_VERSION,
            "loss": self.loss,
            "classes": self.classes,
            "features": self.schema.features,
            "coefficients": self.coefficients.tolist(),
            "intercept": None if self.intercept is None else self.intercept.tolist(),
            "encoding": dump_schema(self.schema),
        }


def concordance(
    times: np.ndarray, events: np.ndarray, scores: np.ndarray, weights: np.ndarray, strata: np.ndarray
) -> float:
    """Return Harrell's C: of the pairs within a stratum, the share in which the first to fail scores higher."""
    agreeing = pairs = 0.0
    for rows in np.split(np.argsort(strata, kind="stable"), np.cumsum(np.unique(strata, return_counts=True)[1])[:-1]):
        own_agreeing, own_pairs = _count_pairs(times[rows], events[rows], scores[rows], weights[rows])
        agreeing += own_agreeing
        pairs += own_pairs
    return float(agreeing / pairs) if pairs else np.nan


def _count_pairs(times: np.ndarray, events: np.ndarray, scores: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Return the weight of the pairs whose scores agree with their order of failing, and that of all ordered pairs."""
    times = with_near_ties_merged(times)
    order = np.lexsort((events, -times))
    ranks, weights, failed = np.unique(scores, return_inverse=True)[1][order], weights[order], (events * weights)[order]
    # Rows that outlast an event now lie in earlier blocks than its own. Each bit of the blocks' numbers takes one pass.
    blocks = np.cumsum(np.r_[0, (np.diff(times[order]) != 0) | (np.diff(events[order]) != 0)])
    agreeing = pairs = 0.0
    for bit in range(int(blocks[-1]).bit_length()):
        later, base = (blocks >> bit) % 2 == 1, (blocks >> (bit + 1)) * len(ranks)
        keys, inverse = np.unique((base + ranks)[~later], return_inverse=True)
        below = np.r_[0, np.cumsum(np.bincount(inverse, weights[~later]))]
        none, lower, tied, every = (
            below[np.searchsorted(keys, (base + rank)[later])] for rank in (0, ranks, ranks + 1, len(ranks))
        )
        agreeing, pairs = agreeing + failed[later] @ ((lower + tied) / 2 - none), pairs + failed[later] @ (every - none)
    return agreeing, pairs


def load_model(path: Path) -> tuple[LinearModel, str]:
    """Return the model in a file, and the status of the run that fitted it."""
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
    if not np.isfinite(np.append(fitted.coefficients, [] if fitted.intercept is None else fitted.intercept)).all():
        raise ValueError(f"{path} has coefficients that are not finite; its run ended as {stored.get('status')}.")
    return fitted, stored.get("status", "converged")


def _from_json(stored: dict[str, Any]) -> LinearModel:
    schema = load_schema(stored)
    loss, classes, coefficients = stored["loss"], stored["classes"], np.array(stored["coefficients"], float)
    intercept = None if stored["intercept"] is None else np.array(stored["intercept"], float)
    each = (len(classes),) if loss == "softmax" else ()
    has_its_classes = len(classes) == 2 if loss == "logistic" else loss == "softmax" or classes is None
    if loss not in LOSSES or not has_its_classes or coefficients.shape != (len(schema.features), *each):
        raise ValueError("its loss, classes, features and coefficients do not fit together")
    if intercept is not None and intercept.shape != each:
        raise ValueError("its intercept does not fit its classes")
    return LinearModel(loss, classes, coefficients, intercept, schema)
