"""Parquet files and Excel workbooks as sheets."""

import csv
import dataclasses
import io
import warnings
from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from cold_jax._formatting import format_names
from cold_jax.data._delimited import read_delimited
from cold_jax.data._sheet import Sheet
from cold_jax.data._text import check_size


def read_parquet(content: bytes) -> Sheet:
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(content))
        check_size(file.metadata.num_rows * file.metadata.num_columns)
        table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"it is truncated or damaged ({error}).") from error
    if not table.num_rows:
        raise ValueError("it has no samples.")
    # pandas stores an index last, where it would pass for the target.
    stored = [name for name in (table.schema.pandas_metadata or {}).get("index_columns", ()) if isinstance(name, str)]
    unnamed = [name for name in stored if name.startswith("__index_level_")]
    order = sorted(range(table.num_columns), key=lambda k: [table.field(k).name not in of for of in (unnamed, stored)])
    table = table.select(order)
    names, notes = table.column_names, [f"{name!r} was skipped as the rows' index." for name in unnamed]
    categories = [k for k, field in enumerate(table.schema) if pa.types.is_dictionary(field.type)]
    return Sheet(
        list(map(_cells, table.columns)),
        names,
        lambda sample, column: f"row {sample + 1} of column {names[column]!r}",
        notes,
        index=len(unnamed),
        categorical=frozenset(categories),
    )


def _cells(column: Any) -> Any:
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        return column.cast(pa.float64(), safe=False)
    try:
        return column.cast(pa.large_string()).fill_null("")
    except pa.ArrowException:  # lists, or bytes
        return pa.chunked_array([["" if cell is None else str(cell) for cell in column.to_pylist()]])


def read_workbook(
    content: bytes, known: Sequence[str], header: bool | None, decimal: str | None, least_width: int
) -> Sheet:
    """Its first sheet that holds anything. Formulas give the values that were last saved."""
    try:
        import openpyxl
    except ImportError as error:
        raise ValueError("it is an Excel workbook, which needs `pip install openpyxl`; or save it as CSV.") from error

    text = io.StringIO()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions that it leaves out
            pages = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets
            for page in pages:
                page.reset_dimensions()  # some programs state them wrongly
                rows = [list(map(_as_text, row)) for row in page.iter_rows(values_only=True)]
                if any(map(any, rows)):
                    break
        width = max(map(len, rows), default=0)
    except Exception as error:  # openpyxl passes on whatever its XML and zip readers raise
        raise ValueError(f"it is truncated or damaged ({error}).") from error
    check_size(width * len(rows))
    csv.writer(text, lineterminator="\n").writerows(row + [""] * (width - len(row)) for row in rows)
    sheet = read_delimited(text.getvalue().encode(), known, header, decimal, least_width, delimiter=",")
    others = [other.title for other in pages if other is not page]
    notes = [f"The sheet {page.title!r} was read, and not {format_names(others)}."] * bool(others)
    return dataclasses.replace(sheet, notes=notes + sheet.notes)


def _as_text(value: Any) -> str:
    return "" if value is None else str(value).replace("\n", " ").replace("\r", "")
