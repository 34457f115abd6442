"""MNIST, from a folder or through tensorflow-datasets."""

import os
from pathlib import Path

import numpy as np

from cold_jax.data import _idx, _tfds


def load_mnist(path: str | os.PathLike[str] | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The training set of MNIST (LeCun, Cortes and Burges): (60000, 784) float32 features in [0, 1], and labels.

    Args:
        path: A folder with the IDX files, gzipped or not. Without one, tensorflow-datasets (the `tfds` extra)
            downloads and keeps them; TensorFlow is not needed.
    """
    images, labels = _tfds.mnist() if path is None else _idx.read_training_set(Path(path).expanduser())
    return np.divide(images.reshape(len(images), -1), 255, dtype=np.float32), labels.astype(np.int32)
