"""Load public data sets, downloading them if needed: MNIST, and those in the catalogue of tensorflow-datasets."""

import contextlib
import gzip
import hashlib
import http.client
import importlib.util
import io
import itertools
import math
import os
import struct
import threading
import urllib.error
import urllib.request
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

_SECONDS_TO_ANSWER = 5
_SECONDS_OF_SILENCE = 60  # A download that receives nothing for this long has failed.
_MNIST_URL = "https://storage.googleapis.com/cvdf-datasets/mnist/"
_MNIST_ADVICE = "Or pass a local folder with the IDX files: cj.data.load_mnist('path/to/folder')."
# The SHA-256 checksums are those of the decompressed files, since mirrors compress them differently.
_CHECKSUMS = {
    "train-images-idx3-ubyte": "ba891046e6505d7aadcbbe25680a0738ad16aec93bde7f9b65e87a2fc25776db",
    "train-labels-idx1-ubyte": "65a50cbbf4e906d70832878ad85ccda5333a97f0f4c3dd2ef09a8a9eef7101c5",
}
_TFDS_ADVICE = "Or pass a local folder with the prepared set as data_dir=, or a file to cj.data.load(path)."
# Each file format needs a package to write it. Parquet is left out because tensorflow-datasets 4.9.10 loses rows in it.
_WRITERS = {"array_record": "array_record", "tfrecord": "tensorflow"}
_BATCH = 4096
_NETWORK_ERRORS = (ConnectionError, TimeoutError, urllib.error.URLError)


def _check_reachable(url: str, advice: str) -> None:
    """Fail within seconds if the host does not answer, where a downloader might wait or retry for minutes."""
    failure: list[Any] = ["no answer"]

    def ask() -> None:
        try:
            urllib.request.urlopen(url, timeout=_SECONDS_TO_ANSWER).close()
            failure.clear()
        except urllib.error.HTTPError as error:
            error.close()
            # Some hosts refuse this client and still serve another.
            failure[:] = [] if error.code in (401, 403, 405) else [error]
        except (OSError, ValueError, http.client.HTTPException) as error:
            failure[:] = [error]

    # The request runs in a thread because its timeout does not cover the look-up of the host's name.
    asker = threading.Thread(target=ask, daemon=True)
    asker.start()
    asker.join(_SECONDS_TO_ANSWER + 1)
    if failure:
        raise _download_error(url, failure[0], advice)


def _download_error(what: str, cause: Any, advice: str) -> ConnectionError:
    return ConnectionError(f"Cannot download {what} ({cause}). Check the network. {advice}")


def _write_error(folder: Any, error: OSError) -> OSError:
    """Return an error with the same errno, so that a full disk is not mistaken for a failed download."""
    text = f"Cannot write to {folder} ({error.strerror or error}). Free space, or name another folder in TFDS_DATA_DIR."
    return OSError(text) if error.errno is None else OSError(error.errno, text)


def _find_idx(folder: Path, kind: str, rank: int) -> Path:
    if not folder.is_dir():
        raise FileNotFoundError(f"{folder} is not a folder; give the folder with MNIST's IDX files.")
    # Mirrors and unpackers differ in the mark before "idx", and some leave each file in a folder of its name.
    names = [f"train-{kind}{mark}idx{rank}-ubyte{ending}" for mark in "-." for ending in ("", ".gz")]
    for place in (folder, folder / names[0], folder / "raw", folder / "MNIST" / "raw"):
        for name in names:
            if (place / name).is_file():
                return place / name
    raise FileNotFoundError(f"{folder} holds no {names[0]} or {names[1]}; give the folder with MNIST's IDX files.")


def _gunzip(content: bytes, source: object) -> bytes:
    try:
        return gzip.decompress(content) if content[:2] == b"\x1f\x8b" else content
    except (EOFError, OSError, zlib.error) as error:
        raise ValueError(f"{source} is truncated or damaged ({error}); fetch it again.") from error


def _read_idx(path: Path, rank: int) -> np.ndarray:
    content = _gunzip(path.read_bytes(), path)
    header = 4 + 4 * rank
    if len(content) < header or content[:4] != bytes([0, 0, 8, rank]):
        raise ValueError(f"{path} is not an IDX file of bytes with {rank} axes: it begins with {content[:4]!r}.")
    shape = struct.unpack(f">{rank}I", content[4:header])
    if len(content) - header != math.prod(shape):
        raise ValueError(
            f"{path} is truncated or damaged: its header promises {math.prod(shape):,} bytes, "
            f"but {len(content) - header:,} follow. Fetch it again."
        )
    return np.frombuffer(content, np.uint8, offset=header).reshape(shape)


