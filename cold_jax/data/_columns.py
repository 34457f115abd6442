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
from cold_jax.data._table import Table, same_name
from cold_jax.data._text import (
    NumberFormat,
    caseless,
    is_accounting_negative,
    is_certain_unit,
    is_date,
    is_number,
    normal_form,
    split_unit,
)

Counts = collections.Counter[str]
UNSEEN = -1  # A category that the schema lacks gets this code.
BOOLEANS = ("False", "True")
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

    def first_row(self, text: str) -> int | None:
        codes, texts = self._factorised
        return int(np.argmax(codes == texts.index(text))) if text in texts else None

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
        form = caseless if all(name.capitalize() in BOOLEANS for name in categories) else normal_form
        # The exact spelling comes first, since a model of release 0.2 may hold two that have one form.
        exact, alike = ({key(name): code for code, name in enumerate(categories)} for key in (str, form))

        def code_of(text: str) -> float:
            return alike.get(form(text), np.nan if text in self.missing else UNSEEN)

        return np.array([exact[text] if text in exact else code_of(text) for text in texts], float)[codes]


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


def merge_spellings(counts: Counts) -> Counts:
    """Count as one the texts that differ only in spaces or Unicode form, under the plainest of their spellings."""
    forms, merged = {text: normal_form(text) for text in counts}, Counts()
    names = {forms[text]: text for text in sorted(counts, key=lambda text: (forms[text] != text, text), reverse=True)}
    for text, count in counts.items():
        merged[names[forms[text]]] += count
    return merged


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
    counts = sum((part.counts() for part in parts), Counts())
    # Unless the user lists the missing values, a declared category is a value, and so is "-" beside "+".
    values = () if missing.given is not None else counts if "categories" in types else ["-"] * ("+" in counts)
    counts = Counts({text: count for text, count in counts.items() if text and (text not in missing or text in values)})
    if may_be_codes and counts and all(map(str.isdecimal, counts)):
        declared = declared or is_padded or 2 * len(counts) <= counts.total()
    if not declared and (unit := "" if types == {"numbers"} else _unit_if_numeric(counts)) is not None:
        return dataclasses.replace(schema, unit=unit), Counts()
    counts = merge_spellings(counts)
    if not is_target and all(text.capitalize() in BOOLEANS for text in counts):
        return dataclasses.replace(schema, categories=BOOLEANS, boolean=True), Counts()
    if is_target and not declared:
        _check_classes(counts, parts)
    return dataclasses.replace(schema, categories=tuple(sorted(counts))), counts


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


def _check_classes(counts: Counts, parts: Sequence[Column]) -> None:
    """Refuse class names that are probably mistakes, since each would silently become a class of its own."""
    spellings: dict[str, str] = {}
    cut_short = {part.cell(part.table.rows - 1) for part in parts if not part.table.complete}
    for name, count in counts.items():
        if is_number(name) and count < _RECURRING:
            problem = f"holds the number {name} among labels that are text; use one kind"
        elif spellings.setdefault(name.casefold(), name) != name:
            problem = f"holds {name!r}, and another row {spellings[name.casefold()]!r}; spell each class in one way"
        elif count == 1 and name in cut_short and any(other != name and other.startswith(name) for other in counts):
            problem = f"holds {name!r}, the start of another label; the file may be truncated"
        else:
            continue
        raise next(part.error(row, problem) for part in parts if (row := part.first_row(name)) is not None)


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
