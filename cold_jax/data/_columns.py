"""Decide whether a column is numeric or categorical, and convert its cells to numbers or to category codes."""

import collections
import contextlib
import dataclasses
import functools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute

from cold_jax.data._dataset import ColumnSchema
from cold_jax.data._levels import BOOLEANS, Counts, are_flags, case_twins, finder, merged, with_levels
from cold_jax.data._table import Table, same_name
from cold_jax.data._text import (
    NumberFormat,
    is_accounting_negative,
    is_certain_unit,
    is_date,
    is_number,
    split_unit,
)

UNSEEN = -1  # A category that the schema lacks gets this code.
SECONDS = "seconds"  # Durations are read in this unit.
_CELLS_FOR_NUMBER_FORMAT = 50_000
_FEW_VALUES = 20
_RECURRING = 5  # A value that occurs this often is not taken for a typing error.
_ID = re.compile(r"(?i:(.*[\W_])?id|id[\W_].*|index|row(_?(id|no|num|number|names))?)|.*[a-z]I[dD]")
_CODE = re.compile(r"(.*[\W_])?((post|postal|zip)?code|zip|plz|fips)", re.IGNORECASE)


class Column:
    """This is one column of one table. Its conversions give NaN for a missing value."""

    def __init__(self, table: Table, position: int, number_format: NumberFormat) -> None:
        self.table, self.position, self._format = table, position, number_format
        self.declared, self._cells = table.types.get(position), table.cells[position]
        self.missing = table.missing_values
        if position in table.unreadable:
            raise self.error(*table.unreadable[position])

    @functools.cached_property
    def plain_numbers(self) -> np.ndarray | None:
        """Return the numbers if Arrow can parse all of them, which is much faster than parsing them in Python."""
        cells, decimal = self._cells, self._format.decimal
        if not self._is_text:
            numbers = np.asarray(cells)
            return None if np.isinf(numbers).any() else self._without_missing_codes(numbers)
        if decimal == "," and _any_match(cells, r"\."):
            return None
        cells = cells if decimal == "." else compute.replace_substring(cells, ",", ".")
        if (numbers := _cast_if_finite(cells)) is None:
            cells = compute.utf8_trim_whitespace(cells)
            missing = compute.is_in(cells, pa.array(self.missing.texts, cells.type))
            numbers = _cast_if_finite(compute.if_else(missing, None, cells))
        return None if numbers is None else self._without_missing_codes(numbers)

    @property
    def _is_text(self) -> bool:
        return not isinstance(self._cells, np.ndarray) and not pa.types.is_floating(self._cells.type)

    def _without_missing_codes(self, numbers: np.ndarray) -> np.ndarray:
        codes = np.array(self.missing.numbers, numbers.dtype)
        return np.where(np.isin(numbers, codes), np.nan, numbers) if codes.size else numbers

    def has_leading_zeros(self) -> bool:
        return self._is_text and self.declared != "numbers" and _any_match(self._cells, r"^\s*0\d+\s*$")

    @functools.cached_property
    def _strings(self) -> Any:
        cells = self._cells
        cells = pa.chunked_array([pa.array(cells, from_pandas=True)]) if isinstance(cells, np.ndarray) else cells
        if not pa.types.is_floating(cells.type):
            return cells
        return self.table.as_text(self.position) if self.table.as_text else cells.cast(pa.string()).fill_null("")

    @functools.cached_property
    def _factorised(self) -> tuple[np.ndarray, list[str]]:
        """Return a code for each row, and the trimmed text that each code stands for."""
        distinct = self._strings.unique()
        texts = [unicodedata.normalize("NFC", text.strip()) for text in distinct.to_pylist()]
        return compute.index_in(self._strings, distinct).to_numpy(), texts

    def counts(self, rows: Any = slice(None)) -> Counts:
        (codes, texts), counts = self._factorised, Counts()
        for text, count in zip(texts, np.bincount(codes[rows], minlength=len(texts)).tolist(), strict=True):
            counts[text] += count
        return +counts

    def cell(self, row: int) -> str:
        return self._strings[row].as_py().strip()

    def first_row(self, text: str) -> int:
        codes, texts = self._factorised
        return int(np.argmax(codes == texts.index(text)))

    def first_accounting_negative(self) -> str | None:
        """Return the first of a numeric column's cells that is negative as accounts write it."""
        texts = self._factorised[1] if self.plain_numbers is None else []
        return next(filter(is_accounting_negative, texts), None)

    def error(self, row: int, problem: str) -> ValueError:
        return ValueError(f"Cannot read {self.table.path}: {self.table.where(row, self.position)} {problem}.")

    def numbers(self, unit: str = "") -> np.ndarray:
        if self.declared == "durations" and unit != SECONDS:
            problem = "is a duration, but elsewhere the column has plain numbers, whose unit is not known"
            raise self.error(0, f"{problem}; store it in one way in all files")
        stored = self.table.stored_numbers.get(self.position)
        if unit == "%" and stored is not None:
            self._refuse_fractions(stored)
        if self.plain_numbers is not None:
            return self.plain_numbers
        codes, texts = self._factorised
        if are_flags([text for text in texts if text not in self.missing]):
            return self.codes(BOOLEANS)
        stored = np.full(len(codes), np.nan) if stored is None else stored
        parsed = np.full(len(texts), np.nan)
        rows = np.flatnonzero(np.isnan(stored))
        for row in np.sort(rows[np.unique(codes[rows], return_index=True)[1]]).tolist():
            parsed[codes[row]] = self._number(texts[codes[row]], unit, row)
        return self._without_missing_codes(np.where(np.isnan(stored), parsed[codes], stored))

    def _refuse_fractions(self, stored: np.ndarray) -> None:
        rows = np.flatnonzero((stored != 0) & (abs(stored) <= 1))
        if rows.size:
            problem = f"holds the number {self.cell(rows[0])}, but elsewhere the column has text with %"
            raise self.error(rows[0], f"{problem}; a workbook stores 12% as 0.12, so write them all in one way")

    def _number(self, text: str, unit: str, row: int) -> float:
        number, own_unit = split_unit(text)
        if text in self.missing:
            return np.nan
        if own_unit in ("", unit) and (value := self._format.parse(number)) is not None:
            return value
        if own_unit in ("", unit) and is_number(number):
            mark = self._format.decimal
            problem = f"holds {text!r}, but the decimal mark elsewhere is {mark!r}; use one, or give decimal="
        elif self.table.names and same_name(text, self.table.names[self.position]):
            problem = "holds the column's name, so the row is a second header row; delete it"
        else:
            kind = f"a number in {unit}" if unit else "a finite number"
            advice = "correct it, list it as missing with na_values=, or leave its column out with drop="
            problem = f"holds the text {text[:60]!r}, not {kind}; {advice}"
        raise self.error(row, problem)

    def codes(self, categories: Sequence[str]) -> np.ndarray:
        """Return the position of each cell's text in `categories`, or `UNSEEN`."""
        codes, texts = self._factorised
        find = finder(categories)

        def code_of(text: str) -> float:
            if (position := find(text)) is not None:
                return position
            return np.nan if text in self.missing else UNSEEN

        return np.array(list(map(code_of, texts)), float)[codes]


