"""Delimited text as columns. Arrow cuts up a regular file; Python's reader takes any other, and finds its faults."""

import dataclasses
import itertools
from collections.abc import Collection, Iterator
from concurrent import futures
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute, csv

from cold_jax.data import _layout
from cold_jax.data._layout import Layout
from cold_jax.data._numbers import MISSING

_CELLS_PER_BLOCK = 200_000
_BYTES_PER_BLOCK = 2**20
_GAPS = sorted({spelled for word in MISSING for spelled in (word, word.upper(), word.title())} | {"NaN"})


@dataclasses.dataclass(frozen=True)
class Body:
    """The rows below the header."""

    text: bytes
    delimiter: str
    layout: Layout
    lines_above: int
    width: int

    def as_written(self) -> Any:
        """A table of strings, without blank rows."""
        if (table := self._regular((), ".")) is None:
            return self._row_by_row()
        return table.filter(~blank) if (blank := _blank_rows(table)).any() else table

    def with_numbers(self, columns: Collection[int], decimal: str) -> Any:
        """The same with those columns as numbers, which is much faster; or None if that takes a closer look."""
        table = self._regular([self.layout.columns[column] for column in columns], decimal)
        return None if table is None or _blank_rows(table).any() else table

    def _regular(self, numeric: Collection[int], decimal: str) -> Any:
        """If all rows are as wide and every quotation is a whole cell."""
        start, used, names = 0, self.layout.columns, list(map(str, range(self.width)))
        for _ in range(self.lines_above):
            start = self.text.index(b"\n", start) + 1
        body, quoted = pa.py_buffer(self.text)[start:], self.text.find(b'"', start) >= 0
        if self.width < used.stop or (quoted and not _quotes_whole_cells(body, self.delimiter)):
            return None
        types = dict.fromkeys(names, pa.string()) | {names[place]: pa.float64() for place in numeric}
        try:
            if self.delimiter == " " and (b"\t" in self.text or b"  " in self.text):
                table = None if quoted or numeric else _between_spaces(body, names)
            else:
                table = csv.read_csv(
                    pa.BufferReader(body),
                    csv.ReadOptions(column_names=names, block_size=min(max(2**22, 4000 * self.width), 2**30)),
                    csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=quoted),
                    csv.ConvertOptions(column_types=types, null_values=_GAPS, decimal_point=decimal, check_utf8=False),
                )
        except ValueError:
            return None
        if table is None or not all(_blank(table[k]).all() for k in range(self.width) if k not in used):
            return None
        return table.select(used)

    def _row_by_row(self) -> Any:
        first, stop = self.layout.columns.start, self.layout.columns.stop

        def samples() -> Iterator[list[str]]:
            for line, cells in itertools.islice(_layout.rows(self.text, self.delimiter), self.layout.skipped, None):
                if len(cells) < stop or any(cells[:first] + cells[stop:]):
                    raise ValueError(
                        f"row {line} has {len(cells)} cells, but the table has {stop - first} columns; "
                        "it is ragged, or the file is truncated."
                    )
                yield cells[first:stop]

        blocks, remaining, names = [], samples(), list(map(str, self.layout.columns))
        while block := list(itertools.islice(remaining, max(100, _CELLS_PER_BLOCK // len(names)))):
            blocks.append(pa.table([pa.array(cells, pa.string()) for cells in zip(*block, strict=True)], names))
        return pa.concat_tables(blocks)


def as_columns(table: Any) -> list[Any]:
    """Its numbers lie side by side in one array, which can then serve as the features without a copy."""
    columns = table.columns
    numeric = [place for place, cells in enumerate(columns) if pa.types.is_floating(cells.type)]
    numbers = np.empty((len(table), len(numeric)), order="F")

    def move(place: int, out: np.ndarray) -> None:
        columns[place] = np.concatenate([np.asarray(chunk) for chunk in columns[place].chunks], out=out)

    with futures.ThreadPoolExecutor(pa.cpu_count()) as threads:
        list(threads.map(move, numeric, numbers.T))
    return columns


def _quotes_whole_cells(body: Any, delimiter: str) -> bool:
    """Arrow would take a quotation that is never closed."""
    codes, starts = np.frombuffer(body, np.uint8), range(0, len(body), _BYTES_PER_BLOCK)
    quotes = np.concatenate([k + np.flatnonzero(codes[k : k + _BYTES_PER_BLOCK] == ord('"')) for k in starts])
    outside = np.concatenate([quotes[::2] - 1, quotes[1::2] + 1])
    beside = codes[outside[(outside >= 0) & (outside < len(codes))]]
    return len(quotes) % 2 == 0 and bool(np.isin(beside, list(f'{delimiter}\n"'.encode())).all())


def _blank(cells: Any) -> np.ndarray:
    if pa.types.is_floating(cells.type):
        return cells.is_null().to_numpy()
    return compute.binary_length(compute.utf8_trim_whitespace(cells)).to_numpy() == 0


def _blank_rows(table: Any) -> np.ndarray:
    blank = np.ones(len(table), bool)
    for cells in table.columns:
        if not (blank := blank & _blank(cells)).any():
            break
    return blank


def _between_spaces(body: Any, names: list[str]) -> Any:
    whole = pa.LargeStringArray.from_buffers(1, pa.py_buffer(np.array([0, len(body)], np.int64)), body)
    lines = compute.ascii_trim_whitespace(compute.split_pattern(whole, "\n").flatten())
    rows = compute.ascii_split_whitespace(lines.filter(compute.not_equal(lines, "")))
    if (rows.value_lengths().to_numpy() != len(names)).any():
        return None
    cells = rows.flatten()
    return pa.table([cells.take(np.arange(k, len(cells), len(names))) for k in range(len(names))], names)
