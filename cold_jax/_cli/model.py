"""A linear model for a file: its loss, its standardised problem, and its coefficients in the file's units."""

import argparse
import dataclasses
from typing import Any

import numpy as np

import cold_jax as cj
from cold_jax._cli import output
from cold_jax._formatting import format_names
from cold_jax.data._internal import Reading, TableSchema

_MOST_HALVINGS = 64
_MOST_CLASSES = 20  # whole-number labels with more values than this are taken as quantities


def chosen_loss(dataset: cj.data.Dataset, given: str | None) -> tuple[str, str | None]:
    """The loss, and why, unless it was given."""
    if given is not None:
        return given, None
    distinct, as_quantity = len(np.unique(dataset.labels)), "--loss least_squares takes them as a quantity"
    few = dataset.labels.dtype.kind == "i" and distinct <= min(_MOST_CLASSES, len(dataset.labels) // 2)
    if unit := dataset.schema.target.unit if isinstance(dataset.schema, TableSchema) else "":
        loss, why = "least_squares", f"are amounts in {unit}; --loss softmax takes them as classes"
    elif dataset.classes:
        loss, why = (
            "logistic" if distinct == 2 else "softmax",
            f"are {distinct:,} words; --target chooses another column",
        )
    elif distinct == 2:
        loss, why = "logistic", f"take two values; {as_quantity}"
    elif few:
        loss, why = "softmax", f"are {distinct} whole numbers; {as_quantity}"
    else:
        other = "softmax takes them as classes" if dataset.labels.dtype.kind == "i" else "huber resists outliers"
        loss, why = "least_squares", f"are {distinct:,} different numbers; --loss {other}"
    return loss, f"The loss is {loss}, since the labels {why}."


@dataclasses.dataclass(frozen=True)
class Units:
    centre: np.ndarray  # the standardised features are (features − centre) / spread
    spread: np.ndarray
    offset: float  # taken off the targets
    intercept: bool

    def of_the_file(self, params: Any) -> np.ndarray:
        """The same layout as `params`: a row for each column, then the intercept's."""
        params = np.asarray(params, float)
        slopes = (params[: len(self.spread)].T / self.spread).T
        return np.concatenate([slopes, params[-1:] + self.offset - self.centre @ slopes]) if self.intercept else slopes


@dataclasses.dataclass
class Model:
    loss: str
    features: Any
    targets: np.ndarray
    classes: list[Any] | None
    units: Units
    agreed: list[int]  # the sizes of the agreements that the units and the filling of gaps took

    def problem(self, shards: list[np.ndarray], arguments: argparse.Namespace) -> cj.Problem:
        options: dict[str, Any] = {"delta": arguments.delta} if self.loss == "huber" else {}
        options |= {"intercept": self.units.intercept, "prox": cj.prox.l1(arguments.l1) if arguments.l1 else None}
        return getattr(cj.objectives, self.loss)(self.features, self.targets, shards, arguments.l2, **options)


def prepare(reading: Reading, loss: str, arguments: argparse.Namespace) -> Model:
    dataset = reading.dataset
    values, codes = np.unique(dataset.labels, return_inverse=True)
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
    features, centre, spread, for_columns = standardised(
        dataset.features.astype(float, copy=False), arguments.standardise, arguments.intercept
    )
    if len(constant := np.flatnonzero(np.isinf(spread))):
        names = [dataset.columns[k] if dataset.columns else str(k + 1) for k in constant]
        output.note(f"Constant to round-off, and so with the coefficient 0: {format_names(names, 5)}.")
    for_gaps = [2 * reading.filled] * bool(reading.filled)  # a sum and a count
    units = Units(centre, spread, offset, arguments.intercept)
    return Model(
        loss, features, targets if classes else targets - offset, classes, units, for_gaps + agreed + for_columns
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


def standardised(features: Any, wanted: bool, centred: bool) -> tuple[Any, np.ndarray, np.ndarray, list[int]]:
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
