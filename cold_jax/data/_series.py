"""Hold one column through all the files of a fit, as numbers or as category codes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cold_jax.data._columns import Column
from cold_jax.data._dataset import ColumnSchema
from cold_jax.data._levels import merged


class Series(NamedTuple):
    """A series has a part from each file. Its values are NaN where missing."""

    schema: ColumnSchema
    parts: Sequence[Column]
    values: np.ndarray

    @staticmethod
    def of(schema: ColumnSchema, parts: Sequence[Column]) -> "Series":
        known = schema.categories
        arrays = [part.numbers(schema.unit) if known is None else part.codes(known) for part in parts]
        return Series(schema, parts, arrays[0] if len(arrays) == 1 else np.concatenate(arrays))

    @property
    def title(self) -> str:
        return self.parts[0].table.title(self.parts[0].position)

    def has_missing(self, rows: np.ndarray) -> bool:
        return bool((np.isnan(self.values) & rows).any())

    def levels_by_file(self, rows: np.ndarray) -> dict[str, list[str]]:
        """Return the categories that each file has in these rows, as that file spells them."""
        ends = np.cumsum([part.table.rows for part in self.parts])
        each = zip(self.parts, np.split(rows & ~np.isnan(self.values), ends[:-1]), strict=True)
        return {str(part.table.path): list(merged([part.counts(own)])) for part, own in each}

    def locate(self, row: int) -> tuple[Column, int]:
        """Return the part that holds a row, and the row's number within that part."""
        for part in self.parts[:-1]:
            if row < part.table.rows:
                return part, row
            row -= part.table.rows
        return self.parts[-1], row

    def refuse(self, invalid: np.ndarray, rule: str) -> None:
        """Raise an error that names the first of the `invalid` rows, if there is any."""
        if invalid.any():
            part, row = self.locate(int(np.argmax(invalid)))
            raise part.error(row, f"holds {part.cell(row)!r}, but {rule}")
