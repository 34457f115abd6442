"""Hold the raw cells of a table of any format, and find in it the target and the columns that become features."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

from cold_jax._utils.formatting import format_names
from cold_jax.data._dataset import ColumnSchema, TableSchema
from cold_jax.data._text import MissingValues, NumberFormat, caseless, errors_naming

ColumnKeys = Sequence[str | int]  # Each key is a column's name or its position.
ColumnType = Literal["numbers", "text", "categories", "dates", "durations"]


def same_name(a: str, b: str) -> bool:
    """Compare two column names without regard to letter case, spacing or Unicode form."""
    return caseless(a) == caseless(b)


@dataclasses.dataclass(frozen=True)
class Table:
    cells: list[Any]  # Each column is an Arrow array of strings, or an Arrow or NumPy array of floats.
    names: list[str] | None
    where: Callable[[int, int], str]  # Given a sample and a column, it says where the user finds that cell.
    notes: list[str] = dataclasses.field(default_factory=list)
    number_format: Callable[[Sequence[int]], NumberFormat] = lambda positions: NumberFormat(".", False)
    index_columns: int = 0  # This many leading columns only name the rows, as a pandas index does.
    target_name: str | None = None  # If it is set, the format itself says that the last column is the target.
    types: Mapping[int, ColumnType] = dataclasses.field(default_factory=dict)  # The format itself declares these.
    complete: bool = True  # If false, the last cell may have been cut short.
    as_text: Callable[[int], Any] | None = None  # It returns the original text of a column that was parsed as floats.
    # Numbers and text may share a column of a workbook. These arrays hold its numbers, and NaN for its text.
    stored_numbers: Mapping[int, Any] = dataclasses.field(default_factory=dict)
    unreadable: Mapping[int, tuple[int, str]] = dataclasses.field(default_factory=dict)  # A column's bad row, and why.
    missing_values: MissingValues = dataclasses.field(default_factory=MissingValues)
    path: Any = None

    @property
    def rows(self) -> int:
        return len(self.cells[0])

    def named(self, name: str) -> list[int]:
        """Return the positions of the columns with this name, preferring exact matches."""
        exact = [position for position, own in enumerate(self.names or []) if own == name]
        return exact or [position for position, own in enumerate(self.names or []) if same_name(own, name)]

    def find(self, key: str | int) -> list[int]:
        """Return the positions that a key selects, taking it first as a name and then as a position."""
        if isinstance(key, str) and (found := self.named(key)):
            return found
        count = len(self.cells)
        is_position = str(key).removeprefix("-").isdecimal() and -count <= int(key) < count
        return [int(key) % count] if is_position else []

    def unknown_column(self, option: str, key: str | int) -> ValueError:
        known = f"its columns are {format_names(self.names)}" if self.names else "it has no header"
        last = len(self.cells) - 1
        return ValueError(f"{option} {key!r} is not a column: {known}. A position from 0 to {last} also works.")

    def title(self, position: int) -> str:
        """Return how a message refers to a column."""
        return repr(self.names[position]) if self.names else f"column {position + 1}"


def select_columns(
    tables: Sequence[Table],
    target: str | int | None,
    columns: ColumnKeys | None,
    drop: ColumnKeys,
    roles: Mapping[str, str],
) -> tuple[list[list[int]], TableSchema]:
    """Return each table's chosen positions, target last, and a schema without types. Keys refer to the first table."""
    first = tables[0]
    with errors_naming(first.path):
        label = _target_position(first, target)
        if columns is None:
            candidates: Any = range(first.index_columns, len(first.cells))
        else:
            candidates = dict.fromkeys(find_keys([first], "columns", columns)[0])
        dropped = find_keys(tables, "drop", drop)
        if label in dropped[0]:
            raise ValueError(f"{first.title(label)} is dropped, but is the target; choose another with target=.")
        taken = {label: "target"}
        for role, key in roles.items():
            if taken.setdefault(position := _one_position(first, role, key), role) != role:
                raise ValueError(f"{first.title(position)} cannot be both the {taken[position]} and the {role}.")
    wanted = [*(k for k in candidates if k not in taken and k not in dropped[0]), *list(taken)[1:]]
    names = [first.names[k] if first.names else str(k + (k < label)) for k in wanted]
    chosen = tuple(ColumnSchema(name, k, role=taken.get(k, "")) for name, k in zip(names, wanted, strict=True))
    name = first.names[label] if first.names else first.target_name or ""
    schema = TableSchema(chosen, ColumnSchema(name, label), bool(first.names), len(first.cells) - 1)
    positions = [[*wanted, label]]
    for table, unwanted in zip(tables[1:], dropped[1:], strict=True):
        positions.append(own := match_columns(table, schema, None, f"{first.path} has"))
        if first.names and columns is None:
            unwanted += [position for k in dropped[0] for position in table.named(first.names[k])]
            if extra := set(range(table.index_columns, len(table.cells))) - {*own, *unwanted}:
                problem = f"{table.path} has the column {table.title(min(extra))}, which {first.path} lacks"
                raise ValueError(f"{problem}; leave it out with drop=.")
    return positions, schema


