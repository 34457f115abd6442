"""These functions make networks on standard graphs."""

import math
import random
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from cold_jax._utils import checks
from cold_jax.networks._network import Network
from cold_jax.networks._weights import mixing_matrix

_MAX_DRAWS = 1000


def _from_edges(n: int, first: np.ndarray, second: np.ndarray, rule: str) -> Network:
    return Network(mixing_matrix(n, np.stack([first.ravel(), second.ravel()], axis=1), rule))


def _circulant(n: int, hops: Iterable[int], rule: str) -> Network:
    ahead = (np.arange(n) + np.array(list(hops), int)[:, None]) % n
    return _from_edges(n, np.broadcast_to(np.arange(n), ahead.shape), ahead, rule)


def ring(n: int, *, rule: str = "metropolis") -> Network:
    """Make a cycle, in which each node is linked to the one before it and the one after it.

    Args:
        n: The number of nodes.
        rule: The rule for the weights, as in `Network.from_graph`.

    Returns:
        A network whose spectral gap falls as 1/n².

    Examples:
        >>> import cold_jax as cj
        >>> cj.networks.ring(6)
        Network(6 nodes, 6 edges)
    """
    return _circulant(checks.count("n", n), [1], rule)


def path(n: int, *, rule: str = "metropolis") -> Network:
    """Make a line, in which node i is linked to node i + 1.

    Args:
        n: The number of nodes.
        rule: The rule for the weights, as in `Network.from_graph`.

    Returns:
        A network whose spectral gap falls as 1/n².

    Examples:
        >>> import cold_jax as cj
        >>> cj.networks.path(6)
        Network(6 nodes, 5 edges)
    """
    later = np.arange(1, checks.count("n", n))
    return _from_edges(n, later - 1, later, rule)


def star(n: int, *, rule: str = "metropolis") -> Network:
    """Make a star, in which node 0 is linked to each of the others.

    Args:
        n: The number of nodes, including node 0.
        rule: The rule for the weights, as in `Network.from_graph`.

    Returns:
        A network whose spectral gap falls as 1/n.

    Examples:
        >>> import cold_jax as cj
        >>> cj.networks.star(6)
        Network(6 nodes, 5 edges)
    """
    leaves = np.arange(1, checks.count("n", n))
    return _from_edges(n, np.zeros_like(leaves), leaves, rule)


def complete(n: int, *, rule: str = "metropolis") -> Network:
    """Make a complete graph, in which every pair of nodes is linked.

    Args:
        n: The number of nodes, at most 10,000.
        rule: The rule for the weights, as in `Network.from_graph`.

    Returns:
        A network whose spectral gap is 1.

    Examples:
        >>> import cold_jax as cj
        >>> cj.networks.complete(6)
        Network(6 nodes, 15 edges)
    """
    first, second = np.triu_indices(checks.count("n", n, at_most=10_000), 1)
    return _from_edges(n, first, second, rule)


def torus(rows: int, cols: int, *, rule: str = "metropolis") -> Network:
    """Make a grid that wraps around in both directions, with its nodes numbered row by row.

    Args:
        rows: The number of rows.
        cols: The number of columns.
        rule: The rule for the weights, as in `Network.from_graph`.

    Returns:
        A network whose spectral gap falls as 1 / max(rows, cols)².

    Examples:
        >>> import cold_jax as cj
        >>> cj.networks.torus(3, 4)
        Network(12 nodes, 24 edges)
    """
    grid = np.arange(checks.count("rows", rows) * checks.count("cols", cols)).reshape(rows, cols)
    return _from_edges(grid.size, np.stack([grid, grid]), np.stack([np.roll(grid, 1, 0), np.roll(grid, 1, 1)]), rule)


