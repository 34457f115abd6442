"""One column of a sheet, as numbers or as words."""

import collections
import contextlib
import functools
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute

from cold_jax.data._numbers import MISSING, Spelling, is_number, without_unit
from cold_jax.data._sheet import Sheet

UNSEEN = -1
TRUTHS = ("False", "True")


class Column:
    def __init__(self, sheet: Sheet, place: int, spelling: Spelling) -> None:
        self.sheet, self.place, self._spelling = sheet, place, spelling
        self.is_categorical, self._cells = place in sheet.categorical, sheet.cells[place]

    @functools.cached_property
    def plain(self) -> np.ndarray | None:
        """Its numbers, with NaN for a gap, if Arrow can read them all."""
        cells, decimal = self._cells, self._spelling.decimal
        if isinstance(cells, np.ndarray) or pa.types.is_floating(cells.type):
            numbers = np.asarray(cells)
            return None if np.isinf(numbers).any() else numbers
        if self.is_categorical or (decimal == "," and compute.any(compute.match_substring(cells, ".")).as_py()):
            return None
        cells = cells if decimal == "." else compute.replace_substring(cells, ",", ".")
        if (finite := _finite(cells)) is not None:
            return finite
        cells = compute.utf8_trim_whitespace(cells)
        gaps = compute.is_in(compute.ascii_lower(cells), pa.array(MISSING, cells.type))
        return _finite(compute.if_else(gaps, None, cells))

    @functools.cached_property
    def _strings(self) -> Any:
        cells = (
            pa.chunked_array([pa.array(self._cells, from_pandas=True)])
            if isinstance(self._cells, np.ndarray)
            else self._cells
        )
        if not pa.types.is_floating(cells.type):
            return cells
        return self.sheet.as_written(self.place) if self.sheet.as_written else cells.cast(pa.string()).fill_null("")

    @functools.cached_property
    def _distinct(self) -> tuple[np.ndarray, list[str]]:
        """For each row, the place of its word among the different ones."""
        words = self._strings.unique()
        tidy = [unicodedata.normalize("NFC", word.strip()) for word in words.to_pylist()]
        return compute.index_in(self._strings, words).to_numpy(), tidy

    def counts(self) -> collections.Counter[str]:
        (codes, words), counts = self._distinct, collections.Counter[str]()
        for word, count in zip(words, np.bincount(codes).tolist(), strict=True):
            counts[word] += count
        return counts

    def cell(self, row: int) -> str:
        return self._strings[row].as_py().strip()

    def first_row(self, word: str) -> int | None:
        codes, words = self._distinct
        return int(np.argmax(codes == words.index(word))) if word in words else None

    def fault(self, row: int, problem: str) -> ValueError:
        return ValueError(f"Cannot read {self.sheet.path}: {self.sheet.where(row, self.place)} {problem}.")

    def numbers(self, unit: str = "") -> np.ndarray:
        """With NaN for a gap."""
        if self.plain is not None:
            return self.plain
        codes, words = self._distinct
        return np.array([self._number(word, unit) for word in words])[codes]

    def _number(self, word: str, unit: str) -> float:
        figure, own = without_unit(word) if unit else (word, "")
        if own in ("", unit) and (number := self._spelling.value(figure)) is not None:
            return number
        if word.casefold() in MISSING:
            return np.nan
        if own in ("", unit) and is_number(figure):
            mark = self._spelling.decimal
            problem = f"holds {word!r}, but the decimal mark elsewhere is {mark!r}; use one, or give decimal="
        else:
            kind = f"a number in {unit}" if unit else "a finite number"
            problem = f"holds the text {word[:60]!r}, not {kind}; correct it, or leave its column out with drop="
        raise self.fault(self.first_row(word) or 0, problem)

    def codes(self, vocabulary: Sequence[str], any_case: bool = False) -> np.ndarray:
        """Each word's place in `vocabulary`, or `UNSEEN`, with NaN for a gap."""
        codes, words = self._distinct
        places: dict[str, float] = {word: place for place, word in enumerate(vocabulary)}
        if any_case:
            words = [word.capitalize() if word.capitalize() in places else word for word in words]
        found = [places.get(word, np.nan if word.casefold() in MISSING else UNSEEN) for word in words]
        return np.array(found, float)[codes]


def _finite(cells: Any) -> np.ndarray | None:
    with contextlib.suppress(pa.ArrowInvalid):
        numbers = cells.cast(pa.float64()).to_numpy()
        if np.count_nonzero(~np.isfinite(numbers)) == cells.null_count:
            return numbers
    return None
