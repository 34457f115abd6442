"""Carry a compiled step's messages between sites, by calling back to the host in the order of the program."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import io_callback

from cold_jax._comm.exchange import Exchange
from cold_jax._comm.mixing import sparse_mixing
from cold_jax._sites.collectives import Collectives
from cold_jax._sites.messages import Kind
from cold_jax._utils import prng
from cold_jax._utils.module import Module, PyTree, cast_floats, static
from cold_jax.compressors import Compressor
from cold_jax.compressors._packing import entry_bits, pack_payload, unpack_payload
from cold_jax.networks._internal import edge_weights

# JAX copies a callback's argument once more, and from 100 KiB on it leaves that to another thread. With one core there
# is no other, so the callback would wait for ever. A longer message therefore reaches the host in pieces.
_PIECE = 2**16


class SiteRoutes(Module):
    """This is a site's place in the spanning tree. It stands in for the `Routes` of a device."""

    collectives: Collectives = static()
    children: tuple[tuple[int, bool], ...] = static()  # Each child has its row of the halo, and whether it is a leaf.
    is_root: bool
    depth: int

    def mean_at_root(self, exchange: Exchange, rows: PyTree) -> PyTree:
        total = self.reduce(Kind.SUM, jnp.add, jax.tree.map(lambda leaf: leaf[0], rows))
        return jax.tree.map(lambda leaf: leaf / exchange.size, total)

    def compressed_mean_at_root(
        self,
        exchange: Exchange,
        exact: PyTree,
        compressors: tuple[Compressor, Compressor],
        keys: jax.Array,
        vectors: jax.Array,
        estimate: jax.Array,
    ) -> tuple[PyTree, jax.Array, jax.Array]:
        sums, total = jax.tree.map(lambda leaf: leaf[0], exact), vectors[0]
        likes = [(sums, jax.eval_shape(compressor.encode, keys[0], total)) for compressor in compressors]
        found = self._from_children(Kind.COMPRESSED_SUM, [likes[not is_leaf] for _, is_leaf in self.children])
        for (row, is_leaf), (more, payload) in zip(self.children, found, strict=True):
            estimate = estimate.at[row].add(_decoded(compressors[not is_leaf], keys[row], payload, total))
            sums, total = jax.tree.map(jnp.add, sums, more), total + estimate[row]
        compressor, payload = compressors[bool(self.children)], None
        if not self.is_root:
            payload = compressor.encode(keys[0], total - estimate[0])
            estimate = estimate.at[0].add(_decoded(compressor, keys[0], payload, total))
        self._to_parent(Kind.COMPRESSED_SUM, (sums, payload), (_size(likes[0]), _size(likes[1])))
        return jax.tree.map(lambda leaf: leaf / exchange.size, sums), total / exchange.size, estimate

    def from_root(self, exchange: Exchange, values: PyTree) -> PyTree:
        return self.on_host(lambda body: [self.collectives.from_root(body)], values, [values])[0]

    def reduce(self, kind: Kind, combine: Callable[..., Any], own: PyTree) -> PyTree:
        """Combine the values of this site's subtree, and send them on towards the root."""
        for theirs in self._from_children(kind, [own] * len(self.children)):
            own = jax.tree.map(combine, own, theirs)
        self._to_parent(kind, own)
        return own

    def on_host(self, exchange_bytes: Callable[[bytes], Any], sent: PyTree, likes: list[PyTree]) -> list[PyTree]:
        """Hand the host `sent` as bytes, and unpack each of the messages that it returns as one of `likes`.

        An exception cannot pass through a compiled program. So the host keeps it, and the program runs out on zeros.
        """
        size, collectives = sum(map(_size, likes)), self.collectives
        pieces = list[bytes]()

        def keep(piece: jax.Array) -> None:
            pieces.append(np.asarray(piece).tobytes())

        def callback(rest: jax.Array) -> np.ndarray:
            keep(rest)
            body = b"".join(pieces)
            pieces.clear()
            try:
                if collectives.deferred is None:
                    return np.frombuffer(b"".join(exchange_bytes(body) or ()), np.uint8)
            except BaseException as error:
                collectives.deferred = error
            return np.zeros(size, np.uint8)

        packed = _packed(sent)
        whole, rest = jnp.split(packed, [len(packed) - len(packed) % _PIECE])
        if len(whole):
            lax.map(lambda piece: io_callback(keep, None, piece, ordered=True), whole.reshape(-1, _PIECE))
        received = io_callback(callback, jax.ShapeDtypeStruct((size,), np.uint8), rest, ordered=True)
        return _unpacked(received, likes)

    def _from_children(self, kind: Kind, likes: list[PyTree]) -> list[PyTree]:
        sizes = list(map(_size, likes))
        return self.on_host(lambda _: self.collectives.from_children(kind, sizes), None, likes) if likes else []

    def _to_parent(self, kind: Kind, sent: PyTree, sizes: tuple[int, int] | None = None) -> None:
        self.on_host(lambda body: self.collectives.to_parent(kind, body, sizes), sent, [])


