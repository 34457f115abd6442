"""This module finds the extreme eigenvalues of the Laplacian I − W, with sparse methods for large networks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

_LARGEST_DENSE = 512
_LANCZOS_STEPS = 3000
_LARGEST_BAND = 5e7  # A banded factorisation may have this many entries.
_LARGEST_DENSE_DIRECTED = 400
_ARNOLDI_EIGENVALUES = 7
_ARNOLDI_RESTARTS = 100
_POWER_STEPS = 400


def laplacian(edges: Any) -> Any:
    """Return I − W, given W without its diagonal."""
    return scipy.sparse.csr_array(scipy.sparse.diags_array(edges.sum(axis=1)) - edges)


def extremes(edges: Any) -> tuple[float, float]:
    """Return the smallest and the largest eigenvalue of I − W, apart from the zero of the constant vector."""
    size, matrix = edges.shape[0], laplacian(edges)
    if size == 1:
        return 1.0, 0.0
    if size <= _LARGEST_DENSE:
        values = np.linalg.eigvalsh(matrix.toarray())
        values = np.delete(values, np.argmin(abs(values)))
        return float(values[0]), float(values[-1])
    least, top, converged = _lanczos(matrix)
    return (least if converged or least <= 0 else _small_gap(edges, matrix)), top


def _lanczos(matrix: Any) -> tuple[float, float, bool]:
    """Return both extremes and whether they converged. Unlike `eigsh`, slow on a large torus, this never restarts."""
    vector = np.random.default_rng(0).normal(size=matrix.shape[0])
    vector -= vector.mean()
    vector /= np.linalg.norm(vector)
    previous, beta, least, top = np.zeros_like(vector), 0.0, np.inf, 0.0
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
            converged = breakdown or abs(least - ritz[0]) + abs(top - ritz[-1]) * ritz[0] < 1e-6 * abs(ritz[0])
            least, top = float(ritz[0]), float(ritz[-1])
            if converged:
                return least, top, True
        off_diagonal.append(beta)
        previous, vector = vector, residual / beta
    return least, top, False


def _small_gap(edges: Any, matrix: Any) -> float:
    """Return the spectral gap of a long, thin graph by shift-invert if that is cheap, or else a lower bound on it."""
    size = edges.shape[0]
    position = np.argsort(scipy.sparse.csgraph.reverse_cuthill_mckee(edges, symmetric_mode=True))
    coo = edges.tocoo()
    if size * float(np.abs(position[coo.row] - position[coo.col]).max()) <= _LARGEST_BAND:
        start = np.random.default_rng(0).normal(size=size)
        smallest = scipy.sparse.linalg.eigsh(matrix.tocsc(), 2, sigma=-1e-12, v0=start, return_eigenvectors=False)
        return float(smallest.max())
    # Each node differs from node 0 by at most √(resistance of its path × the Laplacian's quadratic form).
    resistance = edges.copy()
    resistance.data = 1 / abs(resistance.data)
    return float(1 / scipy.sparse.csgraph.dijkstra(resistance, indices=0).sum())


def gap_of_product(rounds: Sequence[Any]) -> float:
    """Estimate the share of the slowest disagreement that a round removes, when these weights are used in turn."""
    laplacians, vector = list(map(laplacian, rounds)), np.random.default_rng(0).normal(size=rounds[0].shape[0])
    growths = []
    for matrix in laplacians * (2 * max(2, _POWER_STEPS // (2 * len(rounds)))):
        vector -= matrix @ vector
        vector -= vector.mean()
        if (length := np.linalg.norm(vector)) < 1e-12:
            return 1.0
        growths.append(np.log(length))
        vector /= length
    return float(-np.expm1(np.mean(growths[len(growths) // 2 :])))


class DirectedSpectrum(NamedTuple):
    """These numbers limit the step on a digraph. Here m ranges over the non-zero eigenvalues of I − R and I − C."""

    gap: float  # This is the smallest Re m.
    top: float  # This is the largest Re m.
    oscillation: float  # This is the largest sin²(arg m) / Re m, which compares a mode's rotation with its decay.
    stationary_product: float  # This is n·uᵀv for the stationary vectors of R and C. It scales the mean's step.


def directed_spectrum(pulled: Any, pushed: Any) -> DirectedSpectrum:
    """Summarise the eigenvalues of the row-stochastic R and the column-stochastic C, given without their diagonals."""
    size = pulled.shape[0]
    if size == 1:
        return DirectedSpectrum(1.0, 0.0, 0.0, 1.0)
    matrices = [laplacian(pulled).T, laplacian(pushed.T).T]
    (pulls, u), (pushes, v) = map(_eigenvalues_and_null_vector, matrices)
    values = np.concatenate([pulls, pushes])
    gap, product = float(values.real.min()), float(size * u @ v)
    if size > _LARGEST_DENSE_DIRECTED:  # Only the smallest eigenvalues are known, so use upper bounds.
        return DirectedSpectrum(gap, 2 * max(matrix.diagonal().max() for matrix in matrices), 1 / gap, product)
    oscillation = float(((values.imag / abs(values)) ** 2 / values.real).max())
    return DirectedSpectrum(gap, float(values.real.max()), oscillation, product)


def _eigenvalues_and_null_vector(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the non-zero eigenvalues, and the null vector whose entries sum to one."""
    dense = matrix.shape[0] <= _LARGEST_DENSE_DIRECTED
    values, vectors = np.linalg.eig(matrix.toarray()) if dense else _smallest_eigenpairs(matrix)
    zero = np.argmin(abs(values))
    return np.delete(values, zero), (vectors[:, zero] / vectors[:, zero].sum()).real


def _smallest_eigenpairs(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    start = np.random.default_rng(0).uniform(size=matrix.shape[0])
    try:
        mixing = scipy.sparse.eye_array(matrix.shape[0]) - matrix
        values, vectors = scipy.sparse.linalg.eigs(
            mixing, _ARNOLDI_EIGENVALUES, which="LR", v0=start, ncv=40, maxiter=_ARNOLDI_RESTARTS, tol=1e-6
        )
    except scipy.sparse.linalg.ArpackNoConvergence:  # The graph is then long and thin, so it is cheap to factorise.
        return scipy.sparse.linalg.eigs(scipy.sparse.csc_array(matrix), _ARNOLDI_EIGENVALUES, sigma=-1e-9, v0=start)
    return 1 - values, vectors
