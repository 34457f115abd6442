"""Where the table is in a delimited file: its delimiter, title, header and columns."""

import collections
import csv
import dataclasses
import itertools
import re
import unicodedata
from collections.abc import Iterator

from cold_jax.data._numbers import MISSING, is_number

Row = tuple[int, list[str]]  # a line number, and the cells there
HEAD_ROWS = 500
_DELIMITERS = ("\t", ";", ",", "|")


def rows(text: str, delimiter: str, strict: bool = True) -> Iterator[Row]:
    """The rows that hold anything, with their cells trimmed."""
    lines = (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))
    # Spaces after a closing quote are harmless, but the strict reader would refuse them.
    closing = re.compile(r'" +(?=[,;\t|]|$)')
    tidy = (line.strip().replace("\t", " ") if delimiter == " " else closing.sub('"', line) for line in lines)
    reader = csv.reader(tidy, delimiter=delimiter, skipinitialspace=True, strict=strict)
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            if any(cells):
                yield reader.line_num, cells
    except csv.Error as error:
        if strict:
            raise ValueError(f"row {reader.line_num} has a broken quotation ({error}); it may be truncated.") from error


def find_delimiter(text: str) -> str:
    """The one that cuts the first rows into the largest share of numbers."""
    if stated := re.match(r'"?sep=(.)"?\n', text):
        return stated[1]

    def share(delimiter: str) -> float:
        head = [cells for _, cells in itertools.islice(rows(text, delimiter, strict=False), 50)]
        cut = [[cell for cell in cells if cell] for cells in head if len(cells) > 1]
        if len(cut) < len(head) / 3 or not cut:
            return -1
        return sum(sum(map(is_number, cells[:100])) / len(cells[:100]) for cells in cut) / len(head)

    best = max(_DELIMITERS, key=share)
    if share(best) >= 0:
        return best
    if share(" ") > 0:
        return " "
    raise ValueError("no row has two columns, separated by commas, semicolons, tabs or spaces: features and a label.")


@dataclasses.dataclass(frozen=True)
class Layout:
    skipped: int  # rows above the first sample
    columns: range  # the places in a row that are in use
    width: int
    names: list[str] | None
    notes: list[str]

    def where(self, line: int, column: int) -> str:
        name = f" ({self.names[column]!r})" if self.names else ""
        return f"row {line}, column {self.columns[column] + 1}{name}"


def same_name(a: str, b: str) -> bool:
    def plain(name: str) -> str:
        return " ".join(unicodedata.normalize("NFKC", name).casefold().split())

    return plain(a) == plain(b)


def find_layout(head: list[Row], target: str | int | None, header: bool | None) -> Layout:
    width = collections.Counter(len(cells) for _, cells in head if len(cells) > 1).most_common(1)[0][0]

    def is_title(cells: list[str]) -> bool:
        filled = [cell for cell in cells if cell]
        remark = cells[0].startswith("#") and len(cells) != width
        return remark or (not is_number(filled[0]) and (len(filled) == 1 or len(cells) < width - 1))

    titles = list(itertools.takewhile(lambda row: is_title(row[1]), head[:-1]))
    body = head[len(titles) :]
    # A title that holds a delimiter is known by the header below it.
    if len(body) > 2 and len(body[0][1]) != width == len(body[1][1]) and not any(map(is_number, body[1][1])):
        titles, body = [*titles, body[0]], body[1:]
    line, first = body[0]
    # Spreadsheets leave empty columns at either side.
    used = [place for _, cells in body for place, cell in enumerate(cells[:width]) if cell]
    columns = range(min(used), max(used) + 1)
    if len(first) < columns.stop or any(first[columns.stop :]):
        raise ValueError(f"row {line} has {len(first)} cells, but most rows have {width}.")
    if len(columns) < 2:
        raise ValueError("it has one column, but needs at least a feature and a label.")
    first = first[columns.start : columns.stop]
    if header is None:
        header = _is_header(line, first, [cells[columns.start : columns.stop] for _, cells in body[1:20]], target)
    if header and "" in first:
        raise ValueError(
            f"row {line}, column {columns[first.index('')] + 1} has no name in the header. If it only numbers the "
            "rows, save the table without it; otherwise name it."
        )
    notes = [f"Row {line} was skipped as a title: {' '.join(cells).strip()[:60]!r}." for line, cells in titles]
    return Layout(len(titles) + header, columns, width, first if header else None, notes)


def _is_header(line: int, first: list[str], below: list[list[str]], target: str | int | None) -> bool:
    numeric = [
        cell
        for place, cell in enumerate(first)
        if not below or any(is_number(row[place]) for row in below if place < len(row))
    ]
    words = [cell for cell in numeric if not is_number(cell) and cell.casefold() not in MISSING]
    figures = [cell for cell in numeric if is_number(cell)]
    counted = len(figures) > 1 and figures in ([str(k + base) for k in range(len(figures))] for base in (0, 1))
    named = isinstance(target, str) and any(same_name(cell, target) and not is_number(cell) for cell in first)
    if named or not numeric or len(words) > len(figures) or (words and counted):
        return True
    if words:
        place = first.index(words[0]) + 1
        doubt = f"row {line}, column {place} holds the text {words[0]!r} among numbers, so the row may be a header"
    elif first == [str(k) for k in range(len(first))] and len(first) > 3:
        doubt = f"row {line} counts 0, 1, 2, …, so it may be a header"
    else:
        return False
    raise ValueError(f"{doubt} or a sample; correct it, or say which (header=True or header=False).")
