"""Combine figures over all the rows of a fit, whether one process holds them or several sites do."""

from typing import Any, Protocol

import numpy as np


class Pool(Protocol):
    """Sites do this by all-reduces."""

    def sum(self, values: Any) -> np.ndarray: ...

    def maximum(self, values: Any) -> np.ndarray: ...


class OneProcess:
    """This is the pool of a process that has all the rows."""

    def sum(self, values: Any) -> np.ndarray:
        return np.asarray(values)

    def maximum(self, values: Any) -> np.ndarray:
        return np.asarray(values)


def average(values: Any, weights: np.ndarray | None, pool: Pool) -> np.ndarray:
    """Return the weighted mean of all the pool's rows, by one all-reduce."""
    rows = values.shape[0]
    if hasattr(values, "tocsr"):
        # In this layout SciPy sums a column pairwise, so that round-off does not grow with the rows.
        weighted = (values if weights is None else values.multiply(weights[:, None])).tocsc()
        total = np.asarray(weighted.sum(axis=0), float).ravel()
    else:
        total = np.sum(values if weights is None else (values.T * weights).T, axis=0)
    sums = pool.sum(np.append(total, rows if weights is None else weights.sum()))
    return (sums[:-1] / sums[-1]).reshape(total.shape)
