"""Find where the table lies among the rows of a text file or a sheet: its titles, its header and its columns."""

import collections
import dataclasses
import itertools
import re
from typing import Any

from pyarrow import compute

from cold_jax.data._dataset import ReadOptions
from cold_jax.data._text import MissingValues, caseless, is_amount, is_number, split_unit

Row = tuple[int, list[str]]  # A row is its line number and its cells.
HEAD_ROWS = 500  # The layout is detected from this many rows.
TOTAL_NOTE = "The last row was skipped as a total."
_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt):?", re.IGNORECASE)
_UNNAMED = re.compile(r"|Unnamed: 0(\.\d+)*")  # pandas renames an index with an empty name to "Unnamed: 0".


@dataclasses.dataclass(frozen=True)
class Layout:
    skipped: int  # This many rows lie above the first sample.
    columns: range  # Only these cells of a row are in use.
    names: list[str] | None
    index_columns: int
    notes: list[str]

    def where(self, line: int, column: int) -> str:
        name = f" ({self.names[column]!r})" if self.names else ""
        return f"row {line}, column {self.columns[column] + 1}{name}"


def find_layout(head: list[Row], options: ReadOptions) -> Layout:
    """Find the titles, the header and the columns in use from the first rows of a file."""
    header, min_columns, known = options.header, options.min_columns, set(map(caseless, options.known_names))
    widths = collections.Counter(len(cells) for _, cells in head if len(cells) >= min_columns)
    if not widths:
        raise ValueError("it has one column, but needs at least a feature and a label.")
    width = max(widths, key=lambda width: (widths[width], width == len(head[-1][1])))

    def is_known(cells: list[str]) -> bool:
        """Return whether a row holds the known names. A few that are numbers may be in a sample by chance."""
        found = known.intersection(map(caseless, cells))
        return not all(map(is_number, found)) or 2 * len(found) >= len(known) > 1

    def is_title(cells: list[str]) -> bool:
        filled = [cell for cell in cells if cell]
        is_comment = cells[0].startswith("#") and len(cells) != width
        is_alone = len(filled) == 1 and width > 1 and not (min_columns == 1 and is_known(cells))
        return is_comment or (not is_number(filled[0]) and (is_alone or len(cells) < width - 1))

    titles = list(itertools.takewhile(lambda row: is_title(row[1]), head[:-1]))
    body = head[len(titles) :]
    # A title that holds a delimiter is recognised by the header below it, which is a row of text above numbers.
    is_odd = len(body) > 2 and len(body[0][1]) != width == len(body[1][1])
    if is_odd and not any(map(is_number, body[1][1])) and any(map(is_number, body[2][1])):
        titles, body = [*titles, body[0]], body[1:]
    notes = [f"Row {line} was skipped as a title: {' '.join(cells).strip()[:60]!r}." for line, cells in titles]
    (line, first), below = body[0], [cells for _, cells in body[1:]]
    # Spreadsheets leave empty columns at either side.
    used = [position for _, cells in body for position, cell in enumerate(cells[:width]) if cell]
    columns = range(min(used), max(used) + 1)
    if header is not False and len(first) == columns.stop - 1 and _is_r_header(first, below):
        first, header = ["", *first], True
    if len(first) < columns.stop or any(first[columns.stop :]):
        raise ValueError(f"row {line} has {len(first)} cells, but most rows have {width}.")
    if len(columns) < min_columns:
        raise ValueError("it has one column, but needs at least a feature and a label.")
    first, *below = (cells[columns.start : columns.stop] for cells in (first, *below))
    index = len(list(itertools.takewhile(_UNNAMED.fullmatch, first[:-1])))
    if header is None:
        header, reason = (
            (True, None) if is_known(first) else _is_header(line, first, below, index, options.missing_values)
        )
        if reason:
            taken, other = ("the header", "a sample") if header else ("a sample", "the header")
            notes.append(f"Row {line} was taken as {taken}, {reason}; if it is {other}, give header={not header}.")
    if (
        options.header is not False
        and below
        and (unit := _unit_or_second_name(below[0], below[1:], options.missing_values))
    ):
        problem = f"row {body[1][0]} holds text such as {unit[:60]!r} above numbers"
        raise ValueError(f"{problem}, so it seems to be a row of units or a second header row; keep one header row.")
    if not header:
        return Layout(len(titles), columns, None, 0, notes)
    names = [name or f"column {position + 1}" for position, name in zip(columns, first, strict=True)]
    notes += [f"Column {position + 1} has no name, and was skipped as the rows' index." for position in columns[:index]]
    unnamed = [position + 1 for position, name in zip(columns[index:], first[index:], strict=True) if not name]
    notes += [f"Column {number} has no name, and is called 'column {number}'." for number in unnamed]
    return Layout(len(titles) + 1, columns, names, index, notes)


