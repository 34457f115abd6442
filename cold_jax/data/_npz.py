"""NumPy archives."""

import contextlib
import io
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from cold_jax.data._sheet import Sheet
from cold_jax.data._text import check_size

_FEATURE_NAMES = ("x", "features", "data")
_LABEL_NAMES = ("y", "labels", "label", "targets", "target")


@contextlib.contextmanager
def _unpacking() -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, zlib.error, EOFError, MemoryError) as error:
        raise ValueError(f"it is truncated or damaged ({error}).") from error


def members(content: bytes) -> list[str]:
    """Of a zip file that is within the size limit."""
    with _unpacking(), zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_size(sum(member.file_size for member in archive.infolist()))
        return archive.namelist()


def _arrays(content: bytes) -> dict[str, np.ndarray]:
    if not all(name.endswith(".npy") for name in members(content)):
        raise ValueError("it is a zip file, but neither NPZ nor .xlsx; unpack it, or save it as CSV.")
    with _unpacking():
        return dict(np.load(io.BytesIO(content), allow_pickle=False))


def _pick(arrays: dict[str, np.ndarray], role: str, usual: tuple[str, ...], fitting: list[str]) -> str:
    found = [name for name in arrays if name.casefold() in usual] or fitting
    if len(found) != 1:
        held = ", ".join(f"{name} {array.shape}" for name, array in arrays.items()) or "nothing else"
        raise ValueError(f"it is not clear which array holds the {role}, of {held}; name it {usual[0]!r}.")
    return found[0]


def read_npz(content: bytes, target: str | int | None, labelled: bool) -> Sheet:
    arrays = _arrays(content)
    if target is None and labelled:
        vectors = [name for name, array in arrays.items() if array.ndim == 1 and "format" not in arrays]
        target = _pick(arrays, "labels", _LABEL_NAMES, vectors)
    elif target is not None and target not in arrays:
        raise ValueError(f"target {target!r} is not an array of it: it holds {', '.join(map(repr, arrays))}.")
    labels = None if target is None else arrays.pop(str(target))
    name = _pick(arrays, "features", _FEATURE_NAMES, [name for name, array in arrays.items() if array.ndim == 2])
    features = arrays[name]
    labels = np.zeros(features.shape[:1]) if labels is None else labels[:, 0] if labels.shape[1:] == (1,) else labels
    if features.ndim != 2 or labels.shape != features.shape[:1] or not features.size:
        raise ValueError(
            f"{name} must be (samples, columns) and {target} (samples,), found {features.shape} and {labels.shape}."
        )
    width, are_words = features.shape[1], labels.dtype.kind in "US"
    for key, array in ((name, features), (target, labels))[: 2 - are_words]:
        if array.dtype.kind not in "fiub":
            raise ValueError(f"{key} must hold real numbers, found dtype {array.dtype}.")
    columns = np.ascontiguousarray(features.T, np.float32 if features.dtype == np.float32 else float)

    def where(sample: int, column: int) -> str:
        return f"row {sample + 1}, column " + (f"{column + 1} of {name}" if column < width else f"1 of {target}")

    cells = [*columns, _words(labels) if are_words else labels.astype(float)]
    return Sheet(cells, None, where, label=str(target), categorical=frozenset([width] * are_words))


def _words(labels: np.ndarray) -> Any:
    import pyarrow

    return pyarrow.chunked_array([labels.astype(str).tolist()])
