"""Numbers as spreadsheets write them. A spelling that could mean two values is never guessed."""

import dataclasses
import math
import re
from collections.abc import Iterable

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "?", "-", "."})
_OTHER = {".": ",", ",": "."}
_SPACED_GROUPS = re.compile(r"(?<=\d)[ '’\u00a0\u202f](?=\d{3}(?!\d))")
_LIKE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN = {mark: re.compile(rf"[-+]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][-+]?\d+)?") for mark in _OTHER}
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other}]\d{{3}})+([{mark}]\d*)?") for mark, other in _OTHER.items()
}


def _tidy(cell: str) -> str:
    return _SPACED_GROUPS.sub("", cell.replace("\u2212", "-"))


@dataclasses.dataclass(frozen=True)
class Spelling:
    decimal: str
    grouped: bool  # whether the other mark separates thousands

    def value(self, cell: str) -> float | None:
        cell = _tidy(cell)
        if self.grouped and _GROUPED[self.decimal].fullmatch(cell):
            cell = cell.replace(_OTHER[self.decimal], "")
        if not _PLAIN[self.decimal].fullmatch(cell):
            return None
        value = float(cell.replace(",", "."))
        return value if math.isfinite(value) else None


def is_number(cell: str) -> bool:
    """In some spelling."""
    return any(Spelling(mark, True).value(cell) is not None for mark in _OTHER)


def detect(cells: Iterable[tuple[str, str]], delimiter: str, decimal: str | None) -> Spelling:
    """From (where, cell) pairs: the first cell that can be read in only one way decides."""
    if decimal is not None:
        return Spelling(decimal, True)
    proven, grouped, doubtful = None, False, None
    usual = "," if delimiter == ";" else "."
    for where, cell in cells:
        readings = [mark for mark in _OTHER if Spelling(mark, True).value(cell) is not None]
        if len(readings) == 1:
            proven = proven or readings[0]
            grouped |= readings[0] == proven and _OTHER[proven] in cell
        elif _LIKE_THOUSANDS.fullmatch(_tidy(cell)) and usual not in cell:
            doubtful = doubtful or (where, cell)
    if proven is None and doubtful is not None:
        raise ValueError(
            f"{doubtful[0]} holds {doubtful[1]!r}, whose mark may be a decimal one or may separate thousands; "
            "say which mark is the decimal one (decimal='.' or decimal=',')."
        )
    # Between commas, a quoted comma is no decimal mark once a point has shown itself as one.
    return Spelling(proven or usual, grouped or (delimiter == "," and proven == "."))