def ends_with_total(cells: Any) -> bool:
    """Return whether the last of the first column's cells, and no other, names a row of totals."""
    is_named_so = len(cells) > 2 and _TOTAL.fullmatch(str(cells[-1].as_py()).strip())
    return bool(is_named_so) and compute.index(cells, cells[-1]).as_py() == len(cells) - 1


def _is_r_header(first: list[str], below: list[list[str]]) -> bool:
    """Return whether a row that is one cell short is a header as R writes it, above a first column of row names."""
    names = [cells[0] for cells in below]
    are_names = all(name.isdecimal() or not is_number(name) for name in names)
    return are_names and len(set(names)) == len(names) and all(first) and not all(map(is_number, first))


def _unit_or_second_name(row: list[str], below: list[list[str]], missing: MissingValues) -> str | None:
    """Return a text that stands above a column of numbers, if no cell of its row is like those below it."""
    texts = {k: cell for k, cell in enumerate(row) if cell not in missing}
    if any(map(is_amount, texts.values())):
        return None
    under = {k: [cells[k] for cells in below if k < len(cells) and cells[k] not in missing] for k in texts}
    if any(cell in under[k] for k, cell in texts.items()):
        return None
    return next((cell for k, cell in texts.items() if len(under[k]) > 1 and all(map(is_amount, under[k][:20]))), None)


def _is_header(
    line: int, first: list[str], below: list[list[str]], index: int, missing: MissingValues
) -> tuple[bool, str | None]:
    """Return whether the first row is a header, with the reason if the answer is open to doubt."""
    if first in below and not any(map(is_amount, first)):  # Files that were joined repeat their header.
        below = [row for row in below if row != first]
    first, advice = first[index:], "or a sample; correct it, or say which (header=True or header=False)"
    under = [[row[k] for row in below if k < len(row)] for k in range(index, index + len(first))]
    # Text that occurs again in its column is a category and not a name.
    recurs = [cell in cells and not is_number(cell) for cell, cells in zip(first, under, strict=True)]
    numeric = [k for k, cells in enumerate(under) if (not below or any(map(is_amount, cells[:20]))) and not recurs[k]]
    if not numeric:
        return (False, "since its values occur again") if 2 * sum(recurs) >= len(first) else (True, None)

    def is_value(k: int) -> bool:
        """Return whether cell k is a number like those below it. Above plain numbers, "10%" and "(1)" are names."""
        if re.fullmatch(r"\(\d+\)", first[k]):
            return any(cell.startswith("(") for cell in under[k])
        number, unit = split_unit(first[k])
        return is_number(number) and (not unit or any(split_unit(cell)[1] == unit for cell in under[k][:20]))

    texts = [first[k] for k in numeric if not is_value(k) and first[k] not in missing]
    numbers = [first[k] for k in numeric if is_value(k)]
    if len(texts) > len(numbers) or (texts and len(numbers) > 1 and _counts_from(numbers) in (0, 1)):
        return True, None
    if texts:
        where = f"row {line}, column {index + first.index(texts[0]) + 1}"
        raise ValueError(f"{where} holds the text {texts[0]!r} among numbers, so the row may be a header {advice}.")
    start, is_whole = _counts_from(first), all(cell.isdecimal() for cell in numbers)
    unlike = [bool(cells) and not any(cell.lstrip("-").isdecimal() for cell in cells) for cells in under]
    counts_features = len(numbers) > 2 and _counts_from(numbers) == 0 and len(below) >= 5 and not any(recurs)
    if (start == 0 and (index or any(unlike))) or (counts_features and len(numbers) < len(first)):
        return True, "since it counts the columns"
    if start == 0 and len(first) > 3:
        raise ValueError(f"row {line} counts 0, 1, 2, …, so it may be a header {advice}.")
    if is_whole and len(below) >= 5 and any(odd and cell.isdecimal() for odd, cell in zip(unlike, first, strict=True)):
        counting = len(numbers) > 1 and _counts_from(numbers) is not None
        return counting, "since it counts the columns" if counting else "though only it has whole numbers"
    return False, None


def _counts_from(cells: list[str]) -> int | None:
    """Return the first of the cells as a number if they are consecutive integers."""
    if not cells[0].isdecimal() or len(cells[0]) > 9:
        return None
    return int(cells[0]) if cells == [str(int(cells[0]) + k) for k in range(len(cells))] else None
