"""All that a method may do, with its cost counted as it happens."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cold_jax import _noise, _platforms
from cold_jax._exchange import tally
from cold_jax._exchange.exchange import Exchange
from cold_jax._module import Scalar
from cold_jax.compressors import Compressor, Identity
from cold_jax.compressors._internal import message_bits

T = TypeVar("T")
Gradient = Callable[[jax.Array, jax.Array], jax.Array]


def agreement_bits(numbers: int, dtype: Any) -> int:
    """On a spanning tree each node sends a value once up and once down."""
    return 2 * numbers * 8 * jnp.dtype(dtype).itemsize


class Nodes:
    """The network as one step of a method sees it. Arrays have one row for each node on this device.

    A *view* also has rows for neighbours on other devices. `broadcast` and `zero_view` give views; they may be
    added and scaled, and `own` and `disagreement` turn them back into plain rows.

    Bits and gradients are counted here, so use `repeat` and `when` in place of JAX's own control flow
    around these calls.
    """

    def __init__(
        self,
        exchange: Exchange,
        key: jax.Array,
        spent: Any,
        gradient: Gradient,
        prox: Callable[[jax.Array, Scalar], jax.Array] | None = None,
        gradient_cost: int = 1,
        gradient_in_domain: Gradient | None = None,
    ) -> None:
        self._exchange, self._key, self._spent = exchange, key, spent
        self._gradient, self._prox, self._gradient_cost = gradient, prox, gradient_cost
        self._gradient_in_domain, self._draws = gradient_in_domain or gradient, 0

    def gradient(self, x: jax.Array) -> jax.Array:
        """∇fᵢ(xᵢ)."""
        self._compute(self._gradient_cost)
        return self._gradient(x, self.own(self._keys()))

    @property
    def has_prox(self) -> bool:
        """Whether the problem has a regulariser."""
        return self._prox is not None

    def prox(self, x: jax.Array, step: Scalar) -> jax.Array:
        """The regulariser's proximal map, with one step for all or a column of them; `x` if there is none."""
        if self._prox is None:
            return x
        return jax.vmap(self._prox)(x, jnp.broadcast_to(jnp.ravel(step), x.shape[:1]))

    def broadcast(self, vectors: jax.Array, compressor: Compressor | None = None) -> jax.Array:
        """Each node sends its compressed row to its neighbours. Returns the view of what they decode."""
        compressor = Identity() if compressor is None else compressor
        self._send(message_bits(compressor, vectors.shape[1], vectors.dtype))
        return self._exchange.share(compressor, self._keys(), vectors)

    def zero_view(self, x: jax.Array) -> jax.Array:
        """A view of zeros, from which an estimate starts."""
        return jnp.zeros_like(x, shape=(len(self._exchange.ids), x.shape[1]))

    def own(self, view: jax.Array) -> jax.Array:
        """Each node's own row of a view."""
        return view[: self._exchange.rows]

    def disagreement(self, view: jax.Array) -> jax.Array:
        """(I − W) times a view: Σⱼ wᵢⱼ(ŷᵢ − ŷⱼ)."""
        return self._exchange.mixing(view)

    @property
    def steadiness(self) -> Scalar:
        """The share of a disagreement that a dual variable or a velocity may take in; 1 unless links come and go.

        Nodes drift apart while their link is down. If all that went into a running sum, it would swing ever wider.
        """
        return 1.0

    def tension(self, view: jax.Array) -> jax.Array:
        """½Σⱼ wᵢⱼ‖ŷᵢ − ŷⱼ‖² for each node."""
        centred = view - view[:1]  # changes nothing but round-off
        squares = self.disagreement(jnp.sum(centred**2, axis=1, keepdims=True))[:, 0]
        return jnp.sum(self.own(centred) * self.disagreement(view), axis=1) - squares / 2

    def mean(self, values: jax.Array) -> jax.Array:
        """Nodes agree on the mean of their rows. It costs two floats an entry, so keep them few."""
        self._agree(agreement_bits(values[0].size, values.dtype))
        return self._exchange.mean(values)

    def maximum(self, values: jax.Array) -> jax.Array:
        """Nodes agree on the largest of their rows, at the cost of `mean`."""
        self._agree(agreement_bits(values[0].size, values.dtype))
        return self._exchange.maximum(values)

    def repeat(self, times: Any, body: Callable[[T], T], value: T) -> T:
        """Apply `body` a number of times on which all nodes agree."""
        if isinstance(times, int) and times <= 1:
            return body(value) if times else value
        key = self._key

        def counted(index: jax.Array, carried: tuple[T, Any]) -> tuple[T, Any]:
            self._key = _noise.derive(key, ~index.astype(jnp.uint32))
            return self._counted(body, carried)

        value, self._spent = lax.fori_loop(np.int32(0), times, counted, (value, self._spent))
        self._key = key
        return value

    def when(self, condition: jax.Array, body: Callable[[T], T], value: T) -> T:
        """Apply `body` if a condition on which all nodes agree holds. An accelerator always computes it."""
        draws = self._draws

        def applied(carried: tuple[T, Any]) -> tuple[T, Any]:
            self._draws = draws  # it may be traced for each kind of device
            return self._counted(body, carried)

        value, self._spent = _platforms.either(
            (value, self._spent),
            branching=lambda carried: lax.cond(condition, applied, lambda same: same, carried),
            straight=lambda carried: _platforms.chosen(condition, applied(carried), carried),
        )
        return value

    def _counted(self, body: Callable[[T], T], carried: tuple[T, Any]) -> tuple[T, Any]:
        value, self._spent = carried
        value = body(value)
        return value, self._spent

    def _compute(self, gradients: int) -> None:
        self._spent = tally.add(self._spent, tally.tally(gradients=gradients))

    def _send(self, bits: int) -> None:
        self._spent = tally.add(self._spent, tally.tally(bits))

    def _agree(self, bits: int) -> None:
        self._send(bits)

    def _keys(self) -> jax.Array:
        """A fresh key for each row of the view. It depends on the node's number, not on where the node lives."""
        return jax.vmap(_noise.derive, (None, 0))(self._key, self._exchange.ids + self._next_draw())

    def _next_draw(self) -> int:
        self._draws += 1
        return (self._draws - 1) * self._exchange.size


