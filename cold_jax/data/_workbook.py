"""Parse a sheet of an Excel workbook into a table, in which a cell that holds a number keeps its value."""

import io
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from cold_jax._utils.formatting import format_names
from cold_jax.data._dataset import ReadOptions
from cold_jax.data._layout import HEAD_ROWS, TOTAL_NOTE, ends_with_total, find_layout
from cold_jax.data._table import ColumnType, Table
from cold_jax.data._text import NumberFormat, check_size, damaged_on, detect_number_format


class _Formula(str):
    """This is the text of a formula whose value the file does not store."""


def read_workbook(content: bytes, options: ReadOptions) -> Table:
    """Parse the first sheet that is not empty. A formula gives the value that was last saved."""
    rows, notes = _first_sheet(content)
    if not rows:
        raise ValueError("it is empty.")
    width = max(len(cells) for _, cells in rows)
    check_size(width * len(rows))
    rows = [(line, cells + [None] * (width - len(cells))) for line, cells in rows]
    layout = find_layout([(line, list(map(_as_text, cells))) for line, cells in rows[:HEAD_ROWS]], options)
    if not (rows := rows[layout.skipped :]):
        raise ValueError("it has a header but no samples.")
    used = layout.columns
    for line, cells in rows:
        if any(map(_as_text, cells[: used.start] + cells[used.stop :])):
            raise ValueError(f"row {line} has a cell beside the table's {len(used)} columns; delete or move it.")
    has_total = ends_with_total(pa.array([_as_text(cells[used.start]) for _, cells in rows]))
    rows, notes = rows[: len(rows) - has_total], notes + layout.notes + [TOTAL_NOTE] * has_total
    lines, columns = [line for line, _ in rows], [[cells[k] for _, cells in rows] for k in used]

    def where(sample: int, column: int) -> str:
        return layout.where(lines[sample], column)

    def number_format(positions: Sequence[int]) -> NumberFormat:
        """Detect the format from the cells of text alone, since a number has no decimal mark of its own."""
        texts = (((row, k), cell) for k in positions for row, cell in enumerate(columns[k]) if isinstance(cell, str))
        marked = ((at, cell.strip()) for at, cell in texts if "." in cell or "," in cell)
        return detect_number_format(marked, lambda at: where(*at), ",", options.decimal)

    kinds = [set(map(type, cells)) - {type(None)} for cells in columns]
    numbers = {k: _stored_numbers(columns[k]) for k, kind in enumerate(kinds) if kind & {int, float}}
    types: dict[int, ColumnType] = {k: "text" for k, kind in enumerate(kinds) if kind == {str} and numbers}
    unreadable = {k: _unsaved_formula(columns[k]) for k, kind in enumerate(kinds) if _Formula in kind}

    def as_text(k: int) -> Any:
        return pa.chunked_array([list(map(_as_text, columns[k]))], pa.large_string())

    return Table(
        [numbers[k] if kind and kind <= {int, float} else as_text(k) for k, kind in enumerate(kinds)],
        layout.names,
        where,
        notes,
        number_format,
        layout.index_columns,
        types=types,
        as_text=as_text,
        stored_numbers=numbers,
        unreadable=unreadable,
    )


def _stored_numbers(cells: list[Any]) -> np.ndarray:
    return np.array([cell if type(cell) in (int, float) else np.nan for cell in cells], float)


def _first_sheet(content: bytes) -> tuple[list[tuple[int, list[Any]]], list[str]]:
    """Return the rows that are not blank, each with its number, and a note on any other sheets."""
    try:
        import openpyxl
    except ImportError as error:
        raise ValueError("it is an Excel workbook, which needs `pip install openpyxl`; or save it as CSV.") from error

    def sheets(with_values: bool) -> list[Any]:
        found = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=with_values).worksheets
        for sheet in found:
            sheet.reset_dimensions()  # Some programs state a sheet's dimensions wrongly.
        return found

    # openpyxl passes on whatever its XML and zip readers raise, and warns of every style that it leaves out.
    with damaged_on(Exception), warnings.catch_warnings(action="ignore"):
        for sheet in (written := sheets(with_values=False)):
            rows = [list(row) for row in sheet.iter_rows(values_only=True)]
            if any(any(map(_as_text, row)) for row in rows):
                break
        if any(_may_be_formula(cell) for row in rows for cell in row):
            saved = sheets(with_values=True)[written.index(sheet)].iter_rows()
            rows = [list(map(_saved_value, *pair)) for pair in zip(rows, saved, strict=True)]
    others = [other.title for other in written if other is not sheet]
    notes = [f"The sheet {sheet.title!r} was read, and not {format_names(others)}."] * bool(others)
    return [(line, row) for line, row in enumerate(rows, 1) if any(map(_as_text, row))], notes


def _may_be_formula(written: Any) -> bool:
    return written.startswith("=") if isinstance(written, str) else hasattr(written, "ref")


def _saved_value(written: Any, saved: Any) -> Any:
    # A formula that was worked out to the empty text has no value either, but has the type of a text.
    if _may_be_formula(written) and saved.value is None and saved.data_type == "n":
        return _Formula(getattr(written, "text", written))
    return saved.value


def _unsaved_formula(cells: list[Any]) -> tuple[int, str]:
    row = next(row for row, cell in enumerate(cells) if isinstance(cell, _Formula))
    advice = "open the file in a spreadsheet program and save it, so that the formula is worked out"
    return row, f"holds the formula {cells[row][:60]!r} with no stored value; {advice}"


def _as_text(value: Any) -> str:
    return "" if value is None else str(value).replace("\n", " ").replace("\r", "").strip()