def _read_mnist(images_path: Path, labels_path: Path) -> tuple[np.ndarray, np.ndarray]:
    images, labels = _read_idx(images_path, 3), _read_idx(labels_path, 1)
    if len(images) != len(labels):
        raise ValueError(f"{images_path} holds {len(images):,} images, but {labels_path} {len(labels):,} labels.")
    return np.divide(images.reshape(len(images), -1), 255, dtype=np.float32), labels.astype(np.int32)


def _kept_file(name: str, folder: Path) -> Path:
    """Return a verified copy of an MNIST file, which is downloaded unless the folder holds one."""
    import pooch
    import requests

    # Releases up to 0.3 kept the files packed, and 0.1 gave them longer names.
    for path in sorted(folder.glob(f"*{name}*.gz")):
        with contextlib.suppress(OSError, ValueError):
            if hashlib.sha256(_gunzip(path.read_bytes(), path)).hexdigest() == _CHECKSUMS[name]:
                return path
    url = f"{os.environ.get('COLD_JAX_MNIST_URL', _MNIST_URL).rstrip('/')}/{name}.gz"
    try:
        return Path(pooch.retrieve(url, f"sha256:{_CHECKSUMS[name]}", name, folder, downloader=_download_unpacked))
    except requests.RequestException as error:
        raise _download_error(url, error, _MNIST_ADVICE) from error
    except OSError as error:
        raise _write_error(folder, error) from error
    except ValueError as error:
        problem = f"{url} is not MNIST's {name}, since it fails the SHA-256 checksum"
        raise ValueError(f"{problem}. Nothing was kept; try again, or another mirror. {_MNIST_ADVICE}") from error


def _download_unpacked(url: str, draft: str, _: object) -> None:
    import pooch

    packed = io.BytesIO()
    pooch.HTTPDownloader(timeout=(_SECONDS_TO_ANSWER, _SECONDS_OF_SILENCE))(url, packed, None)
    Path(draft).write_bytes(_gunzip(packed.getvalue(), url))


def _download_mnist(data_dir: str | os.PathLike[str] | None = None) -> tuple[np.ndarray, np.ndarray]:
    root = Path(data_dir or os.environ.get("TFDS_DATA_DIR") or "~/tensorflow_datasets").expanduser()
    return _read_mnist(*(_kept_file(name, root / "downloads" / "cold_jax_mnist") for name in _CHECKSUMS))


