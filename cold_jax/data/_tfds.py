"""Data sets through tensorflow-datasets, without TensorFlow."""

import contextlib
import functools
import os
import threading
import urllib.error
import urllib.request
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cold_jax.data import _idx

_MNIST_URL = "https://storage.googleapis.com/cvdf-datasets/mnist/"
_MNIST_FILES = ("train-images-idx3-ubyte.gz", "train-labels-idx1-ubyte.gz")
_MNIST_INSTEAD = "Or pass a local folder with the IDX files: cj.data.load_mnist('path/to/folder')."
_OTHER_INSTEAD = "Or pass a local folder with the prepared set as data_dir=, or a file to cj.data.load(path)."
_SECONDS_TO_ANSWER = 5
# TFRecord needs TensorFlow to read, and the Parquet writer of release 4.9.10 loses rows.
_FILE_FORMAT = "array_record"


def _library(instead: str) -> Any:
    try:
        import tensorflow_datasets
    except ImportError as error:
        raise ImportError(f"This needs tensorflow-datasets: install cold-jax with its tfds extra. {instead}") from error
    return tensorflow_datasets


def _check_reachable(url: str, instead: str) -> None:
    """The library's own downloader would retry for minutes."""
    failure: list[Any] = ["no answer"]

    def ask() -> None:
        try:
            urllib.request.urlopen(url, timeout=_SECONDS_TO_ANSWER).close()
            failure.clear()
        except urllib.error.HTTPError as error:
            error.close()
            # Some hosts refuse this client and still serve the library's.
            failure[:] = [] if error.code in (401, 403, 405) else [error]
        except (OSError, ValueError) as error:
            failure[:] = [error]

    # In a thread, because the timeout does not cover the look-up of the host's name.
    asker = threading.Thread(target=ask, daemon=True)
    asker.start()
    asker.join(_SECONDS_TO_ANSWER + 1)
    if failure:
        raise ConnectionError(f"Cannot download {url} ({failure[0]}). Check the network. {instead}")


def _arrays(builder: Any, split: str, urls: Iterable[str], instead: str) -> tuple[np.ndarray, np.ndarray]:
    keys = builder.info.supervised_keys
    if keys is None or len(keys) != 2 or not all(isinstance(key, str) for key in keys):
        raise ValueError(f"{builder.name} is not a supervised set with one input and one label.")
    if not builder.is_prepared():
        for url in list(urls)[:1]:
            _check_reachable(url, instead)
        tfds = _library(instead)
        try:
            builder.download_and_prepare(download_config=tfds.download.DownloadConfig(try_download_gcs=False))
        except ImportError as error:
            raise ImportError(f"Preparing {builder.name} needs another package: {error}. {instead}") from error
        except (OSError, tfds.download.DownloadError) as error:
            raise ConnectionError(f"Cannot download {builder.name} ({error}). {instead}") from error
    source = builder.as_data_source(split)
    inputs, labels = [], []
    for first in range(0, len(source), 4096):
        for example in source.__getitems__(range(first, min(first + 4096, len(source)))):
            value = example[keys[0]]
            parts = [value[name] for name in sorted(value)] if isinstance(value, dict) else [value]
            inputs.append(np.concatenate([np.ravel(part) for part in parts]))
            labels.append(example[keys[1]])
    if len({row.shape for row in inputs}) != 1 or any(row.dtype.kind not in "fiub" for row in inputs):
        raise ValueError(f"The inputs of {builder.name} are not numbers of one shape; prepare them yourself.")
    return np.stack(inputs), np.array(labels)


@functools.cache
def _mnist_builder() -> type:
    """The stock builder needs TensorFlow to read the IDX files and to encode the images."""
    tfds = _library(_MNIST_INSTEAD)

    class ColdJaxMnist(tfds.core.GeneratorBasedBuilder):  # type: ignore[name-defined]
        VERSION = tfds.core.Version("1.0.0")

        def _info(self) -> Any:
            image = tfds.features.Tensor(shape=(28, 28), dtype=np.uint8, encoding="bytes")
            features = tfds.features.FeaturesDict({"image": image, "label": np.int64})
            return tfds.core.DatasetInfo(
                builder=self, features=features, supervised_keys=("image", "label"), disable_shuffling=True
            )

        def _split_generators(self, downloads: Any) -> dict[str, Any]:
            return {"train": self._generate_examples(*map(Path, downloads.download(_mnist_urls())))}

        def _generate_examples(self, images: Path, labels: Path) -> Iterator[tuple[int, dict[str, Any]]]:
            for number, (image, label) in enumerate(zip(*_idx.read_pair(images, labels), strict=True)):
                yield number, {"image": image, "label": int(label)}

    return ColdJaxMnist


def _mnist_urls() -> list[str]:
    return [f"{os.environ.get('COLD_JAX_MNIST_URL', _MNIST_URL).rstrip('/')}/{name}" for name in _MNIST_FILES]


def mnist(data_dir: Any = None) -> tuple[np.ndarray, np.ndarray]:
    builder = _mnist_builder()(data_dir=data_dir or os.environ.get("TFDS_DATA_DIR"), file_format=_FILE_FORMAT)
    return _arrays(builder, "train", _mnist_urls(), _MNIST_INSTEAD)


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
    tfds = _library(_OTHER_INSTEAD)
    if (name, split) == ("mnist", "train"):
        inputs, labels = mnist(data_dir)
    else:
        if name.split("/")[0].split(":")[0] not in tfds.list_builders(with_community_datasets=False):
            raise ValueError(f"name must be a set in the catalogue of tensorflow-datasets, found {name!r}.")
        builder, urls = tfds.builder(name, data_dir=data_dir, file_format=_FILE_FORMAT), []
        with contextlib.suppress(FileNotFoundError):
            urls = list(builder.url_infos or ())
        inputs, labels = _arrays(builder, split, urls, _OTHER_INSTEAD)
    return np.divide(inputs, 255 if inputs.dtype == np.uint8 else 1, dtype=np.float32), labels
