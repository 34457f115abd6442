"""The paper's assumption on W, checked with a message for each way to miss it."""

from typing import Any

import numpy as np

# Wide enough for weights that were computed in float32.
_TOLERANCE = 1e-6


def checked_edges(weights: Any) -> Any:
    """W without its diagonal, exactly symmetric, as a CSR array."""
    from scipy import sparse

    if hasattr(weights, "is_directed"):
        raise TypeError("weights must be a matrix, found a graph; use Network.from_graph(graph).")
    if not sparse.issparse(weights):
        weights = np.asarray(weights)
    if weights.dtype.kind not in "fiub":
        raise TypeError(f"weights must be a matrix of real numbers, found dtype {weights.dtype}.")
    if weights.ndim != 2 or weights.shape[0] != weights.shape[1] or weights.shape[0] == 0:
        raise ValueError(f"weights must be a square matrix with a row for each node, found shape {weights.shape}.")
    matrix = sparse.csr_array(weights.astype(float))
    if not np.isfinite(matrix.data).all():
        raise ValueError("weights must be finite, found NaN or infinity.")
    skew = abs(matrix - matrix.T).tocoo()
    if skew.nnz and skew.data.max() > _TOLERANCE:
        i, j = skew.row[skew.data.argmax()], skew.col[skew.data.argmax()]
        raise ValueError(
            f"weights must be symmetric, found W[{i}, {j}] = {matrix[i, j]:g} and W[{j}, {i}] = {matrix[j, i]:g}. "
            "Network.from_graph builds valid weights from an undirected graph."
        )
    sums = matrix.sum(axis=1)
    worst = int(np.argmax(abs(sums - 1)))
    if abs(sums[worst] - 1) > _TOLERANCE:
        raise ValueError(
            f"Each row of weights must sum to one, but row {worst} sums to {sums[worst]:.8g}. "
            "Network.from_graph builds valid weights from a graph."
        )
    edges = sparse.csr_array((matrix + matrix.T) / 2 - sparse.diags_array(matrix.diagonal()))
    edges.eliminate_zeros()
    edges.sort_indices()
    check_connected(edges)
    return edges


def check_connected(edges: Any) -> None:
    from scipy.sparse import csgraph

    parts, label = csgraph.connected_components(edges, directed=False)
    if parts > 1:
        raise ValueError(
            f"The network is disconnected: it has {parts} parts, and node {np.argmax(label != label[0])} cannot "
            "reach node 0. Add edges until it is connected."
        )


def holds_by_signs(edges: Any) -> bool:
    """Non-negative weights on a connected graph, some node keeping a share, need no eigenvalues."""
    kept = 1 - edges.sum(axis=1)
    return bool((edges.data > 0).all() and kept.min() > -1e-12 and kept.max() > _TOLERANCE)


def check_spectrum(gap: float, top: float) -> None:
    if top > 2 - _TOLERANCE:
        raise ValueError(
            f"weights has an eigenvalue at {1 - top:.6g}, but all must be above -1, or nodes oscillate for ever. "
            "Give each node more weight of its own, as in (I + W) / 2."
        )
    if gap < 1e-12:
        raise ValueError(
            f"weights has a second eigenvalue at {1 - gap:.6g}, but only one may reach 1, or nodes never agree. "
            "Check its negative entries."
        )
