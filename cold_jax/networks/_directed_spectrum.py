"""What the complex spectra of a digraph's two mixing matrices say of safe steps."""

from typing import Any, NamedTuple

import numpy as np

from cold_jax.networks._spectrum import laplacian

_LARGEST_DENSE = 400
_SLOWEST = 7  # modes that are computed of a larger network
_RESTARTS = 100


class Modes(NamedTuple):
    """Over the non-zero eigenvalues m of I − R and I − C."""

    gap: float  # the least real part
    top: float  # the largest
    swirl: float  # the largest sin²(arg m)/Re m: how far a disagreement circles for what it decays
    overlap: float  # n·uᵀv for the matrices' stationary vectors, which multiplies the step that the mean takes


def modes(pulled: Any, pushed: Any) -> Modes:
    """From R and C without their diagonals."""
    size = pulled.shape[0]
    if size == 1:
        return Modes(1.0, 0.0, 0.0, 1.0)
    matrices = [laplacian(pulled).T, laplacian(pushed.T).T]
    (pulls, u), (pushes, v) = map(_spectrum, matrices)
    values = np.concatenate([pulls, pushes])
    gap, overlap = float(values.real.min()), float(size * u @ v)
    if size > _LARGEST_DENSE:  # bounds, since only the slowest modes are known
        return Modes(gap, 2 * max(matrix.diagonal().max() for matrix in matrices), 1 / gap, overlap)
    return Modes(gap, float(values.real.max()), float(((values.imag / abs(values)) ** 2 / values.real).max()), overlap)


def _spectrum(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """The non-zero eigenvalues, and the null vector whose entries sum to one."""
    values, vectors = np.linalg.eig(matrix.toarray()) if matrix.shape[0] <= _LARGEST_DENSE else _slowest(matrix)
    zero = np.argmin(abs(values))
    return np.delete(values, zero), (vectors[:, zero] / vectors[:, zero].sum()).real


def _slowest(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    from scipy import sparse
    from scipy.sparse import linalg

    start = np.random.default_rng(0).uniform(size=matrix.shape[0])
    try:
        lazy = sparse.eye_array(matrix.shape[0]) - matrix
        values, vectors = linalg.eigs(lazy, _SLOWEST, which="LR", v0=start, ncv=40, maxiter=_RESTARTS, tol=1e-6)
    except linalg.ArpackNoConvergence:  # a long, thin graph, which is cheap to factorise
        return linalg.eigs(sparse.csc_array(matrix), _SLOWEST, sigma=-1e-9, v0=start)
    return 1 - values, vectors
