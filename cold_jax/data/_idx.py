"""MNIST's IDX files."""

import gzip
import math
import struct
import zlib
from pathlib import Path

import numpy as np


def _find(folder: Path, kind: str, rank: int) -> Path:
    # Mirrors and unpackers differ in the mark before "idx", and some leave each file in a folder of its name.
    names = [f"train-{kind}{mark}idx{rank}-ubyte{ending}" for mark in "-." for ending in ("", ".gz")]
    for place in (folder, folder / names[0], folder / "raw", folder / "MNIST" / "raw"):
        for name in names:
            if (place / name).is_file():
                return place / name
    raise FileNotFoundError(f"{folder} holds no {names[0]} or {names[1]}; give the folder with MNIST's IDX files.")


def unpacked(content: bytes, source: object) -> bytes:
    try:
        return gzip.decompress(content) if content[:2] == b"\x1f\x8b" else content
    except (EOFError, OSError, zlib.error) as error:
        raise ValueError(f"{source} is truncated or damaged ({error}); fetch it again.") from error


def read_idx(path: Path, rank: int) -> np.ndarray:
    content = unpacked(path.read_bytes(), path)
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


def read_pair(images_path: Path, labels_path: Path) -> tuple[np.ndarray, np.ndarray]:
    images, labels = read_idx(images_path, 3), read_idx(labels_path, 1)
    if len(images) != len(labels):
        raise ValueError(f"{images_path} holds {len(images):,} images, but {labels_path} {len(labels):,} labels.")
    return images, labels


def read_training_set(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    if not folder.is_dir():
        raise FileNotFoundError(f"{folder} is not a folder; give the folder with MNIST's IDX files.")
    return read_pair(_find(folder, "images", 3), _find(folder, "labels", 1))
