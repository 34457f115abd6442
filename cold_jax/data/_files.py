"""A user's file, whose format is told from its content."""

import dataclasses
import logging
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cold_jax import _checks
from cold_jax.data import _libsvm, _npz, _text
from cold_jax.data._dataset import WARNING, Dataset, Reading
from cold_jax.data._libsvm import SparseFile
from cold_jax.data._schema import Schema, SparseSchema, TableSchema
from cold_jax.data._sheet import Sheet, blaming

Columns = str | int | Sequence[str | int]
_log = logging.getLogger("cold_jax.data")


def read(
    path: str | os.PathLike[str],
    target: str | int | None = None,
    *,
    header: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: str | None = None,
    columns: Columns | None = None,
    drop: Columns = (),
    like: Dataset | None = None,
) -> Dataset:
    """Read a CSV, TSV, Excel, Parquet, LIBSVM or NPZ file of up to 2 GiB, plain or packed with gzip, bzip2 or xz.

    Columns of words become indicator columns. What was inferred is in the result's `notes`. What is ambiguous or
    unusable raises a `ValueError` that gives the row and column.

    Args:
        path: The file.
        target: The label column of a table, by name or by position from 0; by default the last. For NPZ, the
            name of the label array.
        header: Whether a table's first row holds names, if that cannot be told.
        decimal: "." or ",", if that cannot be told.
        encoding: The code page, if the file is neither Unicode nor Windows-1252.
        missing: What to do about gaps: "drop" their rows, or fill in the column's "mean".
        columns: The only columns to make features of, named as `target` is. For LIBSVM, their indices.
        drop: Columns to leave out, likewise.
        like: What `read` gave for another file, such as the training set. This one then gets the same features and
            classes, with its columns matched by name.
    """
    spelled = Spelled(header, decimal, encoding)
    if like is None:
        reading = read_together([path], target, spelled, missing, columns, drop)
    elif not isinstance(like, Dataset) or like.schema is None:
        raise TypeError(f"like must be a result of cj.data.read, found {type(like).__name__}.")
    elif columns is not None or _several("drop", drop):
        raise ValueError("like chooses the columns; leave out columns and drop.")
    else:
        reading = read_alike(path, like.schema, target, spelled, missing)
    for note in reading.dataset.notes:
        if note.startswith(WARNING):
            _log.warning("%s: %s", path, note)
    return reading.dataset


def load(path: str | os.PathLike[str], target: str | int | None = None, **options: Any) -> tuple[Any, np.ndarray]:
    """`(features, labels)` of `read(path, target, **options)`, whose notes go to the logger "cold_jax.data".

    Labels that are words are numbered in sorted order; `read` also gives the words.
    """
    dataset = read(path, target, **options)
    for note in dataset.notes:
        if not note.startswith(WARNING):  # those are there already
            _log.warning("%s: %s", path, note)
    return dataset.features, dataset.labels


@dataclasses.dataclass(frozen=True)
class Spelled:
    """What the user has said of how a text file is written."""

    header: bool | None = None
    decimal: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if self.decimal is not None:
            _checks.choice("decimal", self.decimal, (".", ","))


def read_together(
    paths: Sequence[Any],
    target: str | int | None,
    spelled: Spelled,
    missing: str | None,
    columns: Columns | None,
    drop: Columns,
) -> Reading:
    """The rows of all the files, one after another."""
    from cold_jax.data import _table

    _checks.choice("missing", missing or "drop", ("drop", "mean"))
    wanted, unwanted = None if columns is None else _several("columns", columns), _several("drop", drop)
    files = [_opened(paths[0], target, spelled, [target] if isinstance(target, str) else [])]
    files += [_opened(path, target, spelled, getattr(files[0], "names", None) or []) for path in paths[1:]]
    sheets = [file for file in files if isinstance(file, Sheet)]
    sparse = [file for file in files if isinstance(file, SparseFile)]
    if sheets and sparse:
        raise ValueError(f"{sparse[0].path} is LIBSVM, but {sheets[0].path} is a table; give files of one kind.")
    if sparse:
        return _libsvm.joined(sparse, wanted, unwanted)
    return _table.encoded(sheets, target, wanted, unwanted, missing)


def read_alike(
    path: Any, schema: Schema, target: str | int | None, spelled: Spelled, missing: str | None, labelled: bool = True
) -> Reading:
    """Unless it is `labelled`, it needs no target, and its labels mean nothing."""
    from cold_jax.data import _table

    _checks.choice("missing", missing or "drop", ("drop", "mean"))
    table = schema if isinstance(schema, TableSchema) else None
    known = [source.name for source in (*table.sources, table.target)] if table and table.named else []
    if table and table.named and spelled.header is None and all(name.isdecimal() for name in known):
        spelled = dataclasses.replace(spelled, header=True)
    least_width = 1 if table and len(table.sources) == 1 and not labelled else 2
    file = _opened(path, target, spelled, known, least_width, labelled)
    if isinstance(file, Sheet) and table:
        return _table.encoded_alike(file, table, target, missing, labelled)
    if isinstance(file, SparseFile) and isinstance(schema, SparseSchema):
        return _libsvm.alike(file, schema)
    if isinstance(file, SparseFile) and table and not table.named and table.sources[0].means is None:
        return _libsvm.alike_unrecorded(file, table.width)
    found, fitted = ("a table", "LIBSVM") if isinstance(file, Sheet) else ("LIBSVM", "a table")
    raise ValueError(f"{path} is {found}, but the fit was to {fitted}.")


def _several(option: str, columns: Any) -> list[str | int]:
    if columns is None:
        return []
    each = list(columns) if isinstance(columns, Iterable) and not isinstance(columns, str) else [columns]
    if odd := [column for column in each if not isinstance(column, str | int | np.integer) or column is True]:
        raise TypeError(f"{option} must hold names or positions of columns, found {odd[0]!r}.")
    return each


def _opened(
    path: Any, target: Any, spelled: Spelled, known: Sequence[str], least_width: int = 2, labelled: bool = True
) -> Sheet | SparseFile:
    from cold_jax.data import _delimited, _typed  # Arrow is loaded only for those who read a file

    with blaming(path):
        content, notes = _text.read_bytes(Path(path).expanduser()), list[str]()
        file: Sheet | SparseFile
        if content.startswith(b"PAR1") and b"\0" in content[:4096]:
            file = _typed.read_parquet(content)
        elif content.startswith(b"PK\x03\x04") and "xl/workbook.xml" in _npz.members(content):
            file = _typed.read_workbook(content, known, spelled.header, spelled.decimal, least_width)
        elif content.startswith(b"PK\x03\x04"):
            file = _npz.read_npz(content, target, labelled)
        else:
            text, notes = _text.as_utf8(content, spelled.encoding)
            del content
            if not text or text.isspace():
                raise ValueError("it is empty.")
            if not _libsvm.looks_like_libsvm(text):
                file = _delimited.read_delimited(text, known, spelled.header, spelled.decimal, least_width)
            elif target is None:
                file = _libsvm.read_libsvm(text)
            else:
                raise ValueError(f"it is LIBSVM, where each row begins with its label; leave out target {target!r}.")
    return dataclasses.replace(file, path=path, notes=notes + file.notes)
