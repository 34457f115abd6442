"""This module checks a user's mixing matrix W, and builds one from the edges of a graph."""

from typing import Any

import numpy as np
import scipy

from cold_jax._utils import checks
from cold_jax.networks import _spectrum

_TOLERANCE = 1e-6  # This admits weights that were computed in float32.
_LARGEST_SEARCH = 500


def checked_edges(weights: Any) -> Any:
    """Check W, and return it without its diagonal as an exactly symmetric CSR array."""
    if hasattr(weights, "is_directed"):
        raise TypeError("weights must be a matrix, found a graph; use Network.from_graph(graph).")
    matrix = _checked_square("weights", weights)
    asymmetry = abs(matrix - matrix.T).tocoo()
    if asymmetry.nnz and asymmetry.data.max() > _TOLERANCE:
        i, j = asymmetry.row[asymmetry.data.argmax()], asymmetry.col[asymmetry.data.argmax()]
        raise ValueError(
            f"weights must be symmetric, found W[{i}, {j}] = {matrix[i, j]:g} and W[{j}, {i}] = {matrix[j, i]:g}. "
            "Network.from_graph builds valid weights from an undirected graph."
        )
    _check_row_sums("weights", matrix, "Network.from_graph builds valid weights from a graph.")
    edges = without_diagonal((matrix + matrix.T) / 2)
    check_connected(edges)
    return edges


def checked_pair(name: str, weights: Any) -> tuple[Any, Any]:
    """Check a matrix R that need be neither symmetric nor connected. Return it and a C on its links, less diagonals."""
    matrix = _checked_square(name, weights)
    _check_row_sums(name, matrix, "Row i holds the weights that node i gives to what it hears.")
    if abs(matrix - matrix.T).max() <= _TOLERANCE:
        return (without_diagonal((matrix + matrix.T) / 2),) * 2
    if matrix.min() < -_TOLERANCE:
        raise ValueError(f"{name} is not symmetric, so its weights may not be negative, found {matrix.min():g}.")
    pulled = without_diagonal(matrix)
    if not is_balanced(pulled):
        return pulled, directed_weights(pulled.shape[0], np.stack(pulled.T.nonzero(), axis=1))[1]
    pushed = pulled.copy()
    pushed.data = _exactly_summable(pushed.data)
    return pulled, pushed


def _checked_square(name: str, weights: Any) -> Any:
    if not scipy.sparse.issparse(weights):
        weights = np.asarray(checks.unmasked(name, weights))
    if weights.dtype.kind not in "fiub":
        raise TypeError(f"{name} must be a matrix of real numbers, found dtype {weights.dtype}.")
    if weights.ndim != 2 or weights.shape[0] != weights.shape[1] or weights.shape[0] == 0:
        raise ValueError(f"{name} must be a square matrix with a row for each node, found shape {weights.shape}.")
    matrix = scipy.sparse.csr_array(weights.astype(float))
    if not np.isfinite(matrix.data).all():
        raise ValueError(f"{name} must be finite, found NaN or infinity.")
    return matrix


def _check_row_sums(name: str, matrix: Any, advice: str) -> None:
    sums = matrix.sum(axis=1)
    worst = int(np.argmax(abs(sums - 1)))
    if abs(sums[worst] - 1) > _TOLERANCE:
        raise ValueError(f"Each row of {name} must sum to one, but row {worst} sums to {sums[worst]:.8g}. {advice}")


def without_diagonal(matrix: Any) -> Any:
    edges = scipy.sparse.csr_array(matrix - scipy.sparse.diags_array(matrix.diagonal()))
    edges.eliminate_zeros()
    edges.sort_indices()
    return edges


def is_balanced(edges: Any) -> bool:
    """Tell whether the columns of a matrix sum to one as its rows do, so that mixing keeps the nodes' mean."""
    return bool(abs(edges.sum(axis=0) - edges.sum(axis=1)).max() < 1e-12)


def directed_weights(size: int, pairs: np.ndarray) -> tuple[Any, Any]:
    """Build R and C without their diagonals from (sender, receiver) pairs, ignoring self-loops and repeated edges."""
    senders, receivers = np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0).T
    heard, shares = (1 / (1 + np.bincount(ends)[ends]) for ends in (receivers, senders))
    pulled, pushed = (
        scipy.sparse.csr_array((values, (receivers, senders)), (size, size))
        for values in (heard, _exactly_summable(shares))
    )
    return pulled, pushed


