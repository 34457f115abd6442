"""Cells without a value."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cold_jax.data._column import UNSEEN, Column


class Values(NamedTuple):
    """A column of all the sheets, one after another: its numbers or the codes of its words, with NaN for a gap."""

    parts: Sequence[Column]
    array: np.ndarray

    @property
    def title(self) -> str:
        return self.parts[0].sheet.title(self.parts[0].place)

    def located(self, row: int) -> tuple[Column, int]:
        for part in self.parts[:-1]:
            if row < part.sheet.rows:
                return part, row
            row -= part.sheet.rows
        return self.parts[-1], row


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def rows_kept(
    features: Sequence[Values], target: Values | None, missing: str | None, rows: int
) -> tuple[np.ndarray, list[str]]:
    """Which rows stay, and the notes."""
    gapped = [(values, gaps) for values in (*features, target) if values and (gaps := np.isnan(values.array)).any()]
    if not gapped:
        return np.ones(rows, bool), []
    whole = ~np.logical_or.reduce([gaps for _, gaps in gapped])
    each = ", ".join(f"{values.title} ({gaps.sum():,})" for values, gaps in gapped)
    if missing is None:
        first = int(np.argmin(whole))
        part, row = next(values for values, gaps in gapped if gaps[first]).located(first)
        raise part.fault(
            row,
            f"is empty or missing ({part.cell(row)!r}). Of {counted(rows, 'row')}, {rows - whole.sum():,} "
            f"{'has a gap' if rows - whole.sum() == 1 else 'have gaps'}, in {each}. Give missing='drop' or 'mean', to "
            "leave those rows out or fill the gaps in, or leave columns out with drop=",
        )
    if missing == "drop":
        kept, notes = whole, [f"Left out {rows - whole.sum():,} of {counted(rows, 'row')}, for gaps in {each}."]
    else:
        kept = np.ones(rows, bool) if target is None else ~np.isnan(target.array)
        notes = [f"Left out {rows - kept.sum():,} of {counted(rows, 'row')}, for gaps in the target."] * (
            not kept.all()
        )
        if filled := [(values.title, count) for values, gaps in gapped if (count := int(gaps[kept].sum()))]:
            each = ", ".join(f"{title} ({count:,})" for title, count in filled)
            notes.append(f"Filled {counted(sum(count for _, count in filled), 'cell')} with the column's mean: {each}.")
    if not kept.any():
        raise ValueError(f"No row is left, since there are gaps in {each}. Leave columns out with drop=.")
    return kept, notes


def unseen_as_gaps(values: Values, vocabulary: Sequence[str], among: np.ndarray, allowed: bool) -> list[str]:
    """Changes `values`, and gives the notes."""
    rows = np.flatnonzero((values.array == UNSEEN) & among)
    if not len(rows):
        return []
    part, row = values.located(int(rows[0]))
    if not allowed:
        known = ", ".join(map(repr, vocabulary[:10])) + ", …" * (len(vocabulary) > 10)
        problem = f"holds {part.cell(row)!r}, which the fit never saw; it knows {known}"
        raise part.fault(row, f"{problem}. Correct it, or take such words as gaps with missing='drop' or 'mean'")
    values.array[rows] = np.nan
    return [f"{values.title} has words that the fit never saw, such as {part.cell(row)!r}; they count as gaps."]
