"""Hold a fitted linear model, which makes predictions, scores itself, and is saved to and loaded from JSON."""

import dataclasses
import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from cold_jax._cli.classes import Label
from cold_jax._utils.ties import with_near_ties_merged
from cold_jax.data._dataset import ReadResult, Schema, dump_schema, load_schema

LOSSES = ("least_squares", "logistic", "softmax", "huber", "poisson", "cox")
FORMAT_VERSION = 4  # Release 0.1 wrote no version, which counts as 1.


@dataclasses.dataclass(frozen=True)
class LinearModel:
    loss: str
    classes: list[Label] | None
    coefficients: np.ndarray  # The coefficients are in the file's units. A softmax model has a column for each class.
    intercept: np.ndarray | None
    schema: Schema

    def scores(self, rows: ReadResult) -> np.ndarray:
        intercept = 0 if self.intercept is None else self.intercept
        constant = rows.roles.get("offset", 0) + intercept
        return np.asarray(rows.dataset.features @ self.coefficients) + constant

    def predictions(self, rows: ReadResult) -> np.ndarray:
        """Return each row's expected target, or for Cox's model its logarithm of the relative hazard."""
        scores = self.scores(rows)
        return np.exp(scores) if self.loss == "poisson" else scores

    def probabilities(self, rows: ReadResult) -> np.ndarray:
        scores = self.scores(rows)
        if scores.ndim == 2:
            return special.softmax(scores, axis=1)
        return special.expit(np.stack([-scores, scores], axis=1))

    def quality(self, rows: ReadResult) -> dict[str, float]:
        """Return the usual measures of fit for this loss, with any weights of the rows."""
        scores = self.scores(rows)
        labels = rows.dataset.labels
        weights = rows.roles.get("weights", np.ones(len(labels)))
        has_weight = weights > 0

        def mean(values: np.ndarray) -> float:
            return float(np.average(values[has_weight], weights=weights[has_weight]))

        if self.classes is not None:
            chosen = scores.argmax(axis=1) if scores.ndim == 2 else (scores > 0).astype(int)
            predicted = np.array(self.classes)[chosen]
            actual = np.array(rows.dataset.classes)[labels] if rows.dataset.classes else labels
            return {"accuracy": mean(predicted == actual)}
        if self.loss == "cox":
            return {"concordance": concordance(labels, rows.roles["event"], scores, weights, rows.sites)}

        # The null model has only an intercept, but keeps the offset, for which the features deserve no credit.
        offset = rows.roles.get("offset", np.zeros(len(labels)))
        if self.loss == "poisson":
            exposures = np.exp(offset - offset[has_weight].max())
            null_means = exposures * mean(labels) / mean(exposures)
            deviance = 2 * mean(special.kl_div(labels, np.exp(scores)))
            null_deviance = 2 * mean(special.kl_div(labels, null_means))
            return {"d2": _share_explained(deviance, null_deviance), "mean_deviance": deviance}
        squared_error = mean((scores - labels) ** 2)
        null_squared_error = mean((labels - offset - mean(labels - offset)) ** 2)
        return {"r2": _share_explained(squared_error, null_squared_error), "rmse": squared_error**0.5}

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


def _share_explained(error: float, null_error: float) -> float:
    return 1 - error / null_error if null_error else np.nan


class _Pairs(NamedTuple):
    """The weight of the pairs of rows in which one is known to fail first, and of those whose scores agree."""

    ordered: float
    agreeing: float


def concordance(
    times: np.ndarray, events: np.ndarray, scores: np.ndarray, weights: np.ndarray, strata: np.ndarray
) -> float:
    """Return Harrell's C: of the pairs within a stratum, the share in which the first to fail scores higher."""
    _, sizes = np.unique(strata, return_counts=True)
    rows_by_stratum = np.split(np.argsort(strata, kind="stable"), np.cumsum(sizes)[:-1])
    ordered = 0.0
    agreeing = 0.0
    for rows in rows_by_stratum:
        pairs = _count_pairs(times[rows], events[rows], scores[rows], weights[rows])
        ordered += pairs.ordered
        agreeing += pairs.agreeing
    return float(agreeing / ordered) if ordered else np.nan


