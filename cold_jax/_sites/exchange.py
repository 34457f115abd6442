"""Carry a compiled step's messages between sites, by calling back to the host in the order of the program."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import io_callback
from jax.typing import DTypeLike

from cold_jax._comm.exchange import Exchange
from cold_jax._comm.mixing import sparse_mixing
from cold_jax._sites import messages
from cold_jax._sites.collectives import Collectives, digest_of_bytes
from cold_jax._sites.messages import Kind
from cold_jax._sites.session import open_sessions
from cold_jax._sites.study import Study
from cold_jax._sites.transport import UpwardSizes
from cold_jax._utils import prng
from cold_jax._utils.module import Array, Module, PyTree, cast_floats, static
from cold_jax._utils.platforms import cpu_threads
from cold_jax.compressors import Compressor
from cold_jax.compressors._packing import entry_bits, pack_payload, unpack_payload
from cold_jax.networks._internal import edge_weights

# JAX copies a callback's argument once more, and from 100 KiB on it leaves that to another thread. With one core there
# is no other, so the callback would wait for ever. A longer message therefore reaches the host in pieces.
_PIECE = 2**16


class Child(NamedTuple):
    row: int  # The child's row in the halo.
    is_leaf: bool


class SiteRoutes(Module):
    """A site's place in the spanning tree, which stands in for the `Routes` of a device."""

    collectives: Collectives = static()
    children: tuple[Child, ...] = static()
    is_root: bool
    depth: int

    def mean_at_root(self, exchange: Exchange, rows: PyTree) -> PyTree:
        own = jax.tree.map(lambda leaf: leaf[0], rows)
        total = self.through_host(self.collectives.sums_at_root, own)
        return jax.tree.map(lambda leaf: leaf / exchange.size, total)

    def modular_sum_at_root(self, exchange: Exchange, codes: jax.Array, bits: int) -> jax.Array:
        return self.through_host(lambda arrays: [self.collectives.modular_sum_at_root(arrays[0], bits)], codes[0])

    def compressed_mean_at_root(
        self,
        exchange: Exchange,
        exact: PyTree,
        compressors: tuple[Compressor, Compressor],
        keys: jax.Array,
        vectors: jax.Array,
        estimate: jax.Array,
    ) -> tuple[PyTree, jax.Array, jax.Array]:
        """Add up the subtree's `exact` values as they are, and its `vectors` through compressed differences.

        Row 0 of `estimate` is the parent's estimate of this subtree's total, and a child's row is this site's estimate
        of that child's.
        """
        leaf_compressor, inner_compressor = compressors
        sums = jax.tree.map(lambda leaf: leaf[0], exact)
        total = vectors[0]
        leaf_message = (sums, jax.eval_shape(leaf_compressor.encode, keys[0], total))
        inner_message = (sums, jax.eval_shape(inner_compressor.encode, keys[0], total))

        expected = [leaf_message if child.is_leaf else inner_message for child in self.children]
        received = self._from_children(Kind.COMPRESSED_SUM, expected)
        for child, (child_sums, payload) in zip(self.children, received, strict=True):
            compressor = leaf_compressor if child.is_leaf else inner_compressor
            estimate = estimate.at[child.row].add(_decoded(compressor, keys[child.row], payload, total))
            sums = jax.tree.map(jnp.add, sums, child_sums)
            total = total + estimate[child.row]

        payload = None
        if not self.is_root:
            compressor = inner_compressor if self.children else leaf_compressor
            payload = compressor.encode(keys[0], total - estimate[0])
            estimate = estimate.at[0].add(_decoded(compressor, keys[0], payload, total))
        sizes = UpwardSizes(leaf=_size(leaf_message), inner=_size(inner_message))
        self._to_parent(Kind.COMPRESSED_SUM, (sums, payload), sizes)
        means = jax.tree.map(lambda leaf: leaf / exchange.size, sums)
        return means, total / exchange.size, estimate

    def from_root(self, exchange: Exchange, values: PyTree) -> PyTree:
        (received,) = self.on_host(lambda body: [self.collectives.from_root(body)], values, [values])
        return received

    def through_host(self, function: Callable[[list[np.ndarray]], list[np.ndarray]], values: PyTree) -> PyTree:
        """Let a function on the host replace the leaves by others of the same shapes and dtypes."""
        likes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(values)]

        def on_bytes(body: bytes) -> list[bytes]:
            return [messages.from_arrays(function(messages.to_arrays(body, likes)))]

        (results,) = self.on_host(on_bytes, values, [values])
        return results

    def on_host(
        self, exchange_bytes: Callable[[bytes], list[bytes] | None], sent: PyTree, likes: list[PyTree]
    ) -> list[PyTree]:
        """Hand the host `sent` as bytes, and unpack each of the messages that it returns as one of `likes`.

        An exception cannot pass through a compiled program. So the host keeps it, and the program runs out on zeros.
        """
        collectives = self.collectives
        received_size = sum(_size(like) for like in likes)
        pieces: list[bytes] = []

        def keep(piece: jax.Array) -> None:
            pieces.append(np.asarray(piece).tobytes())

        def send_and_receive(last_piece: jax.Array) -> np.ndarray:
            keep(last_piece)
            body = b"".join(pieces)
            pieces.clear()
            try:
                if collectives.deferred is None:
                    bodies = exchange_bytes(body) or []
                    return np.frombuffer(b"".join(bodies), np.uint8)
            except BaseException as error:
                collectives.deferred = error
            return np.zeros(received_size, np.uint8)

        packed = _packed(sent)
        whole_pieces, last_piece = jnp.split(packed, [len(packed) - len(packed) % _PIECE])
        if len(whole_pieces):
            lax.map(lambda piece: io_callback(keep, None, piece, ordered=True), whole_pieces.reshape(-1, _PIECE))
        result_shape = jax.ShapeDtypeStruct((received_size,), np.uint8)
        received = io_callback(send_and_receive, result_shape, last_piece, ordered=True)
        return _unpacked(received, likes)

    def _from_children(self, kind: Kind, likes: list[PyTree]) -> list[PyTree]:
        if not likes:
            return []
        sizes = [_size(like) for like in likes]
        return self.on_host(lambda _: self.collectives.from_children(kind, sizes), None, likes)

    def _to_parent(self, kind: Kind, sent: PyTree, sizes: UpwardSizes) -> None:
        self.on_host(lambda body: self.collectives.to_parent(kind, body, sizes), sent, [])


