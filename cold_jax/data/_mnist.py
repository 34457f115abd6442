"""MNIST, from a folder or downloaded once."""

import contextlib
import hashlib
import os
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from cold_jax.data import _download, _idx

_URL = "https://storage.googleapis.com/cvdf-datasets/mnist/"
_INSTEAD = "Or pass a local folder with the IDX files: cj.data.load_mnist('path/to/folder')."
# SHA-256 of the unpacked files, since mirrors pack them differently.
_CHECKSUMS = {
    "train-images-idx3-ubyte": "ba891046e6505d7aadcbbe25680a0738ad16aec93bde7f9b65e87a2fc25776db",
    "train-labels-idx1-ubyte": "65a50cbbf4e906d70832878ad85ccda5333a97f0f4c3dd2ef09a8a9eef7101c5",
}


def _verify(name: str, content: bytes, source: Any) -> None:
    found = hashlib.sha256(_idx.unpacked(content, source)).hexdigest()
    if found != _CHECKSUMS[name]:
        raise ValueError(
            f"{source} is not MNIST's {name}: its SHA-256 checksum is {found}, not {_CHECKSUMS[name]}. "
            f"Nothing was kept; try again, or another mirror. {_INSTEAD}"
        )


def _kept_file(name: str, folder: Path) -> Path:
    """Downloaded unless a sound copy is there. tensorflow-datasets, and release 0.1, add to the file's name."""
    for path in sorted(folder.glob(f"*{name}*.gz")):
        with contextlib.suppress(OSError, ValueError):
            _verify(name, path.read_bytes(), path)
            return path
    url = f"{os.environ.get('COLD_JAX_MNIST_URL', _URL).rstrip('/')}/{name}.gz"
    content = _download.fetch(url, _INSTEAD)
    _verify(name, content, url)
    draft = folder / f".{uuid.uuid4().hex}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(content)
        return draft.replace(folder / f"{name}.gz")
    except OSError as error:
        with contextlib.suppress(OSError):
            draft.unlink()
        raise _download.unwritable(folder, error) from error


def downloaded(data_dir: str | os.PathLike[str] | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The images as bytes, and their labels."""
    root = Path(data_dir or os.environ.get("TFDS_DATA_DIR") or "~/tensorflow_datasets").expanduser()
    return _idx.read_pair(*(_kept_file(name, root / "downloads" / "cold_jax_mnist") for name in _CHECKSUMS))


def load_mnist(path: str | os.PathLike[str] | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The training set of MNIST (LeCun, Cortes and Burges): (60000, 784) float32 features in [0, 1], and labels.

    Args:
        path: A folder with the IDX files, gzipped or not. Without one they are downloaded, verified and kept.
    """
    images, labels = downloaded() if path is None else _idx.read_training_set(Path(path).expanduser())
    return np.divide(images.reshape(len(images), -1), 255, dtype=np.float32), labels.astype(np.int32)
