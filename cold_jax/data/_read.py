"""Read a user's data file: tell its format from its content, and hand it to the parser for that format."""

import dataclasses
import logging
import numbers
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cold_jax.data import _libsvm, _text
from cold_jax.data._dataset import WARNING, Dataset, ReadOptions, ReadResult, Schema, SparseSchema
from cold_jax.data._libsvm import SparseFile
from cold_jax.data._table import ColumnKeys, Table

Columns = str | int | ColumnKeys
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
    categorical: Columns = (),
    na_values: str | float | Iterable[str | float] | None = None,
    like: Dataset | None = None,
) -> Dataset:
    """Read features and labels from a CSV, TSV, Excel, Parquet, Stata, SPSS, SAS, ARFF, LIBSVM or NPZ file.

    The file may be compressed with gzip, bzip2 or xz, and may hold up to 2 GiB. A numeric column becomes one feature.
    A categorical column is one-hot encoded, which gives one indicator feature for each category.

    Args:
        path: The file to read. Its format is detected from its content, not from its name.
        target: The label column, by name or by position from 0. The default is the last column. For an NPZ file, it
            is the name of the label array.
        header: Whether the first row holds the columns' names. By default this is detected.
        decimal: The decimal mark, "." or ",". By default it is detected.
        encoding: The text encoding, which is needed only if it is neither Unicode nor Windows-1252.
        missing: What to do with missing values: "drop" leaves out their rows, and "mean" replaces them by the
            column's mean. By default they are an error.
        columns: The only columns to make features of, by name or by position. For LIBSVM, give their indices.
        drop: The columns to leave out, given in the same way.
        categorical: The columns that hold categories though they look like numbers or dates, given in the same way.
        na_values: The texts and numbers that stand for a missing value, in place of the usual "NA", "?" and others.
            An empty cell is always missing, so `[]` leaves only those.
        like: The result of `read` for another file, such as the training set. This file then gets the same features
            and classes, and its columns are matched by name.

    Returns:
        A `Dataset`, whose `notes` say what was inferred.

    Raises:
        ValueError: If the file is ambiguous or unusable. The message gives the row and the column.

    Examples:
        >>> import cold_jax as cj, tempfile
        >>> with tempfile.NamedTemporaryFile("w") as file:
        ...     print("kg,coat,kind", "4.5,short,cat", "30,long,dog", sep="\\n", file=file, flush=True)
        ...     cj.data.read(file.name, target="kind").columns
        ('kg', 'coat=long', 'coat=short')
    """
    options = ReadOptions(
        target, header, decimal, encoding, missing, as_na_values(na_values), _as_keys("categorical", categorical)
    )
    if like is None:
        dataset = read_files([path], options, columns, drop).dataset
    elif not isinstance(like, Dataset) or like.schema is None:
        raise TypeError(f"like must be a result of cj.data.read, found {type(like).__name__}.")
    elif columns is not None or _as_keys("drop", drop) or options.categorical:
        raise ValueError("like chooses the columns and their types; leave out columns, drop and categorical.")
    else:
        dataset = read_like(path, like.schema, options).dataset
    for note in dataset.notes:
        if note.startswith(WARNING):
            _log.warning("%s: %s", path, note)
    return dataset


def load(path: str | os.PathLike[str], target: str | int | None = None, **options: Any) -> tuple[Any, np.ndarray]:
    """Read a file as `read` does, and return only its features and labels. The notes go to the logger "cold_jax.data".

    Args:
        path: The file to read.
        target: The label column, by name or by position from 0. The default is the last column.
        **options: The keyword arguments of `read`.

    Returns:
        The pair `(features, labels)`. Labels that are text are numbered in sorted order; `read` also gives their names.

    Examples:
        >>> import cold_jax as cj, tempfile
        >>> with tempfile.NamedTemporaryFile("w") as file:
        ...     print("kg,age,kind", "4.5,2,cat", sep="\\n", file=file, flush=True)
        ...     cj.data.load(file.name)
        (array([[4.5, 2. ]]), array([0]))
    """
    dataset = read(path, target, **options)
    for note in dataset.notes:
        if not note.startswith(WARNING):  # `read` has logged the warnings already.
            _log.warning("%s: %s", path, note)
    return dataset.features, dataset.labels


