"""Sheets as features and labels."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from cold_jax import _memory
from cold_jax._formatting import format_names
from cold_jax.data import _gaps, _kinds, _matching
from cold_jax.data._column import UNSEEN, Column
from cold_jax.data._dataset import WARNING, Dataset, Reading, narrowed
from cold_jax.data._gaps import Values, counted
from cold_jax.data._matching import Choice, Places
from cold_jax.data._schema import Source, TableSchema
from cold_jax.data._sheet import Sheet, blaming


def encoded(
    sheets: Sequence[Sheet], target: str | int | None, columns: Choice | None, drop: Choice, missing: str | None
) -> Reading:
    """The rows of all the sheets, by a schema that is inferred from them."""
    places, schema = _matching.chosen(sheets, target, columns, drop)
    *each, labelled = zip(*map(_columns, sheets, places), strict=True)
    notes, sources, values = [], [], []
    for outline, parts in zip(schema.sources, each, strict=True):
        source, counts = _kinds.inferred(outline.name, parts)
        title = sheets[0].title(source.place)
        if columns is None and _kinds.names_its_rows(counts, parts):
            notes.append(f"Left out {title}, which has {len(counts):,} different words in {counts.total():,} cells.")
        elif np.isnan((found := _values(source, parts)).array).all():
            notes.append(f"Left out {title}, which is empty.")
        else:
            sources.append(source)
            values.append(found)
    if not sources:
        raise ValueError(" ".join([f"Cannot read {sheets[0].path}: no column is left for the features.", *notes]))
    label = _kinds.inferred(schema.target.name, labelled, is_target=True)[0]
    labels = _values(label, labelled)
    kept, on_gaps = _gaps.rows_kept(values, labels, missing, len(labels.array))
    filled = sum(len(source.features) for source, found in zip(sources, values, strict=True) if _has_gaps(found, kept))
    (*sources, label), (*arrays, codes) = zip(
        *(_of_rows(source, found, kept) for source, found in zip([*sources, label], [*values, labels], strict=True)),
        strict=True,
    )
    schema = dataclasses.replace(schema, sources=tuple(sources), target=label, missing=missing)
    warnings = [
        _on_an_id(sheets[0], source)
        for source, found in zip(sources, values, strict=True)
        if source.words is None and any(_is_an_id(part, source) for part in found.parts)
    ]
    notes = [*notes, *_on_encoding(schema, sheets[0]), *on_gaps, *warnings]
    return _reading(sheets, schema, arrays, codes, kept, notes)._replace(filled=filled)


def encoded_alike(
    sheet: Sheet, schema: TableSchema, target: str | int | None, missing: str | None, labelled: bool
) -> Reading:
    places = _matching.matched(sheet, schema, target, "the fit used", labelled)
    parts = _columns(sheet, places if labelled else places._replace(target=None))
    values = [_values(source, [part]) for source, part in zip(schema.sources, parts, strict=False)]
    notes, labels, policy = [], None, missing or schema.missing
    if labelled:
        labels, known = _values(schema.target, parts[-1:]), schema.target.words
        if known is not None and (rows := np.flatnonzero(labels.array == UNSEEN)).size:
            more = sorted({parts[-1].cell(row) for row in rows.tolist()})
            schema = dataclasses.replace(schema, target=dataclasses.replace(schema.target, words=(*known, *more)))
            labels, notes = (
                _values(schema.target, parts[-1:]),
                [f"The fit never saw the classes {format_names(more, 5)}."],
            )
    kept = _gaps.rows_kept(values, labels, policy, sheet.rows)[0]
    for source, found in zip(schema.sources, values, strict=True):
        notes += _gaps.unseen_as_gaps(found, source.words, kept, missing is not None) if source.words else []
    kept, on_gaps = _gaps.rows_kept(values, labels, policy, sheet.rows)
    if any(
        source.means is None and _has_gaps(found, kept) for source, found in zip(schema.sources, values, strict=True)
    ):
        raise ValueError("The model is from release 0.1, which kept no means; give missing='drop', or fit it again.")
    arrays, codes = [found.array[kept] for found in values], labels.array[kept] if labels else np.zeros(kept.sum())
    return _reading([sheet], schema, arrays, codes, kept, notes + on_gaps)


def _columns(sheet: Sheet, places: Places) -> list[Column]:
    used = [*places.sources, *([] if places.target is None else [places.target])]
    with blaming(sheet.path):
        spelling = sheet.spelling(used)
    return [Column(sheet, place, spelling) for place in used]


def _values(source: Source, parts: Sequence[Column]) -> Values:
    words = source.words
    arrays = [part.numbers(source.unit) if words is None else part.codes(words, source.boolean) for part in parts]
    return Values(parts, arrays[0] if len(arrays) == 1 else np.concatenate(arrays))


def _has_gaps(values: Values, kept: np.ndarray) -> bool:
    return bool((np.isnan(values.array) & kept).any())


def _of_rows(source: Source, values: Values, kept: np.ndarray) -> tuple[Source, np.ndarray]:
    """With only the words that the kept rows hold, and with their means."""
    array = values.array if kept.all() else values.array[kept]
    gaps = np.isnan(array)
    if gaps.all():
        raise ValueError(f"{values.title} has no value in the rows that are left; leave it out with drop=.")
    present = array[~gaps] if gaps.any() else array
    if source.words is None:
        with np.errstate(over="ignore", invalid="ignore"):
            return dataclasses.replace(source, means=(float(np.mean(present, dtype=float)),)), array
    counts = np.bincount(present.astype(int), minlength=len(source.words))
    if not source.boolean:
        source = dataclasses.replace(source, words=tuple(w for w, n in zip(source.words, counts, strict=True) if n))
        array = np.where(gaps, np.nan, (np.cumsum(counts > 0) - 1)[np.nan_to_num(array).astype(int)])
        counts = counts[counts > 0]
    return dataclasses.replace(source, means=tuple((counts[source.indicated] / len(present)).tolist())), array


def _is_an_id(part: Column, source: Source) -> bool:
    sheet = part.sheet
    name = sheet.names[part.place] if sheet.names else None
    return not source.unit and _kinds.looks_like_an_id(name, part.numbers(), part.place == sheet.index)


def _on_an_id(sheet: Sheet, source: Source) -> str:
    key = source.name if sheet.names else source.place
    return (
        f"{WARNING} {sheet.title(source.place)} looks like a row counter or an ID. If the rows are sorted, it gives "
        f"the answer away; leave it out with drop={key!r}."
    )


def _on_encoding(schema: TableSchema, sheet: Sheet) -> list[str]:
    worded = [source for source in schema.sources if source.words is not None]
    each = ", ".join(f"{sheet.title(source.place)} ({len(source.indicated):,})" for source in worded)
    notes = [f"Words became indicator columns: {each}."] * bool(worded)
    for source in worded:
        spelled: dict[str, str] = {}
        if twin := next((w for w in source.words or () if spelled.setdefault(w.casefold(), w) != w), None):
            notes.append(
                f"{spelled[twin.casefold()]!r} and {twin!r} count as two words in {sheet.title(source.place)}."
            )
    measured = [source for source in (*schema.sources, schema.target) if source.unit]
    return notes + [f"Read {sheet.title(source.place)} as numbers in {source.unit}." for source in measured]


def _side_by_side(arrays: Sequence[np.ndarray]) -> np.ndarray | None:
    """The matrix that they form, if they lie so in memory."""
    first, size = arrays[0], arrays[0].nbytes
    if first.base is None or not (first.flags.writeable and first.flags.contiguous):
        return None
    if any(
        array.base is not first.base or array.ctypes.data != first.ctypes.data + k * size
        for k, array in enumerate(arrays)
    ):
        return None
    return np.lib.stride_tricks.as_strided(first, (len(first), len(arrays)), (first.itemsize, size))


def _features(sources: Sequence[Source], arrays: Sequence[np.ndarray]) -> np.ndarray:
    rows, widths = len(arrays[0]), [len(source.features) for source in sources]
    if not any(source.words for source in sources) and (features := _side_by_side(arrays)) is not None:
        for source, array in zip(sources, arrays, strict=True):
            array[np.isnan(array)] = source.means or 0
        return features
    widest = sources[int(np.argmax(widths))]
    advice = f"leave out {widest.name!r}, which has {max(widths):,} words, with drop=" if widest.words else "use fewer"
    _memory.require(8 * rows * sum(widths), f"{counted(rows, 'row')} of {counted(sum(widths), 'feature')}", advice)
    dtype = np.result_type(np.float32, *{array.dtype for array in arrays})
    features = np.empty((rows, sum(widths)), dtype, order="F")
    for source, array, width, end in zip(sources, arrays, widths, np.cumsum(widths).tolist(), strict=True):
        own = features[:, end - width : end]
        own[:] = array[:, None] if source.words is None else array[:, None] == source.indicated
        if (gaps := np.isnan(array)).any():
            own[gaps] = source.means
    return features


def _reading(
    sheets: Sequence[Sheet],
    schema: TableSchema,
    arrays: Sequence[np.ndarray],
    labels: np.ndarray,
    kept: np.ndarray,
    notes: list[str],
) -> Reading:
    own = [f"{sheet.path}: " * (len(sheets) > 1) + note for sheet in sheets for note in sheet.notes]
    as_they_come = not schema.named and schema.features == [str(k + 1) for k in range(schema.width)]
    dataset = Dataset(
        _features(schema.sources, arrays),
        narrowed(labels),
        None if as_they_come else tuple(schema.features),
        schema.target.name or None,
        schema.target.words,
        (*own, *notes),
        schema,
    )
    sites = np.repeat(np.arange(len(sheets)), [sheet.rows for sheet in sheets])
    return Reading(dataset, kept, sites[kept])
