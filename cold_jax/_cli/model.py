"""A linear model for a file: its loss, its standardised problem, and its coefficients in the file's units."""

import argparse
import dataclasses
from typing import Any

import numpy as np

import cold_jax as cj

_MOST_HALVINGS = 64
_MOST_CLASSES = 20  # whole-number labels with more values than this are taken as quantities


def _loss_for(dataset: cj.data.Dataset, distinct: int) -> str:
    few = dataset.labels.dtype.kind == "i" and distinct <= min(_MOST_CLASSES, len(dataset.labels) // 2)
    return "logistic" if distinct == 2 else "softmax" if dataset.classes or few else "least_squares"


@dataclasses.dataclass
class Model:
    loss: str
    features: Any
    targets: np.ndarray
    classes: list[Any] | None
    centre: np.ndarray  # the standardised features are (features − centre) / spread
    spread: np.ndarray
    offset: float  # taken off the targets
    intercept: bool
    agreed: list[int]  # the sizes of the agreements that the centre, spread and offset took

    def problem(self, shards: list[np.ndarray], arguments: argparse.Namespace) -> cj.Problem:
        options: dict[str, Any] = {"delta": arguments.delta} if self.loss == "huber" else {}
        prox = cj.prox.l1(arguments.l1) if arguments.l1 else None
        build = getattr(cj.objectives, self.loss)
        return build(self.features, self.targets, shards, arguments.l2, intercept=self.intercept, prox=prox, **options)

    def in_file_units(self, params: Any) -> np.ndarray:
        """The same layout as `params`: a row for each column, then the intercept's."""
        params = np.asarray(params, float)
        slopes = (params[: len(self.spread)].T / self.spread).T
        return np.concatenate([slopes, params[-1:] + self.offset - self.centre @ slopes]) if self.intercept else slopes


def prepare(dataset: cj.data.Dataset, arguments: argparse.Namespace) -> Model:
    values, codes = np.unique(dataset.labels, return_inverse=True)
    loss = arguments.loss or _loss_for(dataset, len(values))
    targets, classes, offset, agreed = dataset.labels, None, 0.0, list[int]()
    if loss in ("logistic", "softmax"):
        targets, classes = codes, list(dataset.classes or values.tolist())
        if len(values) < 2 or (loss == "logistic" and len(values) > 2):
            raise ValueError(
                f"--loss {loss} needs two classes{' or more' * (loss == 'softmax')}, "
                f"but the labels take {len(values)} values."
            )
        if len(values) > max(2, len(codes) // 2) or (dataset.labels.dtype.kind == "f" and len(values) > _MOST_CLASSES):
            raise ValueError(
                f"The labels take {len(values):,} values in {len(codes):,} rows, so they are no classes; "
                "check --target and --loss."
            )
    elif dataset.classes:
        raise ValueError(f"--loss {loss} needs numbers, but the labels are words such as {dataset.classes[0]!r}.")
    elif arguments.intercept:
        offset, agreed = _near_median(targets, arguments.delta) if loss == "huber" else (float(np.mean(targets)), [1])
    features, centre, spread, for_columns = _standardised(
        dataset.features.astype(float), arguments.standardise, arguments.intercept
    )
    return Model(
        loss, features, targets - offset, classes, centre, spread, offset, arguments.intercept, agreed + for_columns
    )


def _near_median(targets: np.ndarray, width: float) -> tuple[float, list[int]]:
    """By counts, and the agreements that took. Outliers would drag a mean far from the answer."""
    low, high, agreed = float(targets.min()), float(targets.max()), [2]
    while high - low > width and len(agreed) <= _MOST_HALVINGS:
        middle, agreed = (low + high) / 2, [*agreed, 1]
        below = np.mean(targets <= middle)
        if abs(below - 0.5) <= 0.05:
            return middle, agreed
        low, high = (middle, high) if below < 0.5 else (low, middle)
    return (low + high) / 2, agreed


def _standardised(features: Any, wanted: bool, centred: bool) -> tuple[Any, np.ndarray, np.ndarray, list[int]]:
    """The new features, their centre and spread, and the agreements that find those."""
    from sklearn import preprocessing

    centre, spread = np.zeros(features.shape[1]), np.ones(features.shape[1])
    if not wanted:
        return features, centre, spread, []
    if hasattr(features, "tocsr"):
        # Centring would fill the matrix, and a deviation would blow up the rare columns.
        scaler = preprocessing.MaxAbsScaler().fit(features)
        return scaler.transform(features), centre, scaler.scale_, [len(spread)]
    if centred:
        centre = np.asfortranarray(features).mean(axis=0)  # in this layout NumPy sums in pairs, to a few units
    size = np.sqrt(np.mean((features - centre) ** 2, axis=0))
    # A constant column deviates by the mean's round-off alone. An infinite spread gives it the coefficient zero.
    spread = np.where(size > 32 * np.finfo(float).eps * abs(centre), size, np.inf)
    return (features - centre) / spread, centre, spread, (1 + centred) * [len(spread)]
