"""Show what a site can see of its problem's samples: their columns, and bytes that tell their rows apart."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cold_jax._inference.validity import FOR_CLASSES
from cold_jax._problem import inputs, oracle
from cold_jax._problem.cox import CoxLoss
from cold_jax._problem.features import SparseRows, as_csr
from cold_jax._problem.linear import LinearLoss
from cold_jax._problem.problem import Problem
from cold_jax._problem.shards import Shards
from cold_jax._sites.disclosure import Columns, Thresholds
from cold_jax._sites.row_sets import RowSet, RowSets, sparse_rows
from cold_jax._utils import platforms, prng

_WEIGHTS = ["sample_weight"]


def count(problem: Problem) -> int:
    """Return the samples of a problem with one shard."""
    return np.asarray(problem.data.count).item()


def _columns(problem: Problem) -> list[Columns]:
    """Return all that varies from sample to sample, without the padding."""
    rows, samples = count(problem), problem.data.samples
    if not isinstance(problem.loss, LinearLoss | CoxLoss):
        leaves = jax.tree.leaves_with_path(samples)
        blocks = [_numbered(f"samples{jax.tree_util.keystr(path)}", _matrix(leaf, rows)) for path, leaf in leaves]
    else:
        features, targets = samples
        width = len(problem.loss.penalised(problem.params))
        matrix = as_csr(features, width)[:rows] if isinstance(features, SparseRows) else _matrix(features, rows)
        names = problem.loss.columns
        blocks = [Columns(matrix, list(map(repr, names))) if names else _numbered("the features", matrix)]
        if isinstance(problem.loss, CoxLoss):
            others = {"the events": targets.event, "the offset": targets.offset}
        else:
            others = dict(zip(("the targets", "the offset"), jax.tree.leaves(targets), strict=False))
        blocks += [Columns(_matrix(leaf, rows), [title]) for title, leaf in others.items()]
    if problem.data.sample_weight is not None:
        blocks.append(Columns(_matrix(problem.data.sample_weight, rows), _WEIGHTS))
    return blocks


def _matrix(leaf: Any, rows: int) -> Any:
    """Return one node's samples with a row for each, where they lie."""
    return inputs.module_for_data(leaf).asarray(leaf)[0, :rows].reshape(rows, -1)


def _numbered(title: str, matrix: Any) -> Columns:
    width = matrix.shape[1]
    return Columns(matrix, [title] if width == 1 else [f"column {k} of {title}" for k in range(width)])


def check_limits(problem: Problem, thresholds: Thresholds) -> list[Columns]:
    """Check a problem's samples and the classes of a built-in loss. Return its columns, or none without samples."""
    if not isinstance(problem.data, Shards):
        return []
    rows = count(problem)
    thresholds.check_rows(rows)
    if oracle.score_loss(problem) in FOR_CLASSES:
        padded = np.asarray(jax.tree.leaves(problem.data.samples[1])[0]).ravel()
        labels = padded[:rows].astype(int).clip(min=0)  # A sign of −1 is class 0.
        thresholds.check_counts(dict(enumerate(np.bincount(labels).tolist())), "a class", "Merge rare classes")
    blocks = _columns(problem)
    thresholds.check_columns(blocks, "Leave such columns out at every site")
    return blocks


def row_set(blocks: list[Columns], used: RowSets) -> RowSet:
    """Return the digests of a problem's samples, all of which have some weight."""
    # The weights are left out, since the same rows may come again with them rescaled.
    without_weights = [block for block in blocks if block.titles != _WEIGHTS]
    digests = np.sort(used.digests(_row_contents(without_weights)))
    return RowSet(digests, digests)


def _row_contents(blocks: list[Columns]) -> Iterator[bytes]:
    """Yield bytes for each row, which are the same wherever the row stands."""
    parts = (
        sparse_rows(matrix) if hasattr(matrix, "tocsr") else map(np.ndarray.tobytes, np.asarray(_row_checksums(matrix)))
        for matrix, _ in blocks
    )
    return map(b"".join, zip(*parts, strict=True))


@platforms.jit_without_tuning
def _row_checksums(matrix: jax.Array) -> jax.Array:
    return jax.vmap(lambda row: jnp.stack([prng.checksum(row, salt) for salt in range(2)]))(matrix)
