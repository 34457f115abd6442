"""Let sites agree on their columns, categories and classes, so that each encodes its file as `fit` would encode all.

The sites tell each other the names and kinds of their columns, and then their categories. Neither names a rare value.
"""

import collections
import dataclasses
from typing import Any

import numpy as np

from cold_jax._cli import output
from cold_jax._cli.classes import MAX_CLASSES
from cold_jax._sites.collectives import Collectives
from cold_jax._sites.cox import is_all_censored
from cold_jax._sites.disclosure import Thresholds
from cold_jax.data import _libsvm
from cold_jax.data._columns import SECONDS, Column
from cold_jax.data._dataset import ColumnSchema, ReadOptions, ReadResult, TableSchema
from cold_jax.data._encoding import columns_at, encode_like
from cold_jax.data._levels import BOOLEANS, Counts, case_notes, check_coded_alike, finder, merged, with_levels
from cold_jax.data._read import parse_file, read_files
from cold_jax.data._table import Table, find_keys, same_name, select_columns

_COLUMN = {"name": str, "position": int, "role": str, "kind": str, "unit": str, "categorical": bool}
_FILE = {"format": str, "width": int, "columns": [_COLUMN], "dropped": [str]}
_VALUES = {"categories": [[str]], "classes": ([(int, float)], type(None))}
_LEFT_OUT = {"empty", "identifiers"}


