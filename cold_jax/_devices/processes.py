"""What several processes must tell each other on the host."""

import contextlib
import zlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from cold_jax._kernels import library
from cold_jax._module import with_fields
from cold_jax._problem import features, layouts
from cold_jax._problem.flat import flatten
from cold_jax._problem.groups import Groups, each_group, is_dealt, longest
from cold_jax._problem.problem import Problem
from cold_jax._problem.shards import Shards


def from_each(values: Any) -> np.ndarray:
    """One row for each process. They travel as bytes, since JAX would narrow 64-bit numbers."""
    from jax.experimental import multihost_utils

    values = np.asarray(values)
    rows = multihost_utils.process_allgather(np.frombuffer(values.tobytes(), np.uint8))
    return np.frombuffer(rows.tobytes(), values.dtype).reshape(len(rows), *values.shape)


@contextlib.contextmanager
def with_the_same_programs() -> Iterator[None]:
    """For CPUs. With and without kernels, XLA orders collectives differently, so all use them or none does."""
    with without_persistent_cache(), library.switched_on(bool(from_each(library.in_use()).all())):
        yield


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
    if is_part and is_dealt(problem.data):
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


def _common_shards(data: Shards | Groups) -> Shards:
    counts, pieces = np.concatenate([shards.count for shards in each_group(data)]), layouts.piece_counts(data)
    nodes, samples, *all_pieces = from_each(np.array([len(counts), counts.sum(), *pieces.sum(axis=0)])).sum(axis=0)
    rows, *most_pieces = from_each(np.array([longest(data), *pieces.max(axis=0, initial=1)])).max(axis=0).tolist()
    width = features.best_width(np.array(all_pieces))
    common = layouts.in_one_group(data, rows, width, most_pieces[features.PIECE_WIDTHS.index(width)])
    return common._replace(weight=np.full(len(counts), nodes / samples, common.weight.dtype))
