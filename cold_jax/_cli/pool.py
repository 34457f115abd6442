"""Combine figures over all the rows of a fit, whether one process holds them or several sites do."""

from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

Matrix: TypeAlias = np.ndarray | sparse.csr_matrix


class Pool(Protocol):
    """A pool sums arrays, or takes their maximum, over all who hold rows. Sites do so by all-reduces."""

    def sum(self, values: ArrayLike) -> np.ndarray: ...

    def maximum(self, values: ArrayLike) -> np.ndarray: ...

    def may_show_single_rows(self) -> bool: ...


class OneProcess:
    """The pool of a process that has all the rows."""

    def sum(self, values: ArrayLike) -> np.ndarray:
        return np.asarray(values)

    def maximum(self, values: ArrayLike) -> np.ndarray:
        return np.asarray(values)

    def may_show_single_rows(self) -> bool:
        return True


def average(values: Matrix, weights: np.ndarray | None, pool: Pool) -> np.ndarray:
    """Return the weighted mean of all the pool's rows, by one all-reduce."""
    if isinstance(values, np.ndarray):
        weighted = values if weights is None else (values.T * weights).T
        own_sum = np.sum(weighted, axis=0)
    else:
        entries = values if weights is None else values.multiply(weights[:, None])
        # Column by column SciPy sums pairwise, so that round-off does not grow with the rows.
        own_sum = np.asarray(entries.tocsc().sum(axis=0), float).ravel()
    own_weight = values.shape[0] if weights is None else weights.sum()
    pooled = pool.sum(np.append(own_sum, own_weight))
    return (pooled[:-1] / pooled[-1]).reshape(own_sum.shape)
