"""Encode tables as features and labels: one-hot encode the categories, and drop or impute the missing values."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cold_jax._utils.formatting import format_count, format_names
from cold_jax.data._columns import (
    UNSEEN,
    Column,
    holds_dates,
    infer_type,
    is_numeric_code,
    is_numeric_id,
    is_text_id,
)
from cold_jax.data._dataset import WARNING, Dataset, ReadOptions, ReadResult, TableSchema, read_result
from cold_jax.data._levels import Counts, case_notes, check_coded_alike, merged
from cold_jax.data._matrix import feature_matrix
from cold_jax.data._roles import role_series, role_values
from cold_jax.data._series import Series
from cold_jax.data._table import ColumnKeys, Table, find_keys, match_columns, select_columns
from cold_jax.data._text import errors_naming

Total = Callable[[np.ndarray], np.ndarray]


def encode(tables: Sequence[Table], options: ReadOptions, columns: ColumnKeys | None, drop: ColumnKeys) -> ReadResult:
    """Encode the rows of all the tables, with a schema that is inferred from them."""
    positions, schema = select_columns(tables, options.target, columns, drop, options.roles)
    *feature_parts, target_parts = zip(*map(columns_at, tables, positions), strict=True)
    with errors_naming(tables[0].path):
        categorical = find_keys(tables, "categorical", options.categorical)[0]
    features, others = [], []
    left_out: dict[int, str] = {}
    for untyped, parts in zip(schema.columns, feature_parts, strict=True):
        title, is_categorical = tables[0].title(untyped.position), untyped.position in categorical
        if untyped.role and is_categorical:
            raise ValueError(f"{title} is the {untyped.role}, so it cannot be categorical.")
        if untyped.role:
            others.append(role_series(untyped, parts))
            continue
        column, counts = infer_type(untyped, parts, categorical=is_categorical)
        is_asked_for = columns is not None or is_categorical
        if not is_asked_for and holds_dates(counts, parts):
            left_out[untyped.position] = f"Left out {title}, which holds dates; categorical= would keep it."
        elif not is_asked_for and is_text_id(counts, parts):
            variety = f"{len(counts):,} different values in {counts.total():,} cells"
            left_out[untyped.position] = f"Left out {title}, which has {variety}."
        elif np.isnan((series := Series.of(column, parts)).values).all():
            left_out[untyped.position] = f"Left out {title}, which is empty."
        else:
            features.append(series)
    notes = list(left_out.values())
    if not features:
        raise ValueError(" ".join([f"Cannot read {tables[0].path}: no column is left for the features.", *notes]))
    typed = infer_type(schema.target, target_parts, is_target=True, categorical=schema.target.position in categorical)
    target = Series.of(typed[0], target_parts)
    kept, missing_notes = _rows_to_keep(features, [*others, target], options.missing)
    for series in (*features, target):
        if series.schema.categories and series.schema.position not in categorical:
            check_coded_alike(series.title, series.levels_by_file(kept), is_target=series is target)
    _check_sign(target, kept, options)
    roles, role_notes = role_values(others, kept)
    imputed = sum(len(series.schema.features) for series in features if series.has_missing(kept))
    *features, target = _with_means([_in_rows(series, kept) for series in (*features, target)], np.asarray)
    with_roles = (dataclasses.replace(series.schema, categories=None, boolean=False) for series in others)
    fitted = (*(series.schema for series in features), *with_roles)
    schema = dataclasses.replace(
        schema, columns=fitted, target=target.schema, missing=options.missing, na_values=options.na_values
    )
    filling = _filling(features)
    notes += [*_encoding_notes(features, target), *missing_notes]
    if filling.note:
        notes.append(filling.note)
    notes += [*role_notes, *_id_warnings(features, schema.by_name)]
    dataset = _dataset(schema, features, target.values, notes, options)
    result = read_result(tables, dataset, kept, imputed, **roles)
    return result._replace(filled=filling.cells, note_on_filling=filling.note, notes_on_leaving_out=left_out)


def encode_like(table: Table, schema: TableSchema, options: ReadOptions, total: Total | None = None) -> ReadResult:
    """Encode a table with the schema of an earlier one. Classes that the schema lacks are numbered after its own.

    Given `total`, which adds up an array over all sites, the schema's means become those of all the sites' rows.
    """
    parts = columns_at(table, match_columns(table, schema, options.target, "the fit used", options.labelled))
    pairs = list(zip(schema.columns, parts, strict=False))
    features = [Series.of(column, [part]) for column, part in pairs if not column.role]
    others = [role_series(column, [part]) for column, part in pairs if column.role]
    target = Series.of(schema.target, parts[-1:]) if options.labelled else None
    notes, missing, classes = [], options.missing or schema.missing, schema.target.categories
    if target and classes is not None and (rows := np.flatnonzero(target.values == UNSEEN)).size:
        unseen = sorted(merged([Counts(map(parts[-1].cell, rows.tolist()))]))
        schema = dataclasses.replace(schema, target=dataclasses.replace(schema.target, categories=(*classes, *unseen)))
        target = Series.of(schema.target, parts[-1:])
        notes.append(f"The fit never saw the classes {format_names(unseen, 5)}.")
    required = [*others, target] if target else others
    kept = _rows_to_keep(features, required, missing)[0]
    for series in features:
        notes += _mark_unseen_as_missing(series, kept, allowed=options.missing is not None)
    kept, missing_notes = _rows_to_keep(features, required, missing)
    _check_sign(target, kept, options)
    roles, role_notes = role_values(others, kept)
    features = [series._replace(values=series.values[kept]) for series in features]
    if total is not None:
        features = _with_means(features, total)
        with_means = iter(series.schema for series in features)
        columns = tuple(column if column.role else next(with_means) for column in schema.columns)
        schema = dataclasses.replace(schema, columns=columns)
    if any(series.schema.means is None and np.isnan(series.values).any() for series in features):
        raise ValueError("The model is from release 0.1, which kept no means; give missing='drop', or fit it again.")
    labels = target.values[kept] if target else np.zeros(kept.sum())
    filling = _filling(features)
    notes += missing_notes
    if filling.note:
        notes.append(filling.note)
    dataset = _dataset(schema, features, labels, [*notes, *role_notes], options)
    return read_result([table], dataset, kept, 0, **roles)._replace(filled=filling.cells, note_on_filling=filling.note)


def columns_at(table: Table, positions: list[int]) -> list[Column]:
    with errors_naming(table.path):
        number_format = table.number_format(positions)
    return [Column(table, position, number_format) for position in positions]


class _Filling(NamedTuple):
    cells: int
    note: str | None


def _filling(features: list[Series]) -> _Filling:
    """Count the cells that get their column's mean. The features must hold only the rows that are kept."""
    counts = [int(np.isnan(series.values).sum()) for series in features]
    if not any(counts):
        return _Filling(0, None)
    each = ", ".join(f"{series.title} ({count:,})" for series, count in zip(features, counts, strict=True) if count)
    return _Filling(sum(counts), f"Filled {format_count(sum(counts), 'cell')} with the column's mean: {each}.")