def read_files(
    paths: Sequence[Any], options: ReadOptions, columns: Columns | None = None, drop: Columns = ()
) -> ReadResult:
    """Read the rows of all the files, one after another, and infer one schema from them all."""
    from cold_jax.data import _encoding

    wanted, unwanted = None if columns is None else _as_keys("columns", columns), _as_keys("drop", drop)
    known = [options.target] if isinstance(options.target, str) else []
    first = parse_file(paths[0], dataclasses.replace(options, known_names=known))
    options = dataclasses.replace(options, known_names=getattr(first, "names", None) or [])
    files = [first, *(parse_file(path, options) for path in paths[1:])]
    tables = [file for file in files if isinstance(file, Table)]
    sparse = [file for file in files if isinstance(file, SparseFile)]
    if tables and sparse:
        raise ValueError(f"{sparse[0].path} is LIBSVM, but {tables[0].path} is a table; give files of one kind.")
    if sparse and options.roles:
        raise ValueError(
            f"{sparse[0].path} is LIBSVM, which has no column for the {[*options.roles][0]}; give a table."
        )
    if sparse and (options.categorical or options.na_values):
        raise ValueError(f"{sparse[0].path} is LIBSVM, which holds only numbers; leave out categorical and na_values.")
    return _libsvm.encode(sparse, wanted, unwanted) if sparse else _encoding.encode(tables, options, wanted, unwanted)


def read_like(path: Any, schema: Schema, options: ReadOptions) -> ReadResult:
    """Read a file with the schema of an earlier one, so that it gets the same features and classes."""
    from cold_jax.data import _encoding

    table = None if isinstance(schema, SparseSchema) else schema
    if table:
        needed = _needed_roles({column.role for column in table.columns}, options.labelled)
        table = dataclasses.replace(table, columns=tuple(column for column in table.columns if column.role in needed))
        options = dataclasses.replace(options, raw_durations=table.raw_durations)
    if table and options.na_values is None:
        options = dataclasses.replace(options, na_values=table.na_values)
    known = [column.name for column in (*table.columns, table.target)] if table and table.by_name else []
    min_columns = 1 if table and len(table.columns) == 1 and not options.labelled else 2
    file = parse_file(path, dataclasses.replace(options, known_names=known, min_columns=min_columns))
    if isinstance(file, Table) and table:
        return _encoding.encode_like(file, table, options)
    if isinstance(file, SparseFile) and isinstance(schema, SparseSchema):
        return _libsvm.encode_like(file, schema)
    if isinstance(file, SparseFile) and table and not table.by_name and table.columns[0].means is None:
        return _libsvm.encode_for_release_0_1(file, table.width)
    found, fitted = ("a table", "LIBSVM") if isinstance(file, Table) else ("LIBSVM", "a table")
    raise ValueError(f"{path} is {found}, but the fit was to {fitted}.")


def _needed_roles(fitted: set[str], labelled: bool) -> set[str]:
    """A prediction needs only the features and an offset. A score needs the sites only as the strata of events."""
    if not labelled:
        return {"", "offset"}
    return fitted if fitted & {"event", "censored"} else fitted - {"site"}


def _as_keys(option: str, columns: Any) -> ColumnKeys:
    if columns is None:
        return []
    keys = list(columns) if isinstance(columns, Iterable) and not isinstance(columns, str) else [columns]
    if invalid := [key for key in keys if not isinstance(key, str | int | np.integer) or key is True]:
        raise TypeError(f"{option} must hold names or positions of columns, found {invalid[0]!r}.")
    return keys


def as_na_values(values: Any) -> tuple[str, ...] | None:
    if values is None:
        return None
    is_one = isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable)
    entries = [values] if is_one else list(values)
    if invalid := [entry for entry in entries if not isinstance(entry, str | numbers.Real)]:
        raise TypeError(f"na_values must hold texts or numbers, found {invalid[0]!r}.")
    return tuple(str(entry).strip() for entry in entries)


def parse_file(path: Any, options: ReadOptions) -> Table | SparseFile:
    from cold_jax.data import _arff, _binary, _csv, _readstat  # These load Arrow, which importing cold_jax must not do.

    with _text.errors_naming(path):
        content, notes = _text.read_bytes(Path(path).expanduser()), list[str]()
        file: Table | SparseFile
        if content.startswith(b"PAR1") and b"\0" in content[:4096]:
            file = _binary.read_parquet(content, options)
        elif content.startswith(b"PK\x03\x04"):
            file = _binary.read_zip(content, options)
        elif file_format := _readstat.format_of(content):
            file = _readstat.read_statistical_file(content, file_format, options)
        else:
            text, notes = _text.as_utf8(content, options.encoding)
            del content
            if not text or text.isspace():
                raise ValueError("it is empty.")
            if _arff.is_arff(text):
                file = _arff.read_arff(text)
            else:
                file = _libsvm.read_libsvm(text, options) if _libsvm.is_libsvm(text) else _csv.read_csv(text, options)
    if isinstance(file, Table):
        file = dataclasses.replace(file, missing_values=options.missing_values)
    return dataclasses.replace(file, path=path, notes=notes + file.notes)
