"""Read a site's own file, and hold it to the owner's limits before anything is sent."""

import argparse
import collections
import dataclasses
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import compute
from scipy import sparse

from cold_jax._cli.classes import MAX_CLASSES
from cold_jax._sites.disclosure import Columns, Thresholds
from cold_jax._sites.row_sets import RowSet, RowSets, sparse_rows
from cold_jax.data._columns import Column
from cold_jax.data._dataset import ColumnSchema, ReadOptions, ReadResult, Schema, TableSchema
from cold_jax.data._encoding import columns_at, encode_like
from cold_jax.data._levels import BOOLEANS, Counts, finder, merged
from cold_jax.data._libsvm import split_keys
from cold_jax.data._read import parse_file, read_files
from cold_jax.data._table import Table, find_keys, select_columns


class OwnColumn(NamedTuple):
    """A column that the study uses, with the type that this site's file alone gives it."""

    schema: ColumnSchema
    cells: Column
    role: str  # The role is "target", another such as "weights", or "" for a feature.
    kind: str  # The kind is "numbers", "categories" or "booleans", or for a column left out, "empty" or "identifiers".
    is_declared_categorical: bool

    @property
    def title(self) -> str:
        return self.cells.table.title(self.schema.position)


class OwnFile:
    """A site's file, which has passed every limit that can be applied without the other sites.

    Attributes:
        alone: The rows as they are encoded without the other sites.
        columns: Those that the study uses, with the target last. A LIBSVM file has none.
        dropped: The study's keys for `drop` that this file has.
        classes: The distinct labels if they are numbers that may be classes, and otherwise None.
    """

    def __init__(
        self, path: Path, options: ReadOptions, arguments: argparse.Namespace, thresholds: Thresholds, used: RowSets
    ) -> None:
        self.options = options
        self.arguments = arguments
        self.thresholds = thresholds
        self._used = used
        known_names = [options.target] if isinstance(options.target, str) else []
        self.file = parse_file(path, dataclasses.replace(options, known_names=known_names))
        if isinstance(self.file, Table):
            # A column need not be at every site to be dropped.
            self.dropped = [key for key in arguments.drop or () if self.file.find(key)]
            self.alone = read_files([path], options, arguments.columns, self.dropped)
            self.columns = list(self._typed_columns(self.file))
        else:
            self.dropped = arguments.drop or []
            # An index that the study names may occur only at other sites.
            indices = set(read_files([path], options).dataset.schema.features)
            chosen = arguments.columns and [key for key in split_keys(arguments.columns) if key in indices]
            unwanted = [key for key in split_keys(self.dropped) if key in indices]
            self.alone = read_files([path], options, chosen, unwanted)
            self.columns = []

        self._rows_with_weight = int(_has_weight(self.alone).sum())
        thresholds.check_rows(self._rows_with_weight)
        for column in self.columns:
            if column.kind in ("categories", "booleans"):
                self.categories(column)
        self.classes = self._numeric_classes()
        self._digests = used.digests(self._row_contents())
        design = self._checked_design(self.alone.dataset.schema)
        used.check(self._row_set(design))
        if arguments.summary:
            self.check_summary(self._fewest_parameters())

    @property
    def has_header(self) -> bool:
        return isinstance(self.file, Table) and bool(self.file.names)

    @property
    def format(self) -> str:
        if isinstance(self.file, Table):
            return f"a table {'with' if self.has_header else 'without'} a header"
        return "LIBSVM"

    @property
    def settled_notes(self) -> list[str]:
        """Return the reader's notes, less those on columns and cells whose fate depends on the other sites."""
        pending = {self.alone.note_on_filling, *self.alone.notes_on_leaving_out.values()}
        return [note for note in self.alone.dataset.notes if note not in pending]

    def categories(self, column: OwnColumn) -> list[str]:
        """Return a column's categories in the rows that are kept, after checking that they may leave the site."""
        is_target = column.role == "target"
        what = f"a class of {column.title}" if is_target else f"a category of {column.title}"
        if column.schema.categories is None:
            advice = "Another site reads that column as categories; correct one, or drop it in the study"
        elif is_target:
            advice = "Merge some of them"
        else:
            advice = "Merge some, or drop the column in the study"
        for rows in _summed_rows(self.alone):
            counts = _category_counts(column, rows)
            self.thresholds.check_levels(counts, column.title, advice)
            self.thresholds.check_counts(counts, what, advice)
        return sorted(counts)  # The last set of rows is all that are kept.

    def admit(self, schema: Schema) -> None:
        """Check the rows as the sites' common schema encodes them, and note that they are about to be used."""
        design = self._checked_design(schema)
        self._used.admit(self._row_set(design))

    def check_summary(self, parameters: int) -> None:
        advice = "Drop columns in the study, or ask for no summary"
        self.thresholds.check_hessian(parameters, self._rows_with_weight, advice)

    def _checked_design(self, schema: Schema) -> ReadResult:
        """Check the columns that are really summed. Another site's category may add one that sets a few rows apart."""
        design = self._with_gaps_marked(schema) if isinstance(schema, TableSchema) else self.alone
        feature_titles = [repr(name) for name in design.dataset.schema.features]
        title_by_role = {column.role: column.title for column in self.columns}
        others = {title_by_role.get("target", "the labels"): design.dataset.labels}
        for role, values in design.roles.items():
            # The reader turns a column of censoring into events.
            others[title_by_role.get(role) or title_by_role["censored"]] = values
        for rows_of_file in _summed_rows(design):
            rows = rows_of_file[design.kept]
            blocks = [Columns(design.dataset.features[rows], feature_titles)]
            blocks += [Columns(values[rows, None], [title]) for title, values in others.items()]
            self.thresholds.check_columns(blocks, "Drop such columns in the study, or leave those rows out")
        return design

    def _row_set(self, rows: ReadResult) -> RowSet:
        return RowSet(weighted=np.sort(self._digests[_has_weight(rows)]), kept=np.sort(self._digests[rows.kept]))

    def _row_contents(self) -> Iterable[bytes]:
        """Return the bytes of each row. A row is known by all its cells, whichever of them a study uses."""
        if isinstance(self.file, Table):
            return _joined_cells(self.file)
        rows = zip(sparse_rows(self.file.features), self.file.labels, strict=True)
        return (features + label.tobytes() for features, label in rows)

    def _with_gaps_marked(self, schema: TableSchema) -> ReadResult:
        """Encode the table with infinity for a missing value, since the mean that will fill it is like no other."""
        assert isinstance(self.file, Table)
        marked = [dataclasses.replace(column, means=(np.inf,) * len(column.features)) for column in schema.columns]
        return encode_like(self.file, dataclasses.replace(schema, columns=tuple(marked)), self.options)

    def _fewest_parameters(self) -> int:
        """Count the parameters that this file alone gives the model. The other sites can only add to them."""
        dataset = self.alone.dataset
        has_weight = _has_weight(self.alone)[self.alone.kept]
        features = sparse.csc_array(dataset.features[has_weight])
        varying = (features.max(axis=0) != features.min(axis=0)).count_nonzero()
        columns = getattr(dataset.schema, "columns", ())
        reference_levels = sum(len(column.indicators) > 1 for column in columns if column.categories)
        for_each_score = varying - reference_levels + int(self.arguments.intercept)
        classes = len(dataset.classes or self.classes or ())
        return for_each_score * classes if classes > 2 else for_each_score

    def _typed_columns(self, table: Table) -> Iterator[OwnColumn]:
        options = self.options
        (positions,), untyped = select_columns(
            [table], options.target, self.arguments.columns, self.dropped, options.roles
        )
        (categorical,) = find_keys([table], "categorical", options.categorical)
        schema = self.alone.dataset.schema
        typed = {column.position: column for column in (*schema.columns, schema.target)}
        for column, cells in zip((*untyped.columns, untyped.target), columns_at(table, positions), strict=True):
            role = "target" if column is untyped.target else column.role
            kind = _kind_of(typed.get(column.position), cells)
            yield OwnColumn(typed.get(column.position, column), cells, role, kind, column.position in categorical)

    def _numeric_classes(self) -> list[float] | None:
        """Return the distinct labels if they are numbers that may be classes, after checking that they may leave."""
        dataset = self.alone.dataset
        values = np.unique(dataset.labels)
        advice = "Merge some classes"
        if self.arguments.loss is None:
            has_unit = bool(self.columns and self.columns[-1].schema.unit)
            most = MAX_CLASSES if values.dtype.kind == "i" else 2
            may_be_classes = not has_unit and len(values) <= most
            advice += ', or if the labels are no classes, put loss = "least_squares" in the study'
        else:
            may_be_classes = self.arguments.loss in ("logistic", "softmax")
        if dataset.classes or not may_be_classes:
            return None
        for rows in _summed_rows(self.alone):
            counts = collections.Counter(dataset.labels[rows[self.alone.kept]].tolist())
            self.thresholds.check_levels(counts, "The target", advice)
            self.thresholds.check_counts(counts, "a class of the target", advice)
        return values.tolist()


