"""Whether a column holds numbers or words. It is judged on all the files that have it."""

import collections
import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from cold_jax.data._column import TRUTHS, Column
from cold_jax.data._numbers import MISSING, is_number, is_sure_unit, without_unit
from cold_jax.data._schema import Source

_FEW = 20  # different values
_RECURRING = 5  # a word that comes this often is no slip
_ID = re.compile(r"(?i:(.*[\W_])?id|id[\W_].*|index|row(_?(id|no|num|number|names))?)|.*[a-z]I[dD]")


def inferred(name: str, parts: Sequence[Column], is_target: bool = False) -> tuple[Source, collections.Counter[str]]:
    """The source, and how often each of its words occurs."""
    source, none = Source(name, parts[0].place), collections.Counter[str]()
    if all(part.plain is not None for part in parts):
        return source, none
    counts = sum((part.counts() for part in parts), none)
    declared = any(part.is_categorical for part in parts)
    gaps = {""} if declared else MISSING - {"-"} if "+" in counts else MISSING
    counts = collections.Counter({word: count for word, count in counts.items() if word.casefold() not in gaps})
    if not declared and (unit := _unit_if_numbers(counts)) is not None:
        return dataclasses.replace(source, unit=unit), none
    if not is_target and all(word.capitalize() in TRUTHS for word in counts):
        return dataclasses.replace(source, words=TRUTHS, boolean=True), none
    if is_target and not declared:
        _check_classes(counts, parts)
    return dataclasses.replace(source, words=tuple(sorted(counts))), counts


def _unit_if_numbers(counts: collections.Counter[str]) -> str | None:
    units, others = collections.defaultdict[str, list[str]](list), list[str]()
    for word in counts:
        figure, unit = without_unit(word)
        (units[unit] if is_number(figure) else others).append(word)

    def cells(words: Sequence[str]) -> int:
        return sum(counts[word] for word in words)

    plain, total = units.pop("", []), counts.total()
    unit = max(units, key=lambda unit: cells(units[unit]), default="")
    if unit and (is_sure_unit(unit) or (len(units[unit]) > 2 and cells(units[unit]) > 0.9 * (total - cells(plain)))):
        # Cells with and without letters are more likely codes, such as 12 and 12a.
        unit = unit if is_sure_unit(unit) or cells(units[unit]) > cells(plain) else ""
    else:
        unit = ""
    numbers = plain + units.pop(unit, [])
    others += [word for words in units.values() for word in words]
    levels = len(counts) <= _FEW and all(counts[word] >= _RECURRING for word in others)  # such as 0, 1, 2 and 3+
    if 2 * cells(numbers) < total or (others and cells(others) >= 0.05 * total and (levels or len(others) > _FEW)):
        return None
    return unit


def _check_classes(counts: collections.Counter[str], parts: Sequence[Column]) -> None:
    spelled: dict[str, str] = {}
    cut_short = {part.cell(part.sheet.rows - 1) for part in parts if not part.sheet.complete}
    for word, count in counts.items():
        if is_number(word) and count < _RECURRING:
            problem = f"holds the number {word} among labels that are words; use one kind"
        elif spelled.setdefault(word.casefold(), word) != word:
            problem = f"holds {word!r}, and another row {spelled[word.casefold()]!r}; spell each class in one way"
        elif count == 1 and word in cut_short and any(other != word and other.startswith(word) for other in counts):
            problem = f"holds {word!r}, the start of another label; the file may be truncated"
        else:
            continue
        raise next(part.fault(row, problem) for part in parts if (row := part.first_row(word)) is not None)


def names_its_rows(counts: collections.Counter[str], parts: Sequence[Column]) -> bool:
    """Indicators of such words would only learn the rows by heart. Sites may well use the same dates or codes."""
    different, cells = len(counts), counts.total()
    if different <= _FEW:
        return different >= 5 and different >= 0.9 * cells
    return different > cells / 2 or all(len(own) >= 0.9 * own.total() for own in map(Column.counts, parts))


def looks_like_an_id(name: str | None, numbers: np.ndarray, is_first: bool) -> bool:
    if len(numbers) < 3 or (numbers[:100] % 1).any() or (numbers % 1).any():
        return False
    different = len(np.unique(numbers))
    if different < 0.9 * len(numbers):
        return False
    counts = different == len(numbers) and np.ptp(numbers) < 1.25 * len(numbers)  # in any order, and with holes
    serial = is_first and (numbers.min() >= 10_000 or (np.diff(numbers) > 0).all())
    return bool(name and _ID.fullmatch(name)) or (len(numbers) >= 10 and bool(counts or serial))
