"""Standard graphs. Each takes `rule=`, as `Network.from_graph` does."""

import math
import random
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from cold_jax import _checks
from cold_jax.networks._network import Network
from cold_jax.networks._rules import weigh

_DRAWS = 1000


def _linked(n: int, first: np.ndarray, second: np.ndarray, rule: str) -> Network:
    return Network(weigh(n, np.stack([first.ravel(), second.ravel()], axis=1), rule))


def _circulant(n: int, hops: Iterable[int], rule: str) -> Network:
    ahead = (np.arange(n) + np.array(list(hops), int)[:, None]) % n
    return _linked(n, np.broadcast_to(np.arange(n), ahead.shape), ahead, rule)


def ring(n: int, *, rule: str = "metropolis") -> Network:
    """A cycle."""
    return _circulant(_checks.count("n", n), [1], rule)


def path(n: int, *, rule: str = "metropolis") -> Network:
    """A line."""
    later = np.arange(1, _checks.count("n", n))
    return _linked(n, later - 1, later, rule)


def star(n: int, *, rule: str = "metropolis") -> Network:
    """Node 0 linked to each of the other n − 1."""
    leaves = np.arange(1, _checks.count("n", n))
    return _linked(n, np.zeros_like(leaves), leaves, rule)


def complete(n: int, *, rule: str = "metropolis") -> Network:
    """Every pair linked."""
    first, second = np.triu_indices(_checks.count("n", n, at_most=10_000), 1)
    return _linked(n, first, second, rule)


def torus(rows: int, cols: int, *, rule: str = "metropolis") -> Network:
    """A grid that wraps around both ways, numbered row by row."""
    grid = np.arange(_checks.count("rows", rows) * _checks.count("cols", cols)).reshape(rows, cols)
    return _linked(grid.size, np.stack([grid, grid]), np.stack([np.roll(grid, 1, 0), np.roll(grid, 1, 1)]), rule)


def squarest_torus(n: int) -> Network:
    """The torus of n nodes whose sides are most alike."""
    rows = max(side for side in range(1, math.isqrt(n) + 1) if n % side == 0)
    return torus(rows, n // rows)


def exponential(n: int, *, rule: str = "metropolis") -> Network:
    """Node i linked to i ± 1, i ± 2, i ± 4, … around a circle."""
    return _circulant(n, (2**power for power in range((_checks.count("n", n) - 1).bit_length())), rule)


def _first_connected(draw: Callable[[Any, random.Random], Any], seed: int, rule: str, advice: str) -> Network:
    import networkx

    generator = random.Random(_checks.count("seed", seed, at_least=0))
    nodes_drawn = 0
    for draws in range(1, _DRAWS + 1):
        graph = draw(networkx, generator)
        if networkx.is_connected(graph):
            return Network.from_graph(graph, rule)
        nodes_drawn += len(graph)
        if nodes_drawn > 200 * _DRAWS and draws >= 10:
            break
    raise ValueError(f"None of {draws} random graphs was connected; {advice}.")


def erdos_renyi(n: int, p: float | None = None, seed: int = 0, *, rule: str = "metropolis") -> Network:
    """Each pair linked with probability `p`, by default the paper's 2 ln(n) / n. Redrawn until connected."""
    n = _checks.count("n", n)
    p = 2 * math.log(n) / n if p is None else _checks.number("p", p, at_most=1)
    return _first_connected(lambda nx, rng: nx.fast_gnp_random_graph(n, p, rng), seed, rule, f"raise p above {p:g}")


def random_regular(n: int, degree: int, seed: int = 0, *, rule: str = "metropolis") -> Network:
    """A random graph in which every node has `degree` neighbours. Redrawn until connected."""
    n = _checks.count("n", n)
    degree = _checks.count("degree", degree, at_least=min(2, n - 1), at_most=n - 1)
    if n * degree % 2:
        raise ValueError(f"n · degree must be even, since an edge has two ends; found n = {n}, degree = {degree}.")
    return _first_connected(lambda nx, rng: nx.random_regular_graph(degree, n, rng), seed, rule, "raise degree")


def geometric(n: int, radius: float | None = None, seed: int = 0, *, rule: str = "metropolis") -> Network:
    """Random points of the unit square, linked within `radius`, by default √(ln(n) / n). Redrawn until connected."""
    n = _checks.count("n", n)
    radius = math.sqrt(math.log(n) / n) if radius is None else _checks.number("radius", radius)
    return _first_connected(
        lambda nx, rng: nx.random_geometric_graph(n, radius, seed=rng), seed, rule, f"raise radius above {radius:g}"
    )