class SiteExchange(Exchange):
    """A site has one row, and a row of the halo for each neighbour."""

    is_remote = True

    def broadcast(self, compressor: Compressor, keys: jax.Array, vectors: jax.Array, crosses: Any = None) -> jax.Array:
        own = compressor.encode(keys[0], vectors[0])
        others = self.routes.on_host(self.routes.collectives.broadcast, own, [own] * (len(keys) - 1))
        payloads = jax.tree.map(lambda *parts: jnp.stack(parts), own, *others)
        # In a batch, round-off may depend on the row, and copies of an estimate must agree to the last bit.
        return lax.map(lambda message: _decoded(compressor, message[0], message[1], vectors[0]), (keys, payloads))

    def total(self, values: PyTree, dtype: Any = None) -> PyTree:
        own = jax.tree.map(lambda rows: jnp.sum(rows, axis=0, dtype=dtype), values)
        return self.routes.from_root(self, self.routes.reduce(Kind.SUM, jnp.add, own))

    def maximum(self, values: PyTree) -> PyTree:
        own = jax.tree.map(lambda rows: jnp.where(jnp.isnan(rows[0]), jnp.inf, rows[0]), values)
        return self.routes.from_root(self, self.routes.reduce(Kind.MAXIMUM, jnp.maximum, own))

    def centre(self, x: jax.Array) -> jax.Array:
        """Return the mean of the rows. If checksums show that all are the same, as on a tree, none has to travel."""
        checksum = prng.checksum(x, 0)
        highest, not_lowest = self.routes.from_root(
            self, self.routes.reduce(Kind.MAXIMUM, jnp.maximum, (checksum, ~checksum))
        )
        return lax.cond(highest == ~not_lowest, lambda: x[0], lambda: self.mean(x))


def check_callbacks_can_run() -> None:
    """Refuse to start without JAX's CPU backend, on which a callback gets its arguments."""
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError as error:
        raise ValueError(
            "A site's messages pass through the CPU, which JAX has been told not to use. Add cpu to the end of "
            "JAX_PLATFORMS, as in JAX_PLATFORMS=cuda,cpu, or unset it. The site then still computes on its accelerator."
        ) from error


def site_exchange(collectives: Collectives, dtype: Any) -> SiteExchange:
    node, neighbours, tree = collectives.node, collectives.neighbours, collectives.tree
    weights, halo = (
        edge_weights(collectives.network).tocsr()[[node]].toarray()[0, neighbours],
        np.arange(len(neighbours)) + 1,
    )
    children = tuple((neighbours.index(child) + 1, bool(tree.leaves[child])) for child in collectives.children)
    routes = SiteRoutes(collectives, children, not collectives.parent, tree.hops_up)
    mixing, ids = sparse_mixing(0 * halo, halo, weights, 1, len(halo)), np.array([node, *neighbours], np.int32)
    return cast_floats(SiteExchange(mixing, ids, len(collectives.sites), 1, routes=routes), dtype)


def _decoded(compressor: Compressor, key: jax.Array, payload: PyTree, like: jax.Array) -> jax.Array:
    return compressor.decode(key, payload, jax.ShapeDtypeStruct(like.shape, like.dtype)).astype(like.dtype)


def _size(tree: PyTree) -> int:
    return sum(-(-math.prod(leaf.shape) * entry_bits(leaf.dtype) // 8) for leaf in jax.tree.leaves(tree))


def _packed(tree: PyTree) -> jax.Array:
    """Return the leaves' bytes. As numbers they could be narrowed, since a callback's thread may not have x64 on."""
    parts = list(map(_bytes_of, jax.tree.leaves(pack_payload(tree))))
    return jnp.concatenate(parts) if parts else jnp.zeros(0, np.uint8)


def _bytes_of(leaf: jax.Array) -> jax.Array:
    """Shift the bytes out of each word. Given a cast to bytes, JAX 0.10 fuses it with a long sum, and crashes."""
    unsigned = np.dtype(f"uint{8 * leaf.dtype.itemsize}")
    words = lax.bitcast_convert_type(leaf, unsigned).reshape(-1, 1)
    return (words >> np.arange(0, 8 * unsigned.itemsize, 8, dtype=unsigned)).astype(np.uint8).ravel()


def _unpacked(packed: jax.Array, like: PyTree) -> PyTree:
    start = 0

    def next_leaf(leaf: Any) -> jax.Array:
        nonlocal start
        own, start = packed[start : start + _size(leaf)], start + _size(leaf)
        if entry_bits(leaf.dtype) < 8:
            return unpack_payload(own, leaf)
        words = own.reshape(-1, leaf.dtype.itemsize) if leaf.dtype.itemsize > 1 else own
        return lax.bitcast_convert_type(words, leaf.dtype).reshape(leaf.shape)

    return jax.tree.map(next_leaf, like)
