"""The two ends of the spectrum of I − W, in time and memory that follow the edges."""

from typing import Any

import numpy as np

_LARGEST_DENSE = 512
_LANCZOS_STEPS = 3000
_LARGEST_BAND = 5e7  # entries of a banded factorisation


def laplacian(edges: Any) -> Any:
    """I − W from W's off-diagonal part."""
    from scipy import sparse

    return sparse.csr_array(sparse.diags_array(edges.sum(axis=1)) - edges)


def extremes(edges: Any) -> tuple[float, float]:
    """The least and the largest eigenvalue of I − W, the constant vector's zero aside."""
    size, matrix = edges.shape[0], laplacian(edges)
    if size == 1:
        return 1.0, 0.0
    if size <= _LARGEST_DENSE:
        values = np.linalg.eigvalsh(matrix.toarray())
        values = np.delete(values, np.argmin(abs(values)))
        return float(values[0]), float(values[-1])
    least, top, settled = _lanczos(matrix)
    return (least if settled or least <= 0 else _slow_gap(edges, matrix)), top


def _lanczos(matrix: Any) -> tuple[float, float, bool]:
    """Keeps three vectors and never restarts: `eigsh` needs minutes on a large torus."""
    from scipy.linalg import eigvalsh_tridiagonal

    vector = np.random.default_rng(0).normal(size=matrix.shape[0])
    vector -= vector.mean()
    vector /= np.linalg.norm(vector)
    previous, coupling, least, top = np.zeros_like(vector), 0.0, np.inf, 0.0
    diagonal: list[float] = []
    couplings: list[float] = []
    for step in range(1, _LANCZOS_STEPS + 1):
        ahead = matrix @ vector - coupling * previous
        diagonal.append(vector @ ahead)
        ahead -= diagonal[-1] * vector
        ahead -= ahead.mean()
        coupling = float(np.linalg.norm(ahead))
        exhausted = coupling < 1e-10 * max(diagonal)
        if exhausted or step % 100 == 0:
            ritz = eigvalsh_tridiagonal(np.array(diagonal), np.array(couplings))
            settled = exhausted or abs(least - ritz[0]) + abs(top - ritz[-1]) * ritz[0] < 1e-6 * abs(ritz[0])
            least, top = float(ritz[0]), float(ritz[-1])
            if settled:
                return least, top, True
        couplings.append(coupling)
        previous, vector = vector, ahead / coupling
    return least, top, False


def _slow_gap(edges: Any, matrix: Any) -> float:
    """The gap of a long, thin graph: by factorising it if that is cheap, else a safe lower bound."""
    from scipy.sparse import csgraph, linalg

    size = edges.shape[0]
    position = np.argsort(csgraph.reverse_cuthill_mckee(edges, symmetric_mode=True))
    listed = edges.tocoo()
    if size * float(np.abs(position[listed.row] - position[listed.col]).max()) <= _LARGEST_BAND:
        start = np.random.default_rng(0).normal(size=size)
        return float(linalg.eigsh(matrix.tocsc(), 2, sigma=-1e-12, v0=start, return_eigenvectors=False).max())
    # Each node differs from node 0 by at most √(resistance of its path × the Laplacian's quadratic form).
    resistance = edges.copy()
    resistance.data = 1 / abs(resistance.data)
    return float(1 / csgraph.dijkstra(resistance, indices=0).sum())
