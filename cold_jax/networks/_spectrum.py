"""Find the extreme eigenvalues of the Laplacian I − W, with sparse methods for large networks."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy

Sparse: TypeAlias = "scipy.sparse.sparray"  # The name is quoted because SciPy loads a package on first use.

_LARGEST_DENSE = 512
_LANCZOS_STEPS = 3000
_LARGEST_BAND = 5e7  # A banded factorisation may have this many entries.
_LARGEST_DENSE_DIRECTED = 400
_ARNOLDI_EIGENVALUES = 7
_ARNOLDI_RESTARTS = 100
_POWER_STEPS = 400


def laplacian(edges: Sparse) -> Sparse:
    """Return I − W, given W without its diagonal."""
    return scipy.sparse.csr_array(scipy.sparse.diags_array(edges.sum(axis=1)) - edges)


def extremes(edges: Sparse) -> tuple[float, float]:
    """Return the smallest and the largest eigenvalue of I − W, apart from the zero of the constant vector."""
    size = edges.shape[0]
    matrix = laplacian(edges)
    if size == 1:
        return 1.0, 0.0
    if size <= _LARGEST_DENSE:
        values = np.linalg.eigvalsh(matrix.toarray())
        values = np.delete(values, np.argmin(abs(values)))
        return float(values[0]), float(values[-1])
    least, top, converged = _lanczos(matrix)
    if not converged and least > 0:
        least = _small_gap(edges, matrix)
    return least, top


def _lanczos(matrix: Sparse) -> tuple[float, float, bool]:
    """Return both extremes and whether they converged. Unlike `eigsh`, slow on a large torus, this never restarts."""
    vector = np.random.default_rng(0).normal(size=matrix.shape[0])
    vector -= vector.mean()
    vector /= np.linalg.norm(vector)
    previous = np.zeros_like(vector)
    beta = 0.0
    least = np.inf
    top = 0.0
    diagonal: list[float] = []
    off_diagonal: list[float] = []
    for step in range(1, _LANCZOS_STEPS + 1):
        residual = matrix @ vector - beta * previous
        diagonal.append(vector @ residual)
        residual -= diagonal[-1] * vector
        residual -= residual.mean()
        beta = float(np.linalg.norm(residual))
        breakdown = beta < 1e-10 * max(diagonal)
        if breakdown or step % 100 == 0:
            ritz = scipy.linalg.eigvalsh_tridiagonal(np.array(diagonal), np.array(off_diagonal))
            change = abs(least - ritz[0]) + abs(top - ritz[-1]) * ritz[0]
            least = float(ritz[0])
            top = float(ritz[-1])
            if breakdown or change < 1e-6 * abs(least):
                return least, top, True
        off_diagonal.append(beta)
        previous = vector
        vector = residual / beta
    return least, top, False


def _small_gap(edges: Sparse, matrix: Sparse) -> float:
    """Return the spectral gap of a long, thin graph by shift-invert if that is cheap, or else a lower bound on it."""
    size = edges.shape[0]
    position = np.argsort(scipy.sparse.csgraph.reverse_cuthill_mckee(edges, symmetric_mode=True))
    coo = edges.tocoo()
    bandwidth = float(np.abs(position[coo.row] - position[coo.col]).max())
    if size * bandwidth <= _LARGEST_BAND:
        start = np.random.default_rng(0).normal(size=size)
        smallest = scipy.sparse.linalg.eigsh(matrix.tocsc(), 2, sigma=-1e-12, v0=start, return_eigenvectors=False)
        return float(smallest.max())
    # If an edge's length is 1/weight, each node differs from node 0 by at most √(its distance × xᵀ(I − W)x).
    lengths = edges.copy()
    lengths.data = 1 / abs(lengths.data)
    distances = scipy.sparse.csgraph.dijkstra(lengths, indices=0)
    return float(1 / distances.sum())


def gap_of_product(rounds: Sequence[Sparse]) -> float:
    """Estimate the share of the slowest disagreement that a round removes, when these weights are used in turn."""
    laplacians = [laplacian(edges) for edges in rounds]
    periods = 2 * max(2, _POWER_STEPS // (2 * len(rounds)))  # The first half of them is left out of the estimate.
    vector = np.random.default_rng(0).normal(size=rounds[0].shape[0])
    growths = []
    for matrix in laplacians * periods:
        vector -= matrix @ vector
        vector -= vector.mean()
        length = np.linalg.norm(vector)
        if length < 1e-12:
            return 1.0
        growths.append(np.log(length))
        vector /= length
    return float(-np.expm1(np.mean(growths[len(growths) // 2 :])))


class DirectedSpectrum(NamedTuple):
    """These numbers limit the step on a digraph. Here m ranges over the non-zero eigenvalues of I − R and I − C."""

    gap: float  # The smallest Re m.
    top: float  # The largest Re m.
    oscillation: float  # The largest sin²(arg m) / Re m, which compares a mode's rotation with its decay.
    stationary_product: float  # n·uᵀv for the stationary vectors of R and C, which scales the mean's step.


def directed_spectrum(row_weights: Sparse, column_weights: Sparse) -> DirectedSpectrum:
    """Summarise the eigenvalues of the row-stochastic R and the column-stochastic C, given without their diagonals."""
    size = row_weights.shape[0]
    if size == 1:
        return DirectedSpectrum(1.0, 0.0, 0.0, 1.0)
    row_laplacian = laplacian(row_weights).T
    column_laplacian = laplacian(column_weights.T).T
    row_values, u = _eigenvalues_and_null_vector(row_laplacian)
    column_values, v = _eigenvalues_and_null_vector(column_laplacian)
    values = np.concatenate([row_values, column_values])
    gap = float(values.real.min())
    product = float(size * u @ v)
    if size > _LARGEST_DENSE_DIRECTED:  # Only the smallest eigenvalues are known, so use upper bounds.
        top = 2 * max(row_laplacian.diagonal().max(), column_laplacian.diagonal().max())
        return DirectedSpectrum(gap, top, 1 / gap, product)
    oscillation = float(((values.imag / abs(values)) ** 2 / values.real).max())
    return DirectedSpectrum(gap, float(values.real.max()), oscillation, product)


def _eigenvalues_and_null_vector(matrix: Sparse) -> tuple[np.ndarray, np.ndarray]:
    """Return the non-zero eigenvalues, and the null vector whose entries sum to one."""
    dense = matrix.shape[0] <= _LARGEST_DENSE_DIRECTED
    values, vectors = np.linalg.eig(matrix.toarray()) if dense else _smallest_eigenpairs(matrix)
    zero = np.argmin(abs(values))
    return np.delete(values, zero), (vectors[:, zero] / vectors[:, zero].sum()).real


def _smallest_eigenpairs(matrix: Sparse) -> tuple[np.ndarray, np.ndarray]:
    start = np.random.default_rng(0).uniform(size=matrix.shape[0])
    try:
        mixing = scipy.sparse.eye_array(matrix.shape[0]) - matrix
        values, vectors = scipy.sparse.linalg.eigs(
            mixing, _ARNOLDI_EIGENVALUES, which="LR", v0=start, ncv=40, maxiter=_ARNOLDI_RESTARTS, tol=1e-6
        )
    except scipy.sparse.linalg.ArpackNoConvergence:  # The graph is then long and thin, so it is cheap to factorise.
        return scipy.sparse.linalg.eigs(scipy.sparse.csc_array(matrix), _ARNOLDI_EIGENVALUES, sigma=-1e-9, v0=start)
    return 1 - values, vectors
