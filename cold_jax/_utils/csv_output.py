"""Write CSV that a spreadsheet can open without running a cell's text as code, and a terminal without obeying it."""

import contextlib
import csv
import io
import math
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from cold_jax._utils.formatting import printable
from cold_jax._utils.output_file import write_text


def _harmless(cell: Any) -> Any:
    """Escape control characters, and put an apostrophe before text that a spreadsheet would run as a formula."""
    if not isinstance(cell, str):
        return cell
    text = printable(cell)
    is_formula = len(text) > 1 and text.lstrip().startswith(tuple("=+-@＝＋－＠"))
    with contextlib.suppress(ValueError):
        if is_formula and math.isfinite(float(text)):
            return text
    return f"'{text}" if is_formula else text


def write_csv(path: Path | None, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a CSV file, or print it if there is no path."""
    text = io.StringIO()
    writer = csv.writer(text if path else sys.stdout, lineterminator="\r\n" if path else "\n")
    writer.writerow(map(_harmless, header))
    writer.writerows(map(_harmless, row) for row in rows)
    if path:
        write_text(path, text.getvalue())
