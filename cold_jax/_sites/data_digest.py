"""Reduce the numbers in a pytree to a few bytes, by which sites find out whether they have the same."""

import hashlib
import zlib

import jax
import numpy as np

from cold_jax._problem import inputs, pytrees
from cold_jax._problem.capture.captured import numbers_in
from cold_jax._problem.problem import Problem
from cold_jax._utils import platforms, prng
from cold_jax._utils.module import PyTree


def data_digest(problem: Problem) -> bytes:
    """Return bytes that change with the data, and with any number that the loss closes over.

    Data on an accelerator is reduced there, so the digest can be compared only with an earlier one of the same site.
    """
    hasher = hashlib.sha256()
    for array in _arrays_in((problem.data, problem.loss)):
        if inputs.stays_on_its_device(array):
            array = _checksum_on_device(array)
        hasher.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return hasher.digest()


def checksum(tree: PyTree) -> int:
    """Return 32 bits for the numbers of a small pytree, which are the same at all sites on any device."""
    return zlib.crc32(b"".join(np.asarray(array).tobytes() for array in _arrays_in(tree)))


def _arrays_in(tree: PyTree) -> list[jax.typing.ArrayLike]:
    """Return the leaves and all that functions among them close over, with each PRNG key as its numbers."""
    return [jax.random.key_data(leaf) if pytrees.is_key(leaf) else leaf for leaf in numbers_in(tree)]


@platforms.jit_without_tuning
def _checksum_on_device(array: jax.Array) -> jax.Array:
    return prng.checksum(array, 0)
