"""Choose the classes of a logistic or softmax model, and number each row's."""

from typing import Any

import numpy as np

from cold_jax._cli import output
from cold_jax._cli.pool import Pool
from cold_jax._utils.formatting import format_names
from cold_jax.data._dataset import ReadResult
from cold_jax.data._levels import finder

MAX_CLASSES = 20  # Integer labels with more different values than this are taken as a regression target.


def labels_with_weight(rows: ReadResult, values: np.ndarray, pool: Pool) -> np.ndarray:
    """Return those of the distinct labels `values` that some row with a weight above zero has."""
    if "weights" not in rows.roles:
        return values
    return values[pool.maximum(np.isin(values, rows.dataset.labels[rows.roles["weights"] > 0]))]


def numbered_classes(
    rows: ReadResult, values: np.ndarray, loss: str, positive: Any, pool: Pool
) -> tuple[list[Any], np.ndarray]:
    """Return the classes, with any `positive` one last, and each row's position among them."""
    dataset, counted = rows.dataset, labels_with_weight(rows, values, pool)
    _check_classes(counted, int(pool.sum(np.int64(len(dataset.labels)))), loss)

    def names(labels: np.ndarray) -> list[Any]:
        return [dataset.classes[label] for label in labels] if dataset.classes else labels.tolist()

    if weightless := names(np.setdiff1d(values, counted)):  # The intercept of such a class would fall for ever.
        output.note(f"These classes have no weight, and were left out: {format_names(weightless, 5)}.")
    classes = names(counted)
    # A row of a class that was left out counts for nothing, so it may pass for any other.
    targets = np.searchsorted(counted, dataset.labels).clip(max=len(counted) - 1)
    if positive is None:
        return classes, targets
    if (position := finder(list(map(str, classes)))(str(positive).strip())) is None:
        raise ValueError(f"--positive must be one of the classes {format_names(classes)}, found {positive!r}.")
    return (classes, targets) if position == 1 else (classes[::-1], 1 - targets)


def _check_classes(values: np.ndarray, rows: int, loss: str) -> None:
    if len(values) < 2 or (loss == "logistic" and len(values) > 2):
        needed = "two classes or more" if loss == "softmax" else "two classes"
        raise ValueError(f"--loss {loss} needs {needed}, but the labels take {len(values)} values.")
    if len(values) > max(2, rows // 2) or (values.dtype.kind == "f" and len(values) > MAX_CLASSES):
        found = f"The labels take {len(values):,} values in {rows:,} rows"
        raise ValueError(f"{found}, so they are not classes; check --target and --loss.")
