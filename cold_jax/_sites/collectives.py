"""Broadcast bytes to the neighbours, carry them up and down the spanning tree, and count all of it."""

import functools
from collections.abc import Callable
from typing import Any

import networkx as nx
import numpy as np

from cold_jax._comm.cost import Totals
from cold_jax._sites import messages
from cold_jax._sites.messages import Kind, Refused
from cold_jax._sites.session import Session
from cold_jax.networks import Network
from cold_jax.networks._internal import spanning_tree

_ANY_DESCRIPTION = range(2**24)


class Collectives:
    """Every site makes the same calls in the same order, so each can count what all of them send."""

    def __init__(self, session: Session) -> None:
        self.session, self.totals, self.sites = session, Totals(), list[str]()
        self.deferred: BaseException | None = None  # It arose within a compiled program, which cannot raise.
        self._graph: Any = None

    def raise_deferred(self) -> None:
        error, self.deferred = self.deferred, None
        if error is not None:
            raise error

    def join(self) -> None:
        """Wait for the neighbours, and find this site's place among those that take part."""
        graph = self.session.join()
        if self._graph is not None and nx.utils.graphs_equal(graph, self._graph):
            return
        self._graph, self.sites = graph, [name for name in self.session.study.keys if name in graph]
        self.node = self.sites.index(self.session.name)
        self.network = Network.from_graph(nx.convert_node_labels_to_integers(graph))
        self.tree = spanning_tree(self.network)
        self.neighbours = [node for node, name in enumerate(self.sites) if graph.has_edge(name, self.session.name)]
        self.children = [node for node in self.neighbours if self.tree.parents[node] == self.node]
        self.parent = [node for node in self.neighbours if node == self.tree.parents[self.node]]  # The root has none.

    def broadcast(self, body: bytes) -> list[bytes]:
        """Send to all neighbours, and return what each of them has sent."""
        self._send(self.neighbours, Kind.BROADCAST, body)
        found = [self._receive(node, Kind.BROADCAST, len(body)) for node in self.neighbours]
        self._finish(bits=8 * len(body), critical_path_bits=8 * len(body), rounds=1)
        return found

    def from_children(self, kind: Kind, sizes: list[Any]) -> list[bytes]:
        return [self._receive(node, kind, size) for node, size in zip(self.children, sizes, strict=True)]

    def to_parent(self, kind: Kind, body: bytes, sizes: tuple[int, int] | None = None) -> None:
        """End the way up. `sizes` are those of a leaf's message and of an inner node's, if they are not alike."""
        self._send(self.parent, kind, body)
        of_leaf, of_inner = sizes or (len(body), len(body))
        self._finish(up_bits=8 * of_inner, leaf_saving=8 * (of_inner - of_leaf), all_reduces=1)

    def from_root(self, body: bytes, size: range | None = None) -> bytes:
        """Return the root's `body`, which has the length of this site's own, or else one within `size`."""
        body = self._receive(self.parent[0], Kind.RESULT, size or len(body)) if self.parent else body
        self._send(self.children, Kind.RESULT, body)
        self._finish(down_bits=8 * len(body))
        return body

    def sum(self, values: Any) -> np.ndarray:
        """All-reduce the sum of each site's array, in the array's dtype."""
        return self._all_reduce(Kind.SUM, np.add, np.asarray(values))

    def maximum(self, values: Any) -> np.ndarray:
        return self._all_reduce(Kind.MAXIMUM, np.maximum, np.asarray(values))

    def from_site(self, is_sender: bool, values: np.ndarray) -> np.ndarray:
        """Give all sites the very bits of one site's array."""
        own = np.frombuffer(values.tobytes(), np.uint8) * np.uint8(is_sender)
        return self.sum(own).view(values.dtype).reshape(values.shape)

    def gather(self, description: Any, shape: Any) -> dict[str, Any]:
        """Give all sites each site's `description`, which is JSON of this `shape`."""
        each, entries = [{"site": self.session.name, "says": description}], [{"site": str, "says": shape}]
        bodies = self.from_children(Kind.DESCRIPTION, [_ANY_DESCRIPTION] * len(self.children))
        for child, body in zip(self.children, bodies, strict=True):
            with self.session.refusing(self.sites[child]):
                each += messages.from_json(body, entries)
        self.to_parent(Kind.DESCRIPTION, messages.to_json(each), (0, 0))
        body = self.from_root(messages.to_json(each), _ANY_DESCRIPTION)
        self._count(up_bits=8 * len(body))  # No message on the way up was longer.
        with self.session.refusing(self.sites[(self.parent or self.children)[0]]):
            found = {entry["site"]: entry["says"] for entry in messages.from_json(body, entries)}
            if found.keys() != set(self.sites):
                raise Refused("has the wrong type: it describes other sites than take part")
        return {name: found[name] for name in self.sites}

    def _all_reduce(self, kind: Kind, combine: Callable[..., Any], own: np.ndarray) -> np.ndarray:
        parts = self.from_children(kind, [own.nbytes] * len(self.children))
        with np.errstate(all="ignore"):
            body = functools.reduce(combine, (np.frombuffer(part, own.dtype) for part in parts), own.ravel()).tobytes()
        self.to_parent(kind, body)
        return np.frombuffer(self.from_root(body), own.dtype).reshape(own.shape).copy()

    def _send(self, nodes: list[int], kind: Kind, body: bytes) -> None:
        self.session.send([self.sites[node] for node in nodes], kind, body)

    def _receive(self, node: int, kind: Kind, size: int | range) -> bytes:
        return self.session.receive(self.sites[node], kind, size if isinstance(size, range) else range(size, size + 1))

    def _finish(self, **cost: int) -> None:
        self.session.next_step()
        self._count(**cost)

    def _count(self, **cost: int) -> None:
        self.totals = Totals(*map(sum, zip(self.totals, Totals(**cost), strict=True)))
