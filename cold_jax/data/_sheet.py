"""One file's cells, whatever its format, before anything is made of them."""

import contextlib
import dataclasses
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from cold_jax._formatting import format_names
from cold_jax.data._numbers import Spelling


@contextlib.contextmanager
def blaming(path: Any) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}") from error


def same_name(a: str, b: str) -> bool:
    def plain(name: str) -> str:
        return " ".join(unicodedata.normalize("NFKC", name).casefold().split())

    return plain(a) == plain(b)


@dataclasses.dataclass(frozen=True)
class Sheet:
    cells: list[Any]  # for each column, Arrow strings, or Arrow or NumPy numbers
    names: list[str] | None
    where: Callable[[int, int], str]  # from a sample and a column, as the user counts them
    notes: list[str] = dataclasses.field(default_factory=list)
    spelling: Callable[[Sequence[int]], Spelling] = lambda columns: Spelling(".", False)
    index: int = 0  # how many of the first columns only name the rows
    label: str | None = None  # the name of the last column, where the format says that it is the target
    categorical: frozenset[int] = frozenset()  # columns that the format declares to be words
    complete: bool = True  # whether its last cell is known to be whole
    as_written: Callable[[int], Any] | None = None  # a column's strings, where numbers were made of them
    path: Any = None

    @property
    def rows(self) -> int:
        return len(self.cells[0])

    def named(self, name: str) -> list[int]:
        names = self.names or []
        exact = [place for place, own in enumerate(names) if own == name]
        return exact or [place for place, own in enumerate(names) if same_name(own, name)]

    def find(self, column: str | int) -> list[int]:
        """By name, or else by position from 0."""
        if isinstance(column, str) and (found := self.named(column)):
            return found
        count = len(self.cells)
        is_position = str(column).removeprefix("-").isdecimal() and -count <= int(column) < count
        return [int(column) % count] if is_position else []

    def lacks(self, option: str, column: str | int) -> ValueError:
        known = f"its columns are {format_names(self.names)}" if self.names else "it has no header"
        return ValueError(
            f"{option} {column!r} is not a column: {known}. A position from 0 to {len(self.cells) - 1} also works."
        )

    def title(self, place: int) -> str:
        return repr(self.names[place]) if self.names else f"column {place + 1}"