def cells_with_marks(columns: Sequence[Any], positions: Sequence[int]) -> Iterator[tuple[tuple[int, int], str]]:
    """Yield ((sample, position), cell), row by row, for the first cells of text with a decimal mark beside a digit."""
    left = _CELLS_FOR_NUMBER_FORMAT
    start, length = 0, 1 + left // (len(positions) or 1)
    while start < len(columns[0]) and left > 0:
        found: list[tuple[tuple[int, int], str]] = []
        for position in positions:
            cells = columns[position].slice(start, length)
            rows = np.flatnonzero(compute.match_substring_regex(cells, r"[.,]\d|\d[.,]").to_numpy())[:left]
            locations = ((start + row, position) for row in rows.tolist())
            found += zip(locations, map(str.strip, cells.take(rows).to_pylist()), strict=True)
        yield from sorted(found)[:left]
        start, length, left = start + length, 2 * length, left - len(found)


def _any_match(cells: Any, pattern: str) -> bool:
    return bool(compute.any(compute.match_substring_regex(cells, pattern)).as_py())


def _cast_if_finite(cells: Any) -> Any:
    with contextlib.suppress(pa.ArrowInvalid):
        numbers = cells.cast(pa.float64()).to_numpy()
        if np.count_nonzero(~np.isfinite(numbers)) == cells.null_count:
            return numbers
    return None


def infer_type(
    schema: ColumnSchema, parts: Sequence[Column], is_target: bool = False, categorical: bool = False
) -> tuple[ColumnSchema, Counts]:
    """Infer a column's categories or unit from its `parts`, one from each file, and count each category."""
    types, missing = {part.declared for part in parts}, parts[0].missing
    is_feature = not (is_target or schema.role)
    declared = categorical or (not schema.role and bool(types & {"categories", "dates"}))
    if types == {"durations"} and not declared:
        return dataclasses.replace(schema, unit=SECONDS), Counts()
    is_padded = is_feature and any(part.has_leading_zeros() for part in parts)
    may_be_codes = is_padded or (is_feature and "text" in types)
    if not (declared or may_be_codes) and all(part.plain_numbers is not None for part in parts):
        return schema, Counts()
    each = [part.counts() for part in parts]
    counts = sum(each, Counts())
    # Unless the user lists the missing values, a declared category is a value, and so is "-" beside "+".
    values = () if missing.given is not None else counts if "categories" in types else ["-"] * ("+" in counts)
    counts = Counts({text: count for text, count in counts.items() if text and (text not in missing or text in values)})
    if may_be_codes and counts and all(map(str.isdecimal, counts)):
        declared = declared or is_padded or 2 * len(counts) <= counts.total()
    may_be_numbers = not (declared or are_flags(counts))
    if may_be_numbers and (unit := "" if types == {"numbers"} else _unit_if_numeric(counts)) is not None:
        return dataclasses.replace(schema, unit=unit), Counts()
    each = [own & counts for own in each]
    if is_target and not declared:
        _check_classes(each, parts)
    counts = merged(each)
    return with_levels(schema, counts, is_target), counts


