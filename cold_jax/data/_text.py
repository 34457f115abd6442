"""Decode what all formats share: a file's bytes into text, and a cell's text into a number."""

import bz2
import contextlib
import dataclasses
import functools
import gzip
import lzma
import math
import re
import unicodedata
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

SIZE_LIMIT = 2**31  # A file may hold this many bytes after decompression.
_USUALLY_MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "?", "-", "."})

_OPENERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
# Only the wide encodings have zero bytes. Latin-1 fits any bytes, and digits are the same in every legacy code page.
_NARROW, _WIDE = ["utf_8", "latin_1"], ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "latin_1"]
# Windows-1252 is Latin-1 with more signs. Python's own codec refuses the five bytes that it leaves unassigned.
_WINDOWS_1252 = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0xA0)}

_ZERO_WIDTH = re.compile("[\u00ad\u200b\u200e\u200f\u2060\ufeff]")
_OTHER = {".": ",", ",": "."}
_SPACED_GROUPS = re.compile(r"(?<=\d)[ '’\u00a0\u202f](?=\d{3}(?!\d))")
_LIKE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN = {mark: re.compile(rf"[-+]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][-+]?\d+)?") for mark in _OTHER}
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{_OTHER[mark]}]\d{{3}})+([{mark}]\d*)?") for mark in _OTHER}
_MONEY = r"[A-Z]{0,2}[$£¥€₹₩₽₺₪]|USD|EUR|GBP|CHF|JPY|CNY|INR"
_NUMBER = r"[-+\u2212]?[\d.,'’\s]*\d\.?"
# Accounts write -5 as (5) or as 5-, with any unit inside or outside.
_ACCOUNTING_NEGATIVE = re.compile(rf"((?:{_MONEY})?)\s*(?:\((.*\d.*)\)|(.*\d.*)[-\u2212])\s*((?:{_MONEY}|%)?)")
_UNIT_FIRST = re.compile(rf"(?P<sign>[-+\u2212]?)(?P<unit>{_MONEY})\s*(?P<number>{_NUMBER})")
_UNIT_LAST = re.compile(rf"(?P<sign>)(?P<number>{_NUMBER})\s*(?P<unit>{_MONEY}|%|°?[^\W\d_]+(/[^\W\d_]+)?)")
_YEAR, _MONTH, _DAY = r"(1[5-9]|2[01])\d\d", r"(0?[1-9]|1[0-2])", r"(0?[1-9]|[12]\d|3[01])(st|nd|rd|th)?"
_MONTH_NAME = (  # These are English and German.
    r"(jan(uary?)?|feb(ruary?)?|mar(ch)?|märz?|mrz|apr(il)?|ma[yi]|jun[ei]?|jul[yi]?|aug(ust)?|sep(t|tember)?"
    r"|o[ck]t(ober)?|nov(ember)?|de[cz](ember)?)\.?"
)
_DAY_AND_MONTH = rf"({_DAY}[-/.]{_MONTH}|{_MONTH}[-/.]{_DAY})"
_DATES = (
    rf"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}|{_DAY_AND_MONTH}[-/.]{_YEAR}",
    # With points and a short year, every part must have two digits, since 1.2.10 is more often a version.
    rf"(?!\d\.|\d\d\.\d\.){_DAY_AND_MONTH}[-/.]\d\d",
    rf"{_YEAR}[-/M](?=\d\d){_MONTH}|{_MONTH}/{_YEAR}|{_YEAR}-?(Q[1-4]|W\d\d)",
    rf"({_DAY}\.?[-/ ]?{_MONTH_NAME}|{_MONTH_NAME}( {_DAY})?),?[-/ ]?({_YEAR}|\d\d)",
    rf"{_YEAR}[-/ ]{_MONTH_NAME}([-/ ]{_DAY})?",
)
_WEEKDAY = r"[a-z]{2,10}, |(mon|tue|wed|thu|fri|sat|sun) "
_DATE = re.compile(rf"({_WEEKDAY})?({'|'.join(_DATES)})(,?[ T]\d\d?:\d\d.*)?", re.IGNORECASE)


