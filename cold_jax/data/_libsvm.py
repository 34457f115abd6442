"""LIBSVM's sparse text format, through scikit-learn."""

import dataclasses
import io
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from cold_jax.data._dataset import Dataset, Reading, narrowed
from cold_jax.data._schema import SparseSchema

INDEX_LIMIT = 10**8
_SAMPLE = re.compile(r"[^\s:;]+(\s+qid:\S+)?(\s+-?\d+:[^\s:;]+)+")


@dataclasses.dataclass(frozen=True)
class SparseFile:
    features: Any  # column k has the index k, so the first may be unused
    labels: np.ndarray
    notes: list[str]
    path: Any = None

    @property
    def has_zero(self) -> bool:
        return bool((self.features.indices == 0).any())


def looks_like_libsvm(text: bytes) -> bool:
    """By most of the first rows, since a table may hold a time such as 10:30."""
    lines = text[:100_000].decode(errors="ignore").split("\n")
    rows = [words[:4] for line in lines if len(words := line.partition("#")[0].split()) > 1]
    samples = [row for row in rows if _SAMPLE.fullmatch(" ".join(row)) and "," not in row[1]]
    # One faulty row must not hide the format, nor one with several labels, which is then refused by name.
    return any(_is_finite(row[0].partition(",")[0]) for row in samples) and 2 * len(samples) >= len(rows)


def read_libsvm(text: bytes) -> SparseFile:
    from sklearn.datasets import load_svmlight_file

    try:
        features, labels = load_svmlight_file(io.BytesIO(text.replace(b"\xc2\xa0", b" ")), zero_based=True)
        sound = features.shape[1] <= INDEX_LIMIT + 1 and np.isfinite(features.data).all() and np.isfinite(labels).all()
    except (ValueError, OverflowError) as error:
        raise ValueError(_first_fault(text) or f"{error}.") from error
    if not sound or b"_" in text:
        fault = _first_fault(text)
        if fault or not sound:
            raise ValueError(fault or f"it has more than the limit of {INDEX_LIMIT:,} columns.")
    return SparseFile(features, labels, ["Its query numbers, qid, were ignored."] * (b"qid:" in text))


def joined(files: Sequence[SparseFile], columns: Sequence[str | int] | None, drop: Sequence[str | int]) -> Reading:
    first = 0 if any(file.has_zero for file in files) else 1
    schema = SparseSchema(first, max(file.features.shape[1] for file in files) - first)
    if columns is not None or drop:
        wanted = range(first, first + schema.width) if columns is None else _indices("columns", columns, schema)
        unwanted = set(_indices("drop", drop, schema))
        schema = dataclasses.replace(schema, kept=tuple(index for index in wanted if index not in unwanted))
        if not schema.kept:
            raise ValueError(f"Cannot read {files[0].path}: no column is left for the features.")
    return _reading(files, schema, ["An index 0 occurs, so the features are numbered from 0."] * (first == 0))


def alike(file: SparseFile, schema: SparseSchema) -> Reading:
    if file.has_zero and schema.first:
        raise ValueError(f"Cannot read {file.path}: it has the index 0, but those of the fit began at 1.")
    last = schema.first + schema.width - 1
    beyond = np.count_nonzero(file.features.indices > last)
    return _reading(
        [file], schema, [f"Ignored {beyond:,} entries beyond {last:,}, the fit's last index."] * bool(beyond)
    )


def alike_unrecorded(file: SparseFile, width: int) -> Reading:
    """For a model of release 0.1, which did not say where its indices began."""
    first = int(not file.has_zero)
    note = f"The model does not say where its indices begin; as in this file, they were taken to begin at {first}."
    return alike(dataclasses.replace(file, notes=[*file.notes, note]), SparseSchema(first, width))


def _indices(option: str, choice: Sequence[str | int], schema: SparseSchema) -> list[int]:
    parts, last = [part.strip() for entry in choice for part in str(entry).split(",")], schema.first + schema.width - 1
    if odd := [part for part in parts if not (part.isdecimal() and schema.first <= int(part) <= last)]:
        raise ValueError(f"{option} {odd[0]!r} is not a column: the indices run from {schema.first} to {last:,}.")
    return list(dict.fromkeys(map(int, parts)))


def _reading(files: Sequence[SparseFile], schema: SparseSchema, notes: list[str]) -> Reading:
    def columns(features: Any) -> Any:
        features = (
            features[:, : schema.first + schema.width] if features.shape[1] > schema.first + schema.width else features
        )
        parts = (features.data, features.indices - schema.first, features.indptr)
        shifted = type(features)(parts, shape=(features.shape[0], schema.width))
        return shifted if schema.kept is None else shifted[:, np.array(schema.kept) - schema.first]

    each = [columns(file.features) for file in files]
    labels = narrowed(np.concatenate([file.labels for file in files]))
    own = [f"{file.path}: " * (len(files) > 1) + note for file in files for note in file.notes]
    names = None if schema.kept is None else tuple(schema.features)
    features = each[0] if len(each) == 1 else sparse.vstack(each, "csr")
    sites = np.repeat(np.arange(len(files)), [len(file.labels) for file in files])
    return Reading(Dataset(features, labels, names, notes=(*own, *notes), schema=schema), sites >= 0, sites)


def _is_finite(word: str) -> bool:
    try:
        return "_" not in word and math.isfinite(float(word))
    except ValueError:
        return False


def _first_fault(text: bytes) -> str | None:
    """scikit-learn's errors do not say where they are."""
    for line, content in enumerate(text.decode().split("\n"), 1):
        words, previous = content.partition("#")[0].split(), -1
        if words and not _is_finite(words[0]):
            return f"row {line}, column 1 holds {words[0]!r}, but a LIBSVM label must be one finite number."
        for column, word in enumerate(words[1:], 2):
            index, _, value = word.partition(":")
            if column == 2 and index == "qid":
                continue
            where = f"row {line}, column {column} holds {word[:40]!r}"
            if not (index.isdecimal() and _is_finite(value)):
                return f"{where}, not index:value with a finite value; the file may be truncated."
            if len(index) > 18 or int(index) > INDEX_LIMIT:
                return f"{where}, whose index is beyond the limit of {INDEX_LIMIT:,} columns; renumber the features."
            if int(index) <= previous:
                return f"{where} after index {previous}, but indices must rise along a row."
            previous = int(index)
    return None
