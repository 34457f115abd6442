"""Let the nodes sum what the covariance of a minimiser needs: the Hessian, and the spread of the samples' gradients.

On raw columns the Hessian is too ill-conditioned to be inverted from one all-reduce. A second one is then taken in
coordinates that make the first the identity, which *whitens* it.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.scipy import special

from cold_jax._comm.host_nodes import HostNodes
from cold_jax._problem import linear, oracle
from cold_jax._problem.curvature import Hessian
from cold_jax._problem.preconditioner import DensePreconditioner, Preconditioner
from cold_jax._problem.shards import Shards, each_group, frequencies, total_frequency

_FLAT = 1e-3  # A whitened Hessian is singular if an eigenvalue is below this, as the others are about 1.
_INVOLVED = 1e-3  # A parameter takes part in a direction if it has this share of the largest part.
_CALLS = 64  # A matrix's columns are computed in at most this many batches.


class Sums(NamedTuple):
    samples: float  # This is N, the sum of the samples' weights.
    loss: float  # It is summed over all samples, without the penalty.
    saturated: float  # A Poisson model that fits every count exactly has this log-likelihood.
    l2: float
    gradient: np.ndarray  # It is that of the mean loss, with the penalty.


class Weighting(NamedTuple):
    rows: int  # This many rows have a weight above zero.
    is_whole: bool


class Whitening(NamedTuple):
    """In the coordinates u, where x = `matrix` · u, the mean Hessian is diagonal with the entries `curvatures`."""

    matrix: np.ndarray
    inverse: np.ndarray
    curvatures: np.ndarray
    shares: np.ndarray  # Column k says how much each parameter moves with uₖ, each in the unit of its own curvature.

    @property
    def is_singular(self) -> bool:
        return bool(self.curvatures.min() < _FLAT)

    @property
    def is_concave(self) -> bool:
        return bool(self.curvatures.min() < -_FLAT)

    def root(self) -> np.ndarray:
        """Return a matrix R for which RRᵀ is the inverse Hessian."""
        return self.matrix / np.sqrt(self.curvatures)

    def involved(self, direction: np.ndarray | None = None) -> np.ndarray:
        """Return the parameters that take part in a direction of u, or by default in any that is flat."""
        parts = abs(self.shares[:, self.curvatures < _FLAT] if direction is None else self.shares @ direction[:, None])
        return np.flatnonzero((parts > _INVOLVED * parts.max(axis=0)).any(axis=1))


def identified(problem: Any) -> np.ndarray:
    """Return an orthonormal basis of the parameters that data can tell. A softmax's classes could shift together."""
    if isinstance(problem.loss, linear.LinearLoss) and problem.params.ndim == 2:
        return np.kron(np.eye(len(problem.params)), scipy.linalg.helmert(problem.params.shape[1]).T)
    return np.eye(problem.dimension)


def weighting(nodes: HostNodes) -> Weighting:
    counts = nodes.compute(_weight_counts, None, gradients=0, problem=nodes.problem)
    return Weighting(nodes.total(counts[:, 0]), not nodes.any(counts[:, 1] > 0))


def sums(nodes: HostNodes, x: np.ndarray, samples: float | None = None) -> Sums:
    """All-reduce the sums at x. Given `samples`, they are as if the weights were rescaled to add up to that."""
    rows = nodes.compute(_sums, None, x.astype(nodes.dtype), gradients=1, problem=nodes.problem)
    mean = nodes.mean(rows).astype(float)
    scale = nodes.size if samples is None else samples / mean[0]
    total_weight, loss, saturated = (scale * mean[:3]).tolist()
    return Sums(total_weight, loss, saturated, mean[3], mean[4:])


def mean_squared_pearson_residual(nodes: HostNodes, x: np.ndarray) -> float:
    """All-reduce the weighted mean of (count − μ)² / μ for a Poisson model."""
    rows = nodes.compute(_pearson_sums, None, x.astype(nodes.dtype), gradients=1, problem=nodes.problem)
    return float(nodes.mean(rows))