def _unit_if_numeric(counts: Counts) -> str | None:
    """Return the unit of a numeric column, which may be "", or None for a categorical column."""
    by_unit, others = collections.defaultdict[str, list[str]](list), list[str]()
    for text in counts:
        number, unit = split_unit(text)
        (by_unit[unit] if is_number(number) else others).append(text)

    def cells(texts: Sequence[str]) -> int:
        return sum(counts[text] for text in texts)

    plain, total = by_unit.pop("", []), counts.total()
    unit = max(by_unit, key=lambda unit: cells(by_unit[unit]), default="")
    if unit and not is_certain_unit(unit):
        # Letters are a unit only if most cells have them. Otherwise the cells are likely codes, such as 12 and 12a.
        is_usual = len(by_unit[unit]) > 2 and cells(by_unit[unit]) > max(0.9 * (total - cells(plain)), cells(plain))
        unit = unit if is_usual else ""
    numbers = plain + by_unit.pop(unit, [])
    others += [text for texts in by_unit.values() for text in texts]
    # A few recurring values, such as 0, 1, 2 and 3+, are the levels of a category and not numbers with typing errors.
    levels = len(counts) <= _FEW_VALUES and all(counts[text] >= _RECURRING for text in others)
    has_much_text = others and cells(others) >= 0.05 * total and (levels or len(others) > _FEW_VALUES)
    return None if 2 * cells(numbers) < total or has_much_text else unit


def _check_classes(each: Sequence[Counts], parts: Sequence[Column]) -> None:
    """Refuse class names that are probably mistakes, since each would silently become a class of its own."""
    counts = merged(each)
    for own, part in zip(each, parts, strict=True):
        names = merged([own])
        twins = {name: twin for twin, name in case_twins(name for name in own if name in names)}
        cut_short = None if part.table.complete else part.cell(part.table.rows - 1)
        for name in names:
            if is_number(name) and 0 < counts[name] < _RECURRING and not are_flags(counts):
                problem = f"holds the number {name} among labels that are text; use one kind"
            elif name in twins:
                problem = f"holds {name!r}, and another row {twins[name]!r}; spell each class in one way"
            elif name == cut_short and counts[name] == 1 and sum(other.startswith(name) for other in counts) > 1:
                problem = f"holds {name!r}, the start of another label; the file may be truncated"
            else:
                continue
            raise part.error(part.first_row(name), problem)


def holds_dates(counts: Counts, parts: Sequence[Column]) -> bool:
    """Return whether the categories are dates, which later rows would not repeat."""
    if any(part.declared == "dates" for part in parts):
        return bool(counts)
    commonest = counts.most_common(1000)
    return sum(count for text, count in commonest if is_date(text)) > 0.8 * sum(count for _, count in commonest)


def is_text_id(counts: Counts, parts: Sequence[Column]) -> bool:
    """Return whether the categories mostly identify single rows, so that their indicators could only overfit."""
    distinct, cells = len(counts), counts.total()
    if distinct <= _FEW_VALUES:
        return distinct >= 5 and distinct >= 0.9 * cells
    # Each file is also judged alone, since several sites may use the same dates or codes.
    return distinct > cells / 2 or all(len(own) >= 0.9 * own.total() for own in map(Column.counts, parts))


def is_numeric_id(column: Column) -> bool:
    """Return whether a numeric column looks like a row counter or an ID."""
    numbers, table = column.numbers(), column.table
    if len(numbers) < 3 or (numbers[:100] % 1).any() or (numbers % 1).any():
        return False
    distinct = len(np.unique(numbers))
    if distinct < 0.9 * len(numbers):
        return False
    is_counter = distinct == len(numbers) and np.ptp(numbers) < 1.25 * len(numbers)  # It may be shuffled or skip some.
    is_serial = column.position == table.index_columns and (numbers.min() >= 10_000 or (np.diff(numbers) > 0).all())
    is_named_so = table.names and _ID.fullmatch(table.names[column.position])
    return bool(is_named_so or (len(numbers) >= 10 and (is_counter or is_serial)))


def is_numeric_code(column: Column) -> bool:
    """Return whether a column of whole numbers has the name of a code, such as a postcode."""
    names = column.table.names
    return bool(names and _CODE.fullmatch(names[column.position]) and not (column.numbers() % 1 > 0).any())
