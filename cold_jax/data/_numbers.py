"""Numbers as spreadsheets write them. A spelling that could mean two values is never guessed."""

import dataclasses
import math
import re
from collections.abc import Callable, Iterable
from typing import TypeVar

T = TypeVar("T")
MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "?", "-", "."})
_OTHER = {".": ",", ",": "."}
_SPACED_GROUPS = re.compile(r"(?<=\d)[ '’\u00a0\u202f](?=\d{3}(?!\d))")
_LIKE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN = {mark: re.compile(rf"[-+]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][-+]?\d+)?") for mark in _OTHER}
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other}]\d{{3}})+([{mark}]\d*)?") for mark, other in _OTHER.items()
}
_MONEY = r"[A-Z]{0,2}[$£¥€₹₩₽₺₪]|USD|EUR|GBP|CHF|JPY|CNY|INR"
_FIGURE = r"[-+\u2212]?[\d.,'’\s]*\d\.?"
_PRICED = re.compile(rf"(?P<sign>[-+\u2212]?)(?P<unit>{_MONEY})\s*(?P<figure>{_FIGURE})")
_MEASURED = re.compile(rf"(?P<sign>)(?P<figure>{_FIGURE})\s*(?P<unit>{_MONEY}|%|°?[^\W\d_]+(/[^\W\d_]+)?)")


def without_unit(cell: str) -> tuple[str, str]:
    """The figure and the unit of "$10", "12 %" or "3kg". Any other cell has the unit ""."""
    owed = cell[:1] + cell[-1:] == "()"  # as accountants write a loss
    match = _PRICED.fullmatch(cell[1:-1] if owed else cell) or _MEASURED.fullmatch(cell)
    return ("-" * owed + match["sign"] + match["figure"].strip(), match["unit"]) if match else (cell, "")


def is_sure_unit(unit: str) -> bool:
    """Letters may be a part of a word instead, as in "2D"."""
    return bool(re.fullmatch(f"{_MONEY}|%", unit))


def _tidy(cell: str) -> str:
    return _SPACED_GROUPS.sub("", cell.replace("\u2212", "-"))


@dataclasses.dataclass(frozen=True)
class Spelling:
    decimal: str
    grouped: bool  # whether the other mark separates thousands

    def is_plain(self, cell: str) -> bool:
        return bool(_PLAIN[self.decimal].fullmatch(cell))

    def value(self, cell: str) -> float | None:
        cell = _tidy(cell)
        if self.grouped and _GROUPED[self.decimal].fullmatch(cell):
            cell = cell.replace(_OTHER[self.decimal], "")
        if not self.is_plain(cell):
            return None
        value = float(cell.replace(",", "."))
        return value if math.isfinite(value) else None


def is_number(cell: str) -> bool:
    """In some spelling."""
    return any(Spelling(mark, True).value(cell) is not None for mark in _OTHER)


def is_quantity(cell: str) -> bool:
    """A number, a price or a percentage."""
    figure, unit = without_unit(cell)
    return is_number(figure) and (not unit or is_sure_unit(unit))


def detect(cells: Iterable[tuple[T, str]], where: Callable[[T], str], delimiter: str, decimal: str | None) -> Spelling:
    """From (place, cell) pairs: the first cell that can be read in only one way decides."""
    if decimal is not None:
        return Spelling(decimal, True)
    proven, grouped, doubtful = None, False, None
    usual = "," if delimiter == ";" else "."
    for place, whole in cells:
        cell, unit = without_unit(whole)
        readings = [mark for mark in _OTHER if Spelling(mark, True).value(cell) is not None]
        if len(readings) == 2 and unit in ("$", "£") and "," in cell:
            readings = ["."]
        if len(readings) == 1:
            proven = proven or readings[0]
            grouped |= readings[0] == proven and _OTHER[proven] in cell
        elif _LIKE_THOUSANDS.fullmatch(_tidy(cell)) and usual not in cell:
            doubtful = doubtful or (place, whole)
    if proven is None and doubtful is not None:
        raise ValueError(
            f"{where(doubtful[0])} holds {doubtful[1]!r}, whose mark may be a decimal one or may separate thousands; "
            "say which mark is the decimal one (decimal='.' or decimal=',')."
        )
    # Between commas, a quoted comma is no decimal mark once a point has shown itself as one.
    return Spelling(proven or usual, grouped or (delimiter == "," and proven == "."))