def _count_pairs(times: np.ndarray, events: np.ndarray, scores: np.ndarray, weights: np.ndarray) -> _Pairs:
    """Weigh the pairs of one stratum without listing them. A tie of the scores counts as half an agreement.

    The rows are sorted from the latest time to the earliest, and those that share a time and an outcome form a block.
    So the rows that outlast an event lie in earlier blocks than its own. As in a merge sort, each pass pairs runs of
    2**bit blocks, and compares the events in the second run of a pair with the rows in the first.
    """
    times = with_near_ties_merged(times)
    order = np.lexsort((events, -times))
    times = times[order]
    events = events[order]
    weights = weights[order]
    _, ranks = np.unique(scores[order], return_inverse=True)
    event_weights = events * weights
    begins_block = (np.diff(times) != 0) | (np.diff(events) != 0)
    blocks = np.cumsum(np.r_[0, begins_block])

    ordered = 0.0
    agreeing = 0.0
    for bit in range(int(blocks[-1]).bit_length()):
        in_second_run = (blocks >> bit) % 2 == 1
        in_first_run = ~in_second_run
        # A row's key sorts it by its pair of runs, and within that by its score.
        least_key_of_pair = (blocks >> (bit + 1)) * len(ranks)
        keys = least_key_of_pair + ranks
        distinct_keys, which = np.unique(keys[in_first_run], return_inverse=True)
        weight_below = np.r_[0, np.cumsum(np.bincount(which, weights[in_first_run]))]

        bounds = np.stack([least_key_of_pair, keys, keys + 1, least_key_of_pair + len(ranks)])[:, in_second_run]
        before_pair, below_score, up_to_score, up_to_end = weight_below[np.searchsorted(distinct_keys, bounds)]
        agreeing += event_weights[in_second_run] @ ((below_score + up_to_score) / 2 - before_pair)
        ordered += event_weights[in_second_run] @ (up_to_end - before_pair)
    return _Pairs(ordered, agreeing)


def load_model(path: Path) -> tuple[LinearModel, str]:
    """Return the model in a file, and the status of the run that fitted it."""
    path = path.expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist, or is no file.")
    try:
        stored = json.loads(path.read_bytes())
        is_newer = stored.get("version", 1) > FORMAT_VERSION
        model = None if is_newer else _from_json(stored)
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(f"{path} is no model as `cold-jax fit --out MODEL.json` writes one ({cause}).") from error
    if model is None:
        raise ValueError(f"{path} has format version {stored['version']}, newer than this release; upgrade cold-jax.")
    has_finite_intercept = model.intercept is None or np.isfinite(model.intercept).all()
    if not (np.isfinite(model.coefficients).all() and has_finite_intercept):
        raise ValueError(f"{path} has coefficients that are not finite; its run ended as {stored.get('status')}.")
    return model, stored.get("status", "converged")


def _from_json(stored: dict[str, Any]) -> LinearModel:
    schema = load_schema(stored)
    loss = stored["loss"]
    classes = stored["classes"]
    coefficients = np.array(stored["coefficients"], float)
    intercept = None if stored["intercept"] is None else np.array(stored["intercept"], float)
    score_shape: tuple[int, ...] = ()
    if loss == "softmax":
        score_shape = (len(classes),)
        has_its_classes = True
    elif loss == "logistic":
        has_its_classes = len(classes) == 2
    else:
        has_its_classes = classes is None
    if loss not in LOSSES or not has_its_classes or coefficients.shape != (len(schema.features), *score_shape):
        raise ValueError("its loss, classes, features and coefficients do not fit together")
    if intercept is not None and intercept.shape != score_shape:
        raise ValueError("its intercept does not fit its classes")
    return LinearModel(loss, classes, coefficients, intercept, schema)
