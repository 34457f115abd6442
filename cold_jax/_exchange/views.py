"""How much of a method's state a node's neighbours keep copies of."""

from typing import Any

import jax
import jax.numpy as jnp

from cold_jax._exchange import tally
from cold_jax._exchange.exchange import Exchange
from cold_jax._exchange.nodes import Nodes
from cold_jax.compressors import Compressor


class _Outline(Nodes):
    """Its views have a row more than there are nodes, so that shapes tell them apart."""

    def broadcast(self, vectors: jax.Array, compressor: Compressor | None = None) -> jax.Array:
        return self.zero_view(vectors)

    def zero_view(self, x: jax.Array) -> jax.Array:
        return jnp.zeros_like(x, shape=(self._exchange.rows + 1, x.shape[1]))

    def disagreement(self, view: jax.Array) -> jax.Array:
        return self.own(view)


def view_bits(method: Any, x: jax.Array, exchange: Exchange, key: jax.Array, prox: Any) -> int:
    """All that a neighbour keeps of one node."""

    def two_states(kind: type[Nodes]) -> list[Any]:
        nodes = kind(exchange, key, tally.tally(), lambda x, keys: x, prox)
        first = method.init(x, nodes)
        return jax.tree.leaves(jax.tree.map(jnp.asarray, method.step(first, nodes)))

    try:
        views = [leaf for leaf in jax.eval_shape(lambda: two_states(_Outline)) if leaf.shape[:1] == (len(x) + 1,)]
    except (TypeError, ValueError):
        # It takes views for plain rows, which works on one device. Then any of its arrays may be one.
        views = [leaf for leaf in jax.eval_shape(lambda: two_states(Nodes)) if leaf.ndim]
    return sum(8 * leaf.dtype.itemsize * leaf.size // len(leaf) for leaf in views)
