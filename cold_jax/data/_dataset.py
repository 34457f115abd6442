"""What a data file holds."""

import dataclasses
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Dataset:
    """The result of `read`.

    Attributes:
        features: (samples, columns) floats: an array, or a SciPy CSR matrix from LIBSVM.
        labels: One number a sample; integers if all are whole.
        columns: The features' names, if the file has a header.
        target: The label's name, likewise.
        classes: If the labels were words, those words in sorted order; label k stands for `classes[k]`.
        notes: What the reader inferred, such as an encoding or a skipped title.
    """

    features: Any
    labels: np.ndarray
    columns: tuple[str, ...] | None = None
    target: str | None = None
    classes: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()


def narrowed(labels: np.ndarray) -> np.ndarray:
    whole = (labels == np.round(labels)).all() and np.abs(labels).max() < 2**31
    return labels.astype(np.int64 if whole else float)


def numbered(words: Any) -> tuple[np.ndarray, tuple[str, ...]]:
    classes, labels = np.unique(words, return_inverse=True)
    return labels, tuple(classes.tolist())
