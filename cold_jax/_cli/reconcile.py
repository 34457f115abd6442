"""Let sites agree on their columns, categories and classes, so that each encodes its file as `fit` would encode all.

Once they know that they have the same columns, they tell each other their kinds, and then their categories.
"""

import dataclasses
from collections.abc import Iterable
from typing import Any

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


def reconciled(own: OwnFile, sites: Collectives) -> tuple[ReadResult, np.ndarray | None]:
    """Return the rows as all sites encode them, and the distinct labels of all, unless they are no classes."""
    check_same_columns(own, sites)
    files = sites.gather(_description(own), _FILE)
    (first, reference), *_ = files.items()
    for key in own.arguments.drop or ():
        if not any(str(key) in file["dropped"] for file in files.values()):
            raise ValueError(f"drop names {key!r}, which is a column at no site.")
    places = {name: _matched(file["columns"], name, reference["columns"], first) for name, file in files.items()}
    alike = zip(*([files[name]["columns"][k] for k in places[name]] for name in files), strict=True)
    schemas = [_common_schema(dict(zip(files, each, strict=True))) for each in alike]
    columns = [own.columns[index] for index in places[sites.session.name]]
    pairs = zip(schemas, columns, strict=True)
    levels = [own.categories(column) if schema and schema.categories == () else [] for schema, column in pairs]
    values = sites.gather({"categories": levels, "classes": own.classes}, _VALUES).values()
    for k, lists in enumerate(zip(*(said["categories"] for said in values), strict=True)):
        if (schema := schemas[k]) and schema.categories == ():
            schemas[k] = _with_common_levels(own, schema, reference["columns"][k], dict(zip(files, lists, strict=True)))
    if isinstance(own.file, Table):
        result = _encoded(own, own.file, list(filter(None, schemas)), reference["width"], sites)
        _note_what_became_of_columns(own, zip(schemas, columns, strict=True), result)
    else:
        result = _widened(own, own.file, max(file["width"] for file in files.values()), sites)
    if result.dataset.classes:
        return result, np.arange(len(result.dataset.classes))
    numbers = [said["classes"] for said in values]
    return result, None if None in numbers else np.unique([label for labels in numbers for label in labels])


def _description(own: OwnFile) -> dict[str, Any]:
    columns = [
        {
            "name": column.schema.name,
            "position": column.schema.position,
            "role": column.role,
            "kind": column.kind,
            "unit": column.schema.unit,
            "categorical": column.is_declared_categorical,
        }
        for column in own.columns
    ]
    width = own.alone.dataset.schema.width if isinstance(own.file, Table) else own.file.features.shape[1]
    return {"width": width, "columns": columns, "dropped": list(map(str, own.dropped))}


def _with_common_levels(
    own: OwnFile, schema: ColumnSchema, column: dict[str, Any], levels: dict[str, list[str]]
) -> ColumnSchema:
    title, is_target = repr(schema.name), column["role"] == "target"
    if not column["categorical"]:
        check_coded_alike(title, {f"the file of {site}": names for site, names in levels.items()}, is_target)
    schema = with_levels(schema, merged(list(map(Counts, levels.values()))), is_target)
    output.note(*(note for note in case_notes(schema, title) if note not in own.alone.dataset.notes))
    return schema


def _encoded(own: OwnFile, table: Table, schemas: list[ColumnSchema], width: int, sites: Collectives) -> ReadResult:
    """Encode the table, and fill its missing values with the means of all sites."""
    *columns, target = schemas
    options = own.options
    schema = TableSchema(tuple(columns), target, bool(table.names), width, options.missing, options.na_values)
    own.admit(schema)
    result = encode_like(table, schema, options, sites.sum)
    if "event" in options.roles and is_all_censored(sites, _event_codes(own)):
        return result._replace(roles={**result.roles, "event": 0 * result.roles["event"]})
    return result


def _note_what_became_of_columns(
    own: OwnFile, pairs: Iterable[tuple[ColumnSchema | None, OwnColumn]], result: ReadResult
) -> None:
    for schema, column in pairs:
        if schema is None:
            output.note(own.alone.notes_on_leaving_out[column.schema.position])
        elif column.kind == "empty":
            output.note(f"{column.title} has no value at this site, so each of its cells is the other sites' mean.")
    output.note(*(note for note in result.dataset.notes if note not in own.settled_notes))


def _event_codes(own: OwnFile) -> list[float]:
    (codes,) = (column.cells.plain_numbers for column in own.columns if column.role == "event")
    return [] if codes is None else np.unique(codes[own.alone.kept]).tolist()


def _widened(own: OwnFile, file: _libsvm.SparseFile, width: int, sites: Collectives) -> ReadResult:
    own.admit(own.alone.dataset.schema)  # The other sites add only columns of zeros.
    features = file.features.copy()
    features.resize(file.rows, min(width, _libsvm.INDEX_LIMIT + 1))
    file = dataclasses.replace(file, features=features, uses_index_zero=bool(sites.maximum(file.uses_index_zero)))
    return _libsvm.encode([file], own.arguments.columns, own.dropped)


def _matched(columns: list[dict[str, Any]], name: str, reference: list[dict[str, Any]], first: str) -> list[int]:
    """Return where each of the first site's columns is among those of the site `name`."""
    left, places = dict(enumerate(columns)), []
    for wanted in reference:
        found = [k for k in left if left[k]["name"] == wanted["name"]]
        found = found or [k for k in left if same_name(left[k]["name"], wanted["name"])]
        if not found:
            raise ValueError(f"{name} describes other columns than its digest stood for.")
        if left.pop(found[0])["role"] != wanted["role"]:
            raise ValueError(
                f"{first} and {name} use {wanted['name']!r} in different ways; name the target in the study."
            )
        places.append(found[0])
    return places


def _common_schema(each: dict[str, dict[str, Any]]) -> ColumnSchema | None:
    """Return the schema of one column at all sites, with () for categories yet to be told, or None to leave it out."""
    first, kinds = next(iter(each.values())), {column["kind"] for column in each.values()} - {"empty"}
    schema = ColumnSchema(first["name"], first["position"], role="" if first["role"] == "target" else first["role"])
    if kinds <= _LEFT_OUT:
        return None
    if kinds == {"booleans"}:
        return dataclasses.replace(schema, categories=BOOLEANS, boolean=True)
    if kinds != {"numbers"}:
        return dataclasses.replace(schema, categories=())
    units = {column["unit"]: name for name, column in each.items() if column["kind"] == "numbers"}
    if SECONDS not in units:  # Plain numbers take the others' unit, but beside durations they may as well be days.
        units.pop("", None)
    if len(units) > 1:
        found = " and ".join(f"in {repr(unit) if unit else 'no unit'} at {name}" for unit, name in units.items())
        raise ValueError(f"The column {first['name']!r} is {found}; convert one.")
    return dataclasses.replace(schema, unit=next(iter(units), ""))
