"""Where the table is in a delimited file: its delimiter, title, header and columns."""

import collections
import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Iterator, Sequence

from cold_jax.data._numbers import MISSING, is_number, is_quantity, without_unit
from cold_jax.data._sheet import same_name

Row = tuple[int, list[str]]  # a line number, and the cells there
HEAD_ROWS = 500
_DELIMITERS = ("\t", ";", ",", "|")
_UNNAMED = re.compile(r"|Unnamed: 0(\.\d+)*")  # the second is what pandas makes of the first


def rows(text: bytes, delimiter: str, strict: bool = True) -> Iterator[Row]:
    """The rows that hold anything, with their cells trimmed."""
    lines = map(bytes.decode, io.BytesIO(text))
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


def find_delimiter(text: bytes) -> str:
    """Of those that cut the first rows evenly, the one that gives the most numbers."""
    if stated := re.match(rb'"?sep=([\t -~])"?\n', text):
        return stated[1].decode()

    def evenness_and_numbers(delimiter: str) -> tuple[int, int]:
        head = [cells for _, cells in itertools.islice(rows(text, delimiter, strict=False), 50)]
        cut = [cells for cells in head if len(cells) > 1]
        if len(cut) < len(head) / 3 or not cut:
            return 0, 0
        cells = [cell for row in cut for cell in row[:100]]
        # Tabs and semicolons are seldom a part of a cell, and commas often.
        stronger = _DELIMITERS[: _DELIMITERS.index(delimiter)] if delimiter in _DELIMITERS else ()
        uncut = sum(any(mark in cell for mark in stronger) for cell in cells)
        return max(collections.Counter(map(len, cut)).values()), sum(map(is_quantity, cells)) - uncut

    found = {delimiter: evenness_and_numbers(delimiter) for delimiter in _DELIMITERS}
    if evenest := max(even for even, _ in found.values()):
        fitting = [delimiter for delimiter, (even, _) in found.items() if even and even >= 0.8 * evenest - 1]
        return max(fitting, key=lambda delimiter: found[delimiter][::-1])
    if evenness_and_numbers(" ")[1] > 0:
        return " "
    raise ValueError("no row has two columns, separated by commas, semicolons, tabs or spaces: features and a label.")


@dataclasses.dataclass(frozen=True)
class Layout:
    skipped: int  # rows above the first sample
    columns: range  # the places in a row that are in use
    names: list[str] | None
    index: int  # how many of those columns only name the rows
    notes: list[str]


def find_layout(head: list[Row], known: Sequence[str], header: bool | None, least_width: int = 2) -> Layout:
    """A row that holds one of the `known` names is the header."""
    widths = collections.Counter(len(cells) for _, cells in head if len(cells) >= least_width)
    width = max(widths, key=lambda width: (widths[width], width == len(head[-1][1])))

    def is_known(cells: list[str]) -> bool:
        return any(same_name(cell, name) and not is_number(cell) for cell in cells[:1000] for name in known[:5])

    def is_title(cells: list[str]) -> bool:
        filled = [cell for cell in cells if cell]
        remark = cells[0].startswith("#") and len(cells) != width
        alone = len(filled) == 1 and width > 1 and not (least_width == 1 and is_known(cells))
        return remark or (not is_number(filled[0]) and (alone or len(cells) < width - 1))

    titles = list(itertools.takewhile(lambda row: is_title(row[1]), head[:-1]))
    body = head[len(titles) :]
    # A title that holds a delimiter is known by the header below it.
    if len(body) > 2 and len(body[0][1]) != width == len(body[1][1]) and _has_no_number_above_some(body[1:]):
        titles, body = [*titles, body[0]], body[1:]
    notes = [f"Row {line} was skipped as a title: {' '.join(cells).strip()[:60]!r}." for line, cells in titles]
    (line, first), below = body[0], [cells for _, cells in body[1:]]
    # Spreadsheets leave empty columns at either side.
    used = [place for _, cells in body for place, cell in enumerate(cells[:width]) if cell]
    columns = range(min(used), max(used) + 1)
    if header is not False and len(first) == columns.stop - 1 and _lacks_the_row_names(first, below):
        first, header = ["", *first], True
    if len(first) < columns.stop or any(first[columns.stop :]):
        raise ValueError(f"row {line} has {len(first)} cells, but most rows have {width}.")
    if len(columns) < least_width:
        raise ValueError("it has one column, but needs at least a feature and a label.")
    first, *below = (cells[columns.start : columns.stop] for cells in (first, *below))
    index = len(list(itertools.takewhile(_UNNAMED.fullmatch, first[:-1])))
    if header is None:
        header, reason = (True, None) if is_known(first) else _is_header(line, first, below, index)
        other = f"if it is {'a sample' if header else 'the header'}, give header={not header}"
        notes += [f"Row {line} was taken as {'the header' if header else 'a sample'}, {reason}; {other}."] * bool(
            reason
        )
    if not header:
        return Layout(len(titles), columns, None, 0, notes)
    names = [name or f"column {place + 1}" for place, name in zip(columns, first, strict=True)]
    notes += [f"Column {place + 1} has no name, and was skipped as the rows' index." for place in columns[:index]]
    unnamed = [place + 1 for place, name in zip(columns[index:], first[index:], strict=True) if not name]
    notes += [f"Column {number} has no name, and is called 'column {number}'." for number in unnamed]
    return Layout(len(titles) + 1, columns, names, index, notes)


