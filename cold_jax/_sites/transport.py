"""Broadcast bytes to the neighbours, carry them up and down the spanning tree, and count all of it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from cold_jax._comm.cost import Totals
from cold_jax._sites import messages
from cold_jax._sites.messages import JsonShape, Kind, Refused
from cold_jax._sites.session import Session
from cold_jax.networks import Network
from cold_jax.networks._internal import spanning_tree

_DESCRIPTION_SIZES = range(2**24)


class UpwardSizes(NamedTuple):
    """The bytes of a message to a parent, where a leaf's differ from those of a site with children."""

    leaf: int
    inner: int


class Transport:
    """Every site makes the same calls in the same order, so each can count what all of them send.

    Attributes:
        sites: The names of the sites that take part. A site's position in this list is its node.
        deferred: An error that arose within a compiled program, which cannot raise it.
    """

    def __init__(self, session: Session) -> None:
        self.session = session
        self.totals = Totals()
        self.sites: list[str] = []
        self.deferred: BaseException | None = None
        self._graph: nx.Graph | None = None

    def raise_deferred(self) -> None:
        error = self.deferred
        self.deferred = None
        if error is not None:
            raise error

    def join(self) -> None:
        """Wait for the neighbours, and find this site's place among those that take part."""
        graph = self.session.join()
        if self._graph is not None and nx.utils.graphs_equal(graph, self._graph):
            return
        self._graph = graph
        self.sites = [name for name in self.session.study.keys if name in graph]
        self.node = self.sites.index(self.session.name)
        self.network = Network.from_graph(nx.convert_node_labels_to_integers(graph))
        self.tree = spanning_tree(self.network)
        self.neighbours = [node for node, name in enumerate(self.sites) if graph.has_edge(name, self.session.name)]
        self.children = [node for node in self.neighbours if self.tree.parents[node] == self.node]
        self.parent = next((node for node in self.neighbours if node == self.tree.parents[self.node]), None)

    def broadcast(self, body: bytes) -> list[bytes]:
        """Send to all neighbours, and return what each of them has sent."""
        self._send(self.neighbours, Kind.BROADCAST, body)
        received = [self._receive(node, Kind.BROADCAST, len(body)) for node in self.neighbours]
        self._finish(Totals(bits=8 * len(body), critical_path_bits=8 * len(body), rounds=1))
        return received

    def from_children(self, kind: Kind, sizes: Sequence[int | range]) -> list[bytes]:
        return [self._receive(node, kind, size) for node, size in zip(self.children, sizes, strict=True)]

    def to_parent(self, kind: Kind, body: bytes, sizes: UpwardSizes | None = None) -> None:
        """End the way up the tree. Without `sizes`, every site's message is counted as long as this one."""
        self._send([] if self.parent is None else [self.parent], kind, body)
        if sizes is None:
            sizes = UpwardSizes(leaf=len(body), inner=len(body))
        self._finish(Totals(up_bits=8 * sizes.inner, leaf_saving=8 * (sizes.inner - sizes.leaf), all_reduces=1))

    def from_root(self, body: bytes, size: range | None = None) -> bytes:
        """Return the root's `body`, which has the length of this site's own, or else one within `size`."""
        if self.parent is not None:
            body = self._receive(self.parent, Kind.RESULT, size or len(body))
        self._send(self.children, Kind.RESULT, body)
        self._finish(Totals(down_bits=8 * len(body)))
        return body

    def arrays_from_root(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return the root's arrays, which have the shapes and dtypes of this site's own."""
        return messages.to_arrays(self.from_root(messages.from_arrays(arrays)), arrays)

    def array_from_root(self, values: np.ndarray | np.generic) -> np.ndarray:
        return self.arrays_from_root([np.asarray(values)])[0]

    def gather(self, description: object, shape: JsonShape) -> dict[str, Any]:
        """Give all sites each site's `description`, which is JSON of this `shape`."""
        entries_shape = [{"site": str, "says": shape}]
        entries = [{"site": self.session.name, "says": description}]
        bodies = self.from_children(Kind.DESCRIPTION, [_DESCRIPTION_SIZES] * len(self.children))
        for child, body in zip(self.children, bodies, strict=True):
            with self.session.refusing(self.sites[child]):
                entries += messages.from_json(body, entries_shape)

        # No site knows what the others send up the tree, so each message counts as the root's, which is the longest.
        of_subtree = messages.to_json(entries)
        self.to_parent(Kind.DESCRIPTION, of_subtree, UpwardSizes(leaf=0, inner=0))
        of_all = self.from_root(of_subtree, _DESCRIPTION_SIZES)
        self._count(Totals(up_bits=8 * len(of_all)))

        source = self.children[0] if self.parent is None else self.parent
        with self.session.refusing(self.sites[source]):
            by_site = {entry["site"]: entry["says"] for entry in messages.from_json(of_all, entries_shape)}
            if by_site.keys() != set(self.sites):
                raise Refused("has the wrong type: it describes other sites than take part")
        return {name: by_site[name] for name in self.sites}

    def _send(self, nodes: list[int], kind: Kind, body: bytes) -> None:
        self.session.send([self.sites[node] for node in nodes], kind, body)

    def _receive(self, node: int, kind: Kind, size: int | range) -> bytes:
        sizes = size if isinstance(size, range) else range(size, size + 1)
        return self.session.receive(self.sites[node], kind, sizes)

    def _finish(self, cost: Totals) -> None:
        self.session.next_step()
        self._count(cost)

    def _count(self, cost: Totals) -> None:
        self.totals = Totals(*(so_far + more for so_far, more in zip(self.totals, cost, strict=True)))
