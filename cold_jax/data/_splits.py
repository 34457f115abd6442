"""Ways to deal samples to nodes. Each returns shards: one array of sample indices a node."""

from typing import Any

import numpy as np

from cold_jax import _checks


def _checked_nodes(nodes: int, count: int) -> int:
    if _checks.count("nodes", nodes) > count:
        raise ValueError(f"nodes = {nodes} is more than the {count} samples, so a shard would be empty; use fewer.")
    return int(nodes)


def _checked_labels(labels: Any) -> np.ndarray:
    labels = np.asarray(labels)
    if labels.ndim != 1:
        raise ValueError(f"labels must hold one label a sample, found shape {labels.shape}.")
    return labels


def split_by_label(labels: Any, nodes: int) -> list[np.ndarray]:
    """The paper's hard split: a stable sort by label, cut evenly.

    Examples:
        >>> [shard.tolist() for shard in split_by_label([1, 0, 1, 0], 2)]
        [[1, 3], [0, 2]]
    """
    labels = _checked_labels(labels)
    return np.array_split(np.argsort(labels, kind="stable"), _checked_nodes(nodes, len(labels)))


def split_randomly(count: int, nodes: int, seed: int = 0) -> list[np.ndarray]:
    """`count` samples, shuffled and cut evenly."""
    count = _checks.count("count", count)
    return np.array_split(np.random.default_rng(seed).permutation(count), _checked_nodes(nodes, count))


def split_dirichlet(labels: Any, nodes: int, alpha: float, seed: int = 0) -> list[np.ndarray]:
    """Each class dealt in shares drawn from Dirichlet(`alpha`): the smaller `alpha`, the more uneven.

    A node that is left with nothing takes one sample from the largest shard.
    """
    labels = _checked_labels(labels)
    nodes, alpha = _checked_nodes(nodes, len(labels)), _checks.number("alpha", alpha)
    generator, owner = np.random.default_rng(seed), np.empty(len(labels), int)
    classes = np.unique(labels, return_inverse=True)[1]
    for members in np.split(np.argsort(classes, kind="stable"), np.cumsum(np.bincount(classes))[:-1]):
        owner[members] = generator.choice(nodes, len(members), p=generator.dirichlet(np.full(nodes, alpha)))
    for node in np.flatnonzero(np.bincount(owner, minlength=nodes) == 0):
        owner[np.argmax(owner == np.bincount(owner).argmax())] = node
    return np.split(np.argsort(owner, kind="stable"), np.cumsum(np.bincount(owner))[:-1])
