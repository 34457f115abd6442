"""A user's file, whose format is told from its content."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np

from cold_jax import _checks
from cold_jax.data import _libsvm, _npz, _table, _text
from cold_jax.data._dataset import Dataset


def read(
    path: str | os.PathLike[str],
    target: str | int | None = None,
    *,
    header: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Dataset:
    """Read a LIBSVM, CSV, TSV or NPZ file of up to 2 GiB, plain or packed with gzip, bzip2 or xz.

    What is ambiguous or unusable raises a `ValueError` that gives the row and column.

    Args:
        path: The file.
        target: The label column of a table, by name or by position from 0; by default the last. For NPZ, the
            name of the label array.
        header: Whether a table's first row holds names, if that cannot be told.
        decimal: "." or ",", if that cannot be told.
        encoding: The code page, if the file is neither Unicode nor Windows-1252.
    """
    if decimal is not None:
        _checks.choice("decimal", decimal, (".", ","))
    try:
        content = _text.read_bytes(Path(path).expanduser())
        if content.startswith(b"PK\x03\x04"):
            return _npz.read_npz(content, target)
        text, notes = _text.decode(content, encoding)
        del content
        if not text or text.isspace():
            raise ValueError("it is empty.")
        if not _libsvm.looks_like_libsvm(text):
            dataset = _table.read_table(text, target, header, decimal)
        elif target is None:
            dataset = _libsvm.read_libsvm(text)
        else:
            raise ValueError(f"it is LIBSVM, where each row begins with its label; leave out target {target!r}.")
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}") from error
    return dataclasses.replace(dataset, notes=(*notes, *dataset.notes))


def load(path: str | os.PathLike[str], target: str | int | None = None, **options: Any) -> tuple[Any, np.ndarray]:
    """`(features, labels)` of `read(path, target, **options)`.

    Labels that are words are numbered in sorted order; `read` also gives the words.
    """
    dataset = read(path, target, **options)
    return dataset.features, dataset.labels