def _has_no_number_above_some(body: list[Row]) -> bool:
    return not any(map(is_number, body[0][1])) and any(map(is_number, body[1][1]))


def _lacks_the_row_names(first: list[str], below: list[list[str]]) -> bool:
    """As R writes a header: one cell short, above a first column that tells the rows apart."""
    names = [cells[0] for cells in below]
    counts = all(name.isdecimal() or not is_number(name) for name in names)
    return counts and len(set(names)) == len(names) and all(first) and not all(map(is_number, first))


def _is_header(line: int, first: list[str], below: list[list[str]], index: int) -> tuple[bool, str | None]:
    """The verdict, and its reason if it is open to doubt."""
    first = first[index:]
    under = [[row[place] for row in below if place < len(row)] for place in range(index, index + len(first))]
    # A word that comes again in its column is a value.
    again = [cell in cells and not is_number(cell) for cell, cells in zip(first, under, strict=True)]
    numeric = [not below or any(map(is_quantity, cells[:20])) for cells in under]
    places = [place for place in range(len(first)) if numeric[place] and not again[place]]
    if not places:
        return (False, "since its words come again") if 2 * sum(again) >= len(first) else (True, None)

    def is_figure(place: int) -> bool:
        """Above plain numbers, "10%" is a name."""
        figure, unit = without_unit(first[place])
        return is_number(figure) and (not unit or any(without_unit(cell)[1] == unit for cell in under[place][:20]))

    words = [first[place] for place in places if not is_figure(place) and first[place].casefold() not in MISSING]
    figures = [first[place] for place in places if is_figure(place)]
    if len(words) > len(figures) or (words and len(figures) > 1 and _counts_from(figures) in (0, 1)):
        return True, None
    if words:
        place = index + first.index(words[0]) + 1
        doubt = f"row {line}, column {place} holds the text {words[0]!r} among numbers, so the row may be a header"
        raise ValueError(f"{doubt} or a sample; correct it, or say which (header=True or header=False).")
    start, whole = _counts_from(first), all(cell.isdecimal() for cell in figures)
    unlike = [bool(cells) and not any(cell.lstrip("-").isdecimal() for cell in cells) for cells in under]
    with_a_label = len(figures) > 2 and _counts_from(figures) == 0 and len(below) >= 5 and not any(again)
    if (start == 0 and (index or any(unlike))) or (with_a_label and len(figures) < len(first)):
        return True, "since it counts the columns"
    if start == 0 and len(first) > 3:
        doubt = f"row {line} counts 0, 1, 2, …, so it may be a header"
        raise ValueError(f"{doubt} or a sample; correct it, or say which (header=True or header=False).")
    if whole and len(below) >= 5 and any(odd and cell.isdecimal() for odd, cell in zip(unlike, first, strict=True)):
        counting = len(figures) > 1 and _counts_from(figures) is not None
        return counting, "since it counts the columns" if counting else "though only it has whole numbers"
    return False, None


def _counts_from(cells: list[str]) -> int | None:
    if not cells[0].isdecimal() or len(cells[0]) > 9:
        return None
    return int(cells[0]) if cells == [str(int(cells[0]) + k) for k in range(len(cells))] else None
