"""The history of a run holds, on the host, the monitor's diagnostics, and the user's own metrics beside them."""

import itertools
from collections.abc import Callable, Mapping

import jax
import numpy as np

from cold_jax._comm.cost import read_cost
from cold_jax._monitor.diagnostics import Columns, Diagnostics
from cold_jax._problem.pytrees import flatten, parameters, replace_leaves, unflatten
from cold_jax._storage import names
from cold_jax._utils.module import Array, PyTree, Scalar
from cold_jax.networks._internal import SpanningTree

MetricFunctions = Mapping[str, Callable[[PyTree], Scalar]]

_PUBLIC = ("step", "bits", "round", "gradients", "loss", "grad_norm", "consensus_error")
_OF_A_TABLE = ("method", "status", "steps", "rounds", "gradient_evaluations", "saving", "converged", "runs")
RESERVED = (*_PUBLIC, *_OF_A_TABLE, "both")  # A plot takes "both" to mean the larger of two columns.
_METRIC = "own-"  # A metric's column has this prefix and its name in hexadecimal, which any store takes.


class History:
    """A history's rows are kept in blocks, one for each chunk, and are joined when they are read."""

    def __init__(self, columns: Columns | None = None) -> None:
        self._blocks = [] if columns is None else [columns]

    def add(
        self, tree: SpanningTree, steps: Array | list[int], cost: Array, diagnostics: Array, rounds: Array | None = None
    ) -> None:
        # The columns are copied, because a slice would keep the whole buffer of its chunk alive.
        measured = dict(zip(Diagnostics._fields, np.array(diagnostics).T, strict=True))
        totals = read_cost(cost)
        traffic = totals.traffic(tree)
        counts = {
            "step": np.array(steps, np.int64),
            "bits": traffic.mean_bits,
            "round": np.array(traffic.rounds if rounds is None else traffic.rounds + rounds, np.int64),
            "gradients": totals.gradients,
            "critical_path_bits": traffic.critical_path_bits,
        }
        self._blocks.append({**counts, **measured, "estimate": np.full(len(steps), np.nan)})

    def add_metrics(self, metrics: dict[str, float]) -> None:
        """Add the user's metrics to the last block, which must then have one row."""
        self._blocks[-1] |= {_metric_column(name): np.array([value]) for name, value in metrics.items()}

    def set_estimate(self, error: float) -> None:
        self.columns["estimate"][-1] = error

    @property
    def columns(self) -> Columns:
        def whole(name: str) -> np.ndarray:
            # A run may be resumed with other metrics.
            return np.concatenate([b[name] if name in b else np.full(len(b["step"]), np.nan) for b in self._blocks])

        if len(self._blocks) > 1:
            self._blocks = [{name: whole(name) for name in dict.fromkeys(itertools.chain(*self._blocks))}]
        return self._blocks[0] if self._blocks else {}

    @property
    def latest(self) -> Diagnostics:
        return Diagnostics(*(self._blocks[-1][name][-1] for name in Diagnostics._fields))

    def forget_from(self, step: int) -> None:
        self._keep(self.columns["step"] < step)

    def forget_overflow(self) -> None:
        """Drop the rows without numbers, which a stage leaves between an overflow and the restart that follows it."""
        self._keep(np.isfinite(self.columns["loss"]) & np.isfinite(self.columns["consensus_error"]))

    def public(self) -> Columns:
        """Return the columns that a solution shows."""
        shown = {name: self.columns[name] for name in _PUBLIC}
        for name, column in _metrics(self.columns).items():
            shown[bytes.fromhex(name.removeprefix(_METRIC)).decode()] = column
        return shown

    def to_stored(self) -> Columns:
        metrics = _metrics(self.columns)
        others = {name: column for name, column in self.columns.items() if name not in metrics}
        return names.to_stored(History, others) | metrics

    @staticmethod
    def from_stored(stored: Columns) -> "History":
        return History(names.from_stored(History, stored) | _with_free_names(_metrics(stored)))

    def _keep(self, kept: np.ndarray) -> None:
        self._blocks = [{name: column[kept] for name, column in self.columns.items()}]


def _metrics(columns: Columns) -> Columns:
    return {name: column for name, column in columns.items() if name.startswith(_METRIC)}


def _metric_column(name: str) -> str:
    return _METRIC + name.encode().hex()


def _with_free_names(metrics: Columns) -> Columns:
    """Rename a stored metric that would hide the count of gradients. Releases up to 0.3 allowed it that name."""
    name = "gradients"
    taken = _metric_column(name)
    while _metric_column(name) in metrics:
        name = f"own_{name}"
    return {_metric_column(name) if column == taken else column: values for column, values in metrics.items()}


def as_params(answer: np.ndarray, like: PyTree) -> PyTree:
    return replace_leaves(like, jax.device_put(unflatten(answer, parameters(like))))


class Metrics:
    """The functions that the user gave as `metrics` are called on the host, so any function will do."""

    def __init__(self, functions: MetricFunctions | None, params: PyTree) -> None:
        if functions is not None and not isinstance(functions, Mapping):
            raise TypeError(f"metrics must be a dict from names to functions of params, found {functions!r}.")
        self._functions = dict(functions or {})
        self._like = params
        for name, function in self._functions.items():
            if not isinstance(name, str) or not callable(function):
                raise TypeError(f"metrics must map names to functions of params, found {name!r}: {function!r}.")
            if name in RESERVED:
                raise ValueError(f"metrics cannot use the name {name!r}, which is taken; choose another.")
        if self:  # A mistake should show before the run.
            self.at(flatten(params))

    def __bool__(self) -> bool:
        return bool(self._functions)

    def at(self, answer: np.ndarray) -> dict[str, float]:
        """Return each metric, or NaN after an overflow, where a function might raise and the solution be lost."""
        if not np.isfinite(answer).all():
            return dict.fromkeys(self._functions, np.nan)
        return {name: self._number(name, as_params(answer, self._like)) for name in self._functions}

    def _number(self, name: str, params: PyTree) -> float:
        try:
            value = self._functions[name](params)
        except Exception as error:
            error.add_note(f"This was raised by metrics[{name!r}], which is called with the params alone.")
            raise
        if np.size(value) != 1 or not (isinstance(value, jax.Array) or np.asarray(value).dtype.kind in "fiub"):
            found = f"shape {value.shape}" if hasattr(value, "shape") else repr(value)
            raise TypeError(f"metrics[{name!r}] must return one real number, found {found}.")
        return float(np.asarray(value).item())
