"""Leave out the features that others determine. Without a ridge penalty, they would give a fit many minimisers."""

import dataclasses
import itertools

import numpy as np

from cold_jax.data._dataset import ColumnSchema, ReadResult, SparseSchema

_ALIKE = 0.01  # A lasso hardly prefers one of two indicators whose penalties differ by less than this share.


def without_features(rows: ReadResult, wanted: np.ndarray, is_reference: np.ndarray) -> ReadResult:
    """Return the rows with only the `wanted` features. Of the others, some may become a column's reference level."""
    if wanted.all():
        return rows
    if not wanted.any():
        raise ValueError("Every column is constant, so no feature is left to fit.")
    schema = rows.dataset.schema
    if isinstance(schema, SparseSchema):
        indices = np.array(schema.features, int)
        schema = dataclasses.replace(schema, kept=tuple(indices[wanted].tolist()))
    else:
        narrowed = [_narrowed(column, wanted[own], is_reference[own]) for column, own in _features_by_column(rows)]
        schema = dataclasses.replace(schema, columns=tuple(column for column in narrowed if column is not None))
    features = rows.dataset.features[:, wanted]
    dataset = dataclasses.replace(rows.dataset, features=features, columns=tuple(schema.features), schema=schema)
    return rows._replace(dataset=dataset)


def reference_levels(
    rows: ReadResult, varies: np.ndarray, has_constant: bool, l1_weights: np.ndarray | None
) -> np.ndarray:
    """Mark the first indicator of each column of categories. Without an intercept, one column keeps all, as in R.

    A lasso, whose penalty has these `l1_weights` on the indicators, mostly picks a reference level by itself.
    """
    marks = np.zeros(len(varies), bool)
    for column, own in _features_by_column(rows):
        indicators = own[varies[own]]
        if column.categories is None or column.boolean or not len(indicators):
            continue
        needs_reference = l1_weights is None or _pair_off(l1_weights[indicators])
        marks[indicators[0]] = has_constant and needs_reference
        has_constant = True  # A column that keeps all its indicators stands in for the intercept.
    return marks


def _pair_off(weights: np.ndarray) -> bool:
    """Tell whether adding a constant to all levels may leave a lasso's penalty as it is, as with two levels."""
    ordered = np.sort(weights)
    return len(ordered) % 2 == 0 and np.allclose(ordered[::2], ordered[1::2], rtol=_ALIKE, atol=0)


def _features_by_column(rows: ReadResult) -> list[tuple[ColumnSchema, np.ndarray]]:
    """Return each column of a table with the positions of its features."""
    columns = getattr(rows.dataset.schema, "columns", ())
    ends = np.cumsum([len(column.features) for column in columns], dtype=int)
    return [(column, np.arange(end - len(column.features), end)) for column, end in zip(columns, ends, strict=True)]


def _narrowed(column: ColumnSchema, wanted: np.ndarray, is_reference: np.ndarray) -> ColumnSchema | None:
    """Return a column's schema with only its `wanted` features, or None if it has none left."""
    if wanted.all():
        return column
    if not wanted.any():
        return None
    categories = tuple(itertools.compress(column.categories or (), wanted | is_reference))
    means = tuple(itertools.compress(column.means or (), wanted))
    return dataclasses.replace(column, categories=categories, means=means, reference=bool(is_reference.any()))
