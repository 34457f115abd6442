"""The same iterations as a careful user would write them, with analytic gradients, in NumPy or as a bare scan."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import sparse, special

Compress = Callable[[np.ndarray, int], np.ndarray]
Noise = Callable[[tuple[int, ...], int], np.ndarray]


def ridge_gradient(a: Any, b: Any, l2: float) -> Callable[[Any], Any]:
    return lambda x: (((a @ x[:, :, None])[:, :, 0] - b)[:, None, :] @ a)[:, 0, :] / a.shape[1] + l2 * x


def softmax_gradient(a: np.ndarray, labels: np.ndarray, l2: float) -> Callable[[np.ndarray], np.ndarray]:
    one_hot = np.eye(labels.max() + 1, dtype=a.dtype)[labels]

    def gradient(x: np.ndarray) -> np.ndarray:
        scores = a @ x.reshape(len(a), a.shape[2], -1)
        odds = np.exp(scores - scores.max(axis=2, keepdims=True))
        slope = (odds / odds.sum(axis=2, keepdims=True) - one_hot) / a.shape[1]
        return (a.transpose(0, 2, 1) @ slope).reshape(x.shape) + l2 * x

    return gradient


def sparse_logistic_gradient(blocks: list[Any], signs: np.ndarray, l2: float) -> Callable[[np.ndarray], np.ndarray]:
    """All nodes' rows in one block-diagonal CSR matrix, so that no Python runs for each node."""
    whole, weight = sparse.block_diag(blocks, "csr"), len(blocks) / len(signs)
    transposed, against = whole.T, -signs

    def gradient(x: np.ndarray) -> np.ndarray:
        slopes = weight * against * special.expit(against * (whole @ x.ravel()))
        return (transposed @ slopes).reshape(x.shape) + l2 * x

    return gradient


def _nids_step(gradient: Callable[[Any], Any], mixing: Any, gamma: float, x: Any, psi: Any) -> tuple[Any, Any]:
    y = x - gamma * (gradient(x) + psi)
    e = mixing @ (y - y[0])
    return y - e, psi + e / gamma


def nids(gradient: Callable[[Any], Any], laplacian: np.ndarray, gamma: float, x: np.ndarray, steps: int) -> np.ndarray:
    x, psi, mixing = x - gamma * gradient(x), np.zeros_like(x), laplacian / 2
    for _ in range(steps):
        x, psi = _nids_step(gradient, mixing, gamma, x, psi)
    return x


@functools.partial(jax.jit, static_argnames=("l2", "gamma", "steps"))
def scanned_nids(a: Any, b: Any, l2: float, laplacian: Any, gamma: float, x: Any, steps: int) -> jax.Array:
    gradient, mixing = ridge_gradient(a, b, l2), laplacian / 2
    first = (x - gamma * gradient(x), 0 * x)
    return jax.lax.scan(lambda state, _: (_nids_step(gradient, mixing, gamma, *state), None), first, length=steps)[0][0]


def cold(
    gradient: Callable[[Any], Any],
    laplacian: np.ndarray,
    compress: Compress,
    gamma: float,
    tau: float,
    x: np.ndarray,
    steps: int,
) -> np.ndarray:
    x, psi, estimate = x - gamma * gradient(x), np.zeros_like(x), np.zeros_like(x)
    for k in range(steps):
        y = x - gamma * (gradient(x) + psi)
        estimate += compress(y - estimate, k)
        e = tau * (laplacian @ (estimate - estimate[0]))
        psi += e
        x = y - gamma * e
    return x


def gossip(weights: Any, x: Any, steps: int) -> Any:
    for _ in range(steps):
        x = weights @ x
    return x


@functools.partial(jax.jit, static_argnames="steps")
def scanned_gossip(weights: Any, x: Any, steps: int) -> jax.Array:
    return jax.lax.scan(lambda x, _: (weights @ x, None), x, length=steps)[0]


def choco_gossip(laplacian: np.ndarray, compress: Compress, gamma: float, x: np.ndarray, steps: int) -> np.ndarray:
    x, estimate, mixing = x.copy(), np.zeros_like(x), gamma * laplacian
    for k in range(steps):
        estimate += compress(x - estimate, k)
        x -= mixing @ (estimate - estimate[0])
    return x


def three_bits(noise: Noise | None) -> Compress:
    """C1 with the given noise, or C2 without."""

    def compress(x: np.ndarray, k: int) -> np.ndarray:
        size = np.abs(x)
        step = np.maximum(size.max(axis=1, keepdims=True) / 2, np.float32(1e-37))
        size /= step
        size += 0.5 if noise is None else noise(x.shape, k)
        np.floor(size, out=size)
        size *= step / 1.5 if noise is None else step
        return np.copysign(size, x, out=size)

    return compress


def one_bit(first: float, beta: float) -> Compress:
    return lambda x, k: np.copysign(np.float32(0.5 * first * beta**k), x)


def top_k(count: int) -> Compress:
    def compress(x: np.ndarray, k: int) -> np.ndarray:
        size = np.abs(x)
        return x * (size >= np.partition(size, -count, axis=1)[:, -count, None])

    return compress
