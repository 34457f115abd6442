"""LIBSVM's sparse text format, through scikit-learn."""

import io
import math
import re

import numpy as np

from cold_jax.data._dataset import Dataset, narrowed

INDEX_LIMIT = 10**8
_SAMPLE = re.compile(r"^[ \t]*[^\s#:;]+([ \t]+qid:\d+)?[ \t]+-?\d+:[^\s:]+([ \t]|$)", re.MULTILINE)


def looks_like_libsvm(text: str) -> bool:
    match = _SAMPLE.search(text[:100_000])
    return match is not None and match[0].count(",") < 2


def read_libsvm(text: str) -> Dataset:
    from sklearn.datasets import load_svmlight_file

    try:
        features, labels = load_svmlight_file(io.BytesIO(text.replace("\u00a0", " ").encode()))
        sound = features.shape[1] <= INDEX_LIMIT and np.isfinite(features.data).all() and np.isfinite(labels).all()
    except (ValueError, OverflowError) as error:
        raise ValueError(_first_fault(text) or f"{error}.") from error
    if not sound or "qid:" in text or "_" in text:
        fault = _first_fault(text)
        if fault or not sound:
            raise ValueError(fault or f"it has more than the limit of {INDEX_LIMIT:,} columns.")
    return Dataset(features, narrowed(labels))


def _is_finite(word: str) -> bool:
    try:
        return "_" not in word and math.isfinite(float(word))
    except ValueError:
        return False


def _first_fault(text: str) -> str | None:
    """scikit-learn's errors do not say where they are."""
    for line, content in enumerate(text.split("\n"), 1):
        words, previous = content.partition("#")[0].split(), -1
        if words and not _is_finite(words[0]):
            return f"row {line}, column 1 holds {words[0]!r}, but a LIBSVM label must be one finite number."
        for column, word in enumerate(words[1:], 2):
            index, _, value = word.partition(":")
            where = f"row {line}, column {column} holds {word[:40]!r}"
            if not (index.isdecimal() and _is_finite(value)):
                return f"{where}, not index:value with a finite value; the file may be truncated."
            if len(index) > 18 or int(index) > INDEX_LIMIT:
                return f"{where}, whose index is beyond the limit of {INDEX_LIMIT:,} columns; renumber the features."
            if int(index) <= previous:
                return f"{where} after index {previous}, but indices must rise along a row."
            previous = int(index)
    return None
