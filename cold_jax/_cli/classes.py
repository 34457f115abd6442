"""Choose the classes of a logistic or softmax model, and number each row's."""

import numpy as np

from cold_jax._cli import output
from cold_jax._cli.pool import Pool
from cold_jax._utils.formatting import format_names
from cold_jax.data._dataset import ReadResult
from cold_jax.data._levels import finder

MAX_CLASSES = 20  # Integer labels with more different values than this are taken as a regression target.

Label = str | float  # A class is known by its text or by its number.


def labels_with_weight(rows: ReadResult, values: np.ndarray, pool: Pool) -> np.ndarray:
    """Return those of the distinct labels `values` that some row with a weight above zero has."""
    if "weights" not in rows.roles:
        return values
    own_labels = rows.dataset.labels[rows.roles["weights"] > 0]
    has_weight = pool.maximum(np.isin(values, own_labels))
    return values[has_weight]


def numbered_classes(
    rows: ReadResult, values: np.ndarray, loss: str, positive: Label | None, pool: Pool
) -> tuple[list[Label], np.ndarray]:
    """Return the classes, with any `positive` one last, and each row's position among them."""
    dataset = rows.dataset
    counted = labels_with_weight(rows, values, pool)
    pooled_rows = int(pool.sum(np.int64(len(dataset.labels))))
    _check_classes(counted, pooled_rows, loss)

    def names(labels: np.ndarray) -> list[Label]:
        return [dataset.classes[label] for label in labels] if dataset.classes else labels.tolist()

    weightless = names(np.setdiff1d(values, counted))
    if weightless:  # The intercept of such a class would fall for ever.
        output.note(f"These classes have no weight, and were left out: {format_names(weightless, 5)}.")
    classes = names(counted)
    # A row of a class that was left out counts for nothing, so it may pass for any other.
    targets = np.searchsorted(counted, dataset.labels).clip(max=len(counted) - 1)
    if positive is None:
        return classes, targets
    position_of = finder([str(name) for name in classes])
    position = position_of(str(positive).strip())
    if position is None:
        raise ValueError(f"--positive must be one of the classes {format_names(classes)}, found {positive!r}.")
    if position == 1:
        return classes, targets
    return classes[::-1], 1 - targets


def _check_classes(values: np.ndarray, rows: int, loss: str) -> None:
    if len(values) < 2 or (loss == "logistic" and len(values) > 2):
        needed = "two classes or more" if loss == "softmax" else "two classes"
        raise ValueError(f"--loss {loss} needs {needed}, but the labels take {len(values)} values.")
    if len(values) > max(2, rows // 2) or (values.dtype.kind == "f" and len(values) > MAX_CLASSES):
        found = f"The labels take {len(values):,} values in {rows:,} rows"
        raise ValueError(f"{found}, so they are not classes; check --target and --loss.")