class SiteExchange(Exchange):
    """A site has one row, and a row of the halo for each neighbour."""

    is_remote = True

    def broadcast(
        self, compressor: Compressor, keys: jax.Array, vectors: jax.Array, crosses: Array | None = None
    ) -> jax.Array:
        own = compressor.encode(keys[0], vectors[0])
        neighbours = len(keys) - 1
        others = self.routes.on_host(self.routes.collectives.broadcast, own, [own] * neighbours)
        payloads = jax.tree.map(lambda *parts: jnp.stack(parts), own, *others)

        def decoded(message: tuple[jax.Array, PyTree]) -> jax.Array:
            key, payload = message
            return _decoded(compressor, key, payload, vectors[0])

        # In a batch, round-off may depend on the row, and copies of an estimate must agree to the last bit.
        return lax.map(decoded, (keys, payloads))

    def total(self, values: PyTree, dtype: DTypeLike | None = None) -> PyTree:
        own = jax.tree.map(lambda rows: jnp.sum(rows, axis=0, dtype=dtype), values)
        return self.routes.through_host(self.routes.collectives.sums, own)

    def maximum(self, values: PyTree) -> PyTree:
        """Return the maximum, or in a masked run the mean.

        There only the monitor asks, about the one iterate that all sites hold but for their processors' round-off.
        """
        values = jax.tree.map(lambda rows: jnp.where(jnp.isnan(rows), jnp.inf, rows), values)
        if self.is_masked:
            return self.mean(values)
        own = jax.tree.map(lambda rows: rows[0], values)
        return self.routes.through_host(self.routes.collectives.maxima_in_the_clear, own)

    def centre(self, x: jax.Array) -> jax.Array:
        """Return the mean of the rows. If checksums show that all are the same, as on a tree, none has to travel."""
        collectives = self.routes.collectives

        def are_same(checksum: bytes) -> list[bytes]:
            return [np.array(collectives.are_same(digest_of_bytes(checksum)), np.uint8).tobytes()]

        (is_same,) = self.routes.on_host(are_same, prng.checksum(x, 0), [jax.ShapeDtypeStruct((), np.uint8)])
        return lax.cond(is_same > 0, lambda: x[0], lambda: self.mean(x))


