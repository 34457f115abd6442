"""Let sites agree on their columns, categories and classes, so that each encodes its file as `fit` would encode all.

Once they know that they have the same columns, they tell each other their kinds, and then their categories.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from cold_jax._cli import output
from cold_jax._cli.headers import check_same_columns
from cold_jax._cli.own_file import OwnColumn, OwnFile
from cold_jax._sites.collectives import Collectives
from cold_jax._sites.cox import is_all_censored
from cold_jax._sites.messages import JsonShape
from cold_jax.data import _libsvm
from cold_jax.data._columns import SECONDS
from cold_jax.data._dataset import ColumnSchema, ReadResult, TableSchema
from cold_jax.data._encoding import encode_like
from cold_jax.data._levels import BOOLEANS, Counts, case_notes, check_coded_alike, merged, with_levels
from cold_jax.data._table import Table, same_name

_COLUMN: JsonShape = {"name": str, "position": int, "role": str, "kind": str, "unit": str, "categorical": bool}
_FILE: JsonShape = {"width": int, "columns": [_COLUMN], "dropped": [str]}
_VALUES: JsonShape = {"categories": [[str]], "classes": ([(int, float)], type(None))}
_LEFT_OUT = {"empty", "identifiers"}


class Reconciled(NamedTuple):
    rows: ReadResult  # This site's rows, encoded as all sites encode theirs.
    labels: np.ndarray | None  # The distinct labels of all sites, or None if they are no classes.


class _ColumnDescription(NamedTuple):
    """What a site tells the others about one of its columns. The fields are those of `_COLUMN`."""

    name: str
    position: int
    role: str
    kind: str
    unit: str
    categorical: bool


class _FileDescription(NamedTuple):
    width: int
    columns: list[_ColumnDescription]
    dropped: list[str]


@dataclasses.dataclass
class _CommonColumn:
    """One column of the study, as this site has it and as all will encode it."""

    own: OwnColumn
    at_first_site: _ColumnDescription
    schema: ColumnSchema | None  # A column that is left out has None.

    @property
    def awaits_categories(self) -> bool:
        return self.schema is not None and self.schema.categories == ()


def reconciled(own: OwnFile, sites: Collectives) -> Reconciled:
    """Agree with the other sites on an encoding, and apply it to this site's file."""
    check_same_columns(own, sites)
    files = _gather_descriptions(own, sites)
    for key in own.arguments.drop or ():
        if not any(str(key) in file.dropped for file in files.values()):
            raise ValueError(f"drop names {key!r}, which is a column at no site.")
    columns = _common_columns(own, files, sites.session.name)

    own_categories = [own.categories(column.own) if column.awaits_categories else [] for column in columns]
    values = sites.gather({"categories": own_categories, "classes": own.classes}, _VALUES)
    categories_by_column = zip(*(told["categories"] for told in values.values()), strict=True)
    for column, categories in zip(columns, categories_by_column, strict=False):
        if column.awaits_categories:
            _settle_categories(column, dict(zip(values, categories, strict=True)), own)

    widths = [file.width for file in files.values()]
    if isinstance(own.file, Table):
        schemas = [column.schema for column in columns if column.schema is not None]
        rows = _encoded(own, own.file, schemas, widths[0], sites)
        _note_what_became_of_columns(own, columns, rows)
    else:
        rows = _widened(own, own.file, max(widths), sites)

    if rows.dataset.classes:
        return Reconciled(rows, np.arange(len(rows.dataset.classes)))
    labels_by_site = [told["classes"] for told in values.values()]
    if None in labels_by_site:
        return Reconciled(rows, None)
    return Reconciled(rows, np.unique([label for labels in labels_by_site for label in labels]))


def _gather_descriptions(own: OwnFile, sites: Collectives) -> dict[str, _FileDescription]:
    columns = [
        _ColumnDescription(
            name=column.schema.name,
            position=column.schema.position,
            role=column.role,
            kind=column.kind,
            unit=column.schema.unit,
            categorical=column.is_declared_categorical,
        )
        for column in own.columns
    ]
    description = {
        "width": own.alone.dataset.schema.width if isinstance(own.file, Table) else own.file.features.shape[1],
        "columns": [column._asdict() for column in columns],
        "dropped": [str(key) for key in own.dropped],
    }
    return {site: _parsed_description(told) for site, told in sites.gather(description, _FILE).items()}


def _parsed_description(told: dict[str, Any]) -> _FileDescription:
    fields = _ColumnDescription._fields
    columns = [_ColumnDescription(*(column[field] for field in fields)) for column in told["columns"]]
    return _FileDescription(told["width"], columns, told["dropped"])


def _common_columns(own: OwnFile, files: dict[str, _FileDescription], own_site: str) -> list[_CommonColumn]:
    """Return the study's columns in the order of the first site's file."""
    first_site = next(iter(files))
    first_columns = files[first_site].columns
    places = {site: _matched(file.columns, site, first_columns, first_site) for site, file in files.items()}
    columns = []
    for number, at_first_site in enumerate(first_columns):
        by_site = {site: file.columns[places[site][number]] for site, file in files.items()}
        own_column = own.columns[places[own_site][number]]
        columns.append(_CommonColumn(own_column, at_first_site, _common_schema(by_site)))
    return columns


