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
    """This is a column that the study uses, with the type that this site's file alone gives it."""

    schema: ColumnSchema
    cells: Column
    role: str  # It is "target", another role, or "" for a feature.
    kind: str  # It is "numbers", "categories" or "booleans", or if it was left out, "empty" or "identifiers".
    is_declared_categorical: bool

    @property
    def title(self) -> str:
        return self.cells.table.title(self.schema.position)


class OwnFile:
    """This is a site's file, which has passed every limit that can be applied without the other sites.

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
        known = [options.target] if isinstance(options.target, str) else []
        self.file = parse_file(path, dataclasses.replace(options, known_names=known))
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
        thresholds.check_rows(int(_has_weight(self.alone).sum()))
        for column in self.columns:
            if column.kind in ("categories", "booleans"):
                self.categories(column)
        self.classes = self._numeric_classes()
        self._digests = used.digests(self._row_contents())
        used.check(self._row_set(self._checked_design(self.alone.dataset.schema)))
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
        schema, cells = column.schema, column.cells
        what = f"a {'class' if column.role == 'target' else 'category'} of {column.title}"
        advice = "Merge some of them" if column.role == "target" else "Merge some, or drop the column in the study"
        if schema.categories is None:
            advice = "Another site reads that column as categories; correct one, or drop it in the study"
        for rows in _summed_rows(self.alone):
            counts = Counts()
            for text, count in cells.counts(rows).items():
                name = BOOLEANS[flag] if schema.boolean and (flag := finder(BOOLEANS)(text)) is not None else text
                if name not in cells.missing or name in (schema.categories or ()):
                    counts[name] += count
            counts = merged([counts])
            self.thresholds.check_levels(counts, column.title, advice)
            self.thresholds.check_counts(counts, what, advice)
        return sorted(counts)

    def admit(self, schema: Schema) -> None:
        """Check the rows as the sites' common schema encodes them, and note that they are about to be used."""
        self._used.admit(self._row_set(self._checked_design(schema)))

    def check_summary(self, parameters: int) -> None:
        rows = int(_has_weight(self.alone).sum())
        self.thresholds.check_hessian(parameters, rows, "Drop columns in the study, or ask for no summary")

    def _checked_design(self, schema: Schema) -> ReadResult:
        """Check the columns that are really summed. Another site's category may add one that sets a few rows apart."""
        design = self._with_gaps_marked(schema) if isinstance(schema, TableSchema) else self.alone
        features = design.dataset.features
        titles = {column.role or "": column.title for column in self.columns}
        others = {titles.get("target", "the labels"): design.dataset.labels}
        others |= {titles.get(role) or titles["censored"]: values for role, values in design.roles.items()}
        for rows in (rows[design.kept] for rows in _summed_rows(design)):
            blocks = [Columns(features[rows], list(map(repr, design.dataset.schema.features)))]
            blocks += [Columns(values[rows, None], [title]) for title, values in others.items()]
            self.thresholds.check_columns(blocks, "Drop such columns in the study, or leave those rows out")
        return design

    def _row_set(self, rows: ReadResult) -> RowSet:
        return RowSet(np.sort(self._digests[_has_weight(rows)]), np.sort(self._digests[rows.kept]))

    def _row_contents(self) -> Iterable[bytes]:
        """A row is known by all its cells, whichever of them a study uses."""
        if isinstance(self.file, Table):
            return _joined_cells(self.file)
        return map(bytes.__add__, sparse_rows(self.file.features), map(np.float64.tobytes, self.file.labels))

    def _with_gaps_marked(self, schema: TableSchema) -> ReadResult:
        """Encode the table with infinity for a missing value, since the mean that will fill it is like no other."""
        marked = (dataclasses.replace(own, means=(np.inf,) * len(own.features)) for own in schema.columns)
        assert isinstance(self.file, Table)
        return encode_like(self.file, dataclasses.replace(schema, columns=tuple(marked)), self.options)

    def _fewest_parameters(self) -> int:
        """Count those that this file alone gives the model. The other sites can only add to them."""
        dataset = self.alone.dataset
        features = sparse.csc_array(dataset.features[_has_weight(self.alone)[self.alone.kept]])
        varies = (features.max(axis=0) != features.min(axis=0)).count_nonzero()
        references = sum(len(own.indicators) > 1 for own in getattr(dataset.schema, "columns", ()) if own.categories)
        classes = len(dataset.classes or self.classes or ())
        return (varies - references + self.arguments.intercept) * (classes if classes > 2 else 1)

    def _typed_columns(self, table: Table) -> Iterator[OwnColumn]:
        options = self.options
        (positions,), untyped = select_columns(
            [table], options.target, self.arguments.columns, self.dropped, options.roles
        )
        schema = self.alone.dataset.schema
        (categorical,) = find_keys([table], "categorical", options.categorical)
        typed = {column.position: column for column in (*schema.columns, schema.target)}
        for column, cells in zip((*untyped.columns, untyped.target), columns_at(table, positions), strict=True):
            own = typed.get(column.position, column)
            if column.position not in typed:
                kind = "empty" if all(text in cells.missing for text in cells.counts()) else "identifiers"
            else:
                kind = "numbers" if own.categories is None else "booleans" if own.boolean else "categories"
            role = "target" if column is untyped.target else column.role
            yield OwnColumn(own, cells, role, kind, own.position in categorical)

    def _numeric_classes(self) -> list[float] | None:
        dataset, loss = self.alone.dataset, self.arguments.loss
        values = np.unique(dataset.labels)
        has_unit = bool(self.columns and self.columns[-1].schema.unit)
        are_few = not has_unit and len(values) <= (MAX_CLASSES if values.dtype.kind == "i" else 2)
        if dataset.classes or not (are_few if loss is None else loss in ("logistic", "softmax")):
            return None
        advice = "Merge some classes"
        if loss is None:
            advice += ', or if the labels are no classes, put loss = "least_squares" in the study'
        for rows in _summed_rows(self.alone):
            counts = collections.Counter(dataset.labels[rows[self.alone.kept]].tolist())
            self.thresholds.check_levels(counts, "The target", advice)
            self.thresholds.check_counts(counts, "a class of the target", advice)
        return values.tolist()


def _joined_cells(table: Table) -> list[bytes]:
    """Join each row's cells in the order of the columns' names. An index is left out, since each export has its own."""
    positions = sorted(
        range(table.index_columns, len(table.cells)), key=(table.names or range(len(table.cells))).__getitem__
    )
    texts = (compute.cast(table.cells[position], pa.large_string()).fill_null("") for position in positions)
    return (
        compute.binary_join_element_wise(*texts, pa.scalar("\x1f", pa.large_string()))
        .cast(pa.large_binary())
        .to_pylist()
    )


def _has_weight(rows: ReadResult) -> np.ndarray:
    """Mark those of the file's rows that are kept and have a weight above zero."""
    marks = rows.kept.copy()
    marks[rows.kept] = rows.roles.get("weights", 1) > 0
    return marks


def _summed_rows(rows: ReadResult) -> list[np.ndarray]:
    """A row without weight hides no other in the fit, but it counts for the means, and its category is named."""
    weighted = _has_weight(rows)
    return [rows.kept] if np.array_equal(weighted, rows.kept) else [weighted, rows.kept]
