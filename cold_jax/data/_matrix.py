"""Build the matrix of features, with an indicator for each category and the means in place of missing values."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from cold_jax._utils import checks
from cold_jax.data._series import Series

# A table has many indicators if it has this many features, and this many for each of its columns.
_MANY_FEATURES = 200
_MANY_FOR_A_COLUMN = 10
_BYTES_FOR_AN_ENTRY = 48  # While it is built, a sparse matrix holds a value, a row and a column twice over.


def feature_matrix(features: Sequence[Series], may_be_sparse: bool) -> np.ndarray | sparse.csr_matrix:
    """Whether the matrix is sparse depends on the schema alone, so that all sites choose alike."""
    widths = [len(series.schema.features) for series in features]
    rows, widest = len(features[0].values), features[int(np.argmax(widths))].schema
    what = f"{rows:,} rows of {sum(widths):,} features"
    advice = "use fewer"
    if widest.categories:
        advice = f"leave out {widest.name!r}, which has {max(widths):,} categories, with drop="
    if may_be_sparse and sum(widths) >= max(_MANY_FEATURES, _MANY_FOR_A_COLUMN * len(features)):
        missing = [np.count_nonzero(np.isnan(series.values)) for series in features]
        checks.fits_in_memory(_BYTES_FOR_AN_ENTRY * (rows * len(features) + np.dot(missing, widths)), what, advice)
        return sparse.hstack(list(map(_sparse_block, features)), "csr")
    checks.fits_in_memory(8 * rows * sum(widths), what, advice)
    dtype = np.result_type(np.float32, *{series.values.dtype for series in features})
    matrix = np.empty((rows, sum(widths)), dtype, order="F")
    for series, width, end in zip(features, widths, np.cumsum(widths).tolist(), strict=True):
        _fill(matrix[:, end - width : end], series)
    return matrix


def _fill(block: np.ndarray, series: Series) -> None:
    schema, _, values = series
    block[:] = values[:, None] if schema.categories is None else values[:, None] == np.array(schema.indicators)
    if (missing := np.isnan(values)).any():
        block[missing] = schema.means


def _sparse_block(series: Series) -> sparse.csr_matrix:
    schema, _, values = series
    missing = np.isnan(values)
    if schema.categories is None:
        present = sparse.csr_matrix(np.where(missing, 0.0, values)[:, None])
    else:
        rows = np.flatnonzero(~missing)
        entries = np.ones(len(rows)), (rows, values[rows].astype(int))
        present = sparse.csr_matrix(entries, (len(values), len(schema.categories)))[:, list(schema.indicators)]
    if not missing.any():
        return present
    return present + sparse.csr_matrix(missing[:, None]) @ sparse.csr_matrix([schema.means], dtype=float)