def _check_sign(target: Series | None, kept: np.ndarray, options: ReadOptions) -> None:
    if target and options.non_negative:
        target.refuse(kept & (target.values < 0), f"a {options.non_negative} cannot be negative")


def _rows_to_keep(features: list[Series], required: list[Series], missing: str | None) -> tuple[np.ndarray, list[str]]:
    """Apply the `missing` option, and return a mask of the rows that stay, with notes. Only features are imputed."""
    rows = len(features[0].values)
    masks = [(series, mask) for series in (*features, *required) if (mask := np.isnan(series.values)).any()]
    if not masks:
        return np.ones(rows, bool), []
    complete = ~np.logical_or.reduce([mask for _, mask in masks])
    where = ", ".join(f"{series.title} ({mask.sum():,})" for series, mask in masks)
    if missing is None:
        first, count = int(np.argmin(complete)), rows - complete.sum()
        part, row = next(series for series, mask in masks if mask[first]).locate(first)
        raise part.error(
            row,
            f"is empty or missing ({part.cell(row)!r}). Of {format_count(rows, 'row')}, {count:,} "
            f"{'has' if count == 1 else 'have'} missing values, in {where}. Give missing='drop' or 'mean', to "
            "leave those rows out or fill the values in, or leave columns out with drop="
            + f". If {part.cell(row)!r} is a value, list those that are missing with na_values="
            * bool(part.cell(row)),
        )
    lacking = [(series, mask) for series, mask in masks if any(series is one for one in required)]
    kept = complete if missing == "drop" else ~np.any([np.zeros(rows, bool), *(mask for _, mask in lacking)], axis=0)
    if not kept.any():
        raise ValueError(f"No row is left, since there are missing values in {where}. Leave columns out with drop=.")
    parts = " and ".join(f"the {series.schema.role or 'target'}" for series, _ in lacking)
    notes, cause = [], where if missing == "drop" else parts
    if not kept.all():
        notes.append(f"Left out {rows - kept.sum():,} of {format_count(rows, 'row')}, for missing values in {cause}.")
    return kept, notes