def whitening(nodes: HostNodes, x: np.ndarray) -> Whitening | None:
    """All-reduce the Hessian at x once or twice. Return None if it is not finite."""
    problem, eps = nodes.problem, float(np.finfo(nodes.dtype).eps)
    one_shard = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), each_group(problem.data)[0])
    is_exact = oracle.has_exact_hessian(problem, jax.device_put(x.astype(nodes.dtype)), one_shard)
    # A finite difference needs each parameter's unit beforehand, and its size is the first guess.
    basis, units = identified(problem), np.ones(len(x)) if is_exact else np.where(x == 0, 1, abs(x))
    matrix, inverse = units[:, None] * basis, basis.T / units
    if not np.isfinite(hessian := _mean_matrix(nodes, _hessian_products, x, matrix, inverse)).all():
        return None
    scale = np.where(np.diag(hessian) == 0, 1, abs(np.diag(hessian))) ** -0.5
    values, vectors = nodes.identical(*np.linalg.eigh(scale[:, None] * hessian * scale))
    lengths = np.sqrt(np.maximum(abs(values), 16 * eps * max(values.max(), 1)))
    matrix, inverse = (matrix * scale) @ vectors / lengths, lengths[:, None] * vectors.T @ (inverse / scale[:, None])
    shares = basis @ vectors / lengths
    if is_exact and values.min() > eps**0.5 * values.max():
        return Whitening(matrix, inverse, np.ones(len(values)), shares)
    matrix = matrix.astype(nodes.dtype).astype(float)  # This is the matrix that the nodes will really use.
    if not np.isfinite(hessian := _mean_matrix(nodes, _hessian_products, x, matrix, inverse)).all():
        return None
    values, vectors = nodes.identical(*np.linalg.eigh(hessian))
    return Whitening(matrix @ vectors, vectors.T @ inverse, values, shares @ vectors)


def sandwich(nodes: HostNodes, x: np.ndarray, white: Whitening, samples: float, is_sampled: bool) -> np.ndarray:
    """Return the covariance H⁻¹ (Σⱼ wⱼ gⱼgⱼᵀ) H⁻¹, where gⱼ is a sample's gradient. Sampling weights wⱼ are squared."""
    bread = white.matrix / white.curvatures
    program = _outer_products_of_rows if is_sampled else _outer_products_of_samples
    # A node's weights hold the factor n/N. Taken once, it leaves N to divide by, and squared it leaves n.
    meat = _mean_matrix(nodes, program, x, white.matrix, white.inverse) / (nodes.size if is_sampled else samples)
    return bread @ meat @ bread.T


def change_of_curvature(nodes: HostNodes, point: np.ndarray, white: Whitening) -> tuple[float, np.ndarray]:
    """Return the largest relative change of the Hessian on moving to `point`, and its direction of u."""
    direction, change = np.random.default_rng(0).normal(size=len(white.curvatures)), 0.0
    for _ in range(2):  # Power iteration is quick here, since the change is nil in most directions.
        direction = direction / np.linalg.norm(direction)
        rows = next(_products(nodes, _hessian_products, point, white.matrix, white.inverse, direction[None]))
        direction = direction - nodes.mean(rows) / white.curvatures
        if not 0 < (change := float(np.linalg.norm(direction))) < np.inf:
            break
    return change, direction