def squarest_torus(n: int) -> Network:
    """Make the torus of n nodes that is nearest to a square."""
    rows = max(side for side in range(1, math.isqrt(n) + 1) if n % side == 0)
    return torus(rows, n // rows)


def exponential(n: int, *, rule: str = "metropolis") -> Network:
    """Make an exponential graph, in which node i is linked to nodes i ± 1, i ± 2, i ± 4, … modulo n.

    Args:
        n: The number of nodes.
        rule: The rule for the weights, as in `Network.from_graph`.

    Returns:
        A network whose spectral gap falls only as 1 / log n.

    Examples:
        >>> import cold_jax as cj
        >>> cj.networks.exponential(16)
        Network(16 nodes, 56 edges)

    References:
        Ying et al., "Exponential Graph is Provably Efficient for Decentralized Deep Training", 2021.
    """
    return _circulant(n, exponential_hops(checks.count("n", n)), rule)


def exponential_hops(n: int) -> list[int]:
    """Return the powers of two below n. A single node has the hop 1, which leads back to it."""
    return [2**power for power in range(max(1, (n - 1).bit_length()))]


def _first_connected(draw: Callable[[Any, random.Random], Any], seed: int, rule: str, advice: str) -> Network:
    import networkx

    generator = random.Random(checks.count("seed", seed, at_least=0))
    nodes_drawn = 0
    for draws in range(1, _MAX_DRAWS + 1):
        graph = draw(networkx, generator)
        if networkx.is_connected(graph):
            return Network.from_graph(graph, rule)
        nodes_drawn += len(graph)
        if nodes_drawn > 200 * _MAX_DRAWS and draws >= 10:
            break
    raise ValueError(f"None of {draws} random graphs was connected; {advice}.")


def erdos_renyi(n: int, p: float | None = None, seed: int = 0, *, rule: str = "metropolis") -> Network:
    """Draw an Erdős–Rényi graph, in which each pair of nodes is linked independently with probability p.

    Args:
        n: The number of nodes.
        p: The probability of a link. The default is 2 ln(n) / n, as in the experiments of Zhang, You and Xie, 2021.
        seed: The seed of the random draws.
        rule: The rule for the weights, as in `Network.from_graph`.

    Returns:
        The first connected network that is drawn. If up to 1,000 draws give none, a `ValueError` is raised.

    Examples:
        >>> import cold_jax as cj
        >>> cj.networks.erdos_renyi(20).size
        20
    """
    n = checks.count("n", n)
    p = usual_link_probability(n) if p is None else checks.number("p", p, at_most=1)
    return _first_connected(lambda nx, rng: nx.fast_gnp_random_graph(n, p, rng), seed, rule, f"raise p above {p:g}")


def usual_link_probability(n: int) -> float:
    return 2 * math.log(n) / n


def random_regular(n: int, degree: int, seed: int = 0, *, rule: str = "metropolis") -> Network:
    """Draw a random graph in which all nodes have the same number of neighbours.

    Args:
        n: The number of nodes.
        degree: The number of neighbours. The product n · degree must be even.
        seed: The seed of the random draws.
        rule: The rule for the weights, as in `Network.from_graph`.

    Returns:
        The first connected network that is drawn. From degree 3, its spectral gap hardly depends on n.

    Examples:
        >>> import cold_jax as cj
        >>> cj.networks.random_regular(20, 3)
        Network(20 nodes, 30 edges)
    """
    n = checks.count("n", n)
    degree = checks.count("degree", degree, at_least=min(2, n - 1), at_most=n - 1)
    if n * degree % 2:
        raise ValueError(f"n · degree must be even, since an edge has two ends; found n = {n}, degree = {degree}.")
    return _first_connected(lambda nx, rng: nx.random_regular_graph(degree, n, rng), seed, rule, "raise degree")


def geometric(n: int, radius: float | None = None, seed: int = 0, *, rule: str = "metropolis") -> Network:
    """Draw a random geometric graph, which places the nodes in the unit square and links those that are close.

    Args:
        n: The number of nodes.
        radius: The largest distance between linked nodes. The default is √(ln(n) / n).
        seed: The seed of the random draws.
        rule: The rule for the weights, as in `Network.from_graph`.

    Returns:
        The first connected network that is drawn. If up to 1,000 draws give none, a `ValueError` is raised.

    Examples:
        >>> import cold_jax as cj
        >>> cj.networks.geometric(20).size
        20
    """
    n = checks.count("n", n)
    radius = math.sqrt(math.log(n) / n) if radius is None else checks.number("radius", radius)
    advice = f"raise radius above {radius:g}"
    return _first_connected(lambda nx, rng: nx.random_geometric_graph(n, radius, seed=rng), seed, rule, advice)
