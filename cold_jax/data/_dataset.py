"""Define what the readers take and return: their options, the data set, and the schema that encodes its columns."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cold_jax._storage import names
from cold_jax._utils import checks
from cold_jax.data._text import MissingValues

WARNING = "Warning:"  # `read` also logs a note that begins with this.


@dataclasses.dataclass(frozen=True)
class Dataset:
    """A data set holds the features and labels that `read` found in a file, with their names.

    Args:
        features: Floats of shape (samples, columns), as an array or, from a LIBSVM file, as a SciPy CSR matrix.
        labels: One number for each sample. The dtype is an integer if all are whole numbers.
        columns: The names of the features, such as "age" or "sex=f". It is None if the file names no columns and
            each of them became one feature, in order.
        target: The name of the label column, or None if it has none.
        classes: The sorted class names if the labels were text, so that label k stands for `classes[k]`.
        notes: Sentences that say what the reader inferred, such as a text encoding or a title that it skipped.
        schema: A private record of how the columns were encoded, which `read(..., like=)` applies to another file.

    Examples:
        >>> import cold_jax as cj
        >>> import numpy as np
        >>> pets = cj.data.Dataset(np.array([[30.0], [4.5]]), np.array([1, 0]), ("kg",), "kind", ("cat", "dog"))
        >>> [pets.classes[label] for label in pets.labels]
        ['dog', 'cat']
    """

    features: Any
    labels: np.ndarray
    columns: tuple[str, ...] | None = None
    target: str | None = None
    classes: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()
    schema: Any = dataclasses.field(default=None, repr=False)


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """These options say how to read a file. The first seven are the arguments of `read` with the same names."""

    target: str | int | None = None
    header: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: str | None = None
    na_values: tuple[str, ...] | None = None
    categorical: Sequence[str | int] = ()
    labelled: bool = True  # If false, the file needs no target column and the labels that are returned mean nothing.
    known_names: Sequence[str] = ()  # The header is recognised by these column names.
    min_columns: int = 2
    roles: Mapping[str, str] = dataclasses.field(default_factory=dict)  # It names the column that has each role.
    non_negative: str = ""  # If the target is a "count" or a "time", this says so.
    raw_durations: bool = False  # It is as in `TableSchema`.
    may_be_sparse: bool = False  # If true, a table with many indicators gives a CSR matrix.
    check_schema: Callable[["TableSchema"], None] = lambda schema: None  # It is called before any matrix is built.

    def __post_init__(self) -> None:
        if self.decimal is not None:
            checks.choice("decimal", self.decimal, (".", ","))
        checks.choice("missing", self.missing or "drop", ("drop", "mean"))

    @functools.cached_property
    def missing_values(self) -> MissingValues:
        return MissingValues(self.na_values)


class ReadResult(NamedTuple):
    """This holds a data set together with what the command needs to know about its origin."""

    dataset: Dataset
    kept: np.ndarray  # This mask marks the rows of the files that became samples.
    sites: np.ndarray  # Sample k belongs to the site number sites[k], which is a file or a value of the site column.
    imputed: int  # This many features had a missing value replaced by their mean.
    roles: Mapping[str, np.ndarray]  # These are the values of the columns that have a role.
    site_names: list[str] | None = None  # These are the values of the site column, if there is one.
    filled: int = 0  # This many cells had their missing value replaced.
    # The next two repeat those of the data set's notes that other files could make untrue.
    note_on_filling: str | None = None
    notes_on_leaving_out: Mapping[int, str] = {}  # Each column that became no feature has a note, by its position.


def read_result(
    files: Sequence[Any], dataset: Dataset, kept: np.ndarray | None = None, imputed: int = 0, **roles: np.ndarray
) -> ReadResult:
    """Complete a data set made from `files`: add their notes, and make the labels integers if all are whole."""
    notes = [f"{file.path}: " * (len(files) > 1) + note for file in files for note in file.notes]
    is_whole = (dataset.labels == np.round(dataset.labels)).all() and np.abs(dataset.labels).max() < 2**31
    labels = dataset.labels.astype(np.int64 if is_whole else float)
    sites = np.repeat(np.arange(len(files)), [file.rows for file in files])
    kept = np.ones(len(sites), bool) if kept is None else kept
    dataset = dataclasses.replace(dataset, labels=labels, notes=(*notes, *dataset.notes))
    if "site" not in roles:
        return ReadResult(dataset, kept, sites[kept], imputed, roles)
    site_names, sites = np.unique(roles.pop("site"), return_inverse=True)
    return ReadResult(dataset, kept, sites, imputed, roles, site_names.tolist())


@dataclasses.dataclass(frozen=True)
class ColumnSchema:
    """A column's schema says how it becomes features: as one number, or as one indicator for each category."""

    name: str  # Without a header, the columns other than the target are numbered from 1.
    position: int  # Positions in a file count from 0.
    categories: tuple[str, ...] | None = None  # A numeric column has None.
    boolean: bool = False
    unit: str = ""
    means: tuple[float, ...] | None = None  # The means of its features replace a missing value.
    reference: bool = False  # If true, the first category has no indicator, and the others are compared with it.
    role: str = ""  # A column of "event", "censored", "weights", "offset" or "site" becomes no feature.

    @property
    def indicators(self) -> Sequence[int]:
        """Return the codes of the categories that have an indicator. A boolean column needs only the one for True."""
        return [1] if self.boolean else range(self.reference, len(self.categories or ()))

    @property
    def features(self) -> list[str]:
        categories = self.categories
        if self.role:
            return []
        return [self.name] if categories is None else [f"{self.name}={categories[k]}" for k in self.indicators]