def check_callbacks_can_run() -> None:
    """Refuse to start without JAX's CPU backend, on which a callback gets its arguments."""
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError as error:
        raise ValueError(
            "A site's messages pass through the CPU, which JAX has been told not to use. Add cpu to the end of "
            "JAX_PLATFORMS, as in JAX_PLATFORMS=cuda,cpu, or unset it. The site then still computes on its accelerator."
        ) from error


def check_enough_threads(study: Study) -> None:
    """Refuse sites that would wait for each other for ever, since each holds one of XLA's threads while it waits."""
    sites = len({session.name for session in tuple(open_sessions) if session.study.keys == study.keys})
    if sites > cpu_threads():
        raise ValueError(
            f"{sites} sites of the study run in this process, and each needs one of JAX's threads to solve, of which "
            f"there are {cpu_threads()}. Give each site a process, or start with JAX_NUM_CPU_DEVICES={sites}."
        )


def site_exchange(collectives: Collectives, dtype: DTypeLike, is_masked: bool) -> SiteExchange:
    """Return the exchange whose row 0 is this site, and whose later rows are its neighbours in their order."""
    neighbours = collectives.neighbours
    tree = collectives.tree
    children = tuple(Child(neighbours.index(node) + 1, bool(tree.leaves[node])) for node in collectives.children)
    routes = SiteRoutes(collectives, children, is_root=collectives.parent is None, depth=tree.hops_up)

    weights_of_all = edge_weights(collectives.network).tocsr()
    weights = weights_of_all[[collectives.node]].toarray()[0, neighbours]
    halo = np.arange(len(neighbours)) + 1
    mixing = sparse_mixing(np.zeros_like(halo), halo, weights, 1, len(halo))

    ids = np.array([collectives.node, *neighbours], np.int32)
    exchange = SiteExchange(mixing, ids, size=len(collectives.sites), rows=1, routes=routes, is_masked=is_masked)
    return cast_floats(exchange, dtype)


def _decoded(compressor: Compressor, key: jax.Array, payload: PyTree, like: jax.Array) -> jax.Array:
    return compressor.decode(key, payload, jax.ShapeDtypeStruct(like.shape, like.dtype)).astype(like.dtype)


def _size(tree: PyTree) -> int:
    """Return the bytes of a packed pytree, in which each leaf fills whole bytes."""
    bits = [math.prod(leaf.shape) * entry_bits(leaf.dtype) for leaf in jax.tree.leaves(tree)]
    return sum((of_leaf + 7) // 8 for of_leaf in bits)


def _packed(tree: PyTree) -> jax.Array:
    """Return the leaves' bytes. As numbers they could be narrowed, since a callback's thread may not have x64 on."""
    parts = [_bytes_of(leaf) for leaf in jax.tree.leaves(pack_payload(tree))]
    return jnp.concatenate(parts) if parts else jnp.zeros(0, np.uint8)


def _bytes_of(leaf: jax.Array) -> jax.Array:
    """Shift the bytes out of each word. Given a cast to bytes, JAX 0.10 fuses it with a long sum, and crashes."""
    word_bits = 8 * leaf.dtype.itemsize
    unsigned = np.dtype(f"uint{word_bits}")
    words = lax.bitcast_convert_type(leaf, unsigned).reshape(-1, 1)
    shifts = np.arange(0, word_bits, 8, dtype=unsigned)
    return (words >> shifts).astype(np.uint8).ravel()


def _unpacked(packed: jax.Array, like: PyTree) -> PyTree:
    """Undo `_packed`, given a pytree with the shapes and dtypes of what was packed."""
    leaves, structure = jax.tree.flatten(like)
    unpacked = []
    start = 0
    for leaf in leaves:
        end = start + _size(leaf)
        unpacked.append(_from_bytes(packed[start:end], leaf))
        start = end
    return jax.tree.unflatten(structure, unpacked)


def _from_bytes(packed: jax.Array, like: jax.Array | jax.ShapeDtypeStruct) -> jax.Array:
    if entry_bits(like.dtype) < 8:
        return unpack_payload(packed, like)
    if like.dtype.itemsize > 1:
        packed = packed.reshape(-1, like.dtype.itemsize)
    return lax.bitcast_convert_type(packed, like.dtype).reshape(like.shape)
