"""Parse delimited text such as CSV into a table: detect its delimiter, and split it into columns.

Arrow splits a regular file quickly. Python's csv module takes any other file, and finds the row that is at fault.
"""

import collections
import contextlib
import csv
import dataclasses
import functools
import io
import itertools
import re
from collections.abc import Collection, Iterator, Sequence
from concurrent import futures
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute
from pyarrow import csv as arrow_csv

from cold_jax.data._columns import cells_with_marks
from cold_jax.data._dataset import ReadOptions
from cold_jax.data._layout import HEAD_ROWS, TOTAL_NOTE, Layout, Row, ends_with_total, find_layout
from cold_jax.data._table import Table
from cold_jax.data._text import MissingValues, NumberFormat, detect_number_format, is_amount

_CELLS_FOR_TYPES = 3000
_CELLS_PER_BLOCK = 200_000
_BYTES_PER_BLOCK = 2**20
_DELIMITERS = ("\t", ";", ",", "|")


def read_csv(text: bytes, options: ReadOptions) -> Table:
    delimiter = _choose_delimiter(text, options)
    if not (head := list(itertools.islice(_rows(text, delimiter), HEAD_ROWS))):
        raise ValueError("it is empty.")
    layout = find_layout(head, options)
    if not (first_rows := [cells for _, cells in head[layout.skipped :]]):
        raise ValueError("it has a header but no samples.")
    lines_above = head[layout.skipped - 1][0] if layout.skipped else 0
    body = _Body(text, delimiter, layout, lines_above, len(first_rows[0]), options.missing_values)
    as_text = functools.cache(body.as_text)
    arrow, known_format = body.with_guessed_types(first_rows, options.decimal) or (as_text(), None)
    has_total = ends_with_total(arrow[0])
    samples = len(arrow) - has_total

    def where(sample: int, column: int) -> str:
        line = body.lines_above + 1 + sample
        if text.count(b"\n") + (not text.endswith(b"\n")) != body.lines_above + len(arrow):
            line = next(itertools.islice(_rows(text, delimiter), layout.skipped + sample, None))[0]
        return layout.where(line, column)

    def number_format(columns: Sequence[int]) -> NumberFormat:
        cells = body.cells_with_marks(arrow, columns)
        return known_format or detect_number_format(cells, lambda at: where(*at), delimiter, options.decimal)

    return Table(
        _as_columns(arrow.slice(0, samples)),
        layout.names,
        where,
        layout.notes + [TOTAL_NOTE] * has_total,
        number_format,
        layout.index_columns,
        complete=text.endswith(b"\n"),
        as_text=lambda column: as_text()[column].slice(0, samples),
    )


def _rows(text: bytes, delimiter: str, strict: bool = True) -> Iterator[Row]:
    """Yield the rows that are not blank, with their cells trimmed."""
    lines = map(bytes.decode, io.BytesIO(text))
    # Spaces after a closing quote are harmless, but the strict reader would refuse them.
    closing = re.compile(r'" +(?=[,;\t|]|$)')
    tidy = (line.strip().replace("\t", " ") if delimiter == " " else closing.sub('"', line) for line in lines)
    reader = csv.reader(tidy, delimiter=delimiter, skipinitialspace=True, strict=strict)
    try:
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                yield reader.line_num, cells
    except csv.Error as error:
        if strict:
            raise ValueError(f"row {reader.line_num} has a broken quotation ({error}); it may be truncated.") from error


def _choose_delimiter(text: bytes, options: ReadOptions) -> str:
    if options.min_columns > 1:
        return _detect_delimiter(text)
    with contextlib.suppress(ValueError):
        if text[:1000].decode(errors="ignore").lstrip().partition("\n")[0].strip('" ') not in options.known_names:
            return _detect_delimiter(text)
    return ";"  # A single column has no delimiter, and this choice makes its commas decimal marks.


