"""Data sets through tensorflow-datasets, without TensorFlow."""

import contextlib
import importlib.util
import itertools
import os
import urllib.error
from collections.abc import Iterator
from typing import Any

import numpy as np

from cold_jax.data import _download, _mnist

_INSTEAD = "Or pass a local folder with the prepared set as data_dir=, or a file to cj.data.load(path)."
# Each format to prepare in, with the package that writes it. The Parquet writer of release 4.9.10 loses rows.
_WRITERS = {"array_record": "array_record", "tfrecord": "tensorflow"}
_BATCH = 4096


def _library() -> Any:
    try:
        import tensorflow_datasets
    except ImportError as error:
        raise ImportError(f"This needs tensorflow-datasets: install cold-jax's tfds extra. {_INSTEAD}") from error
    return tensorflow_datasets


def _prepare(builder: Any) -> None:
    import requests  # which tensorflow-datasets downloads with

    tfds, formats = _library(), [name for name, writer in _WRITERS.items() if importlib.util.find_spec(writer)]
    if not formats:
        raise ImportError(
            f"Preparing {builder.name} needs array_record, which tensorflow-datasets installs on Linux only, or "
            f"tensorflow; install one of them. {_INSTEAD}"
        )
    with contextlib.suppress(FileNotFoundError):
        for url in list(builder.url_infos or ())[:1]:
            _download.check_reachable(url, _INSTEAD)
    try:
        config = tfds.download.DownloadConfig(try_download_gcs=False)
        builder.download_and_prepare(download_config=config, file_format=formats[0])
    except ImportError as error:
        raise ImportError(f"Preparing {builder.name} needs another package: {error}. {_INSTEAD}") from error
    except (
        ConnectionError,
        TimeoutError,
        urllib.error.URLError,
        requests.RequestException,
        tfds.download.DownloadError,
    ) as error:
        raise _download.failed(builder.name, error, _INSTEAD) from error
    except OSError as error:
        raise _download.unwritable(builder.data_dir_root, error) from error


def _tfrecords(part: Any) -> Iterator[bytes]:
    """Of one file, which only TensorFlow would read. A record is its length, a check, its bytes and a check."""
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
            yield from map(
                builder.info.features.deserialize_example_np, itertools.islice(_tfrecords(part), part.skip, None)
            )
        return
    try:
        source = builder.as_data_source(split)
    except (ImportError, NotImplementedError) as error:
        raise ImportError(
            f"{builder.data_dir} is prepared as {builder.info.file_format.value}, which cannot be read here ({error})."
            f" Give another data_dir= to prepare it again. {_INSTEAD}"
        ) from error
    for first in range(0, len(source), _BATCH):
        yield from source.__getitems__(range(first, min(first + _BATCH, len(source))))


def _arrays(builder: Any, split: str) -> tuple[np.ndarray, np.ndarray]:
    keys = builder.info.supervised_keys
    if keys is None or len(keys) != 2 or not all(isinstance(key, str) for key in keys):
        raise ValueError(f"{builder.name} is not a supervised set with one input and one label.")
    if not builder.is_prepared():
        _prepare(builder)
    inputs, labels = [], []
    for example in _examples(builder, split):
        value = example[keys[0]]
        parts = [value[name] for name in sorted(value)] if isinstance(value, dict) else [value]
        inputs.append(np.concatenate([np.ravel(part) for part in parts]))
        labels.append(example[keys[1]])
    if len({row.shape for row in inputs}) != 1 or any(row.dtype.kind not in "fiub" for row in inputs):
        raise ValueError(f"The inputs of {builder.name} are not numbers of one shape; prepare them yourself.")
    return np.stack(inputs), np.array(labels)


def load_tfds(
    name: str, split: str = "train", data_dir: str | os.PathLike[str] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """A supervised set of tensorflow-datasets (the `tfds` extra) as flat float32 features, and labels.

    Inputs of bytes, such as images, are divided by 255. Some sets need TensorFlow to be prepared.

    Args:
        name: The set's name in the catalogue.
        split: Which part of it.
        data_dir: Where prepared sets are kept; by default the library's own folder.
    """
    if (name, split) == ("mnist", "train"):  # the catalogue's builder needs TensorFlow
        images, labels = _mnist.downloaded(data_dir)
        inputs, labels = images.reshape(len(images), -1), labels.astype(np.int64)
    else:
        tfds = _library()
        if name.split("/")[0].split(":")[0] not in tfds.list_builders(with_community_datasets=False):
            raise ValueError(f"name must be a set in the catalogue of tensorflow-datasets, found {name!r}.")
        inputs, labels = _arrays(tfds.builder(name, data_dir=data_dir), split)
    return np.divide(inputs, 255 if inputs.dtype == np.uint8 else 1, dtype=np.float32), labels
