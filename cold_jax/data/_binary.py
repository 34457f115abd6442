"""Parse the binary formats into tables: Parquet files, and zip files, which are NPZ archives or workbooks."""

import dataclasses
import io
import zipfile
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from cold_jax.data._columns import cells_with_marks
from cold_jax.data._dataset import ReadOptions
from cold_jax.data._table import ColumnType, Table
from cold_jax.data._text import NumberFormat, check_size, damaged_on, detect_number_format
from cold_jax.data._workbook import read_workbook

_FEATURE_NAMES = ("x", "features", "data")
_LABEL_NAMES = ("y", "labels", "label", "targets", "target")


def read_parquet(content: bytes, options: ReadOptions) -> Table:
    from pyarrow import parquet

    with damaged_on(pa.ArrowException, OSError):
        file = parquet.ParquetFile(pa.BufferReader(content))
        check_size(file.metadata.num_rows * file.metadata.num_columns)
        arrow = file.read()
    if not arrow.num_rows:
        raise ValueError("it has no samples.")
    # pandas stores an index last, where it would pass for the target, so it is moved to the front.
    by_pandas = arrow.schema.pandas_metadata or {}
    index = [name for name in by_pandas.get("index_columns", ()) if isinstance(name, str)]
    unnamed = [name for name in index if name.startswith("__index_level_")]
    order = sorted(range(arrow.num_columns), key=lambda k: [arrow.field(k).name not in of for of in (unnamed, index)])
    arrow = arrow.select(order)
    if options.raw_durations:
        fields = [field.with_type(pa.int64()) if pa.types.is_duration(field.type) else field for field in arrow.schema]
        arrow = arrow.cast(pa.schema(fields))
    declared = {k: kind for k, field in enumerate(arrow.schema) if (kind := declared_type(field.type))}
    if set(declared.values()) == {"text"} and len(declared) == arrow.num_columns:
        declared = {}  # A file of nothing but text was saved without its types.
    # Parquet keeps a dictionary of text alone, so only pandas' own record tells that numbers are categories.
    kinds = {column.get("field_name"): column.get("pandas_type") for column in by_pandas.get("columns", ())}
    declared |= {k: "categories" for k, name in enumerate(arrow.column_names) if kinds.get(name) == "categorical"}
    notes = [f"{name!r} was skipped as the rows' index." for name in unnamed]
    return dataclasses.replace(typed_table(arrow, declared, options.decimal), notes=notes, index_columns=len(unnamed))


def typed_table(arrow: pa.Table, declared: dict[int, ColumnType], decimal: str | None) -> Table:
    """Return the table of a format that declares its columns' types."""
    names = arrow.column_names
    stored = [_in_seconds(cells) if pa.types.is_duration(cells.type) else cells for cells in arrow.columns]
    numeric = [k for k, kind in declared.items() if kind in ("numbers", "durations")]
    columns = [_as_floats(cells) if k in numeric else _as_strings(cells) for k, cells in enumerate(stored)]

    def where(sample: int, column: int) -> str:
        return f"row {sample + 1} of column {names[column]!r}"

    def number_format(positions: Sequence[int]) -> NumberFormat:
        texts = [k for k in positions if declared.get(k, "text") == "text"]
        return detect_number_format(cells_with_marks(columns, texts), lambda at: where(*at), ",", decimal)

    return Table(columns, names, where, [], number_format, types=declared, as_text=lambda k: _as_strings(stored[k]))


def declared_type(kind: pa.DataType) -> ColumnType | None:
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return "numbers"
    if pa.types.is_duration(kind):
        return "durations"
    if pa.types.is_date(kind) or pa.types.is_timestamp(kind):
        return "dates"
    if pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind):
        return "text"
    return "categories" if pa.types.is_dictionary(kind) else None


def _in_seconds(durations: pa.ChunkedArray) -> pa.ChunkedArray:
    seconds = durations.to_numpy() / np.timedelta64(1, "s")
    return pa.chunked_array([pa.array(seconds, from_pandas=True)])


def _as_floats(column: Any) -> Any:
    # Arrow rounds a decimal correctly only by way of its text.
    return (column.cast(pa.string()) if pa.types.is_decimal(column.type) else column).cast(pa.float64(), safe=False)


def _as_strings(column: Any) -> Any:
    try:
        return column.cast(pa.large_string()).fill_null("")
    except pa.ArrowException:  # Arrow cannot cast lists or arbitrary bytes to strings.
        return pa.chunked_array([["" if cell is None else str(cell) for cell in column.to_pylist()]])


def read_zip(content: bytes, options: ReadOptions) -> Table:
    """Parse an Excel workbook or an NPZ archive, both of which are zip files."""
    zip_errors = (zipfile.BadZipFile, zlib.error, EOFError, MemoryError)
    with damaged_on(*zip_errors), zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_size(sum(member.file_size for member in archive.infolist()))
    if "xl/workbook.xml" in archive.namelist():
        return read_workbook(content, options)
    if not all(name.endswith(".npy") for name in archive.namelist()):
        raise ValueError("it is a zip file, but neither NPZ nor .xlsx; unpack it, or save it as CSV.")
    with damaged_on(*zip_errors):
        arrays = dict(np.load(io.BytesIO(content), allow_pickle=False))
    return _from_arrays(arrays, options.target, options.labelled)


def _from_arrays(arrays: dict[str, np.ndarray], target: str | int | None, labelled: bool) -> Table:
    def pick(role: str, usual_names: tuple[str, ...], of_right_rank: list[str]) -> str:
        found = [name for name in arrays if name.casefold() in usual_names] or of_right_rank
        if len(found) != 1:
            held = ", ".join(f"{name} {array.shape}" for name, array in arrays.items()) or "nothing else"
            raise ValueError(f"it is not clear which array holds the {role}, of {held}; name it {usual_names[0]!r}.")
        return found[0]

    if target is None and labelled:
        vectors = [name for name, array in arrays.items() if array.ndim == 1 and "format" not in arrays]
        target = pick("labels", _LABEL_NAMES, vectors)
    elif target is not None and target not in arrays:
        raise ValueError(f"target {target!r} is not an array of it: it holds {', '.join(map(repr, arrays))}.")
    labels = None if target is None else arrays.pop(str(target))
    name = pick("features", _FEATURE_NAMES, [name for name, array in arrays.items() if array.ndim == 2])
    features = arrays[name]
    labels = np.zeros(features.shape[:1]) if labels is None else labels[:, 0] if labels.shape[1:] == (1,) else labels
    if features.ndim != 2 or labels.shape != features.shape[:1] or not features.size:
        found = f"{features.shape} and {labels.shape}"
        raise ValueError(f"{name} must be (samples, columns) and {target} (samples,), found {found}.")
    width, is_text = features.shape[1], labels.dtype.kind in "US"
    for key, array in [(name, features)] if is_text else [(name, features), (str(target), labels)]:
        if array.dtype.kind not in "fiub":
            raise ValueError(f"{key} must hold real numbers, found dtype {array.dtype}.")
    columns = np.ascontiguousarray(features.T, np.float32 if features.dtype == np.float32 else float)

    def where(sample: int, column: int) -> str:
        return f"row {sample + 1}, column " + (f"{column + 1} of {name}" if column < width else f"1 of {target}")

    cells = [*columns, pa.chunked_array([labels.astype(str).tolist()]) if is_text else labels.astype(float)]
    return Table(cells, None, where, target_name=str(target), types={width: "categories"} if is_text else {})
