"""Parse delimited text such as CSV into a table: detect its delimiter, and split it into columns."""

import collections
import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence

import pyarrow as pa

from cold_jax.data._columns import cells_with_marks
from cold_jax.data._dataset import ReadOptions
from cold_jax.data._layout import HEAD_ROWS, TOTAL_NOTE, Layout, Row, ends_with_total, find_layout
from cold_jax.data._table import Table
from cold_jax.data._text import SIZE_LIMIT, NumberFormat, detect_number_format, is_amount

_CELLS_PER_BLOCK = 200_000
_DELIMITERS = ("\t", ";", ",", "|")
# Spaces after a closing quote are harmless, but the strict reader would refuse them. Doubled quotes close nothing.
_SPACES_AFTER_QUOTE = re.compile(r'(?<!")("(?:"")*|(?<![^,;\t|])"") +(?=[,;\t|]|$)')


def read_csv(text: bytes, options: ReadOptions) -> Table:
    with _cells_of_any_length():
        delimiter = _choose_delimiter(text, options)
        rows = _rows(text, delimiter)
        if not (head := list(itertools.islice(rows, HEAD_ROWS))):
            raise ValueError("it is empty.")
        layout = find_layout(head, options)
        if len(head) <= layout.skipped:
            raise ValueError("it has a header but no samples.")
        samples: Iterator[Row] = itertools.chain(head[layout.skipped :], rows)
        if delimiter == " " and b"  " not in text:
            samples = _with_empty_ends(list(samples), text.split(b"\n"), layout.columns.stop)
        lines, columns = _split(samples, layout)
    has_total = ends_with_total(columns[0])

    def where(sample: int, column: int) -> str:
        return layout.where(lines[sample], column)

    def format_of(positions: Sequence[int]) -> NumberFormat:
        cells = cells_with_marks(columns, positions)
        return detect_number_format(cells, lambda at: where(*at), delimiter, options.decimal)

    def number_format(positions: Sequence[int]) -> NumberFormat:
        try:
            return format_of(positions)
        except ValueError:  # A column that is not in use may still show which mark is the decimal one.
            return format_of(range(len(columns)))

    return Table(
        [cells[: len(lines) - has_total] for cells in columns],
        layout.names,
        where,
        layout.notes + [TOTAL_NOTE] * has_total,
        number_format,
        layout.index_columns,
        complete=text.endswith(b"\n"),
    )


@contextlib.contextmanager
def _cells_of_any_length() -> Iterator[None]:
    before = csv.field_size_limit(SIZE_LIMIT - 1)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _rows(text: bytes, delimiter: str, strict: bool = True) -> Iterator[Row]:
    """Yield the rows that are not blank, with their cells trimmed."""
    lines = map(bytes.decode, io.BytesIO(text))
    if delimiter == " ":
        tidy = (line.strip().replace("\t", " ") + "\n" for line in lines)
    else:
        tidy = (_SPACES_AFTER_QUOTE.sub(r"\1", line) if '" ' in line else line for line in lines)
    reader = csv.reader(tidy, delimiter=delimiter, skipinitialspace=True, strict=strict)
    try:
        for cells in reader:
            if any(cells := list(map(str.strip, cells))):
                yield reader.line_num, cells
    except csv.Error as error:
        if strict:
            raise ValueError(f"row {reader.line_num} has a broken quotation ({error}); it may be truncated.") from error


def _with_empty_ends(rows: list[Row], lines: list[bytes], width: int) -> Iterator[Row]:
    """Take a space at either end of a line for an empty cell, as pandas writes one, if that completes every row."""
    padded = []
    for line, cells in rows:
        before = [""] if lines[line - 1].startswith(b" ") else []
        after = [""] if lines[line - 1].endswith(b" ") else []
        padded.append((line, before + cells + after))
    return iter(padded if all(len(cells) == width for _, cells in padded) else rows)


def _split(rows: Iterator[Row], layout: Layout) -> tuple[list[int], list[pa.ChunkedArray]]:
    """Return each sample's line and the columns in use. Blocks of rows become Arrow's compact strings."""
    first, stop = layout.columns.start, layout.columns.stop
    lines: list[int] = []
    blocks: list[list[pa.Array]] = []
    while block := list(itertools.islice(rows, max(100, _CELLS_PER_BLOCK // stop))):
        for line, cells in block:
            if len(cells) < stop or any(cells[:first] + cells[stop:]):
                problem = f"row {line} has {len(cells)} cells, but the table has {stop - first} columns"
                raise ValueError(f"{problem}; it is ragged, or the file is truncated.")
            lines.append(line)
        columns = zip(*(cells[first:stop] for _, cells in block), strict=True)
        blocks.append([pa.array(cells, pa.string()) for cells in columns])
    return lines, list(map(pa.chunked_array, zip(*blocks, strict=True)))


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
