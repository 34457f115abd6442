"""Parse a sheet of an Excel workbook into a table, in which a cell that holds a number keeps its value."""

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from cold_jax._utils.formatting import format_names
from cold_jax.data._dataset import ReadOptions
from cold_jax.data._layout import HEAD_ROWS, TOTAL_NOTE, ends_with_total, find_layout
from cold_jax.data._table import ColumnType, Table
from cold_jax.data._text import NumberFormat, caseless, check_size, damaged_on, detect_number_format, is_amount

_MOST_TITLES = 20  # A header is sought in this many rows when sheets are compared.


class _Formula(NamedTuple):
    """A cell holds this text, and was saved with this value, which is None if it has none."""

    text: str
    value: Any


def read_workbook(content: bytes, options: ReadOptions) -> Table:
    """Parse the visible sheet that holds the table. A formula gives the value that was last saved."""
    rows, notes = _sheet_with_the_table(content, options)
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
    lines = [line for line, _ in rows]
    asks_for_recalculation = _asks_for_recalculation(content)
    columns = [_with_formulas_resolved([cells[k] for _, cells in rows], asks_for_recalculation) for k in used]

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


def _sheet_with_the_table(content: bytes, options: ReadOptions) -> tuple[list[tuple[int, list[Any]]], list[str]]:
    """Return the rows that are not blank, each with its number, and a note on any other sheets."""
    try:
        import openpyxl
    except ImportError as error:
        raise ValueError("it is an Excel workbook, which needs `pip install openpyxl`; or save it as CSV.") from error

    def sheets(with_values: bool) -> dict[str, Any]:
        found = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=with_values).worksheets
        for sheet in found:
            sheet.reset_dimensions()  # Some programs state a sheet's dimensions wrongly.
        return {sheet.title: sheet for sheet in found}

    # openpyxl passes on whatever its XML and zip readers raise, and warns of every style that it leaves out.
    with damaged_on(Exception), warnings.catch_warnings(action="ignore"):
        written = sheets(with_values=False)
        heads = {title: _head(sheet) for title, sheet in written.items() if sheet.sheet_state == "visible"}
        title = _likeliest(heads, options)
        rows = [list(row) for row in written[title].iter_rows(values_only=True)]
        if any(_may_be_formula(cell) for row in rows for cell in row):
            saved = sheets(with_values=True)[title].iter_rows()
            rows = [list(map(_saved_value, *pair)) for pair in zip(rows, saved, strict=True)]
    numbered = [(line, row) for line, row in enumerate(rows, 1) if any(map(_as_text, row))]
    if len(numbered) < 2 and (hidden := [other for other in written if other not in heads]):
        raise ValueError(f"no visible sheet holds a table; if it is on {format_names(hidden)}, unhide that sheet.")
    others = [other for other in written if other != title]
    return numbered, [f"The sheet {title!r} was read, and not {format_names(others)}."] if others else []


def _head(sheet: Any) -> list[list[str]]:
    """Return the cells that are not blank, for each of the first rows that has any."""
    filled = (list(filter(None, map(_as_text, row))) for row in sheet.iter_rows(values_only=True))
    return list(itertools.islice(filter(None, filled), HEAD_ROWS))


def _likeliest(heads: dict[str, list[list[str]]], options: ReadOptions) -> str:
    """Return the title of the first sheet with a table, passing over notes and lists that describe the columns."""
    known = set(map(caseless, options.known_names))
    tables = {title: [row for row in head if len(row) >= options.min_columns] for title, head in heads.items()}
    longest = max(map(len, tables.values()))

    def merits(title: str) -> tuple[bool, ...]:
        rows = tables[title]
        has_known_header = any(known <= set(map(caseless, row)) for row in rows[:_MOST_TITLES])
        has_samples = len(rows) == longest or any(is_amount(cell) for row in rows for cell in row)
        keys = {row[0] for row in rows if len(row) == 2 and not is_amount(row[0])}
        return len(rows) > 1, has_known_header, has_samples, len(keys) < len(rows), bool(heads[title])

    return max(tables, key=merits)


def _may_be_formula(written: Any) -> bool:
    return written.startswith("=") if isinstance(written, str) else hasattr(written, "ref")


def _saved_value(written: Any, saved: Any) -> Any:
    # A formula that was worked out to the empty text has no value either, but has the type of a text.
    if _may_be_formula(written) and saved.data_type == "n":
        return _Formula(getattr(written, "text", written), saved.value)
    return saved.value


def _asks_for_recalculation(content: bytes) -> bool:
    # openpyxl reports this setting as true also where a file lacks it.
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return bool(re.search(rb"""fullCalcOnLoad=["'](1|true)""", archive.read("xl/workbook.xml")))


def _with_formulas_resolved(cells: list[Any], asks_for_recalculation: bool) -> list[Any]:
    """Put in the formulas' values. A program that cannot work them out stores none, or zeros and that request."""
    if asks_for_recalculation and not any(cell.value for cell in cells if isinstance(cell, _Formula)):
        return cells
    return [cell.value if isinstance(cell, _Formula) and cell.value is not None else cell for cell in cells]


def _unsaved_formula(cells: list[Any]) -> tuple[int, str]:
    row = next(row for row, cell in enumerate(cells) if isinstance(cell, _Formula))
    advice = "open the file in a spreadsheet program, recalculate it and save it"
    return row, f"holds the formula {cells[row].text[:60]!r} with no stored value; {advice}"


def _as_text(value: Any) -> str:
    if isinstance(value, _Formula):
        return _as_text(value.text if value.value is None else value.value)
    return "" if value is None else str(value).replace("\n", " ").replace("\r", "").strip()
