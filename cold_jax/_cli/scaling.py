"""Standardise the features, and convert the coefficients back to the file's units."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cold_jax._cli.pool import Pool, average


class Scaling(NamedTuple):
    """The standardised features are (features − centre) / spread, and the intercept is counted from `shift`."""

    centre: np.ndarray
    spread: np.ndarray
    intercept: bool
    shift: float

    def to_file_units(self, params: Any) -> np.ndarray:
        """Convert parameters, which have a row for each feature and then one for any intercept, to the file's units."""
        params = np.asarray(params, float)
        slopes = (params[: len(self.spread)].T / self.spread).T
        return np.concatenate([slopes, params[-1:] + self.shift - self.centre @ slopes]) if self.intercept else slopes

    def applied(self, features: Any) -> Any:
        if not sparse.issparse(features):
            return (features - self.centre) / self.spread
        scaled = _less(features, self.centre)
        scaled.data *= (1 / self.spread)[scaled.indices]
        return scaled


class Statistics(NamedTuple):
    """These are the figures by which columns are standardised."""

    centre: np.ndarray
    spread: np.ndarray  # It is infinite for a constant column, which then gets the coefficient zero.
    all_reduces: list[int]  # To find them, the nodes need one all-reduce of each of these lengths.


def as_they_are(features: Any) -> Statistics:
    return Statistics(np.zeros(features.shape[1]), np.ones(features.shape[1]), [])


def largest_entries(features: Any, pool: Pool) -> Statistics:
    """This suits LIBSVM's features, where dividing by a standard deviation would blow up the rare columns."""
    largest = pool.maximum(abs(features).max(axis=0).toarray().ravel())
    return Statistics(np.zeros(len(largest)), np.where(largest < 10 * np.finfo(float).eps, 1, largest), [len(largest)])


def means_and_deviations(features: Any, weights: np.ndarray | None, is_centred: bool, pool: Pool) -> Statistics:
    """Return each column's deviation from its mean, or from zero unless the columns are to be centred."""
    width = features.shape[1]
    mean = centre = np.zeros(width)
    if not sparse.issparse(features):
        if is_centred:  # In this layout NumPy sums pairwise, which is accurate.
            mean = centre = average(np.asfortranarray(features), weights, pool)
        squares, first = (features - centre) ** 2, width
    else:
        if is_centred:
            # Centring a rare column would make it dense. Without that only the intercept is another, not the model.
            mean, share = average(sparse.hstack([features, features != 0]), weights, pool).reshape(2, width)
            centre = np.where(share > 0.5, mean, 0)
        squares, first = _less(features, centre).power(2), 2 * width
    deviation = np.sqrt(average(squares, weights, pool) - (mean - centre) ** 2)
    # A constant column deviates by the mean's round-off alone.
    spread = np.where(deviation > 32 * np.finfo(float).eps * abs(centre), deviation, np.inf)
    return Statistics(centre, spread, [first, width] if is_centred else [width])


def _less(features: Any, centre: np.ndarray) -> Any:
    """Subtract a row, most of whose entries are zero, from every row of a sparse matrix."""
    return (features - sparse.csr_matrix(np.ones((features.shape[0], 1))) @ sparse.csr_matrix(centre)).tocsr()