def load_mnist(path: str | os.PathLike[str] | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Load the training set of MNIST, which has 60,000 images of handwritten digits.

    Args:
        path: A folder with the IDX files, gzipped or not. Without one, they are downloaded once, verified, and kept
            in the folder that `TFDS_DATA_DIR` names, or else in `~/tensorflow_datasets`.

    Returns:
        The float32 features in [0, 1], of shape (60000, 784), and the int32 labels from 0 to 9.

    Raises:
        ConnectionError: If the download fails.

    Examples:
        >>> import cold_jax as cj
        >>> features, labels = cj.data.load_mnist()  # doctest: +SKIP

    References:
        LeCun, Bottou, Bengio and Haffner, "Gradient-Based Learning Applied to Document Recognition", 1998.
    """
    if path is None:
        return _download_mnist()
    folder = Path(path).expanduser()
    return _read_mnist(_find_idx(folder, "images", 3), _find_idx(folder, "labels", 1))


def _prepare(tfds: Any, builder: Any) -> None:
    import requests  # tensorflow-datasets downloads with this package, and passes on its errors.

    formats = [name for name, writer in _WRITERS.items() if importlib.util.find_spec(writer)]
    if not formats:
        raise ImportError(
            f"Preparing {builder.name} needs array_record, which tensorflow-datasets installs on Linux only, or "
            f"tensorflow; install one of them. {_TFDS_ADVICE}"
        )
    with contextlib.suppress(FileNotFoundError):
        for url in list(builder.url_infos or ())[:1]:
            _check_reachable(url, _TFDS_ADVICE)
    try:
        config = tfds.download.DownloadConfig(try_download_gcs=False)
        builder.download_and_prepare(download_config=config, file_format=formats[0])
    except ImportError as error:
        raise ImportError(f"Preparing {builder.name} needs another package: {error}. {_TFDS_ADVICE}") from error
    except (*_NETWORK_ERRORS, requests.RequestException, tfds.download.DownloadError) as error:
        raise _download_error(builder.name, error, _TFDS_ADVICE) from error
    except OSError as error:
        raise _write_error(builder.data_dir_root, error) from error


def _tfrecords(part: Any) -> Iterator[bytes]:
    """Yield a TFRecord file's records without TensorFlow. Each is a length, a checksum, its bytes and a checksum."""
    with open(part.filename, "rb") as file:
        left = os.fstat(file.fileno()).st_size
        for _ in range(part.skip + part.take):
            length = int.from_bytes(file.read(12)[:8], "little")
            if (left := left - length - 16) < 0:
                raise ValueError(f"{part.filename} is truncated or damaged; remove its folder and prepare it again.")
            yield file.read(length + 4)[:length]


def _examples(builder: Any, split: str) -> Iterator[Any]:
    if builder.info.file_format.value == "tfrecord":
        for part in builder.info.splits[split].file_instructions:
            records = itertools.islice(_tfrecords(part), part.skip, None)
            yield from map(builder.info.features.deserialize_example_np, records)
        return
    try:
        source = builder.as_data_source(split)
    except (ImportError, NotImplementedError) as error:
        raise ImportError(
            f"{builder.data_dir} is prepared as {builder.info.file_format.value}, which cannot be read here ({error})."
            f" Give another data_dir= to prepare it again. {_TFDS_ADVICE}"
        ) from error
    for first in range(0, len(source), _BATCH):
        yield from source.__getitems__(range(first, min(first + _BATCH, len(source))))


def _tfds_arrays(name: str, split: str, data_dir: Any) -> tuple[np.ndarray, np.ndarray]:
    try:
        import tensorflow_datasets as tfds
    except ImportError as error:
        raise ImportError(f"This needs tensorflow-datasets: install cold-jax's tfds extra. {_TFDS_ADVICE}") from error
    if name.split("/")[0].split(":")[0] not in tfds.list_builders(with_community_datasets=False):
        raise ValueError(f"name must be a set in the catalogue of tensorflow-datasets, found {name!r}.")
    builder = tfds.builder(name, data_dir=data_dir)
    keys = builder.info.supervised_keys
    if keys is None or len(keys) != 2 or not all(isinstance(key, str) for key in keys):
        raise ValueError(f"{builder.name} is not a supervised set with one input and one label.")
    if not builder.is_prepared():
        _prepare(tfds, builder)
    inputs, labels = [], []
    for example in _examples(builder, split):
        value = example[keys[0]]
        parts = [value[key] for key in sorted(value)] if isinstance(value, dict) else [value]
        inputs.append(np.concatenate([np.ravel(part) for part in parts]))
        labels.append(example[keys[1]])
    if len({row.shape for row in inputs}) != 1 or any(row.dtype.kind not in "fiub" for row in inputs):
        raise ValueError(f"The inputs of {builder.name} are not numbers of one shape; prepare them yourself.")
    return np.stack(inputs), np.array(labels)


def load_tfds(
    name: str, split: str = "train", data_dir: str | os.PathLike[str] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Load a supervised data set from the catalogue of tensorflow-datasets, which the `tfds` extra installs.

    Args:
        name: The data set's name in the catalogue. Most need no TensorFlow, but some need it to be prepared.
        split: The part to load, such as "test" or "train[:1000]".
        data_dir: The folder that keeps prepared data sets. The default is that of tensorflow-datasets.

    Returns:
        The float32 features, with one flat row for each sample, and the labels. Inputs of bytes, such as images, are
        divided by 255.

    Raises:
        ImportError: If tensorflow-datasets, or a package that this data set needs, is not installed.
        ConnectionError: If the download fails.

    Examples:
        >>> import cold_jax as cj
        >>> features, labels = cj.data.load_tfds("iris")  # doctest: +SKIP
    """
    if (name, split) == ("mnist", "train"):  # The catalogue's own builder for MNIST needs TensorFlow.
        features, labels = _download_mnist(data_dir)
        return features, labels.astype(np.int64)
    inputs, labels = _tfds_arrays(name, split, data_dir)
    return np.divide(inputs, 255 if inputs.dtype == np.uint8 else 1, dtype=np.float32), labels
