"""What the command prints and writes."""

import contextlib
import csv
import json
import math
import os
import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

_FLAGS = {
    r"header=True": "--header",
    r"header=False": "--no-header",
    r"missing='drop' or 'mean'": "--missing drop|mean",
    r"(decimal|drop|missing|target)=(?=[.;,]?( |$))": r"--\1",
    r"(decimal|drop|missing)=(?=['\d])": r"--\1 ",
}


def note(text: str) -> None:
    """With the reader's advice in the command's words."""
    for option, flag in _FLAGS.items():
        text = re.sub(rf"(?<=[ (]){option}", flag, text)
    print(f"cold-jax: {text}", file=sys.stderr)


def printable(text: str) -> str:
    """A name from a file must not steer the terminal."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def identity(path: Path) -> tuple[int, int]:
    """A file may have many names."""
    found = path.expanduser().stat()
    return found.st_dev, found.st_ino


def protect(inputs: Iterable[Path | None], outputs: Iterable[Path | None]) -> None:
    written = [path for path in outputs if path is not None]
    for source in (path.expanduser() for path in inputs if path is not None):
        for output in written:
            if source.exists() and output.exists() and identity(output) == identity(source):
                raise ValueError(f"{output} is the input {source} and would be overwritten; choose another name.")
    if len({os.path.realpath(path) for path in written}) < len(written):
        raise ValueError(f"{written[0]} is named for two outputs, and one would be overwritten; choose another name.")


def as_json(value: Any) -> str:
    def finite(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: finite(entry) for key, entry in item.items()}
        if isinstance(item, list | tuple):
            return [finite(entry) for entry in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(finite(value), indent=1)


def _inert(cell: Any) -> Any:
    """A spreadsheet runs text that begins as a formula does, unless an apostrophe comes first."""
    is_formula = isinstance(cell, str) and len(cell) > 1 and cell.lstrip(" ").startswith(tuple("=+-@\t\r\n＝＋－＠"))
    with contextlib.suppress(ValueError):
        if is_formula and math.isfinite(float(cell)):
            return cell
    return f"'{cell}" if is_formula else cell


def write_csv(path: Path | None, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Without a path, to the standard output."""
    with path.open("w", newline="", encoding="utf-8") if path else contextlib.nullcontext(sys.stdout) as file:
        writer = csv.writer(file, lineterminator="\r\n" if path else "\n")
        writer.writerow(map(_inert, header))
        writer.writerows(map(_inert, row) for row in rows)
