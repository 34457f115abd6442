"""Parse Weka's ARFF, in which a header declares each column's type above dense or sparse rows."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from cold_jax.data._layout import Layout
from cold_jax.data._table import ColumnType, Table
from cold_jax.data._text import check_size

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_BEFORE_COMMENT = re.compile(rf"(?:{_QUOTED}|[^%])*")
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(?:\{{(.*)\}}|(\w+).*)", re.IGNORECASE)
_VALUE = re.compile(rf"{_QUOTED}|[^\s,]+")
_SPECIAL = re.compile(r"""['"\s]""")
_ESCAPES = {"n": "\n", "r": "\r", "t": "\t"}
_TYPES: dict[str, ColumnType] = {
    "numeric": "numbers",
    "real": "numbers",
    "integer": "numbers",
    "string": "categories",
    "date": "dates",
}


class _Attribute(NamedTuple):
    name: str
    type: ColumnType
    levels: list[str] | None  # A nominal attribute may take only these values.


def is_arff(text: bytes) -> bool:
    return bool(re.match(rb"(\s*%.*\n)*+\s*@(relation|attribute)\s", text, re.IGNORECASE))


def read_arff(text: bytes) -> Table:
    lines, attributes = _lines(text), []
    for line, content in lines:
        if content.casefold() == "@data":
            break
        if not content.casefold().startswith("@relation"):
            attributes.append(_attribute(line, content))
    if not (body := list(lines)):
        raise ValueError("it has no samples below a line @data; it may be truncated.")
    check_size(8 * len(body) * len(attributes))
    omitted = [attribute.levels[0] if attribute.levels else "0" for attribute in attributes]
    rows = [_row(line, content, omitted) for line, content in body]
    numbers = [line for line, _ in body]
    layout = Layout(0, range(len(attributes)), [attribute.name for attribute in attributes], 0, [])

    def where(sample: int, column: int) -> str:
        return layout.where(numbers[sample], column)

    columns = list[Any]()
    for k, (attribute, cells) in enumerate(zip(attributes, zip(*rows, strict=True), strict=True)):
        if attribute.levels is not None and (stray := np.flatnonzero(~np.isin(cells, ["", *attribute.levels]))).size:
            raise ValueError(f"{where(stray[0], k)} holds {cells[stray[0]]!r}, which its @attribute does not list.")
        columns.append(pa.chunked_array([pa.array(cells, pa.large_string())]))
    types = {k: attribute.type for k, attribute in enumerate(attributes)}
    return Table(columns, layout.names, where, types=types)


def _lines(text: bytes) -> Iterator[tuple[int, str]]:
    """Yield the number and the content of each line that holds more than a comment."""
    for line, content in enumerate(text.decode().split("\n"), 1):
        if "%" in content and (match := _BEFORE_COMMENT.match(content)):
            content = match[0]
        if content := content.strip():
            yield line, content


def _attribute(line: int, content: str) -> _Attribute:
    if not (match := _ATTRIBUTE.fullmatch(content)):
        raise ValueError(f"row {line} holds {content[:60]!r}, where ARFF has @attribute NAME TYPE, or @data.")
    name, levels, kind = match.groups()
    if kind is not None and kind.casefold() not in _TYPES:
        raise ValueError(f"row {line} declares the type {kind!r}, but only {', '.join(_TYPES)} and lists are read.")
    if kind is None:
        return _Attribute(_unquoted(name), "categories", _values(levels))
    return _Attribute(_unquoted(name), _TYPES[kind.casefold()], None)


def _row(line: int, content: str, omitted: list[str]) -> list[str]:
    """Return a row's cells, with "" for a missing value. A sparse row lists pairs of a position and a value."""
    if content.endswith("}") and re.search(r"[,\s}]\{[^{},]*\}$", content):
        raise ValueError(f"row {line} ends with a weight in braces; give the weights a column of their own.")
    if content.startswith("{") and content.endswith("}"):
        pairs, cells = list(map(_unquoted, _VALUE.findall(content[1:-1]))), list(omitted)
        if len(pairs) % 2 or not all(k.isdecimal() and int(k) < len(cells) for k in pairs[::2]):
            raise ValueError(f"row {line} is sparse, so it must pair positions from 0 to {len(cells) - 1} with values.")
        for position, value in zip(pairs[::2], pairs[1::2], strict=True):
            cells[int(position)] = value
        return cells
    if len(cells := _values(content)) != len(omitted):
        problem = f"row {line} has {len(cells)} cells, but the header declares {len(omitted)} attributes"
        raise ValueError(f"{problem}; quote values that hold commas, or the file may be truncated.")
    return cells


def _values(text: str) -> list[str]:
    """Split at commas outside quotes, or at spaces if there is no comma."""
    if not _SPECIAL.search(text):
        return ["" if value == "?" else value for value in text.split(",")]
    if "," not in re.sub(_QUOTED, "", text):
        return list(map(_unquoted, _VALUE.findall(text)))
    return [_unquoted(value.strip()) for value in re.findall(rf"(?:^|,)\s*((?:{_QUOTED})\s*(?=,|$)|[^,]*)", text)]


def _unquoted(value: str) -> str:
    if value[:1] in "'\"" and re.fullmatch(_QUOTED, value):
        return re.sub(r"\\(.)", lambda escape: _ESCAPES.get(escape[1], escape[1]), value[1:-1])
    return "" if value == "?" else value
