"""How a file's columns become features, kept so that another file can be read alike."""

import dataclasses
from collections.abc import Sequence
from typing import Any


@dataclasses.dataclass(frozen=True)
class Source:
    """A column that is read."""

    name: str  # without a header, its number among the columns that are not the target
    place: int  # in the file, from 0
    words: tuple[str, ...] | None = None  # None for numbers
    boolean: bool = False
    unit: str = ""
    means: tuple[float, ...] | None = None  # of its features, which fill a gap

    @property
    def indicated(self) -> Sequence[int]:
        """The words that have a feature."""
        return [1] if self.boolean else range(len(self.words or ()))

    @property
    def features(self) -> list[str]:
        return [self.name] if self.words is None else [f"{self.name}={self.words[k]}" for k in self.indicated]


@dataclasses.dataclass(frozen=True)
class TableSchema:
    sources: tuple[Source, ...]
    target: Source
    named: bool  # whether columns are matched by name
    width: int  # of the file without its target
    missing: str | None = None

    @property
    def features(self) -> list[str]:
        return [name for source in self.sources for name in source.features]


@dataclasses.dataclass(frozen=True)
class SparseSchema:
    first: int  # the index of the first column: 0 or 1
    width: int
    kept: tuple[int, ...] | None = None  # the indices of the features, unless all are

    @property
    def features(self) -> list[str]:
        return list(map(str, range(self.first, self.first + self.width) if self.kept is None else self.kept))


Schema = TableSchema | SparseSchema


def to_json(schema: Schema) -> dict[str, Any]:
    return {"kind": "table" if isinstance(schema, TableSchema) else "libsvm", **dataclasses.asdict(schema)}


def from_json(stored: dict[str, Any]) -> Schema:
    def built(kind: Any, fields: dict[str, Any]) -> Any:
        return kind(**{name: tuple(value) if isinstance(value, list) else value for name, value in fields.items()})

    fields = {name: value for name, value in stored.items() if name != "kind"}
    if stored["kind"] == "libsvm":
        return built(SparseSchema, fields)
    sources = [built(Source, source) for source in fields["sources"]]
    return built(TableSchema, fields | {"sources": sources, "target": built(Source, fields["target"])})
