"""Prepare a data set for a linear model: choose the loss, standardise, and count what this costs the nodes."""

import argparse
import collections
import dataclasses
import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from numpy.typing import DTypeLike
from scipy import special

import cold_jax as cj
from cold_jax._cli import output
from cold_jax._cli.classes import MAX_CLASSES, Label, numbered_classes
from cold_jax._cli.counts import RowCounts, count_rows
from cold_jax._cli.model import LinearModel
from cold_jax._cli.pool import Matrix, Pool, average
from cold_jax._cli.redundant import reference_levels, without_features
from cold_jax._cli.scaling import Scaling, Statistics, as_they_are, largest_entries, means_and_deviations
from cold_jax._problem.labels import with_column_names
from cold_jax._solution import traffic
from cold_jax._utils.formatting import format_names
from cold_jax.data._dataset import ReadResult, Schema, SparseSchema
from cold_jax.networks._internal import Traffic, spanning_tree

_MAX_BISECTIONS = 64
_COARSE = 8  # Exposures are compared in logarithmic steps of this size, so that no site shows its own.

Fault: TypeAlias = cj.faults.MessageLoss | cj.faults.Outages | cj.faults.Sleep | cj.faults.Schedule


def infer_loss(dataset: cj.data.Dataset, values: np.ndarray, rows: int) -> tuple[str, str]:
    """Return the loss that suits `rows` labels with these distinct `values`, and a note that says why."""
    distinct = len(values)
    is_integer = values.dtype.kind == "i"
    unit = dataset.schema.target.unit if hasattr(dataset.schema, "target") else ""
    regression = "--loss least_squares takes them as a numeric target"
    if unit:
        loss = "least_squares"
        why = f"are amounts in {unit}; --loss softmax takes them as classes"
    elif dataset.classes:
        loss = "logistic" if distinct == 2 else "softmax"
        why = f"are {distinct:,} categories; --target chooses another column"
    elif distinct == 2:
        loss = "logistic"
        why = f"take two values; {regression}"
    elif is_integer and distinct <= min(MAX_CLASSES, rows // 2):
        loss = "softmax"
        why = f"are {distinct} whole numbers; {regression}, and --loss poisson as counts"
    elif is_integer:
        loss = "least_squares"
        why = f"are {distinct:,} different numbers; --loss softmax takes them as classes, and --loss poisson as counts"
    else:
        loss = "least_squares"
        why = f"are {distinct:,} different numbers; --loss huber resists outliers"
    return loss, f"The loss is {loss}, since the labels {why}."


def column_statistics(
    features: Matrix, weights: np.ndarray | None, schema: Schema, arguments: argparse.Namespace, pool: Pool
) -> Statistics:
    if not arguments.standardise:
        return as_they_are(features)
    if isinstance(schema, SparseSchema):
        return largest_entries(features, pool)
    return means_and_deviations(features, weights, _has_constant(arguments), pool)


def _has_constant(arguments: argparse.Namespace) -> bool:
    """Tell whether the model takes up any constant in the scores, by its intercept or by Cox's baseline hazard."""
    return arguments.intercept or arguments.loss == "cox"


@dataclasses.dataclass(frozen=True)
class TrainingData:
    """The standardised features and targets of a fit. The shift has been moved into the targets or the offset."""

    loss: str
    features: Matrix
    targets: np.ndarray
    roles: dict[str, np.ndarray]
    weights_are: str | None
    classes: list[Label] | None
    scaling: Scaling
    counts: RowCounts
    rows: ReadResult  # The same rows in the file's units.
    all_reduces: list[int]  # To impute and standardise, the nodes need one all-reduce of each of these lengths.

    @property
    def schema(self) -> Schema:
        return self.rows.dataset.schema

    @property
    def references(self) -> dict[str, str]:
        """Return the level that has no indicator, for each column that has such a level."""
        columns = getattr(self.schema, "columns", ())
        return {column.name: column.categories[0] for column in columns if column.reference or column.boolean}

    @property
    def positive(self) -> Label | None:
        """Return the class whose odds are modelled, or None if the model is not logistic."""
        return self.classes[1] if self.classes and self.loss == "logistic" else None

    @property
    def names(self) -> list[str]:
        features = self.schema.features
        return [*features, "(intercept)"] if self.scaling.intercept else features

    def model(self, params: np.ndarray) -> LinearModel:
        """Return the model whose parameters, in the file's units, are `params`."""
        if self.scaling.intercept:
            return LinearModel(self.loss, self.classes, params[:-1], params[-1], self.schema)
        return LinearModel(self.loss, self.classes, params, None, self.schema)

    def problem(
        self,
        shards: list[np.ndarray],
        arguments: argparse.Namespace,
        l2: float = 0.0,
        prox: Callable[..., jax.Array] | None = None,
    ) -> cj.Problem:
        options: dict[str, Any] = {"l2": l2, "prox": prox, "sample_weight": self.roles.get("weights")}
        if "offset" in self.roles:
            options["offset"] = self.roles["offset"]
        if self.loss == "cox":
            options["ties"] = arguments.ties
            options["weights_are"] = self.weights_are
            options["events"] = self.roles["event"]
        else:
            options["intercept"] = self.scaling.intercept
        if self.loss == "huber":
            options["delta"] = arguments.delta
        if self.loss == "softmax":
            options["classes"] = len(self.classes or ())
        objective = getattr(cj.objectives, self.loss)
        return with_column_names(objective(self.features, self.targets, shards=shards, **options), self.schema.features)


def prepare(
    rows: ReadResult, values: np.ndarray | None, loss: str, arguments: argparse.Namespace, pool: Pool
) -> TrainingData:
    """Check that the labels, whose distinct `values` in the pool are given, suit the loss. Standardise the data set."""
    dataset = rows.dataset
    roles = dict(rows.roles)
    weights = roles.get("weights")
    if loss == "softmax" and "offset" in roles:
        raise ValueError("--offset needs a loss with one score, not softmax; for counts give --loss poisson.")
    if loss != "logistic" and arguments.positive is not None:
        raise ValueError(f"--positive names one of the two classes of --loss logistic, but the loss is {loss}.")
    all_reduces = [2 * rows.imputed] if rows.imputed else []  # The mean of a feature takes a sum and a count.

    classes = None
    targets = dataset.labels
    shift = 0.0
    if loss in ("logistic", "softmax"):
        assert values is not None
        classes, targets = numbered_classes(rows, values, loss, arguments.positive, pool)
    elif dataset.classes:
        raise ValueError(f"--loss {loss} needs numbers, but the labels are categories such as {dataset.classes[0]!r}.")
    elif arguments.intercept and loss != "cox":
        offset = roles.get("offset", np.zeros(len(targets)))
        shift, more = _first_intercept(loss, targets, offset, weights, arguments.delta, pool)
        all_reduces += more
        if loss == "poisson":
            roles["offset"] = offset + shift
        else:
            targets = targets - shift

    rows, statistics = _independent_features(rows, arguments, pool)
    all_reduces += statistics.all_reduces
    scaling = Scaling(statistics.centre, statistics.spread, arguments.intercept, shift)
    features = rows.dataset.features.astype(float, copy=False)
    if arguments.standardise:
        features = scaling.applied(features)

    weights_are = arguments.weights_are
    if weights is not None and weights_are is None:
        has_fractions = pool.maximum((weights % 1).any())
        weights_are = "sampling" if has_fractions else "counts"
        all_reduces.append(1)
    counts = count_rows(rows, targets, classes, pool)
    return TrainingData(loss, features, targets, roles, weights_are, classes, scaling, counts, rows, all_reduces)


class _Shift(NamedTuple):
    """The value from which the intercept is counted, and the lengths of the all-reduces that found it."""

    value: float
    all_reduces: list[int]


def _first_intercept(
    loss: str, targets: np.ndarray, offset: np.ndarray, weights: np.ndarray | None, delta: float, pool: Pool
) -> _Shift:
    """Return about the intercept of a regression that has no features."""
    if loss == "poisson":
        return _log_of_mean_rate(targets, offset, weights, pool)
    if loss == "huber":  # Outliers would drag a mean far from the answer.
        return _approximate_median(targets - offset, delta, pool)
    return _Shift(float(average(targets - offset, weights, pool)), [1])


def _log_of_mean_rate(counts: np.ndarray, offset: np.ndarray, weights: np.ndarray | None, pool: Pool) -> _Shift:
    weighted = counts if weights is None else counts * weights
    total = pool.sum(np.sum(weighted, dtype=float))
    if not total:
        raise ValueError("Every count is zero, so no rate can be fitted.")
    # The exposures are summed relative to about the largest, since the exponential of an offset may overflow.
    log_exposure = special.logsumexp(offset, b=weights)
    largest = pool.maximum(_COARSE * np.ceil(log_exposure / _COARSE))
    relative_exposure = pool.sum(np.exp(log_exposure - largest))
    return _Shift(float(np.log(total) - largest - np.log(relative_exposure)), [2])


def _approximate_median(targets: np.ndarray, tolerance: float, pool: Pool) -> _Shift:
    """Find a value near the median by bisection, for each step of which the nodes share only one count."""
    # Bounds that are rounded outwards to a power of two give away no row's own value.
    _, exponents = np.frexp(np.maximum([-targets.min(), targets.max()], 0))
    negated_low, high = 2.0 ** pool.maximum(exponents.astype(np.int16))
    low = -negated_low
    bisections = 0
    while high - low > tolerance and bisections < _MAX_BISECTIONS:
        bisections += 1
        middle = (low + high) / 2
        share_below = average(targets <= middle, None, pool)
        if abs(share_below - 0.5) <= 0.05:
            break
        if share_below < 0.5:
            low = middle
        else:
            high = middle
    return _Shift(float(low + high) / 2, [2] + [1] * bisections)


def _independent_features(rows: ReadResult, arguments: argparse.Namespace, pool: Pool) -> tuple[ReadResult, Statistics]:
    """Return the rows with the features that the fit can tell apart, and the statistics that standardise them."""
    features = rows.dataset.features.astype(float, copy=False)
    schema = rows.dataset.schema
    weights = rows.roles.get("weights")
    has_constant = _has_constant(arguments)
    has_ridge = arguments.l2 and not arguments.summary  # A ridge gives the fit one minimiser, whatever the columns are.

    centre, spread, all_reduces = column_statistics(features, weights, schema, arguments, pool)
    varies = np.isfinite(spread)
    # Only deviations show a constant column. A lasso can do without, since it gives that the coefficient 0.
    has_deviations = arguments.standardise and not isinstance(schema, SparseSchema)
    if not (has_deviations or has_ridge or arguments.l1):
        deviations = means_and_deviations(features, weights, has_constant, pool)
        varies = np.isfinite(deviations.spread)
        all_reduces = all_reduces + deviations.all_reduces
    if not varies.all():
        names = format_names(list(itertools.compress(schema.features, ~varies)), 5)
        fate = "get the coefficient 0" if has_ridge else "were left out"
        output.note(f"These columns are constant up to round-off, and {fate}: {names}.")
    if has_ridge:
        return rows, Statistics(centre, spread, all_reduces)

    is_reference = reference_levels(rows, varies, has_constant, spread if arguments.l1 else None)
    wanted = varies & ~is_reference
    return without_features(rows, wanted, is_reference), Statistics(centre[wanted], spread[wanted], all_reduces)


class _State(NamedTuple):
    x: jax.Array


class _AllReduce(cj.Method):
    """Each step of this method is one all-reduce, so a run of it measures what all-reduces cost under faults."""

    averages = True

    def init(self, x: jax.Array, nodes: cj.Nodes) -> _State:
        return _State(x)

    def step(self, state: _State, nodes: cj.Nodes) -> _State:
        return _State(0 * state.x + nodes.mean(state.x))


def all_reduce_traffic(
    sizes: list[int], dtype: DTypeLike, network: cj.Network, faults: Sequence[Fault], key: jax.Array
) -> Traffic:
    """Return the cost of a sequence of all-reduces of vectors with these lengths."""
    if not faults:
        bits = sum(sizes) * 8 * np.dtype(dtype).itemsize
        costs = spanning_tree(network).traffic(bits, bits, len(sizes))
        return Traffic(*(int(cost) for cost in costs))
    total = np.zeros(len(Traffic._fields), int)
    # The main run warns if the faults cut a node off.
    with warnings.catch_warnings(action="ignore", category=cj.ConvergenceWarning):
        for size, count in collections.Counter(sizes).items():
            values = np.zeros((network.size, size), dtype)
            own_key = jax.random.fold_in(key, size)
            run = cj.average(values, network, _AllReduce(), steps=count, tol=0, key=own_key, faults=faults)
            total += traffic(run)
    return Traffic(*total.tolist())
