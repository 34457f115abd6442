"""Rules that put weights on the edges of a graph."""

from typing import Any

import numpy as np

from cold_jax import _checks
from cold_jax.networks import _assumption, _spectrum

_LARGEST_SEARCH = 500


def weigh(size: int, pairs: np.ndarray, rule: str) -> Any:
    """Sparse W for an (edges, 2) array of node numbers, in which loops and repeats are ignored."""
    from scipy import sparse

    _checks.choice("rule", rule, ("metropolis", "max_degree", "fastest"))
    pairs = np.sort(pairs[pairs[:, 0] != pairs[:, 1]], axis=1).astype(np.int64)
    u, v = np.divmod(np.unique(pairs[:, 0] * size + pairs[:, 1]), size)
    degree = np.bincount(np.concatenate([u, v]), minlength=size)

    def symmetric(values: np.ndarray) -> Any:
        upper = sparse.csr_array((values, (u, v)), shape=(size, size))
        return upper + upper.T

    larger = np.full(len(u), degree.max()) if rule == "max_degree" else np.maximum(degree[u], degree[v])
    values = 1 / (1 + larger)
    if rule == "fastest" and size > 1:
        if size > _LARGEST_SEARCH:
            raise ValueError(
                f"rule='fastest' works on dense matrices and takes up to {_LARGEST_SEARCH} nodes, found {size:,}; "
                "use rule='metropolis'."
            )
        _assumption.check_connected(symmetric(values))
        values = _fastest(size, u, v, values)
    return sparse.eye_array(size) - _spectrum.laplacian(symmetric(values))


def _fastest(size: int, u: np.ndarray, v: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Positive weights that nearly minimise the condition number of I − W, scaled to centre W's spectrum."""
    from scipy import optimize, special

    def spectrum(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        matrix = np.zeros((size, size))
        matrix[u, v] = matrix[v, u] = -values
        eigenvalues, vectors = np.linalg.eigh(matrix - np.diag(matrix.sum(axis=1)))
        return eigenvalues[1:], vectors[:, 1:]

    def smoothed_condition(logs: np.ndarray, sharpness: float) -> tuple[float, np.ndarray]:
        eigenvalues, vectors = spectrum(np.exp(logs))
        scaled = sharpness * np.log(eigenvalues)
        pull = (special.softmax(scaled) - special.softmax(-scaled)) / eigenvalues
        matrix = (vectors * pull) @ vectors.T
        slope = np.exp(logs) * (matrix[u, u] + matrix[v, v] - 2 * matrix[u, v])
        return (special.logsumexp(scaled) + special.logsumexp(-scaled)) / sharpness, slope

    logs = np.log(start)
    bounds = optimize.Bounds(logs - 6, logs + 6)
    for sharpness in (10.0, 100.0):
        logs = optimize.minimize(
            smoothed_condition, logs, (sharpness,), "L-BFGS-B", jac=True, bounds=bounds, options={"maxiter": 50}
        ).x
    candidates = [(values, spectrum(values)[0]) for values in (np.exp(logs), start)]
    values, eigenvalues = min(candidates, key=lambda found: found[1][-1] / found[1][0])
    return values * 2 / (eigenvalues[0] + eigenvalues[-1])
