"""What a data file holds."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

WARNING = "Warning:"  # begins a note that no reader should miss


@dataclasses.dataclass(frozen=True)
class Dataset:
    """The result of `read`.

    Attributes:
        features: (samples, columns) floats: an array, or a SciPy CSR matrix from LIBSVM.
        labels: One number a sample; integers if all are whole.
        columns: The features' names, such as "age" or "sex=f". None for a file's unnamed columns as they come.
        target: The label's name, likewise.
        classes: If the labels were words, those words in sorted order; label k stands for `classes[k]`.
        notes: What the reader inferred, such as an encoding or a skipped title.
        schema: How the columns were encoded, for `read(..., like=)`. Its content is private.
    """

    features: Any
    labels: np.ndarray
    columns: tuple[str, ...] | None = None
    target: str | None = None
    classes: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()
    schema: Any = dataclasses.field(default=None, repr=False)


class Reading(NamedTuple):
    """A data set, with what the command needs to know besides."""

    dataset: Dataset
    kept: np.ndarray  # which of the files' rows it holds
    sites: np.ndarray  # for each sample, the number of its file
    filled: int = 0  # the features whose mean filled a gap


def narrowed(labels: np.ndarray) -> np.ndarray:
    whole = (labels == np.round(labels)).all() and np.abs(labels).max() < 2**31
    return labels.astype(np.int64 if whole else float)
