"""Prepare a data set for a linear model: choose the loss, standardise, and count what this costs the nodes."""

import argparse
import collections
import dataclasses
import itertools
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

import cold_jax as cj
from cold_jax._cli import output
from cold_jax._cli.classes import MAX_CLASSES, numbered_classes
from cold_jax._cli.counts import RowCounts, count_rows
from cold_jax._cli.model import LinearModel
from cold_jax._cli.pool import Pool, average
from cold_jax._cli.redundant import reference_levels, without_features
from cold_jax._cli.scaling import Scaling, Statistics, as_they_are, largest_entries, means_and_deviations
from cold_jax._solution import traffic
from cold_jax._utils.formatting import format_names
from cold_jax.data._dataset import ReadResult, Schema, SparseSchema
from cold_jax.networks._internal import Traffic, spanning_tree

_MAX_BISECTIONS = 64


def infer_loss(dataset: cj.data.Dataset, values: np.ndarray, rows: int) -> tuple[str, str]:
    """Return the loss that suits `rows` labels with these distinct `values`, and a note that says why."""
    distinct, is_integer = len(values), values.dtype.kind == "i"
    regression = "--loss least_squares takes them as a numeric target"
    if unit := dataset.schema.target.unit if hasattr(dataset.schema, "target") else "":
        loss, why = "least_squares", f"are amounts in {unit}; --loss softmax takes them as classes"
    elif dataset.classes:
        loss = "logistic" if distinct == 2 else "softmax"
        why = f"are {distinct:,} categories; --target chooses another column"
    elif distinct == 2:
        loss, why = "logistic", f"take two values; {regression}"
    elif is_integer and distinct <= min(MAX_CLASSES, rows // 2):
        loss, why = "softmax", f"are {distinct} whole numbers; {regression}, and --loss poisson as counts"
    else:
        other = "softmax takes them as classes, and --loss poisson as counts"
        other = other if is_integer else "huber resists outliers"
        loss, why = "least_squares", f"are {distinct:,} different numbers; --loss {other}"
    return loss, f"The loss is {loss}, since the labels {why}."


def column_statistics(
    features: Any, weights: np.ndarray | None, schema: Schema, arguments: argparse.Namespace, pool: Pool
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
    """This holds standardised features and targets. The shift has been moved into the targets or the offset."""

    loss: str
    features: Any
    targets: np.ndarray
    roles: dict[str, np.ndarray]
    weights_are: str | None
    classes: list[Any] | None
    scaling: Scaling
    counts: RowCounts
    rows: ReadResult  # These are in the file's units.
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
    def positive(self) -> Any:
        """Return the class whose odds are modelled, or None if the model is not logistic."""
        return self.classes[1] if self.classes and self.loss == "logistic" else None

    @property
    def names(self) -> list[str]:
        return [*self.schema.features, *["(intercept)"] * self.scaling.intercept]

    def model(self, params: np.ndarray) -> LinearModel:
        """Return the model whose parameters, in the file's units, are `params`."""
        slopes, intercept = (params[:-1], params[-1]) if self.scaling.intercept else (params, None)
        return LinearModel(self.loss, self.classes, slopes, intercept, self.schema)

    def problem(self, shards: list[np.ndarray], arguments: argparse.Namespace, **options: Any) -> cj.Problem:
        options |= {"sample_weight": self.roles.get("weights")}
        options |= {"offset": self.roles["offset"]} if "offset" in self.roles else {}
        if self.loss == "cox":
            options |= {"ties": arguments.ties, "weights_are": self.weights_are}
            return cj.objectives.cox(self.features, self.targets, self.roles["event"], shards, **options)
        options |= {"delta": arguments.delta} if self.loss == "huber" else {}
        options |= {"classes": len(self.classes or ())} if self.loss == "softmax" else {}
        objective = getattr(cj.objectives, self.loss)
        return objective(self.features, self.targets, shards, intercept=self.scaling.intercept, **options)


def prepare(result: ReadResult, values: Any, loss: str, arguments: argparse.Namespace, pool: Pool) -> TrainingData:
    """Check that the labels, whose distinct `values` in the pool are given, suit the loss. Standardise the data set."""
    dataset = result.dataset
    classes, shift, roles = None, 0.0, dict(result.roles)
    targets, weights, offset = dataset.labels, roles.get("weights"), roles.get("offset", np.zeros(len(dataset.labels)))
    if loss == "softmax" and "offset" in roles:
        raise ValueError("--offset needs a loss with one score, not softmax; for counts give --loss poisson.")
    if loss != "logistic" and arguments.positive is not None:
        raise ValueError(f"--positive names one of the two classes of --loss logistic, but the loss is {loss}.")
    all_reduces = [2 * result.imputed] if result.imputed else []  # The mean of a feature takes a sum and a count.
    if loss in ("logistic", "softmax"):
        classes, targets = numbered_classes(result, values, loss, arguments.positive, pool)
    elif dataset.classes:
        raise ValueError(f"--loss {loss} needs numbers, but the labels are categories such as {dataset.classes[0]!r}.")
    elif arguments.intercept and loss == "poisson":
        if not (total := pool.sum(np.sum(targets if weights is None else targets * weights, dtype=float))):
            raise ValueError("Every count is zero, so no rate can be fitted.")
        own = special.logsumexp(offset, b=weights)
        largest = pool.maximum(own)
        shift = float(np.log(total) - largest - np.log(pool.sum(np.exp(own - largest))))
        roles["offset"], all_reduces = offset + shift, [*all_reduces, 2]
    elif arguments.intercept and loss == "huber":  # Outliers would drag a mean far from the answer.
        shift, bisections = _approximate_median(targets - offset, arguments.delta, pool)
        targets, all_reduces = targets - shift, all_reduces + [2] + [1] * bisections
    elif arguments.intercept and loss == "least_squares":
        shift = float(average(targets - offset, weights, pool))
        targets, all_reduces = targets - shift, [*all_reduces, 1]
    result, (centre, spread, more) = _independent_features(result, arguments, pool)
    features = result.dataset.features.astype(float, copy=False)
    scaling = Scaling(centre, spread, arguments.intercept, shift)
    features = scaling.applied(features) if arguments.standardise else features
    all_reduces += more
    weights_are = arguments.weights_are
    if weights is not None and weights_are is None:
        weights_are = "sampling" if pool.maximum((weights % 1).any()) else "counts"
        all_reduces.append(1)
    counts = count_rows(result, targets, classes, pool)
    return TrainingData(loss, features, targets, roles, weights_are, classes, scaling, counts, result, all_reduces)


def _independent_features(rows: ReadResult, arguments: argparse.Namespace, pool: Pool) -> tuple[ReadResult, Statistics]:
    """Return the rows with the features that the fit can tell apart, and the statistics that standardise them."""
    features, schema = rows.dataset.features.astype(float, copy=False), rows.dataset.schema
    weights, has_constant = rows.roles.get("weights"), _has_constant(arguments)
    centre, spread, all_reduces = column_statistics(features, weights, schema, arguments, pool)
    varies = np.isfinite(spread)
    has_ridge = arguments.l2 and not arguments.summary  # It gives the fit one minimiser, whatever the columns are.
    # Only deviations show a constant column. A lasso can do without, since it gives that the coefficient 0.
    if not (has_ridge or arguments.l1) and (not arguments.standardise or isinstance(schema, SparseSchema)):
        _, deviations, more = means_and_deviations(features, weights, has_constant, pool)
        varies, all_reduces = np.isfinite(deviations), all_reduces + more
    if not varies.all():
        names = format_names(list(itertools.compress(schema.features, ~varies)), 5)
        fate = "get the coefficient 0" if has_ridge else "were left out"
        output.note(f"These columns are constant up to round-off, and {fate}: {names}.")
    if has_ridge:
        return rows, Statistics(centre, spread, all_reduces)
    is_reference = reference_levels(rows, varies, has_constant, spread if arguments.l1 else None)
    wanted = varies & ~is_reference
    return without_features(rows, wanted, is_reference), Statistics(centre[wanted], spread[wanted], all_reduces)


def _approximate_median(targets: np.ndarray, tolerance: float, pool: Pool) -> tuple[float, int]:
    """Return a value near the median and the number of bisections. Nodes need to share only one count for each."""
    # Bounds that are rounded outwards to a power of two give away no row's own value.
    low, high = pool.maximum(2.0 ** np.frexp(np.maximum([-targets.min(), targets.max()], 0))[1]) * [-1, 1]
    bisections = 0
    while high - low > tolerance and bisections < _MAX_BISECTIONS:
        middle, bisections = (low + high) / 2, bisections + 1
        below = average(targets <= middle, None, pool)
        if abs(below - 0.5) <= 0.05:
            break
        low, high = (middle, high) if below < 0.5 else (low, middle)
    return float(low + high) / 2, bisections


class _State(NamedTuple):
    x: jax.Array


class _AllReduce(cj.Method):
    """Each step of this method is one all-reduce, so a run of it measures what all-reduces cost under faults."""

    averages = True

    def init(self, x: jax.Array, nodes: cj.Nodes) -> _State:
        return _State(x)

    def step(self, state: _State, nodes: cj.Nodes) -> _State:
        return _State(0 * state.x + nodes.mean(state.x))


def all_reduce_traffic(sizes: list[int], dtype: Any, network: cj.Network, faults: list[Any], key: jax.Array) -> Traffic:
    """Return the cost of a sequence of all-reduces of vectors with these lengths."""
    if not faults:
        bits = sum(sizes) * 8 * np.dtype(dtype).itemsize
        return Traffic(*map(int, spanning_tree(network).traffic(bits, bits, len(sizes))))
    total = np.zeros(len(Traffic._fields), int)
    # The main run warns if the faults cut a node off.
    with warnings.catch_warnings(action="ignore", category=cj.ConvergenceWarning):
        for size, count in collections.Counter(sizes).items():
            values, own_key = np.zeros((network.size, size), dtype), jax.random.fold_in(key, size)
            run = cj.average(values, network, _AllReduce(), steps=count, tol=0, key=own_key, faults=faults)
            total += traffic(run)
    return Traffic(*total.tolist())
