"""CSV and TSV as a sheet."""

import contextlib
import functools
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute

from cold_jax.data import _layout, _numbers
from cold_jax.data._cutting import Body, as_columns
from cold_jax.data._numbers import MISSING, Spelling
from cold_jax.data._sheet import Sheet

Marked = Iterable[tuple[tuple[int, int], str]]  # cells that may hold a decimal mark, by sample and column
_CELLS_FOR_SPELLING = 50_000
_CELLS_FOR_A_GUESS = 3000
_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt):?", re.IGNORECASE)


def read_delimited(
    text: bytes, known: Sequence[str], header: bool | None, decimal: str | None, least_width: int, delimiter: str = ""
) -> Sheet:
    delimiter = delimiter or _delimiter(text, known, least_width)
    head = list(itertools.islice(_layout.rows(text, delimiter), _layout.HEAD_ROWS))
    if not head:
        raise ValueError("it is empty.")
    layout = _layout.find_layout(head, known, header, least_width)
    if not (first_rows := [cells for _, cells in head[layout.skipped :]]):
        raise ValueError("it has a header but no samples.")
    body = Body(text, delimiter, layout, head[layout.skipped - 1][0] if layout.skipped else 0, len(first_rows[0]))
    written = functools.cache(body.as_written)
    table, settled = _guessed(body, first_rows, decimal) or (written(), None)
    has_total = len(table) > 2 and _ends_with_a_total(table[0])
    samples = len(table) - has_total

    def where(sample: int, column: int) -> str:
        line = body.lines_above + 1 + sample
        if text.count(b"\n") + (not text.endswith(b"\n")) != body.lines_above + len(table):
            line = next(itertools.islice(_layout.rows(text, delimiter), layout.skipped + sample, None))[0]
        name = f" ({layout.names[column]!r})" if layout.names else ""
        return f"row {line}, column {layout.columns[column] + 1}{name}"

    def spelling(columns: Sequence[int]) -> Spelling:
        return settled or _numbers.detect(_marked(body, table, columns), lambda at: where(*at), delimiter, decimal)

    return Sheet(
        as_columns(table.slice(0, samples)),
        layout.names,
        where,
        layout.notes + ["The last row was skipped as a total."] * has_total,
        spelling,
        layout.index,
        complete=text.endswith(b"\n"),
        as_written=lambda column: written()[column].slice(0, samples),
    )


def _delimiter(text: bytes, known: Sequence[str], least_width: int) -> str:
    if least_width > 1:
        return _layout.find_delimiter(text)
    # A lone column has none, and its commas are decimal marks.
    with contextlib.suppress(ValueError):
        if text[:1000].decode(errors="ignore").lstrip().partition("\n")[0].strip('" ') not in known:
            return _layout.find_delimiter(text)
    return ";"


def _guessed(body: Body, first_rows: list[list[str]], decimal: str | None) -> tuple[Any, Spelling] | None:
    """With numbers where the first rows have them, unless the rest of the file casts any doubt on that."""
    used = body.layout.columns
    rows = [cells[used.start : used.stop] for cells in first_rows[: 2 + _CELLS_FOR_A_GUESS // len(used)]]
    above = [((0, 0), cell) for cells in rows for cell in cells if "." in cell or "," in cell]
    with contextlib.suppress(ValueError):
        plain = Spelling(_numbers.detect(above, str, body.delimiter, decimal).decimal, False)
        numeric = {
            column
            for column, cells in enumerate(zip(*rows, strict=True))
            if all(cell.casefold() in MISSING or plain.is_plain(cell) for cell in cells)
            and any(map(plain.is_plain, cells))
        }
        if numeric and (table := body.with_numbers(numeric, plain.decimal)) is not None:
            others = _marked(body, table, [column for column in range(len(used)) if column not in numeric])
            spelling = _numbers.detect(itertools.chain(above, others), str, body.delimiter, decimal)
            return (table, spelling) if spelling.decimal == plain.decimal else None
    return None


def _ends_with_a_total(cells: Any) -> bool:
    last = cells[-1]
    is_named_so = not pa.types.is_floating(cells.type) and _TOTAL.fullmatch(last.as_py().strip())
    return bool(is_named_so) and compute.index(cells, last).as_py() == len(cells) - 1


def _marked(body: Body, table: Any, columns: Sequence[int]) -> Marked:
    """The first of them, row after row."""
    marks = [mark for mark in ".," if mark.encode() in body.text and (mark != body.delimiter or b'"' in body.text)]
    pattern = rf"[{''.join(marks)}]\d|\d[{''.join(marks)}]"

    def blocks() -> Iterator[Marked]:
        start, length = 0, 1 + _CELLS_FOR_SPELLING // (len(columns) or 1)
        while marks and start < len(table):
            found: list[tuple[tuple[int, int], str]] = []
            for column in columns:
                cells = table[column].slice(start, length)
                if any(compute.any(compute.match_substring(cells, mark)).as_py() for mark in marks):
                    rows = np.flatnonzero(compute.match_substring_regex(cells, pattern).to_numpy())[
                        :_CELLS_FOR_SPELLING
                    ]
                    places = ((start + row, column) for row in rows.tolist())
                    found += zip(places, map(str.strip, cells.take(rows).to_pylist()), strict=True)
            yield sorted(found)
            start, length = start + length, 2 * length

    return itertools.islice(itertools.chain.from_iterable(blocks()), _CELLS_FOR_SPELLING)