def _kind_of(schema: ColumnSchema | None, cells: Column) -> str:
    """Name the kind of a column, whose `schema` is None if the reader left it out."""
    if schema is None:
        is_empty = all(text in cells.missing for text in cells.counts())
        return "empty" if is_empty else "identifiers"
    if schema.categories is None:
        return "numbers"
    return "booleans" if schema.boolean else "categories"


def _category_counts(column: OwnColumn, rows: np.ndarray) -> Counts:
    """Count how many of these rows have each category, whichever way they spell it."""
    schema = column.schema
    find_boolean = finder(BOOLEANS)
    counts = Counts()
    for text, count in column.cells.counts(rows).items():
        position = find_boolean(text) if schema.boolean else None
        name = text if position is None else BOOLEANS[position]
        if name not in column.cells.missing or name in (schema.categories or ()):
            counts[name] += count
    return merged([counts])


def _joined_cells(table: Table) -> list[bytes]:
    """Join each row's cells in the order of the columns' names. An index is left out, since each export has its own."""
    positions = list(range(table.index_columns, len(table.cells)))
    if names := table.names:
        positions.sort(key=lambda position: names[position])
    texts = [compute.cast(table.cells[position], pa.large_string()).fill_null("") for position in positions]
    separator = pa.scalar("\x1f", pa.large_string())
    joined = compute.binary_join_element_wise(*texts, separator)
    return joined.cast(pa.large_binary()).to_pylist()


def _has_weight(rows: ReadResult) -> np.ndarray:
    """Mark those of the file's rows that are kept and have a weight above zero."""
    marks = rows.kept.copy()
    marks[rows.kept] = rows.roles.get("weights", 1) > 0
    return marks


def _summed_rows(rows: ReadResult) -> list[np.ndarray]:
    """Return a mask of the file's rows for each set that is summed: those with weight, and then all that are kept.

    A row without weight hides no other in the fit, but it counts for the means, and its category is named.
    """
    weighted = _has_weight(rows)
    return [rows.kept] if np.array_equal(weighted, rows.kept) else [weighted, rows.kept]