def _mark_unseen_as_missing(series: Series, kept: np.ndarray, allowed: bool) -> list[str]:
    """Set the categories that the schema lacks to NaN in place, and return a note. Raise unless that is `allowed`."""
    categories = series.schema.categories
    if not categories or not len(rows := np.flatnonzero((series.values == UNSEEN) & kept)):
        return []
    part, row = series.locate(int(rows[0]))
    if not allowed:
        known = ", ".join(map(repr, categories[:10])) + ", …" * (len(categories) > 10)
        problem = f"holds {part.cell(row)!r}, which the fit never saw; it knows {known}"
        advice = "Correct it, or treat new categories as missing with missing='drop' or 'mean'"
        raise part.error(row, f"{problem}. {advice}")
    series.values[rows] = np.nan
    return [f"{series.title} has categories that the fit never saw, such as {part.cell(row)!r}; they count as missing."]


def _in_rows(series: Series, kept: np.ndarray) -> Series:
    """Restrict a column to the kept rows, and forget the categories that those lack."""
    schema, values = series.schema, series.values if kept.all() else series.values[kept]
    if schema.categories is None or schema.boolean:
        return series._replace(values=values)
    present = ~np.isnan(values)
    codes, positions = np.unique(values[present].astype(int), return_inverse=True)
    values = values.copy()
    values[present] = positions
    return Series(
        dataclasses.replace(schema, categories=tuple(schema.categories[k] for k in codes)), series.parts, values
    )


def _with_means(columns: list[Series], total: Total) -> list[Series]:
    """Record the mean of each feature, which stands in for a missing value."""
    own = list(map(_count_and_sums, columns))
    pooled = np.split(total(np.concatenate(own)), np.cumsum(list(map(len, own)))[:-1])
    found = []
    for series, (count, *sums) in zip(columns, map(np.ndarray.tolist, pooled), strict=True):
        if not count:
            raise ValueError(f"{series.title} has no value in the rows that are left; leave it out with drop=.")
        means = tuple(one / count for one in sums)
        found.append(series._replace(schema=dataclasses.replace(series.schema, means=means)))
    return found


def _count_and_sums(series: Series) -> np.ndarray:
    schema, present = series.schema, series.values[~np.isnan(series.values)]
    if schema.categories is not None:
        counts = np.bincount(present.astype(int), minlength=len(schema.categories))
        return np.append(float(len(present)), counts[schema.indicators])
    with np.errstate(over="ignore", invalid="ignore"):
        return np.array([len(present), np.sum(present, dtype=float)])


def _encoding_notes(features: list[Series], target: Series) -> list[str]:
    categorical = [series for series in features if series.schema.categories is not None]
    each = ", ".join(f"{series.title} ({len(series.schema.indicators):,})" for series in categorical)
    notes = [f"Categories became indicator columns: {each}."] * bool(categorical)
    for series in categorical:
        notes += case_notes(series.schema, series.title)
    for series in features:
        if series.schema.categories is None and not series.schema.unit and series.parts[0].declared == "text":
            notes.append(
                f"{series.title} is stored as text, and was read as numbers; if it holds codes, give categorical=."
            )
    for series in (series for series in (*features, target) if series.schema.categories is None):
        if series.schema.unit:
            notes.append(f"Read {series.title} as numbers in {series.schema.unit}.")
        if cell := next(filter(None, map(Column.first_accounting_negative, series.parts)), None):
            notes.append(f"Read cells such as {cell!r} in {series.title} as negative numbers.")
    return notes


def _id_warnings(features: list[Series], by_name: bool) -> list[str]:
    warnings = []
    for series in (series for series in features if series.schema.categories is None and not series.schema.unit):
        key, start = series.schema.name if by_name else series.schema.position, f"{WARNING} {series.title} looks like"
        if any(map(is_numeric_id, series.parts)):
            advice = f"If the rows are sorted, it gives the answer away; leave it out with drop={key!r}."
            warnings.append(f"{start} a row counter or an ID. {advice}")
        elif all(map(is_numeric_code, series.parts)):
            warnings.append(f"{start} a code, but was read as a quantity; give categorical={key!r} if it is one.")
    return warnings


def _dataset(
    schema: TableSchema, features: list[Series], labels: np.ndarray, notes: list[str], options: ReadOptions
) -> Dataset:
    options.check_schema(schema)
    is_unnamed = not schema.by_name and schema.features == [str(k + 1) for k in range(schema.width)]
    names, target = None if is_unnamed else tuple(schema.features), schema.target
    matrix = feature_matrix(features, options.may_be_sparse)
    return Dataset(matrix, labels, names, target.name or None, target.categories, tuple(notes), schema)