def _detect_delimiter(text: bytes) -> str:
    """Among the delimiters that split the first rows evenly, return the one that gives the most numbers."""
    if stated := re.match(rb'"?sep=([\t -~])"?\n', text):
        return stated[1].decode()

    def evenness_and_numbers(delimiter: str) -> tuple[int, int]:
        head = [cells for _, cells in itertools.islice(_rows(text, delimiter, strict=False), 50)]
        split = [cells for cells in head if len(cells) > 1]
        if len(split) < len(head) / 3 or not split:
            return 0, 0
        cells = [cell for row in split for cell in row[:100]]
        # Tabs and semicolons are seldom part of a cell, so each cell that keeps one counts against a comma.
        stronger = _DELIMITERS[: _DELIMITERS.index(delimiter)] if delimiter in _DELIMITERS else ()
        unsplit = sum(any(mark in cell for mark in stronger) for cell in cells)
        return max(collections.Counter(map(len, split)).values()), sum(map(is_amount, cells)) - unsplit

    found = {delimiter: evenness_and_numbers(delimiter) for delimiter in _DELIMITERS}
    if evenest := max(even for even, _ in found.values()):
        fitting = [delimiter for delimiter, (even, _) in found.items() if even and even >= 0.8 * evenest - 1]
        return max(fitting, key=lambda delimiter: found[delimiter][::-1])
    if evenness_and_numbers(" ")[1] > 0:
        return " "
    raise ValueError("no row has two columns, separated by commas, semicolons, tabs or spaces: features and a label.")


