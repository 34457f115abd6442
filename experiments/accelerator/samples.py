"""Make the cases' data on the device, from a key."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import cold_jax as cj
from cold_jax._utils.platforms import jit_without_tuning


class Samples(NamedTuple):
    features: jax.Array
    targets: jax.Array


class Split(NamedTuple):
    """This is the size of a table whose rows are split in order, and evenly, among the nodes of a random graph."""

    rows: int
    columns: int
    nodes: int

    @property
    def shards(self) -> list[np.ndarray]:
        return np.array_split(np.arange(self.rows), self.nodes)

    @property
    def network(self) -> cj.Network:
        return cj.networks.erdos_renyi(self.nodes)


@functools.partial(jit_without_tuning, static_argnames=("rows", "columns"))
def for_regression(key: jax.Array, rows: int, columns: int) -> Samples:
    """Return normal features and noisy targets, sorted by target so that consecutive shards disagree."""
    for_features, for_noise = jax.random.split(key)
    features = jax.random.normal(for_features, (rows, columns))
    truth = jnp.cos(jnp.arange(columns)) * (jnp.arange(columns) % 3 == 0) / columns**0.5
    targets = 4 * features @ truth + jax.random.normal(for_noise, (rows,))
    order = jnp.argsort(targets)
    return Samples(features[order], targets[order])


@functools.partial(jit_without_tuning, static_argnames=("rows", "columns", "classes", "correlation"))
def for_classification(key: jax.Array, rows: int, columns: int, classes: int, correlation: float = 0.0) -> Samples:
    """Return overlapping normal classes, sorted by label so that consecutive shards disagree.

    Within a class, columns i and j have the correlation `correlation ** abs(i - j)`.
    """
    for_features, for_centres = jax.random.split(key)
    labels = jnp.arange(rows, dtype=jnp.int32) // -(-rows // classes)
    centres = jax.random.normal(for_centres, (classes, columns)) * 1.5 / columns**0.5
    features = jax.random.normal(for_features, (rows, columns)) + centres[labels]
    if not correlation:
        return Samples(features, labels)
    apart = abs(np.arange(columns)[:, None] - np.arange(columns))
    root = np.linalg.cholesky(correlation**apart)
    return Samples(features @ root.T.astype(features.dtype), labels)
