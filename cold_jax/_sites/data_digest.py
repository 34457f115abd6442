"""Reduce a site's data to a few bytes, by which a site that was started again shows that it has the same."""

import hashlib

import jax
import numpy as np

from cold_jax._problem import inputs, pytrees
from cold_jax._problem.capture.captured import numbers_in
from cold_jax._problem.problem import Problem
from cold_jax._utils import platforms, prng


def data_digest(problem: Problem) -> bytes:
    """Return bytes that change with the data, and with any number that the loss closes over."""
    leaves = numbers_in((problem.data, problem.loss))
    arrays = [jax.random.key_data(leaf) if pytrees.is_key(leaf) else leaf for leaf in leaves]
    hasher = hashlib.sha256()
    for array in arrays:
        on_host = np.ascontiguousarray(_checksum(array) if inputs.stays_on_its_device(array) else array)
        hasher.update(on_host.reshape(-1).view(np.uint8).data)
    return hasher.digest()


@platforms.jit_without_tuning
def _checksum(array: jax.Array) -> jax.Array:
    return prng.checksum(array, 0)
