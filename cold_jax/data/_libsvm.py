"""Parse LIBSVM's sparse text format with scikit-learn, and encode it as sparse features."""

import dataclasses
import io
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from cold_jax.data._dataset import Dataset, ReadOptions, ReadResult, SparseSchema, read_result
from cold_jax.data._table import ColumnKeys

INDEX_LIMIT = 10**8
_SAMPLE = re.compile(r"[^\s:;]+(\s+qid:\S+)?(\s+-?\d+:[^\s:;]+)+")


@dataclasses.dataclass(frozen=True)
class SparseFile:
    features: Any  # Column k holds the file's index k, so column 0 is empty if the indices begin at 1.
    labels: np.ndarray
    rows: int
    uses_index_zero: bool
    notes: list[str]
    path: Any = None


def is_libsvm(text: bytes) -> bool:
    """Judge the format by a majority of the first rows, since a table may hold a time such as 10:30."""
    lines = text[:100_000].decode(errors="ignore").split("\n")
    rows = [tokens[:4] for line in lines if len(tokens := line.partition("#")[0].split()) > 1]
    samples = [row for row in rows if _SAMPLE.fullmatch(" ".join(row)) and "," not in row[1]]
    # A faulty row or one with several labels must not hide the format, so that the error can name the real cause.
    return any(_is_finite(row[0].partition(",")[0]) for row in samples) and 2 * len(samples) >= len(rows)


def read_libsvm(text: bytes, options: ReadOptions) -> SparseFile:
    from sklearn.datasets import load_svmlight_file

    if options.target is not None:
        raise ValueError(f"it is LIBSVM, where each row begins with its label; leave out target {options.target!r}.")
    try:
        features, labels = load_svmlight_file(io.BytesIO(text.replace(b"\xc2\xa0", b" ")), zero_based=True)
        valid = features.shape[1] <= INDEX_LIMIT + 1 and np.isfinite(features.data).all() and np.isfinite(labels).all()
    except (ValueError, OverflowError) as error:
        raise ValueError(_first_error(text) or f"{error}.") from error
    if not valid:
        raise ValueError(_first_error(text) or f"it has more than the limit of {INDEX_LIMIT:,} columns.")
    if b"_" in text and (problem := _first_error(text)):  # Python would read 1_0 as ten.
        raise ValueError(problem)
    notes = ["Its query numbers, qid, were ignored."] * (b"qid:" in text)
    return SparseFile(features, labels, len(labels), bool((features.indices == 0).any()), notes)


def encode(files: Sequence[SparseFile], columns: ColumnKeys | None, drop: ColumnKeys) -> ReadResult:
    """Stack the rows of all the files, with a schema that is inferred from them."""
    first = 0 if any(file.uses_index_zero for file in files) else 1
    schema = SparseSchema(first, max(file.features.shape[1] for file in files) - first)
    if columns is not None or drop:
        wanted = range(first, first + schema.width) if columns is None else _indices("columns", columns, schema)
        unwanted = set(_indices("drop", drop, schema))
        schema = dataclasses.replace(schema, kept=tuple(index for index in wanted if index not in unwanted))
        if not schema.kept:
            raise ValueError(f"Cannot read {files[0].path}: no column is left for the features.")
    return _stack(files, schema, ["An index 0 occurs, so the features are numbered from 0."] * (first == 0))


def encode_like(file: SparseFile, schema: SparseSchema) -> ReadResult:
    if file.uses_index_zero and schema.first:
        raise ValueError(f"Cannot read {file.path}: it has the index 0, but those of the fit began at 1.")
    last = schema.first + schema.width - 1
    beyond = np.count_nonzero(file.features.indices > last)
    return _stack([file], schema, [f"Ignored {beyond:,} entries beyond {last:,}, the fit's last index."] * bool(beyond))


def encode_for_release_0_1(file: SparseFile, width: int) -> ReadResult:
    """Encode a file for a model of release 0.1, which did not record where its indices began."""
    first = int(not file.uses_index_zero)
    note = f"The model does not say where its indices begin; as in this file, they were taken to begin at {first}."
    return encode_like(dataclasses.replace(file, notes=[*file.notes, note]), SparseSchema(first, width))


def split_keys(keys: ColumnKeys) -> list[str]:
    """Return the indices that the user wrote, one by one. A key may list several between commas."""
    return [part.strip() for key in keys for part in str(key).split(",")]


def _indices(option: str, keys: ColumnKeys, schema: SparseSchema) -> list[int]:
    parts = split_keys(keys)
    last = schema.first + schema.width - 1
    if invalid := [part for part in parts if not (part.isdecimal() and schema.first <= int(part) <= last)]:
        raise ValueError(f"{option} {invalid[0]!r} is not a column: the indices run from {schema.first} to {last:,}.")
    return list(dict.fromkeys(map(int, parts)))


def _stack(files: Sequence[SparseFile], schema: SparseSchema, notes: list[str]) -> ReadResult:
    blocks, end = [], schema.first + schema.width
    for file in files:
        own = file.features[:, :end] if file.features.shape[1] > end else file.features
        shifted = type(own)((own.data, own.indices - schema.first, own.indptr), shape=(file.rows, schema.width))
        blocks.append(shifted if schema.kept is None else shifted[:, np.array(schema.kept) - schema.first])
    features = blocks[0] if len(blocks) == 1 else sparse.vstack(blocks, "csr")
    labels = np.concatenate([file.labels for file in files])
    names = None if schema.kept is None else tuple(schema.features)
    return read_result(files, Dataset(features, labels, names, notes=tuple(notes), schema=schema))


def _is_finite(token: str) -> bool:
    try:
        return "_" not in token and math.isfinite(float(token))
    except ValueError:
        return False


def _first_error(text: bytes) -> str | None:
    """Describe the first invalid entry with its row and column, which scikit-learn's errors do not give."""
    for line, content in enumerate(text.decode().split("\n"), 1):
        tokens, previous = content.partition("#")[0].split(), -1
        if tokens and not _is_finite(tokens[0]):
            return f"row {line}, column 1 holds {tokens[0]!r}, but a LIBSVM label must be one finite number."
        for column, token in enumerate(tokens[1:], 2):
            index, _, value = token.partition(":")
            if column == 2 and index == "qid":
                continue
            where = f"row {line}, column {column} holds {token[:40]!r}"
            if not (index.isdecimal() and _is_finite(value)):
                return f"{where}, not index:value with a finite value; the file may be truncated."
            if len(index) > 18 or int(index) > INDEX_LIMIT:
                return f"{where}, whose index is beyond the limit of {INDEX_LIMIT:,} columns; renumber the features."
            if int(index) <= previous:
                return f"{where} after index {previous}, but indices must rise along a row."
            previous = int(index)
    return None