def _target_position(table: Table, target: str | int | None) -> int:
    if target is None or table.target_name is not None:
        return len(table.cells) - 1
    return _one_position(table, "target", target)


def _one_position(table: Table, option: str, key: str | int) -> int:
    if not (found := table.find(key)):
        raise table.unknown_column(option, key)
    if len(found) > 1:
        raise ValueError(f"{option} {key!r} names columns {found[0] + 1} and {found[1] + 1}; give its position.")
    return found[0]


def find_keys(tables: Sequence[Table], option: str, keys: ColumnKeys) -> list[list[int]]:
    """Return the positions that the keys select in each table. A key that is no column's name is split at commas."""
    found: list[list[int]] = [[] for _ in tables]
    for entry in keys:
        is_one = not isinstance(entry, str) or any(table.find(entry) for table in tables)
        for key in [entry] if is_one else [part.strip() for part in str(entry).split(",")]:
            each = [tables[0].find(key), *(table.named(str(key)) for table in tables[1:])]
            if not any(each):
                raise tables[0].unknown_column(option, key)
            found = [so_far + more for so_far, more in zip(found, each, strict=True)]
    return found


def match_columns(table: Table, schema: TableSchema, target: Any, who_has: str, labelled: bool = True) -> list[int]:
    """Find a schema's columns in a table, and then its target if `labelled`. `who_has` names its origin in errors."""
    with errors_naming(table.path):
        label = None if target is None and table.target_name is None else _target_position(table, target)
        if not schema.by_name:
            return _by_position(table, schema, label, who_has, labelled)
        if table.names is None:
            needed = format_names([column.name for column in schema.columns])
            raise ValueError(f"it has no header, but needs the columns {needed}.")
        wanted = [*schema.columns, *[schema.target] * (labelled and label is None)]
        if absent := [column.name for column in wanted if not table.named(column.name)]:
            problem = f"it lacks the column{'s' * (len(absent) > 1)} {format_names(absent)}, which {who_has}"
            raise ValueError(f"{problem}; its columns are {format_names(table.names)}.")
        return [_by_name(table, column) for column in wanted] + ([label] if labelled and label is not None else [])


def _by_name(table: Table, column: ColumnSchema) -> int:
    found = table.named(column.name)
    if len(found) > 1 and column.position not in found:
        raise ValueError(f"{column.name!r} names columns {found[0] + 1} and {found[1] + 1}; rename one.")
    return column.position if len(found) > 1 else found[0]


def _by_position(table: Table, schema: TableSchema, label: int | None, who_has: str, labelled: bool) -> list[int]:
    present = range(table.index_columns, len(table.cells))
    if label is None and len(present) == schema.width + 1:
        label = (table.named(schema.target.name) or [present[schema.target.position]])[0]
        if not labelled:
            table.notes.append(f"Column {label + 1} was taken as the target, and ignored; if it is not, give target=.")
    positions = [position for position in present if position != label]
    if len(positions) != schema.width or (labelled and label is None):
        problem = f"it has {len(present)} columns, but {who_has} {schema.width} and the target"
        raise ValueError(f"{problem}, which without a header are matched by position.")
    found = [positions[int(column.name) - 1] for column in schema.columns]
    return [*found, label] if labelled and label is not None else found
