"""Read and check the columns that have a role in a fit, such as its events or weights, and become no features."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from cold_jax.data._columns import Column, infer_type
from cold_jax.data._dataset import ColumnSchema
from cold_jax.data._series import Series

_ANSWERS = {"false": 0, "no": 0, "true": 1, "yes": 1}
_OUTCOMES = {"censored": 0, "alive": 0, "event": 1, "dead": 1}
_WORDS = {
    "event": _ANSWERS | _OUTCOMES,
    "censored": _ANSWERS | {word: 1 - is_event for word, is_event in _OUTCOMES.items()},
}


def role_series(untyped: ColumnSchema, parts: Sequence[Column]) -> Series:
    """Read a column with a role as numbers. Events may also be words, such as yes and no, and sites are categories."""
    schema = infer_type(untyped, parts, categorical=untyped.role == "site")[0]
    if schema.role == "site":
        return Series.of(schema, parts)
    plain = dataclasses.replace(schema, categories=None, boolean=False)
    if schema.role not in _WORDS or schema.categories is None:
        return Series.of(plain, parts)
    meanings = [_WORDS[schema.role].get(word.casefold(), np.inf) for word in schema.categories]
    if np.inf in meanings and all(map(_has_codes_zero_and_one, parts)):
        return Series.of(plain, parts)
    codes = np.nan_to_num(Series.of(schema, parts).values, nan=-1).astype(int)
    return Series(plain, parts, np.array([*meanings, np.nan])[codes])


def _has_codes_zero_and_one(part: Column) -> bool:
    """Tell whether a column's words are labels for 0 and 1. With 1 and 2, only the words could say which is which."""
    codes = part.table.stored_numbers.get(part.position)
    return codes is not None and bool(np.isin(codes[~np.isnan(codes)], (0, 1)).all())


def role_values(columns: Sequence[Series], kept: np.ndarray) -> tuple[dict[str, np.ndarray], list[str]]:
    """Return the values of each role in the rows that are kept, and any note. Censoring is turned into events."""
    roles, notes = {}, []
    for series in columns:
        role, values = series.schema.role, series.values[kept].astype(float)
        if role == "weights":
            series.refuse(kept & (series.values < 0), "a weight cannot be negative")
            if not values.any():
                raise ValueError(f"All the weights in {series.title} are zero, so there is nothing to fit.")
        elif role == "site":
            values = np.array(series.schema.categories)[values.astype(int)]
        elif role == "censored":
            rule = "events and censored times must be coded as 0 and 1, or as no and yes"
            series.refuse(kept & ~np.isin(series.values, (0, 1)), rule)
            role, values = "event", 1 - values
        elif role == "event":
            censored = int(2 in values and 0 not in values)
            rule = "censored times and events must be coded as 0 and 1, as 1 and 2, or as no and yes"
            series.refuse(kept & ~np.isin(series.values, (censored, censored + 1)), rule)
            if censored:
                notes.append(f"In {series.title}, 2 is taken for an event and 1 for a censored time.")
            values -= censored
        roles[role] = values
    return roles, notes
