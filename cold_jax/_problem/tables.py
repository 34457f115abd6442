"""pandas frames and series as arrays, without importing pandas."""

from typing import Any

import numpy as np


def is_table(leaf: Any) -> bool:
    return hasattr(leaf, "iloc")


def as_numbers(where: str, table: Any, shards: Any = None) -> np.ndarray:
    """One array of the columns' common dtype. Given `shards`, rows that they do not list may lack values."""
    if table.ndim == 1:
        return _column(where if table.name is None else f"{where} (column {table.name!r})", table, shards)
    columns = [_column(f"Column {name!r} of {where}", column, shards) for name, column in table.items()]
    return np.stack(columns, axis=1) if columns else np.zeros(table.shape)


def _column(where: str, column: Any, shards: Any) -> np.ndarray:
    missing = np.asarray(column.isna())
    # Without the gaps, nullable and categorical columns give their plain dtype.
    present = np.asarray(column[~missing].infer_objects())
    if present.size and present.dtype.kind not in "fiubc":
        raise TypeError(
            f"{where} must hold numbers, found dtype {column.dtype} with values such as {present[0]!r}; "
            "drop it, or encode it with pandas.get_dummies, pandas.factorize or pandas.to_numeric."
        )
    if not missing.any():
        return present
    rows = np.flatnonzero(missing)
    if hasattr(shards, "__len__") and len(shards):
        rows = rows[np.isin(rows, np.concatenate([np.ravel(shard) for shard in shards]))]
    if len(rows):
        others = f" (and in {len(rows) - 1:,} more)" if len(rows) > 1 else ""
        raise ValueError(
            f"{where} has a missing value (NaN) in the row labelled {column.index[rows[0]]}{others}; "
            "fill it in with .fillna, or remove the row with .dropna."
        )
    filled = np.zeros(len(column), present.dtype if present.size else float)
    filled[~missing] = present
    return filled