@contextlib.contextmanager
def errors_naming(path: Any) -> Iterator[None]:
    """Put the file's name before the message of any ValueError. Such messages therefore begin in lower case."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}") from error


@contextlib.contextmanager
def damaged_on(*errors: type[Exception]) -> Iterator[None]:
    """Report these exceptions of another library as a damaged file."""
    try:
        yield
    except errors as error:
        raise ValueError(f"it is truncated or damaged ({error}).") from error


def check_size(size: int) -> None:
    if size > SIZE_LIMIT:
        raise ValueError(f"it holds more than the limit of {SIZE_LIMIT / 2**30:g} GiB; load it yourself, as arrays.")


def read_bytes(path: Path) -> bytes:
    """Return a file's content, decompressed if it is gzip, bzip2 or xz."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give a file.")
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    check_size(path.stat().st_size)
    with path.open("rb") as file:
        opener = next((opener for magic, opener in _OPENERS.items() if file.peek(8).startswith(magic)), None)
        stream, pieces, size = file if opener is None else opener(file), list[bytes](), 0
        with damaged_on(EOFError, OSError, zlib.error, lzma.LZMAError):
            while piece := stream.read(2**24 if opener or pieces else max(2**24, path.stat().st_size)):
                pieces.append(piece)
                check_size(size := size + len(piece))
    return b"".join(pieces)


def as_utf8(content: bytes, encoding: str | None = None) -> tuple[bytes, list[str]]:
    """Return the text in UTF-8 with Unix line ends, and a note if its encoding had to be guessed."""
    text, notes = _detected(content) if encoding is None else (_decoded(content, encoding), [])
    text = re.sub("\r\r?\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(
            f"row {line} holds a zero byte, so it is binary, truncated or damaged; save it as CSV or .xlsx."
        )
    return text.encode(), notes


def _detected(content: bytes) -> tuple[str, list[str]]:
    import charset_normalizer

    # The library judges by how much a text is like prose. A table is not, so no reading is too poor, and UTF-8 wins.
    candidates = _WIDE if b"\0" in content else _NARROW
    readings = charset_normalizer.from_bytes(
        content, cp_isolation=candidates, threshold=math.inf, preemptive_behaviour=False
    )
    reading = min(readings, key=lambda reading: reading.encoding != "utf_8")
    if reading.encoding != "latin_1":
        return str(reading), []
    note = "The file is not UTF-8 and was read as Windows-1252; give its encoding if names look wrong."
    return str(reading).translate(_WINDOWS_1252), [note]


