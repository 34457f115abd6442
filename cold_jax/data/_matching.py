"""Which column of each file is the target, and which is each source of features."""

from collections.abc import Sequence
from typing import NamedTuple

from cold_jax._formatting import format_names
from cold_jax.data._schema import Source, TableSchema
from cold_jax.data._sheet import Sheet, blaming

Choice = Sequence[str | int]


class Places(NamedTuple):
    sources: list[int]
    target: int | None


def target_place(sheet: Sheet, target: str | int | None) -> int:
    if target is None or sheet.label is not None:
        return len(sheet.cells) - 1
    if not (found := sheet.find(target)):
        raise sheet.lacks("target", target)
    if len(found) > 1:
        raise ValueError(f"target {target!r} names columns {found[0] + 1} and {found[1] + 1}; give its position.")
    return found[0]


def chosen(
    sheets: Sequence[Sheet], target: str | int | None, columns: Choice | None, drop: Choice
) -> tuple[list[Places], TableSchema]:
    """The places in each sheet, and a schema that has only their names. Positions count in the first sheet."""
    first = sheets[0]
    with blaming(first.path):
        label = target_place(first, target)
        others = [place for place in range(len(first.cells)) if place != label]
        wanted = [place for place in others if place >= first.index]
        if columns is not None:
            wanted = list(dict.fromkeys(place for places in _found(sheets[:1], "columns", columns) for place in places))
            wanted = [place for place in wanted if place != label]
        dropped = _found(sheets, "drop", drop)
        if label in dropped[0]:
            raise ValueError(f"{first.title(label)} is dropped, but is the target; choose another with target=.")
    wanted = [place for place in wanted if place not in dropped[0]]
    sources = [Source(first.names[k] if first.names else str(k + (k < label)), k) for k in wanted]
    name = first.names[label] if first.names else first.label or ""
    schema = TableSchema(tuple(sources), Source(name, label), bool(first.names), len(others))
    places = [Places(wanted, label)]
    for sheet, unwanted in zip(sheets[1:], dropped[1:], strict=True):
        places.append(own := matched(sheet, schema, None, f"{first.path} has"))
        extra = set(range(sheet.index, len(sheet.cells))) - {*own.sources, own.target, *unwanted}
        if schema.named and columns is None:
            extra -= {place for k in dropped[0] for place in sheet.named((first.names or [])[k])}
            if extra:
                raise ValueError(
                    f"{sheet.path} has the column {sheet.title(min(extra))}, which {first.path} lacks; "
                    "leave it out with drop=."
                )
    return places, schema


def _found(sheets: Sequence[Sheet], option: str, choice: Choice) -> list[list[int]]:
    """In each sheet. One that is not a name may be several, between commas."""
    found: list[list[int]] = [[] for _ in sheets]
    for entry in choice:
        is_one = not isinstance(entry, str) or any(sheet.find(entry) for sheet in sheets)
        for column in [entry] if is_one else [part.strip() for part in str(entry).split(",")]:
            each = [sheets[0].find(column), *(sheet.named(str(column)) for sheet in sheets[1:])]
            if not any(each):
                raise sheets[0].lacks(option, column)
            found = [so_far + more for so_far, more in zip(found, each, strict=True)]
    return found


def matched(sheet: Sheet, schema: TableSchema, target: str | int | None, who_has: str, labelled: bool = True) -> Places:
    """The schema's columns in another sheet."""
    with blaming(sheet.path):
        label = None if target is None and sheet.label is None else target_place(sheet, target)
        if not schema.named:
            return _by_position(sheet, schema, label, who_has, labelled)
        if sheet.names is None:
            raise ValueError(
                f"it has no header, but needs the columns {format_names([s.name for s in schema.sources])}."
            )
        wanted = [*schema.sources, *[schema.target] * (labelled and label is None)]
        if absent := [source.name for source in wanted if not sheet.named(source.name)]:
            raise ValueError(
                f"it lacks the column{'s' * (len(absent) > 1)} {format_names(absent)}, which {who_has}; "
                f"its columns are {format_names(sheet.names)}."
            )
        places = [_by_name(sheet, source) for source in wanted]
        return Places(places[: len(schema.sources)], places[-1] if labelled and label is None else label)


def _by_name(sheet: Sheet, source: Source) -> int:
    found = sheet.named(source.name)
    if len(found) > 1 and source.place not in found:
        raise ValueError(f"{source.name!r} names columns {found[0] + 1} and {found[1] + 1}; rename one.")
    return source.place if len(found) > 1 else found[0]


def _by_position(sheet: Sheet, schema: TableSchema, label: int | None, who_has: str, labelled: bool) -> Places:
    places = list(range(sheet.index, len(sheet.cells)))
    if label is None and len(places) == schema.width + 1:
        label = (sheet.named(schema.target.name) or [places[schema.target.place]])[0]
        if not labelled:
            sheet.notes.append(f"Column {label + 1} was taken as the target, and ignored; if it is not, give target=.")
    places = [place for place in places if place != label]
    if len(places) != schema.width or (labelled and label is None):
        raise ValueError(
            f"it has {len(sheet.cells) - sheet.index} columns, but {who_has} {schema.width} and the target, "
            "which without a header are matched by position."
        )
    return Places([places[int(source.name) - 1] for source in schema.sources], label)
