"""Standardise the features, and convert the coefficients back to the file's units."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from cold_jax._cli.pool import Matrix, Pool, average

_EPSILON = np.finfo(float).eps


class Scaling(NamedTuple):
    """The standardised features are (features − centre) / spread, and the intercept is counted from `shift`."""

    centre: np.ndarray
    spread: np.ndarray
    intercept: bool
    shift: float

    def to_file_units(self, params: ArrayLike) -> np.ndarray:
        """Convert parameters, which have a row for each feature and then one for any intercept, to the file's units."""
        standardised = np.asarray(params, float)
        slopes = (standardised[: len(self.spread)].T / self.spread).T
        if not self.intercept:
            return slopes
        intercept = standardised[-1:] + self.shift - self.centre @ slopes
        return np.concatenate([slopes, intercept])

    def applied(self, features: Matrix) -> Matrix:
        if not sparse.issparse(features):
            return (features - self.centre) / self.spread
        scaled = _centred(features, self.centre)
        scaled.data *= (1 / self.spread)[scaled.indices]
        return scaled


class Statistics(NamedTuple):
    """The figures by which columns are standardised."""

    centre: np.ndarray
    spread: np.ndarray  # A constant column's spread is infinite, so that it gets the coefficient zero.
    all_reduces: list[int]  # To find the figures, the nodes need one all-reduce of each of these lengths.


def as_they_are(features: Matrix) -> Statistics:
    width = features.shape[1]
    return Statistics(np.zeros(width), np.ones(width), [])


def largest_entries(features: sparse.csr_matrix, pool: Pool) -> Statistics:
    """Scale LIBSVM's features by their largest entries, since a standard deviation would blow up the rare columns.

    Such an entry is one row's own value, so where that is a secret it is rounded up to a power of two.
    """
    width = features.shape[1]
    own = abs(features).max(axis=0).toarray().ravel()
    if not pool.may_show_single_rows():
        own = np.exp2(np.ceil(np.log2(np.maximum(own, _EPSILON))))
    largest = pool.maximum(own)
    spread = np.where(largest < 10 * _EPSILON, 1, largest)
    return Statistics(np.zeros(width), spread, [width])


def means_and_deviations(features: Matrix, weights: np.ndarray | None, is_centred: bool, pool: Pool) -> Statistics:
    """Return each column's deviation from its mean, or from zero unless the columns are to be centred."""
    width = features.shape[1]
    is_sparse = sparse.issparse(features)
    if not is_centred:
        mean = np.zeros(width)
        centre = mean
        all_reduces = [width]
    elif is_sparse:
        with_marks = sparse.hstack([features, features != 0])
        mean, share_not_zero = average(with_marks, weights, pool).reshape(2, width)
        # Centring a rare column would make it dense. Left as it is, it changes the intercept but not the model.
        centre = np.where(share_not_zero > 0.5, mean, 0)
        all_reduces = [2 * width, width]
    else:
        mean = average(np.asfortranarray(features), weights, pool)  # Column by column, NumPy sums pairwise.
        centre = mean
        all_reduces = [width, width]
    squares = _centred(features, centre).power(2) if is_sparse else (features - centre) ** 2
    deviation = np.sqrt(average(squares, weights, pool) - (mean - centre) ** 2)
    # A constant column deviates by the mean's round-off alone.
    spread = np.where(deviation > 32 * _EPSILON * abs(centre), deviation, np.inf)
    return Statistics(centre, spread, all_reduces)


def _centred(features: sparse.csr_matrix, centre: np.ndarray) -> sparse.csr_matrix:
    """Subtract a row, most of whose entries are zero, from every row of a sparse matrix."""
    ones = sparse.csr_matrix(np.ones((features.shape[0], 1)))
    return (features - ones @ sparse.csr_matrix(centre)).tocsr()
