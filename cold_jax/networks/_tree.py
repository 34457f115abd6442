"""Find the spanning tree along which an all-reduce travels, and say what its messages cost."""

from typing import Any, NamedTuple

import numpy as np

_MOST_CANDIDATES = 8  # On a ring every node is a centre, and no few searches can prove it.


class Traffic(NamedTuple):
    """This is what messages cost a network. The *critical path* is the longest message of each round, summed."""

    mean_bits: Any
    max_bits: Any
    rounds: Any
    critical_path_bits: Any


class SenderCounts(NamedTuple):
    """This counts a tree's nodes by what they send, which is all that their mean bits depend on."""

    nodes: Any  # All but the root send upwards.
    leaves: Any
    relays: Any  # A node that sends a result down several times counts as several.

    def mean_bits(self, up_bits: Any, down_bits: Any, leaf_saving: Any) -> Any:
        return -(-(up_bits * (self.nodes - 1) - leaf_saving * self.leaves + down_bits * self.relays) // self.nodes)


class SpanningTree(NamedTuple):
    """Sums travel up a breadth-first tree to its root, and results back down, on a directed network by other links."""

    parents: np.ndarray  # The root is its own parent.
    depths: np.ndarray  # Each node is this many hops from the root on the way up.
    sources: np.ndarray  # This and `levels` are the parents and the depths on the way down.
    levels: np.ndarray
    period: int = 1  # If links come and go, a hop may have to wait this many rounds for its own.

    @property
    def hops_down(self) -> int:
        return int(self.levels.max())

    @property
    def messages_down(self) -> np.ndarray:
        """Return how often each node passes a result on. Over fixed links, one message serves all its children."""
        children = np.bincount(self.sources[self.levels > 0], minlength=len(self.levels))
        return children if self.period > 1 else np.minimum(children, 1)

    @property
    def senders(self) -> SenderCounts:
        return SenderCounts(len(self.depths), int(self.leaves.sum()), int(self.messages_down.sum()))

    @property
    def hops_up(self) -> int:
        return int(self.depths.max())

    @property
    def leaves(self) -> np.ndarray:
        """Return a mask of the nodes that hear from nobody on the way up."""
        return np.bincount(self.parents, minlength=len(self.parents)) == 0

    def traffic(self, up_bits: Any, down_bits: Any, all_reduces: Any, leaf_saving: Any = 0) -> Traffic:
        """Return the cost of all-reduces whose messages add up to these bits each way, and less at a leaf."""
        size, messages = len(self.depths), self.messages_down
        of_inner, of_root = (int(messages[nodes].max(initial=0)) for nodes in (self.depths > 0, self.depths == 0))
        busiest_below_root = up_bits + of_inner * down_bits if of_inner else up_bits - leaf_saving
        return Traffic(
            self.senders.mean_bits(up_bits, down_bits, leaf_saving),
            np.maximum(busiest_below_root, of_root * down_bits) * (size > 1),
            all_reduces * (self.hops_up + self.hops_down) * self.period,
            up_bits * self.hops_up - leaf_saving * (size > 1) + down_bits * self.hops_down,
        )


def from_the_centre(edges: Any) -> SpanningTree:
    """Return the tree for a sparse matrix that has an entry (i, j) wherever j can send to i."""
    arcs = (edges != 0).astype(np.float64).tocsr()
    root = _centre((arcs + arcs.T).tocsr())
    return SpanningTree(*_breadth_first(arcs, root), *_breadth_first(arcs.T.tocsr(), root))


def _hops_from(arcs: Any, node: int) -> np.ndarray:
    from scipy.sparse import csgraph

    return csgraph.dijkstra(arcs, indices=node, unweighted=True).astype(np.int32)


def _centre(links: Any) -> int:
    """Return a node whose farthest node is near. Each search bounds that distance from below for all other nodes."""
    at_least, tried = np.zeros(links.shape[0], np.int32), {}
    for _ in range(_MOST_CANDIDATES):
        hops = _hops_from(links, candidate := int(at_least.argmin()))
        tried[candidate] = hops.max()
        at_least = np.maximum.reduce([at_least, hops, _hops_from(links, int(hops.argmax()))])
        at_least[candidate] = hops.max()
        if min(tried.values()) <= at_least.min():
            break
    return min(tried, key=tried.__getitem__)


def _breadth_first(arcs: Any, root: int) -> tuple[np.ndarray, np.ndarray]:
    """Return parents and depths. A node takes the parent that could serve most children, so that few must relay."""
    depths, (above, below) = _hops_from(arcs, root), arcs.nonzero()
    above, below = (ends[depths[below] == depths[above] + 1] for ends in (above, below))
    order = np.lexsort((above, -np.bincount(above)[above]))
    children, best = np.unique(below[order], return_index=True)
    parents = np.full(len(depths), root, np.int32)
    parents[children] = above[order][best]
    return parents, depths