def _exactly_summable(shares: np.ndarray) -> np.ndarray:
    """Round down to 8 significant bits, which sum exactly in float32. Otherwise the tracked gradients would drift."""
    mantissas, exponents = np.frexp(shares)
    return np.ldexp(np.floor(256 * mantissas), exponents - 8)


def check_connected(edges: Any) -> None:
    components, label = scipy.sparse.csgraph.connected_components(edges, directed=False)
    if components > 1:
        raise ValueError(
            f"The network is disconnected: it has {components} connected components, and node "
            f"{np.argmax(label != label[0])} cannot reach node 0. Add edges until it is connected."
        )


def is_primitive(edges: Any) -> bool:
    """Tell whether W ≥ 0 with some positive diagonal entry. On a connected graph its eigenvalues then need no check."""
    diagonal = 1 - edges.sum(axis=1)
    return bool((edges.data > 0).all() and diagonal.min() > -1e-12 and diagonal.max() > _TOLERANCE)


def check_spectrum(gap: float, top: float) -> None:
    if top > 2 - _TOLERANCE:
        raise ValueError(
            f"weights has an eigenvalue at {1 - top:.6g}, but all must be above -1, or nodes oscillate for ever. "
            "Give each node more weight of its own, as in (I + W) / 2."
        )
    if gap < 1e-12:
        raise ValueError(
            f"weights has a second eigenvalue at {1 - gap:.6g}, but only one may reach 1, or nodes never reach "
            "consensus. Check its negative entries."
        )


def mixing_matrix(size: int, pairs: np.ndarray, rule: str) -> Any:
    """Build a sparse W from an (edges, 2) array of node indices, ignoring self-loops and repeated edges."""
    checks.choice("rule", rule, ("metropolis", "max_degree", "fastest"))
    pairs = np.sort(pairs[pairs[:, 0] != pairs[:, 1]], axis=1).astype(np.int64)
    u, v = np.divmod(np.unique(pairs[:, 0] * size + pairs[:, 1]), size)
    degree = np.bincount(np.concatenate([u, v]), minlength=size)

    def symmetric(values: np.ndarray) -> Any:
        upper = scipy.sparse.csr_array((values, (u, v)), shape=(size, size))
        return upper + upper.T

    larger = np.full(len(u), degree.max()) if rule == "max_degree" else np.maximum(degree[u], degree[v])
    values = 1 / (1 + larger)
    if rule == "fastest" and size > 1:
        if size > _LARGEST_SEARCH:
            raise ValueError(
                f"rule='fastest' works on dense matrices and takes up to {_LARGEST_SEARCH} nodes, found {size:,}; "
                "use rule='metropolis'."
            )
        check_connected(symmetric(values))
        values = _fastest(size, u, v, values)
    return scipy.sparse.eye_array(size) - _spectrum.laplacian(symmetric(values))


def _fastest(size: int, u: np.ndarray, v: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Find positive weights that nearly minimise the condition number of I − W, scaled to centre W's spectrum."""

    def spectrum(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        matrix = np.zeros((size, size))
        matrix[u, v] = matrix[v, u] = -values
        eigenvalues, vectors = np.linalg.eigh(matrix - np.diag(matrix.sum(axis=1)))
        return eigenvalues[1:], vectors[:, 1:]

    def smoothed_condition(logs: np.ndarray, sharpness: float) -> tuple[float, np.ndarray]:
        eigenvalues, vectors = spectrum(np.exp(logs))
        scaled = sharpness * np.log(eigenvalues)
        by_eigenvalue = (scipy.special.softmax(scaled) - scipy.special.softmax(-scaled)) / eigenvalues
        matrix = (vectors * by_eigenvalue) @ vectors.T
        gradient = np.exp(logs) * (matrix[u, u] + matrix[v, v] - 2 * matrix[u, v])
        return (scipy.special.logsumexp(scaled) + scipy.special.logsumexp(-scaled)) / sharpness, gradient

    logs = np.log(start)
    bounds = scipy.optimize.Bounds(logs - 6, logs + 6)
    for sharpness in (10.0, 100.0):
        logs = scipy.optimize.minimize(
            smoothed_condition, logs, (sharpness,), "L-BFGS-B", jac=True, bounds=bounds, options={"maxiter": 50}
        ).x
    candidates = [(values, spectrum(values)[0]) for values in (np.exp(logs), start)]
    values, eigenvalues = min(candidates, key=lambda found: found[1][-1] / found[1][0])
    return values * 2 / (eigenvalues[0] + eigenvalues[-1])
