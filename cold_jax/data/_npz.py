"""NumPy archives."""

import io
import zipfile
import zlib

import numpy as np

from cold_jax.data._dataset import Dataset, narrowed, numbered
from cold_jax.data._text import check_size

_FEATURE_NAMES = ("x", "features", "data")
_LABEL_NAMES = ("y", "labels", "label", "targets", "target")


def _arrays(content: bytes) -> dict[str, np.ndarray]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = archive.infolist()
        check_size(sum(member.file_size for member in members))
        if not all(member.filename.endswith(".npy") for member in members):
            raise ValueError("it is a zip file, such as a workbook, but no NPZ; unpack it, or save it as CSV.")
        return dict(np.load(io.BytesIO(content), allow_pickle=False))
    except (zipfile.BadZipFile, zlib.error, EOFError, MemoryError) as error:
        raise ValueError(f"it is truncated or damaged ({error}).") from error


def _pick(arrays: dict[str, np.ndarray], role: str, usual: tuple[str, ...], fitting: list[str]) -> str:
    found = [name for name in arrays if name.casefold() in usual] or fitting
    if len(found) != 1:
        held = ", ".join(f"{name} {array.shape}" for name, array in arrays.items()) or "nothing else"
        raise ValueError(f"it is not clear which array holds the {role}, of {held}; name it {usual[0]!r}.")
    return found[0]


def read_npz(content: bytes, target: str | int | None) -> Dataset:
    arrays = _arrays(content)
    if target is None:
        target = _pick(
            arrays, "labels", _LABEL_NAMES, [n for n, a in arrays.items() if a.ndim == 1 and "format" not in arrays]
        )
    elif target not in arrays:
        raise ValueError(f"target {target!r} is not an array of it: it holds {', '.join(map(repr, arrays))}.")
    labels = arrays.pop(str(target))
    name = _pick(arrays, "features", _FEATURE_NAMES, [name for name, array in arrays.items() if array.ndim == 2])
    features, labels = arrays[name], labels[:, 0] if labels.shape[1:] == (1,) else labels
    if features.ndim != 2 or labels.shape != features.shape[:1] or not features.size:
        raise ValueError(
            f"{name} must be (samples, columns) and {target} (samples,), found {features.shape} and {labels.shape}."
        )
    classes = None
    if labels.dtype.kind in "US":
        labels, classes = numbered(labels.astype(str))
    for key, array in ((name, features), (target, labels[:, None])):
        if array.dtype.kind not in "fiub":
            raise ValueError(f"{key} must hold real numbers, found dtype {array.dtype}.")
        if len(bad := np.argwhere(~np.isfinite(array))):
            raise ValueError(f"row {bad[0, 0] + 1}, column {bad[0, 1] + 1} of {key} is NaN or infinite.")
    features = features if features.dtype == np.float32 else features.astype(float)
    return Dataset(features, narrowed(labels.astype(float)), None, str(target), classes)