def spent_so_far(nodes: Nodes) -> Any:
    """The tally of bits and gradients. As an attribute of `Nodes` it would be public."""
    return nodes._spent  # noqa: SLF001


def gossiped(nodes: Nodes, x: jax.Array) -> jax.Array:
    """WX, after a broadcast of X. It takes one pass, unless a subclass has its own idea of the disagreement."""
    view = nodes.broadcast(x)
    if type(nodes) is not Nodes:
        return x - nodes.disagreement(view)
    return nodes._exchange.mixing(view, blend=True)  # noqa: SLF001


def pushed_away(nodes: Nodes, view: jax.Array) -> jax.Array:
    """(I − C) times a view, which sums to zero over the nodes. On an undirected network it is the disagreement."""
    pushing = nodes._exchange.pushing  # noqa: SLF001
    return nodes.disagreement(view) if pushing is None else pushing(view)


def shared_coin(nodes: Nodes, chance: Scalar) -> jax.Array:
    """It falls alike at every node and costs nothing, since all know the run's key."""
    key = _noise.derive(nodes._key, nodes._next_draw())  # noqa: SLF001
    return _noise.uniform(key, 1, np.float32)[0] < chance


def gradient_in_domain(nodes: Nodes, x: jax.Array) -> jax.Array:
    """`nodes.gradient`, but NaN wherever the loss is not finite, for a method that can step back."""
    nodes._compute(nodes._gradient_cost)  # noqa: SLF001
    return nodes._gradient_in_domain(x, nodes.own(nodes._keys()))  # noqa: SLF001
