"""CSV and TSV."""

import collections
import contextlib
import itertools
import unicodedata
from collections.abc import Iterator

import numpy as np

from cold_jax.data import _layout, _numbers
from cold_jax.data._dataset import Dataset, narrowed, numbered
from cold_jax.data._layout import Layout, Row
from cold_jax.data._numbers import MISSING, Spelling

_CELLS_PER_BLOCK = 200_000
_CELLS_FOR_SPELLING = 50_000


def read_table(text: str, target: str | int | None, header: bool | None, decimal: str | None) -> Dataset:
    delimiter = _layout.find_delimiter(text)
    layout = _layout.find_layout(
        list(itertools.islice(_layout.rows(text, delimiter), _layout.HEAD_ROWS)), target, header
    )
    label_column = _target_column(layout, target)
    others = [column for column in range(len(layout.columns)) if column != label_column]

    def samples() -> Iterator[Row]:
        for line, cells in itertools.islice(_layout.rows(text, delimiter), layout.skipped, None):
            if len(cells) < layout.columns.stop or any(cells[: layout.columns.start] + cells[layout.columns.stop :]):
                raise ValueError(
                    f"row {line} has {len(cells)} cells, but the table has {len(layout.columns)} columns; "
                    "it is ragged, or the file is truncated."
                )
            yield line, cells[layout.columns.start : layout.columns.stop]

    marked = (
        (layout.where(line, column), cell)
        for line, cells in samples()
        for column, cell in enumerate(cells)
        if "," in cell or "." in cell
    )
    spelling = _numbers.detect(itertools.islice(marked, _CELLS_FOR_SPELLING), delimiter, decimal)
    blocks, label_cells, remaining = [], [], samples()
    while block := list(itertools.islice(remaining, max(1, _CELLS_PER_BLOCK // len(others)))):
        label_cells += [(line, [cells.pop(label_column)]) for line, cells in block]
        blocks.append(_floats(block, others, layout, spelling))
    if not blocks:
        raise ValueError("it has a header but no samples.")
    labels, classes = _labels(label_cells, label_column, layout, spelling, complete=text.endswith("\n"))
    names = layout.names
    columns, label_name = (tuple(names[column] for column in others), names[label_column]) if names else (None, None)
    return Dataset(np.concatenate(blocks), labels, columns, label_name, classes, tuple(layout.notes))


def _target_column(layout: Layout, target: str | int | None) -> int:
    count, names = len(layout.columns), layout.names or []
    if target is None:
        return count - 1
    if isinstance(target, str):
        found = [k for k, name in enumerate(names) if name == target]
        found = found or [k for k, name in enumerate(names) if _layout.same_name(name, target)]
        if len(found) > 1:
            raise ValueError(f"target {target!r} names columns {found[0] + 1} and {found[1] + 1}; give its position.")
        if found:
            return found[0]
    if str(target).removeprefix("-").isdecimal() and -count <= int(target) < count:
        return int(target) % count
    known = f"its columns are {', '.join(map(repr, names[:30]))}" if names else "it has no header"
    raise ValueError(f"target {target!r} is not a column: {known}. A position from 0 to {count - 1} also works.")


def _floats(block: list[Row], columns: list[int], layout: Layout, spelling: Spelling) -> np.ndarray:
    joined = "\0".join("\0".join(cells) for _, cells in block)
    # NumPy converts plain numbers fast, but takes more than numbers: underscores, NaN and infinity.
    if "_" not in joined and (spelling.decimal == "." or "." not in joined):
        with contextlib.suppress(ValueError):
            values = np.array(joined.replace(spelling.decimal, ".").split("\0"), float).reshape(len(block), -1)
            if np.isfinite(values).all():
                return values

    def value(line: int, column: int, cell: str) -> float:
        if (number := spelling.value(cell)) is not None:
            return number
        if cell.casefold() in MISSING:
            problem = f"is empty or missing ({cell!r}); fill it in or remove the row"
        elif _numbers.is_number(cell):
            problem = (
                f"holds {cell!r}, but the decimal mark elsewhere is {spelling.decimal!r}; use one, or give decimal="
            )
        else:
            problem = (
                f"holds the text {cell!r}, not a finite number; encode or remove it, or name its column as the target"
            )
        raise ValueError(f"{layout.where(line, column)} {problem}.")

    return np.array([[value(line, *entry) for entry in zip(columns, cells, strict=True)] for line, cells in block])


def _labels(
    block: list[Row], column: int, layout: Layout, spelling: Spelling, complete: bool
) -> tuple[np.ndarray, tuple[str, ...] | None]:
    words = [unicodedata.normalize("NFC", cells[0]) for _, cells in block]
    counts = collections.Counter(words)
    if 2 * sum(count for word, count in counts.items() if _numbers.is_number(word)) >= len(words):
        return narrowed(_floats(block, [column], layout, spelling)[:, 0]), None
    spelled: dict[str, str] = {}
    for word in counts:
        problem = None
        if word.casefold() in MISSING:
            problem = f"is empty or missing ({word!r}); fill it in or remove the row"
        elif _numbers.is_number(word):
            problem = f"holds the number {word} among labels that are words; use one kind"
        elif spelled.setdefault(word.casefold(), word) != word:
            problem = f"holds {word!r}, and another row {spelled[word.casefold()]!r}; spell each class in one way"
        elif (
            not complete
            and counts[word] == 1
            and word == words[-1]
            and any(w != word and w.startswith(word) for w in counts)
        ):
            problem = f"holds {word!r}, the start of another label; the file may be truncated"
        if problem:
            raise ValueError(f"{layout.where(block[words.index(word)][0], column)} {problem}.")
    return numbered(words)