@dataclasses.dataclass(frozen=True)
class TableSchema:
    columns: tuple[ColumnSchema, ...]
    target: ColumnSchema
    by_name: bool  # If false, another file's columns are matched by position.
    width: int  # The file has this many columns besides its target.
    missing: str | None = None
    na_values: tuple[str, ...] | None = None
    raw_durations: bool = False  # Models up to version 3 were fitted to durations in the unit that the file stored.

    @property
    def features(self) -> list[str]:
        return [name for column in self.columns for name in column.features]


@dataclasses.dataclass(frozen=True)
class SparseSchema:
    first: int  # The indices of a LIBSVM file begin at 0 or at 1.
    width: int
    kept: tuple[int, ...] | None = None  # Only these indices become features. None keeps them all.

    @property
    def features(self) -> list[str]:
        return list(map(str, range(self.first, self.first + self.width) if self.kept is None else self.kept))


Schema = TableSchema | SparseSchema


def dump_schema(schema: Schema) -> dict[str, Any]:
    """Return a schema as a model file stores it under the key "encoding"."""

    def stored(value: Any) -> Any:
        if dataclasses.is_dataclass(value):
            return names.to_stored(type(value), {field: stored(part) for field, part in vars(value).items()})
        return list(map(stored, value)) if isinstance(value, tuple) else value

    return {"kind": names.class_name(type(schema)), **stored(schema)}


def load_schema(model: dict[str, Any]) -> Schema:
    """Return the schema of a model file, given the file's parsed JSON."""

    def built(value: Any, kind: type = ColumnSchema) -> Any:
        if isinstance(value, dict):
            return kind(**{field: built(part) for field, part in names.from_stored(kind, value).items()})
        return tuple(map(built, value)) if isinstance(value, list) else value

    if "version" in model:
        stored = {"raw_durations": model["version"] <= 3, **model["encoding"]}
        return built(stored, SparseSchema if stored["kind"] == names.class_name(SparseSchema) else TableSchema)
    # Release 0.1 stored no schema. All its columns were numeric, and were numbered from 1 if there was no header.
    features, width = model["features"], len(model["features"])
    columns, target = tuple(map(ColumnSchema, features, range(width))), ColumnSchema(model["target"] or "", width)
    return TableSchema(columns, target, features != [str(k + 1) for k in range(width)], width, raw_durations=True)