def _mean_matrix(nodes: HostNodes, program: Any, x: np.ndarray, matrix: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    return nodes.symmetric_mean(_products(nodes, program, x, matrix, inverse, np.eye(len(inverse))))


def _products(
    nodes: HostNodes, program: Any, x: np.ndarray, matrix: np.ndarray, inverse: np.ndarray, directions: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield each node's product with one direction after another. All batches have one shape, to compile once."""
    coordinates = jax.device_put(DensePreconditioner(matrix.astype(nodes.dtype), inverse.astype(nodes.dtype)))
    at_once, point = -(-len(inverse) // _CALLS), x.astype(nodes.dtype)
    for first in range(0, len(directions), at_once):
        some = directions[first : first + at_once].astype(nodes.dtype)
        batch = np.pad(some, [(0, at_once - len(some)), (0, 0)])
        found = nodes.compute(program, None, point, coordinates, batch, gradients=len(some), problem=nodes.problem)
        yield from found.swapaxes(0, 1)[: len(some)]


def _sums(problem: Any, _keys: jax.Array, _rows: None, x: jax.Array) -> jax.Array:
    def at_node(shard: Shards) -> jax.Array:
        saturated = 0 * shard.weight
        if oracle.score_loss(problem) is linear.poisson_loss:
            counts = shard.samples[1][0]
            saturated = frequencies(shard) @ (special.xlogy(counts, counts) - counts - special.gammaln(counts + 1))
        totals = total_frequency(shard), _summed_loss(problem, x, shard, shard.sample_weight), saturated, shard.l2
        return jnp.concatenate([jnp.stack(totals), oracle.node_gradient(problem, x, shard, None, in_domain=True)])

    return oracle.over_nodes(problem, at_node, problem.data)


def _pearson_sums(problem: Any, _keys: jax.Array, _rows: None, x: jax.Array) -> jax.Array:
    def at_node(shard: Shards) -> jax.Array:
        counts, offset = shard.samples[1]
        weights = problem.loss.weights(shard)
        expected = jnp.exp(problem.loss.in_jax(x, weights, shard.samples)[1] + offset)
        squares = jnp.where(counts > 0, (counts - expected) * (counts / expected - 1), expected)
        return weights @ jnp.where(weights > 0, squares, 0)

    return oracle.over_nodes(problem, at_node, problem.data)


def _weight_counts(problem: Any, _keys: jax.Array, _rows: None) -> jax.Array:
    """Count each node's weights that are above zero, and those that are not whole."""

    def at_node(shard: Shards) -> jax.Array:
        weights = frequencies(shard)
        return jnp.sum(jnp.stack([weights > 0, weights != jnp.round(weights)]), axis=1, dtype=jnp.int32)

    return oracle.over_nodes(problem, at_node, problem.data)


def _summed_loss(problem: Any, x: jax.Array, shard: Shards, sample_weight: jax.Array | None) -> jax.Array:
    plain = shard._replace(weight=jnp.ones_like(shard.weight), l2=0 * shard.l2, sample_weight=sample_weight)
    return oracle.node_loss(problem, x, plain)


def _with_each_direction(linearise: Callable[..., Any]) -> Callable[..., jax.Array]:
    """Turn a function that returns a node's gradient and a linear map into a program for `_products`."""

    @functools.wraps(linearise)
    def program(problem: Any, _keys: Any, _rows: None, x: Any, coordinates: Preconditioner, directions: Any) -> Any:
        def at_node(shard: Shards) -> jax.Array:
            gradient, product = linearise(problem, x, shard)
            u, slope = coordinates.from_params(x), coordinates.pull_gradient(gradient)
            return jax.vmap(Hessian(product, coordinates, u, slope, x.dtype).times_in_domain)(directions)

        return oracle.over_nodes(problem, at_node, problem.data)

    return program


@_with_each_direction
def _hessian_products(problem: Any, x: jax.Array, shard: Shards) -> tuple[jax.Array, oracle.VectorMap]:
    return oracle.gradient_and_hessian(problem, x, shard, in_domain=True)


@_with_each_direction
def _outer_products_of_samples(problem: Any, x: jax.Array, shard: Shards) -> tuple[jax.Array, oracle.VectorMap]:
    return _outer_products(problem, x, shard, power=1)


@_with_each_direction
def _outer_products_of_rows(problem: Any, x: jax.Array, shard: Shards) -> tuple[jax.Array, oracle.VectorMap]:
    return _outer_products(problem, x, shard, power=2)


def _outer_products(problem: Any, x: jax.Array, shard: Shards, power: int) -> tuple[jax.Array, oracle.VectorMap]:
    """A sample's loss is the derivative by its weight. That also defines it for Cox's loss, which is no plain sum."""
    weights = frequencies(shard)
    shares = shard.weight * weights

    def sample_losses(x: jax.Array) -> jax.Array:
        return jax.grad(_summed_loss, 3)(problem, x, shard, weights)

    forward = oracle.linearised(sample_losses, x)[1]
    _, backward = jax.vjp(sample_losses, x)
    return backward(shares)[0], lambda v: backward(shares**power * forward(v))[0]