class OwnFile:
    """This is a site's file, which has been read and checked before anything is sent."""

    def __init__(self, path: Any, options: ReadOptions, arguments: Any, thresholds: Thresholds) -> None:
        self._options, self._arguments, self._thresholds = options, arguments, thresholds
        known = [options.target] if isinstance(options.target, str) else []
        self._file: Any = parse_file(path, dataclasses.replace(options, known_names=known))
        self._described, self._columns = list[dict[str, Any]](), list[tuple[ColumnSchema, Column]]()
        if isinstance(self._file, Table):
            # A column need not be at every site to be dropped.
            self._dropped = [key for key in arguments.drop or () if self._file.find(key)]
            self.alone = read_files([path], options, arguments.columns, self._dropped)
            self._describe_columns()
        else:
            self._dropped, self.alone = arguments.drop or [], read_files([path], options)
        weighted = self.alone.kept.copy()
        weighted[self.alone.kept] = self.alone.roles.get("weights", 1) > 0
        self._rows = (weighted, self.alone.kept)  # A row without weight hides no other, but its category is named.
        thresholds.check_rows(int(weighted.sum()))
        for index, column in enumerate(self._described):
            if column["kind"] in ("categories", "booleans"):
                self._categories(index)
        self._classes = self._numeric_classes()

    def reconciled(self, sites: Collectives) -> tuple[ReadResult, np.ndarray | None]:
        """Return the rows as all sites encode them, and the distinct labels of all, unless they are no classes."""
        files = sites.gather(self._description(), _FILE)
        (first, reference), *_ = files.items()
        for name, file in files.items():
            if file["format"] != reference["format"]:
                raise ValueError(
                    f"The file of {name} is {file['format']!r}, but that of {first} is {reference['format']!r}."
                )
        for key in self._arguments.drop or ():
            if not any(str(key) in file["dropped"] for file in files.values()):
                raise ValueError(f"drop names {key!r}, which is a column at no site.")
        places = {name: _matched(file["columns"], name, reference["columns"], first) for name, file in files.items()}
        alike = zip(*([files[name]["columns"][k] for k in places[name]] for name in files), strict=True)
        schemas = [_common_schema(dict(zip(files, each, strict=True))) for each in alike]
        pairs = zip(schemas, places[sites.session.name], strict=True)
        own = [self._categories(index) if schema and schema.categories == () else [] for schema, index in pairs]
        values = sites.gather({"categories": own, "classes": self._classes}, _VALUES).values()
        for k, lists in enumerate(zip(*(said["categories"] for said in values), strict=True)):
            if (schema := schemas[k]) and schema.categories == ():
                levels = dict(zip(files, lists, strict=True))
                schemas[k] = self._with_common_levels(schema, reference["columns"][k], levels)
        if isinstance(self._file, Table):
            result = self._encoded(list(filter(None, schemas)), reference, sites)
            if "event" in self._options.roles and is_all_censored(sites, self._event_codes()):
                result = result._replace(roles={**result.roles, "event": 0 * result.roles["event"]})
        else:
            result = self._widened(sites, max(file["width"] for file in files.values()))
        if result.dataset.classes:
            return result, np.arange(len(result.dataset.classes))
        numbers = [said["classes"] for said in values]
        return result, None if None in numbers else np.unique([label for labels in numbers for label in labels])

    def _with_common_levels(
        self, schema: ColumnSchema, column: dict[str, Any], levels: dict[str, list[str]]
    ) -> ColumnSchema:
        title, is_target = repr(schema.name), column["role"] == "target"
        if not column["categorical"]:
            check_coded_alike(title, {f"the file of {site}": own for site, own in levels.items()}, is_target)
        schema = with_levels(schema, merged(list(map(Counts, levels.values()))), is_target)
        output.note(*(note for note in case_notes(schema, title) if note not in self.alone.dataset.notes))
        return schema

    def _describe_columns(self) -> None:
        (positions,), untyped = select_columns(
            [self._file], self._options.target, self._arguments.columns, self._dropped, self._options.roles
        )
        schema = self.alone.dataset.schema
        (categorical,) = find_keys([self._file], "categorical", self._options.categorical)
        typed = {column.position: column for column in (*schema.columns, schema.target)}
        for column, cells in zip((*untyped.columns, untyped.target), columns_at(self._file, positions), strict=True):
            own = typed.get(column.position, column)
            if column.position not in typed:
                kind = "empty" if all(text in cells.missing for text in cells.counts()) else "identifiers"
            else:
                kind = "numbers" if own.categories is None else "booleans" if own.boolean else "categories"
            role = "target" if column is untyped.target else column.role
            self._columns.append((own, cells))
            described = {"name": own.name, "position": own.position, "role": role, "kind": kind, "unit": own.unit}
            self._described.append(described | {"categorical": own.position in categorical})

    def _description(self) -> dict[str, Any]:
        is_table = isinstance(self._file, Table)
        return {
            "format": "LIBSVM" if not is_table else f"a table {'with' if self._file.names else 'without'} a header",
            "width": self.alone.dataset.schema.width if is_table else self._file.features.shape[1],
            "columns": self._described,
            "dropped": list(map(str, self._dropped)),
        }

    def _event_codes(self) -> list[float]:
        found = [cells.plain_numbers for schema, cells in self._columns if schema.role == "event"]
        return np.unique(found[0][self.alone.kept]).astype(float).tolist() if found and found[0] is not None else []

    def _categories(self, index: int) -> list[str]:
        """Return a column's categories in the rows that are kept, after checking that none is rare."""
        schema, cells = self._columns[index]

        is_target, title = self._described[index]["role"] == "target", self._file.title(schema.position)
        what = f"a {'class' if is_target else 'category'} of {title}"
        advice = "Merge it with another" + ", or drop the column in the study" * (not is_target)
        if schema.categories is None:
            advice = "Another site reads that column as categories; correct one, or drop it in the study"
        for rows in self._rows:
            counts = collections.Counter[str]()
            for text, count in cells.counts(rows).items():
                name = BOOLEANS[flag] if schema.boolean and (flag := finder(BOOLEANS)(text)) is not None else text
                counts[name] += count * (name not in cells.missing or name in (schema.categories or ()))
            counts = merged([counts])
            self._thresholds.check_counts(counts, what, advice)
        return sorted(+counts)

    def _numeric_classes(self) -> list[Any] | None:
        """Return the distinct labels if they are numbers that may be classes, after checking that none is rare."""
        dataset, loss = self.alone.dataset, self._arguments.loss
        values = np.unique(dataset.labels)
        has_unit = bool(self._columns and self._columns[-1][0].unit)
        are_few = not has_unit and len(values) <= (MAX_CLASSES if values.dtype.kind == "i" else 2)
        if dataset.classes or not (are_few if loss is None else loss in ("logistic", "softmax")):
            return None
        advice = (
            "Merge it with another"
            + ', or if the labels are no classes, put loss = "least_squares" in the study' * (loss is None)
        )
        for rows in self._rows:
            counts = collections.Counter(dataset.labels[rows[self.alone.kept]].tolist())
            self._thresholds.check_counts(counts, "a class of the target", advice)
        return values.tolist()

    def _encoded(self, schemas: list[ColumnSchema], reference: dict[str, Any], sites: Collectives) -> ReadResult:
        """Encode the table, and fill its missing values with the means of all sites."""
        *columns, target = schemas
        options = self._options
        schema = TableSchema(
            tuple(columns), target, bool(self._file.names), reference["width"], options.missing, options.na_values
        )
        return encode_like(self._file, schema, options, sites.sum)

    def _widened(self, sites: Collectives, width: int) -> ReadResult:
        features, uses_zero = self._file.features.copy(), bool(sites.maximum(self._file.uses_index_zero))
        features.resize(self._file.rows, min(width, _libsvm.INDEX_LIMIT + 1))
        file = dataclasses.replace(self._file, features=features, uses_index_zero=uses_zero)
        return _libsvm.encode([file], self._arguments.columns, self._dropped)


def _matched(columns: list[dict[str, Any]], name: str, reference: list[dict[str, Any]], first: str) -> list[int]:
    """Return where each of the first site's columns is among those of the site `name`."""
    left, places = dict(enumerate(columns)), []
    for wanted in reference:
        found = [k for k in left if left[k]["name"] == wanted["name"]]
        found = found or [k for k in left if same_name(left[k]["name"], wanted["name"])]
        if not found:
            raise ValueError(
                f"{first} has the column {wanted['name']!r}, which {name} lacks; rename it, or drop it in the study."
            )
        if left.pop(found[0])["role"] != wanted["role"]:
            raise ValueError(
                f"{first} and {name} use {wanted['name']!r} in different ways; name the target in the study."
            )
        places.append(found[0])
    if left:
        extra = left[min(left)]["name"]
        raise ValueError(f"{name} has the column {extra!r}, which {first} lacks; rename it, or drop it in the study.")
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