@dataclasses.dataclass(frozen=True)
class _Body:
    """This splits the rows below the header into an Arrow table."""

    text: bytes
    delimiter: str
    layout: Layout
    lines_above: int
    width: int
    missing: MissingValues

    def as_text(self) -> Any:
        """Return every column as strings, without the blank rows."""
        if (arrow := self._split_with_arrow((), ".")) is None:
            return self._split_in_python()
        return arrow.filter(~blank) if (blank := _blank_rows(arrow)).any() else arrow

    def with_guessed_types(self, first_rows: list[list[str]], decimal: str | None) -> tuple[Any, NumberFormat] | None:
        """Parse as floats the columns that begin with numbers, which is fast. Return None if a later row disagrees."""
        used = self.layout.columns
        rows = [cells[used.start : used.stop] for cells in first_rows[: 2 + _CELLS_FOR_TYPES // len(used)]]
        marked = [((0, 0), cell) for cells in rows for cell in cells if "." in cell or "," in cell]
        with contextlib.suppress(ValueError):
            guess = NumberFormat(detect_number_format(marked, str, self.delimiter, decimal).decimal, False)
            present = [[cell for cell in cells if cell not in self.missing] for cells in zip(*rows, strict=True)]
            numeric = {k for k, cells in enumerate(present) if cells and all(map(guess.is_plain, cells))}
            whole = {k for k in numeric if all(map(str.isdecimal, present[k]))}
            numeric -= whole if whole and self._has_leading_zeros() else set()
            arrow = self._split_with_arrow([used[k] for k in numeric], guess.decimal) if numeric else None
            if arrow is not None and not _blank_rows(arrow).any():
                others = self.cells_with_marks(arrow, [k for k in range(len(used)) if k not in numeric])
                found = detect_number_format(itertools.chain(marked, others), str, self.delimiter, decimal)
                return (arrow, found) if found.decimal == guess.decimal else None
        return None

    def cells_with_marks(self, arrow: Any, columns: Sequence[int]) -> Iterator[tuple[tuple[int, int], str]]:
        """Search only for the marks that a cell of this file can hold, which saves a pass over most files."""
        marks = [mark for mark in ".," if mark.encode() in self.text and (mark != self.delimiter or b'"' in self.text)]
        return cells_with_marks(arrow.columns, columns, "".join(marks))

    def _has_leading_zeros(self) -> bool:
        """Return whether any cell is like 01067, which as a float could not be told from a quantity."""
        edge = rf'[\s"\x{ord(self.delimiter):02x}]'
        return compute.match_substring_regex(_as_one_string(self.text), rf"(^|{edge})0\d+({edge}|$)")[0].as_py()

    def _split_with_arrow(self, numeric: Collection[int], decimal: str) -> Any:
        """Return the table, or None unless all rows are equally wide and every quotation is a whole cell."""
        start, used, names = 0, self.layout.columns, list(map(str, range(self.width)))
        for _ in range(self.lines_above):
            start = self.text.index(b"\n", start) + 1
        body, quoted = pa.py_buffer(self.text)[start:], self.text.find(b'"', start) >= 0
        if self.width < used.stop or (quoted and not _quotes_whole_cells(body, self.delimiter)):
            return None
        types = dict.fromkeys(names, pa.string()) | {names[position]: pa.float64() for position in numeric}
        try:
            if self.delimiter == " " and (b"\t" in self.text or b"  " in self.text):
                arrow = None if quoted or numeric else _split_at_whitespace(body, names)
            else:
                arrow = arrow_csv.read_csv(
                    pa.BufferReader(body),
                    arrow_csv.ReadOptions(column_names=names, block_size=min(max(2**22, 4000 * self.width), 2**30)),
                    arrow_csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=quoted),
                    arrow_csv.ConvertOptions(
                        column_types=types, null_values=self.missing.texts, decimal_point=decimal, check_utf8=False
                    ),
                )
        except ValueError:
            return None
        if arrow is None or not all(_blank_cells(arrow[k]).all() for k in range(self.width) if k not in used):
            return None
        return arrow.select(used)

    def _split_in_python(self) -> Any:
        first, stop, names = self.layout.columns.start, self.layout.columns.stop, list(map(str, self.layout.columns))

        def samples() -> Iterator[list[str]]:
            for line, cells in itertools.islice(_rows(self.text, self.delimiter), self.layout.skipped, None):
                if len(cells) < stop or any(cells[:first] + cells[stop:]):
                    problem = f"row {line} has {len(cells)} cells, but the table has {stop - first} columns"
                    raise ValueError(f"{problem}; it is ragged, or the file is truncated.")
                yield cells[first:stop]

        blocks, remaining = [], samples()
        while block := list(itertools.islice(remaining, max(100, _CELLS_PER_BLOCK // len(names)))):
            blocks.append(pa.table([pa.array(cells, pa.string()) for cells in zip(*block, strict=True)], names))
        return pa.concat_tables(blocks)


def _quotes_whole_cells(body: Any, delimiter: str) -> bool:
    """Return whether each quotation encloses a whole cell. Arrow itself would accept one that is never closed."""
    codes, starts = np.frombuffer(body, np.uint8), range(0, len(body), _BYTES_PER_BLOCK)
    quotes = np.concatenate([k + np.flatnonzero(codes[k : k + _BYTES_PER_BLOCK] == ord('"')) for k in starts])
    outside = np.concatenate([quotes[::2] - 1, quotes[1::2] + 1])
    beside = codes[outside[(outside >= 0) & (outside < len(codes))]]
    return len(quotes) % 2 == 0 and bool(np.isin(beside, list(f'{delimiter}\n"'.encode())).all())


def _as_one_string(text: Any) -> Any:
    return pa.LargeStringArray.from_buffers(1, pa.py_buffer(np.array([0, len(text)], np.int64)), pa.py_buffer(text))


def _split_at_whitespace(body: Any, names: list[str]) -> Any:
    lines = compute.ascii_trim_whitespace(compute.split_pattern(_as_one_string(body), "\n").flatten())
    rows = compute.ascii_split_whitespace(lines.filter(compute.not_equal(lines, "")))
    if (rows.value_lengths().to_numpy() != len(names)).any():
        return None
    cells = rows.flatten()
    return pa.table([cells.take(np.arange(k, len(cells), len(names))) for k in range(len(names))], names)


def _blank_cells(cells: Any) -> np.ndarray:
    if pa.types.is_floating(cells.type):
        return cells.is_null().to_numpy()
    return compute.binary_length(compute.utf8_trim_whitespace(cells)).to_numpy() == 0


def _blank_rows(arrow: Any) -> np.ndarray:
    blank = np.ones(len(arrow), bool)
    for cells in arrow.columns:
        if not (blank := blank & _blank_cells(cells)).any():
            break
    return blank


def _as_columns(arrow: Any) -> list[Any]:
    """List the columns, with the numeric ones side by side in one array that can become the features without a copy."""
    columns = arrow.columns
    numeric = [position for position, cells in enumerate(columns) if pa.types.is_floating(cells.type)]
    numbers = np.empty((len(arrow), len(numeric)), order="F")

    def move(position: int, out: np.ndarray) -> None:
        columns[position] = np.concatenate([np.asarray(chunk) for chunk in columns[position].chunks], out=out)

    with futures.ThreadPoolExecutor(pa.cpu_count()) as threads:
        list(threads.map(move, numeric, numbers.T))
    return columns
