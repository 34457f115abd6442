"""Split samples over nodes. Each function returns shards, which are one array of sample indices for each node."""

from typing import Any

import numpy as np

from cold_jax._utils import checks


def _checked_nodes(nodes: int, count: int) -> int:
    if checks.count("nodes", nodes) > count:
        raise ValueError(f"nodes = {nodes} is more than the {count} samples, so a shard would be empty; use fewer.")
    return int(nodes)


def _checked_labels(labels: Any) -> np.ndarray:
    labels = np.asarray(checks.unmasked("labels", labels))
    if labels.ndim != 1:
        raise ValueError(f"labels must hold one label a sample, found shape {labels.shape}.")
    return labels


def split_by_label(labels: Any, nodes: int) -> list[np.ndarray]:
    """Sort the samples by label and cut them into equal shards, so that each node sees only a few classes.

    The nodes' losses then differ widely, which makes this a hard case for a decentralized method.

    Args:
        labels: One label for each sample. Samples with equal labels keep their order.
        nodes: The number of shards, which may not exceed the number of samples.

    Returns:
        One array of sample indices for each node. Their lengths differ by at most one.

    Examples:
        >>> import cold_jax as cj
        >>> [shard.tolist() for shard in cj.data.split_by_label([1, 0, 1, 0], nodes=2)]
        [[1, 3], [0, 2]]

    References:
        Zhang, You and Xie, "Innovation Compression for Communication-efficient Distributed Optimization with Linear
        Convergence", 2021, whose experiments split MNIST in this way.
    """
    labels = _checked_labels(labels)
    return np.array_split(np.argsort(labels, kind="stable"), _checked_nodes(nodes, len(labels)))


def split_randomly(count: int, nodes: int, seed: int = 0) -> list[np.ndarray]:
    """Shuffle the samples and cut them into equal shards, so that all nodes draw from the same distribution.

    Args:
        count: The number of samples.
        nodes: The number of shards, which may not exceed `count`.
        seed: The seed of the shuffle.

    Returns:
        One array of sample indices for each node. Their lengths differ by at most one.

    Examples:
        >>> import cold_jax as cj
        >>> [len(shard) for shard in cj.data.split_randomly(10, nodes=3)]
        [4, 3, 3]
    """
    count = checks.count("count", count)
    return np.array_split(np.random.default_rng(seed).permutation(count), _checked_nodes(nodes, count))


def split_dirichlet(labels: Any, nodes: int, alpha: float, seed: int = 0) -> list[np.ndarray]:
    """Spread each class over the nodes in random proportions, so that the shards differ in size and in their classes.

    A sample of class c goes to node i with probability p(c)ᵢ, where each class draws its own proportions:

        p(c) ~ Dirichlet(alpha, …, alpha)

    Args:
        labels: One label for each sample.
        nodes: The number of shards, which may not exceed the number of samples.
        alpha: The positive concentration. A small value puts each class on few nodes, and a large one spreads it.
        seed: The seed of the random draws.

    Returns:
        One array of sample indices for each node. A node that drew no sample takes one from the largest shard.

    Examples:
        >>> import cold_jax as cj
        >>> shards = cj.data.split_dirichlet([0, 1] * 50, nodes=4, alpha=0.5)
        >>> len(shards), sum(len(shard) for shard in shards)
        (4, 100)

    References:
        Li, Diao, Chen and He, "Federated Learning on Non-IID Data Silos: An Experimental Study", 2022.
    """
    labels = _checked_labels(labels)
    nodes, alpha = _checked_nodes(nodes, len(labels)), checks.number("alpha", alpha)
    generator, owner = np.random.default_rng(seed), np.empty(len(labels), int)
    classes = np.unique(labels, return_inverse=True)[1]
    for members in np.split(np.argsort(classes, kind="stable"), np.cumsum(np.bincount(classes))[:-1]):
        owner[members] = generator.choice(nodes, len(members), p=generator.dirichlet(np.full(nodes, alpha)))
    for node in np.flatnonzero(np.bincount(owner, minlength=nodes) == 0):
        owner[np.argmax(owner == np.bincount(owner).argmax())] = node
    return np.split(np.argsort(owner, kind="stable"), np.cumsum(np.bincount(owner))[:-1])
