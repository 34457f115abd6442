"""What several processes must tell each other on the host."""

import contextlib
import zlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from cold_jax._module import with_fields
from cold_jax._problem.flat import flatten
from cold_jax._problem.linear import SparseRows
from cold_jax._problem.problem import Problem
from cold_jax._problem.shards import Shards


def from_each(values: Any) -> np.ndarray:
    """One row for each process. They travel as bytes, since JAX would narrow 64-bit numbers."""
    from jax.experimental import multihost_utils

    values = np.asarray(values)
    rows = multihost_utils.process_allgather(np.frombuffer(values.tobytes(), np.uint8))
    return np.frombuffer(rows.tobytes(), values.dtype).reshape(len(rows), *values.shape)


@contextlib.contextmanager
def without_persistent_cache() -> Iterator[None]:
    """CPU processes of which some load a program and others compile it can wait on each other for ever."""
    from jax.experimental.compilation_cache import compilation_cache

    def switch(on: bool) -> None:
        jax.config.update("jax_enable_compilation_cache", on)
        compilation_cache.reset_cache()  # JAX reads the setting only once

    was_on = jax.config.jax_enable_compilation_cache  # type: ignore[attr-defined]
    switch(False)
    try:
        yield
    finally:
        switch(was_on)


def harmonise(problem: Problem, is_part: bool) -> Problem:
    """Check that all processes describe one problem, and fit together shards that each dealt on its own."""
    if is_part and isinstance(problem.data, Shards):
        problem = with_fields(problem, data=_common_shards(problem.data))
    layout = str([(leaf.shape[1:], leaf.dtype) for leaf in jax.tree.leaves(problem.data)])
    aspects = {
        "whether they hold all nodes' data or only their own": bytes([is_part]),
        "the starting params (for softmax, give classes=)": flatten(problem.params).tobytes(),
        "the shapes or dtypes of the data": layout.encode(),
    }
    digests = from_each(np.array([zlib.crc32(aspect) for aspect in aspects.values()], np.uint32))
    for name, column in zip(aspects, digests.T, strict=True):
        if (column != column[0]).any():
            raise ValueError(f"The processes differ in {name}; all must describe the same problem.")
    return problem


def _common_shards(data: Shards) -> Shards:
    leaves, structure = jax.tree.flatten(data.samples)
    counts = np.asarray(data.count)
    found = from_each(np.array([len(counts), counts.sum(), *(leaf.shape[1] for leaf in leaves)], np.int32))
    nodes, samples = found[:, :2].sum(axis=0, dtype=np.int64)
    repeat_last = not (isinstance(data.samples, tuple) and isinstance(data.samples[0], SparseRows))

    def padded(leaf: Any, length: int) -> np.ndarray:
        widths = [(0, 0), (0, length - leaf.shape[1])] + [(0, 0)] * (leaf.ndim - 2)
        # A user's loss may not be finite on zeros; a repeated sparse entry would count twice.
        return np.pad(np.asarray(leaf), widths, "edge" if repeat_last else "constant")

    return data._replace(
        samples=jax.tree.unflatten(structure, map(padded, leaves, found[:, 2:].max(axis=0))),
        weight=np.full(len(counts), nodes / samples, data.weight.dtype),
    )