def _matched(
    columns: list[_ColumnDescription], site: str, first_columns: list[_ColumnDescription], first_site: str
) -> list[int]:
    """Return where each of the first site's columns is among the `columns` of `site`."""
    unmatched = dict(enumerate(columns))
    places = []
    for wanted in first_columns:
        found = [place for place, column in unmatched.items() if column.name == wanted.name]
        if not found:
            found = [place for place, column in unmatched.items() if same_name(column.name, wanted.name)]
        if not found:
            raise ValueError(f"{site} describes other columns than its digest stood for.")
        match = unmatched.pop(found[0])
        if match.role != wanted.role:
            raise ValueError(
                f"{first_site} and {site} use {wanted.name!r} in different ways; name the target in the study."
            )
        places.append(found[0])
    return places


def _common_schema(by_site: dict[str, _ColumnDescription]) -> ColumnSchema | None:
    """Return the schema of one column at all sites, with () for categories yet to be told, or None to leave it out."""
    first = next(iter(by_site.values()))
    kinds = {column.kind for column in by_site.values()} - {"empty"}
    schema = ColumnSchema(first.name, first.position, role="" if first.role == "target" else first.role)
    if kinds <= _LEFT_OUT:
        return None
    if kinds == {"booleans"}:
        return dataclasses.replace(schema, categories=BOOLEANS, boolean=True)
    if kinds != {"numbers"}:
        return dataclasses.replace(schema, categories=())
    site_by_unit = {column.unit: site for site, column in by_site.items() if column.kind == "numbers"}
    # Plain numbers take the others' unit, but beside durations they may as well be days.
    if SECONDS not in site_by_unit:
        site_by_unit.pop("", None)
    if len(site_by_unit) > 1:
        found = " and ".join(f"in {repr(unit) if unit else 'no unit'} at {site}" for unit, site in site_by_unit.items())
        raise ValueError(f"The column {first.name!r} is {found}; convert one.")
    return dataclasses.replace(schema, unit=next(iter(site_by_unit), ""))


def _settle_categories(column: _CommonColumn, categories_by_site: dict[str, list[str]], own: OwnFile) -> None:
    """Give a column's schema the categories of all sites."""
    assert column.schema is not None
    title = repr(column.schema.name)
    is_target = column.at_first_site.role == "target"
    if not column.at_first_site.categorical:
        by_file = {f"the file of {site}": categories for site, categories in categories_by_site.items()}
        check_coded_alike(title, by_file, is_target)
    levels = merged([Counts(categories) for categories in categories_by_site.values()])
    column.schema = with_levels(column.schema, levels, is_target)
    output.note(*(note for note in case_notes(column.schema, title) if note not in own.alone.dataset.notes))


def _encoded(own: OwnFile, table: Table, schemas: list[ColumnSchema], width: int, sites: Collectives) -> ReadResult:
    """Encode the table, and fill its missing values with the means of all sites."""
    *columns, target = schemas
    options = own.options
    schema = TableSchema(tuple(columns), target, bool(table.names), width, options.missing, options.na_values)
    own.admit(schema)
    rows = encode_like(table, schema, options, sites.sum)
    if "event" in options.roles and is_all_censored(sites, _event_codes(own)):
        return rows._replace(roles={**rows.roles, "event": np.zeros_like(rows.roles["event"])})
    return rows


def _event_codes(own: OwnFile) -> list[float]:
    """Return the numbers in the column of events, or none if it holds words."""
    (codes,) = (column.cells.plain_numbers for column in own.columns if column.role == "event")
    return [] if codes is None else np.unique(codes[own.alone.kept]).tolist()


def _note_what_became_of_columns(own: OwnFile, columns: list[_CommonColumn], rows: ReadResult) -> None:
    for column in columns:
        if column.schema is None:
            output.note(own.alone.notes_on_leaving_out[column.own.schema.position])
        elif column.own.kind == "empty":
            title = column.own.title
            output.note(f"{title} has no value at this site, so each of its cells is the other sites' mean.")
    output.note(*(note for note in rows.dataset.notes if note not in own.settled_notes))


def _widened(own: OwnFile, file: _libsvm.SparseFile, width: int, sites: Collectives) -> ReadResult:
    """Encode a LIBSVM file with as many columns as the widest site has."""
    own.admit(own.alone.dataset.schema)  # The other sites add only columns of zeros.
    features = file.features.copy()
    features.resize(file.rows, min(width, _libsvm.INDEX_LIMIT + 1))
    uses_index_zero = bool(sites.maximum(file.uses_index_zero))
    file = dataclasses.replace(file, features=features, uses_index_zero=uses_index_zero)
    return _libsvm.encode([file], own.arguments.columns, own.dropped)