def _decoded(content: bytes, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except LookupError as error:
        raise ValueError(f"encoding must name a codec, such as 'cp1251', found {encoding!r}.") from error
    except UnicodeDecodeError as error:
        raise ValueError(f"byte {error.start:,} is not valid {encoding}; it may be truncated.") from error


def normal_form(text: str) -> str:
    """Return one form for all texts that differ only in their spacing or their Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", _ZERO_WIDTH.sub("", text)).split())


def caseless(text: str) -> str:
    return normal_form(text).casefold()


@dataclasses.dataclass(frozen=True)
class NumberFormat:
    decimal: str
    grouped: bool  # If true, whichever of "." and "," is not the decimal mark may separate thousands.

    def is_plain(self, cell: str) -> bool:
        """Return whether the cell is a number without a thousands separator or a unit."""
        return bool(_PLAIN[self.decimal].fullmatch(cell))

    def parse(self, cell: str) -> float | None:
        cell = _without_spaced_groups(cell)
        if self.grouped and _GROUPED[self.decimal].fullmatch(cell):
            cell = cell.replace(_OTHER[self.decimal], "")
        value = float(cell.replace(",", ".")) if self.is_plain(cell) else math.nan
        return value if math.isfinite(value) else None


@dataclasses.dataclass(frozen=True)
class MissingValues:
    """This is the set of texts that stand for a missing value: the user's `na_values`, or else the usual ones."""

    given: tuple[str, ...] | None = None

    @functools.cached_property
    def texts(self) -> list[str]:
        """Return the common spellings, for parsers that compare exactly."""
        usual = {cased for text in _USUALLY_MISSING for cased in (text, text.upper(), text.title())} | {"NaN"}
        return sorted(usual if self.given is None else {"", *self.given})

    @functools.cached_property
    def numbers(self) -> list[float]:
        """Return the codes such as -999, which are missing however they are written."""
        return [value for text in self.given or () if (value := NumberFormat(".", False).parse(text)) is not None]

    def __contains__(self, text: str) -> bool:
        if self.given is None:
            return text.casefold() in _USUALLY_MISSING
        return text in self.texts or (bool(self.numbers) and NumberFormat(".", False).parse(text) in self.numbers)


def _without_spaced_groups(cell: str) -> str:
    return _SPACED_GROUPS.sub("", cell.replace("\u2212", "-"))


def split_unit(cell: str) -> tuple[str, str]:
    """Split a cell such as "$10", "12 %" or "3kg" into its number and its unit. Any other cell has the unit ""."""
    negative = _ACCOUNTING_NEGATIVE.fullmatch(cell)
    sign, amount = ("-", "".join(negative.groups("")).strip()) if negative else ("", cell)
    match = _UNIT_FIRST.fullmatch(amount) or _UNIT_LAST.fullmatch(amount)
    return (sign + match["sign"] + match["number"].strip(), match["unit"]) if match else (sign + amount, "")


def is_accounting_negative(cell: str) -> bool:
    """Return whether the cell is a negative amount in brackets or with a trailing minus."""
    return bool(_ACCOUNTING_NEGATIVE.fullmatch(cell)) and is_number(split_unit(cell)[0])


def is_certain_unit(unit: str) -> bool:
    """Return whether this is a currency or "%". Other letters may be part of a category's name, as in "2D"."""
    return bool(re.fullmatch(f"{_MONEY}|%", unit))


def is_number(cell: str) -> bool:
    """Return whether the cell is a finite number with either decimal mark."""
    return any(NumberFormat(mark, True).parse(cell) is not None for mark in _OTHER)


def is_amount(cell: str) -> bool:
    """Return whether the cell is a number, a price or a percentage."""
    number, unit = split_unit(cell)
    return is_number(number) and (not unit or is_certain_unit(unit))


def is_date(cell: str) -> bool:
    """Return whether the cell is a day or a month of some year, with or without a time."""
    return bool(_DATE.fullmatch(normal_form(cell)))


def detect_number_format(
    cells: Iterable[tuple[Any, str]], where: Callable[[Any], str], delimiter: str, decimal: str | None
) -> NumberFormat:
    """Detect the format from (location, cell) pairs. The first cell that allows only one decimal mark decides."""
    if decimal is not None:
        return NumberFormat(decimal, True)
    proven, grouped, ambiguous = None, False, None
    usual = "," if delimiter == ";" else "."
    # Cells in brackets come last, since (1,2) may be a pair.
    for location, cell in sorted(cells, key=lambda pair: pair[1].startswith("(")):
        number, unit = split_unit(cell)
        marks = [mark for mark in _OTHER if NumberFormat(mark, True).parse(number) is not None]
        if len(marks) == 2 and unit in ("$", "£") and "," in number:
            marks = ["."]
        if len(marks) == 1:
            proven = proven or marks[0]
            grouped |= marks[0] == proven and _OTHER[proven] in number
        elif _LIKE_THOUSANDS.fullmatch(_without_spaced_groups(number)) and usual not in number:
            ambiguous = ambiguous or (location, cell)
    if proven is None and ambiguous is not None:
        raise ValueError(
            f"{where(ambiguous[0])} holds {ambiguous[1]!r}, whose mark may be a decimal one or may separate thousands; "
            "say which mark is the decimal one (decimal='.' or decimal=',')."
        )
    # In a comma-separated file with decimal points, a comma inside a quoted number separates thousands.
    return NumberFormat(proven or usual, grouped or (delimiter == "," and proven == "."))
