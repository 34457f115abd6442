"""Write CSV that a spreadsheet can open without running a cell's text as code."""

import contextlib
import csv
import math
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any


def _escape_formula(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would otherwise run as a formula."""
    is_formula = isinstance(cell, str) and len(cell) > 1 and cell.lstrip(" ").startswith(tuple("=+-@\t\r\n＝＋－＠"))
    with contextlib.suppress(ValueError):
        if is_formula and math.isfinite(float(cell)):
            return cell
    return f"'{cell}" if is_formula else cell


def write_csv(path: Path | None, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a CSV file, or print it if there is no path."""
    with path.open("w", newline="", encoding="utf-8") if path else contextlib.nullcontext(sys.stdout) as file:
        writer = csv.writer(file, lineterminator="\r\n" if path else "\n")
        writer.writerow(map(_escape_formula, header))
        writer.writerows(map(_escape_formula, row) for row in rows)
