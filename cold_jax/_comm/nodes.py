"""A compiled step computes gradients and communicates through `Nodes`, which counts the cost of both."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from cold_jax._comm import half_floats, tree
from cold_jax._comm.cost import add_cost, float_bits, make_cost, masked_bits
from cold_jax._comm.exchange import Exchange
from cold_jax._kernels.norms import nonzero
from cold_jax._utils import platforms, prng
from cold_jax._utils.module import Array, PyTree, Scalar
from cold_jax.compressors import Compressor, Identity
from cold_jax.compressors._base import message_bits
from cold_jax.compressors._derivative import guarded

T = TypeVar("T")
Gradient = Callable[[jax.Array, jax.Array], jax.Array]  # The arguments are the rows and a key for each.
RowProx = Callable[[jax.Array, Scalar], jax.Array]  # The arguments are one row and its step size.

_FEW_SUMMANDS = 64  # Along a tree of more nodes, a running sum in bfloat16 could lose whole terms.


class Shared(NamedTuple):
    """A part of a method's state that has no node axis. A device holds it once for all of its nodes."""

    value: PyTree


def is_shared(part: object) -> bool:
    return isinstance(part, Shared)


class Expansion(NamedTuple):
    """Each node's whole loss to second order, around its row of x."""

    losses: jax.Array
    gradients: jax.Array
    hessian_product: Callable[[jax.Array], jax.Array]  # The argument is one direction of length 1.
    hessians: Callable[[], jax.Array]  # Only a linear model with few parameters can give these.


class Nodes:
    """A method sees the network through this object. A run makes one for each step, so you never construct it.

    Nodes communicate in two ways. A *broadcast* sends a vector to each neighbour, and an *all-reduce* (`mean`,
    `compressed_mean` or `maximum`) gives every node one result from the numbers of all. Bits, rounds and gradients are
    counted as these calls are made, so put them in `repeat` and `when`, and not in JAX's own loops and branches.

    An array has one row for each node on this device. Some arrays also have a *halo*, which is one more row for each
    neighbour on another device. `broadcast` and `zeros_with_halo` return such arrays. They may be added and scaled,
    and `own` and `disagreement` turn them back into plain rows.

    Examples:
        >>> import collections, cold_jax as cj
        >>> State = collections.namedtuple("State", "x")
        >>> class Largest(cj.Method):
        ...     averages = True
        ...     def init(self, x, nodes): return State(x)
        ...     def step(self, state, nodes): return State(0 * state.x + nodes.maximum(state.x))
        >>> cj.run([1.0, 5.0, 3.0], cj.networks.ring(3), Largest(), steps=1).node_params.tolist()
        [5.0, 5.0, 5.0]
    """

    def __init__(
        self,
        exchange: Exchange,
        key: jax.Array,
        spent: PyTree,
        gradient: Gradient,
        prox: RowProx | None = None,
        gradient_cost: int = 1,
        gradient_in_domain: Gradient | None = None,
        expansion: Callable[[jax.Array], Expansion] | None = None,
    ) -> None:
        self._exchange = exchange
        self._key = key
        self._draws = 0  # The number of times that keys have been derived from `_key`.
        self._cost = spent  # A cost, or any pytree in which a subclass keeps its own counts.
        self._gradient = gradient
        self._gradient_in_domain = gradient_in_domain or gradient
        self._gradient_cost = gradient_cost
        self._prox = prox
        self._expansion = expansion
        self._round_is_open = False  # Broadcasts share a round until a node reads what it has received.

    def gradient(self, x: jax.Array) -> jax.Array:
        """Compute the gradient of each node's own loss.

        Args:
            x: The points, with a row xᵢ for each node.

        Returns:
            The rows ∇fᵢ(xᵢ), which are estimates if the problem has minibatches.
        """
        self._count_gradients(self._gradient_cost)
        return self._gradient(x, self.own(self._keys()))

    @property
    def has_prox(self) -> bool:
        """Tell whether the problem has a regulariser."""
        return self._prox is not None

    def prox(self, x: jax.Array, step: Scalar) -> jax.Array:
        """Apply the regulariser's proximal map to each row.

        Args:
            x: The rows.
            step: One step size for all nodes, or a column with one for each.

        Returns:
            The new rows, or `x` if the problem has no regulariser.
        """
        if self._prox is None:
            return x
        step_of_each_node = jnp.broadcast_to(jnp.ravel(step), x.shape[:1])
        return jax.vmap(self._prox)(x, step_of_each_node)

    def broadcast(self, vectors: jax.Array, compressor: Compressor | None = None) -> jax.Array:
        """Send each node's row to its neighbours. The message is counted once, however many they are.

        Args:
            vectors: The rows to send.
            compressor: How to compress them. By default they are sent whole.

        Returns:
            What the messages decode to, with a halo. A sender decodes its own message as its neighbours do.
        """
        compressor = Identity() if compressor is None else compressor
        self._count_broadcast(message_bits(compressor, vectors.shape[1], vectors.dtype))
        return self._exchange.broadcast(compressor, self._keys(), guarded(compressor, vectors))

    def zeros_with_halo(self, x: jax.Array) -> jax.Array:
        """Make the zeros from which a method starts its sum of what was broadcast.

        Args:
            x: Any rows of the wanted width and dtype.

        Returns:
            An array of zeros with a halo.
        """
        return jnp.zeros_like(x, shape=(len(self._exchange.ids), x.shape[1]))

    def own(self, view: jax.Array) -> jax.Array:
        """Drop the halo of an array.

        Args:
            view: An array with a halo.

        Returns:
            The rows of this device's own nodes.
        """
        return view[: self._exchange.rows]

    def disagreement(self, view: jax.Array) -> jax.Array:
        """Weigh the differences between each node and its neighbours. Nothing is sent.

        Args:
            view: An array Ŷ with a halo, such as a result of `broadcast`.

        Returns:
            The rows Σⱼ wᵢⱼ(ŷᵢ − ŷⱼ) of (I − W)Ŷ, without a halo.
        """
        self._round_is_open = False
        return self._exchange.mixing(view)

    def laplacian_form(self, view: jax.Array) -> jax.Array:
        """Find each node's share of the quadratic form of I − W. Nothing is sent.

        Args:
            view: An array Ŷ with a halo.

        Returns:
            The number ½Σⱼ wᵢⱼ‖ŷᵢ − ŷⱼ‖² for each node.
        """
        centred = view - view[:1]  # Centring changes nothing but the round-off.
        squares = self.disagreement(jnp.sum(centred**2, axis=1, keepdims=True))[:, 0]
        return jnp.sum(self.own(centred) * self.disagreement(view), axis=1) - squares / 2

    @property
    def dual_damping(self) -> Scalar:
        """Return the factor for what a method adds to a dual variable or a velocity. It is 1 unless links fail.

        Nodes drift apart while their link is down. A running sum that took in all of that would swing ever wider.
        """
        return 1.0

    def mean(self, values: jax.Array) -> jax.Array:
        """Average over all nodes, by an all-reduce that sends each entry once up a spanning tree and once down.

        Args:
            values: One number or one row for each node.

        Returns:
            Their mean, which has no node axis and is the same at every node.
        """
        self._count_all_reduce(float_bits(values[0].size, values.dtype))
        return self._exchange.mean(values)

    def compressed_mean(
        self, vectors: jax.Array, compressor: Compressor, estimate: jax.Array | None = None
    ) -> tuple[jax.Array, jax.Array]:
        """Average over all nodes, by an all-reduce whose messages are compressed.

            sᵢ = vᵢ + Σ ŝⱼ over the children j of i;   ŝᵢ += Q(sᵢ − ŝᵢ);   result = Q(s at the root / n)

        Each node sends its parent in the spanning tree the innovation of its subtree's sum, and the root sends the mean
        back down. If you pass each call the estimate from the one before, the error on the way up vanishes as the
        vectors settle. That on the way down is relative to the mean, so for gradients it vanishes too.

        Args:
            vectors: A row for each node.
            compressor: The compressor Q, which acts again at every hop upwards. A deep tree needs a fine one.
            estimate: The rows ŝᵢ, with a halo, from the last call or from `zeros_with_halo`. By default they are zero.

        Returns:
            About the mean of the rows, with the same bits at every node, and the estimate for the next call.
        """
        estimate = self.zeros_with_halo(vectors) if estimate is None else estimate
        _, mean, estimate = compressed_mean_at_root(self, None, vectors, (compressor, compressor), estimate)
        _, mean = compressed_from_root(self, None, mean, compressor)
        return mean, estimate

    def maximum(self, values: jax.Array) -> jax.Array:
        """Take the maximum over all nodes, by an all-reduce that costs as much as `mean`.

        Args:
            values: One number or one row for each node.

        Returns:
            The largest value of each entry, which is the same at every node. NaN counts as infinity.
        """
        self._count_all_reduce(float_bits(values[0].size, values.dtype))
        return self._exchange.maximum(values)

    def repeat(self, times: Scalar, body: Callable[[T], T], value: T) -> T:
        """Apply a function several times, and count its cost each time.

        Args:
            times: How often to apply it. The number must be the same at every node.
            body: A function from a pytree to one of the same shapes.
            value: Its first argument.

        Returns:
            Its last result.
        """
        if isinstance(times, int) and times <= 1:
            return body(value) if times else value
        key = self._key

        def counted(index: jax.Array, carried: tuple[T, PyTree]) -> tuple[T, PyTree]:
            self._key = prng.fold_in(key, ~index.astype(jnp.uint32))
            return self._counted(body, carried)

        value, self._cost = lax.fori_loop(np.int32(0), times, counted, (value, self._cost))
        self._key = key
        return value

    def when(self, condition: jax.Array, body: Callable[[T], T], value: T) -> T:
        """Apply a function if a condition holds. An accelerator always computes it, but counts it only then.

        Args:
            condition: One boolean, which must be the same at every node.
            body: A function from a pytree to one of the same shapes.
            value: Its argument.

        Returns:
            `body(value)` if the condition holds, and otherwise `value`.
        """
        draws = self._draws

        def applied(carried: tuple[T, PyTree]) -> tuple[T, PyTree]:
            self._draws = draws  # The body may be traced once for each kind of device.
            return self._counted(body, carried)

        def branching(carried: tuple[T, PyTree]) -> tuple[T, PyTree]:
            return lax.cond(condition, applied, lambda same: same, carried)

        def straight(carried: tuple[T, PyTree]) -> tuple[T, PyTree]:
            return platforms.tree_where(condition, applied(carried), carried)

        if self._exchange.is_remote:  # What is computed would also be sent.
            value, self._cost = branching((value, self._cost))
        else:
            value, self._cost = platforms.by_platform((value, self._cost), branching=branching, straight=straight)
        return value

    def _counted(self, body: Callable[[T], T], carried: tuple[T, PyTree]) -> tuple[T, PyTree]:
        """Apply the body of a loop or a branch, whose broadcasts share no round with those outside it."""
        value, self._cost = carried
        self._round_is_open = False
        value = body(value)
        self._round_is_open = False
        return value, self._cost

    def _count_gradients(self, gradients: int) -> None:
        self._cost = add_cost(self._cost, make_cost(gradients=gradients))

    def _open_round(self) -> int:
        """Make sure that a round is open for a broadcast, and return how many rounds that has added."""
        added = 0 if self._round_is_open else 1
        self._round_is_open = True
        return added

    def _count_broadcast(self, bits: int) -> None:
        rounds = self._open_round()
        self._cost = add_cost(self._cost, make_cost(bits=bits, critical_path_bits=bits, rounds=rounds))

    def _count_all_reduce(self, bits_each_way: int) -> None:
        self._round_is_open = False
        self._cost = add_cost(self._cost, make_cost(up_bits=bits_each_way, down_bits=bits_each_way, all_reduces=1))

    def _count_along_tree(self, bits: int, upwards: bool, leaf_saving: int = 0) -> None:
        self._round_is_open = False
        if upwards:
            self._cost = add_cost(self._cost, make_cost(up_bits=bits, all_reduces=1, leaf_saving=leaf_saving))
        else:
            self._cost = add_cost(self._cost, make_cost(down_bits=bits))

    def _keys(self) -> jax.Array:
        """Return a fresh key for each row and halo row. It depends on the node's number and not on its device."""
        return prng.fold_in_each(self._key, self._exchange.ids + self._next_draw())

    def _next_draw(self) -> int:
        """Return the first of as many unused numbers as there are nodes."""
        first = self._draws * self._exchange.size
        self._draws += 1
        return first


# The functions below are for the library's own use. As methods of `Nodes` they would be public.


def cost_so_far(nodes: Nodes) -> Array:
    return nodes._cost


def before_the_step(nodes: Nodes, condition: jax.Array, body: Callable[[T, Nodes], T], state: T) -> T:
    """Apply `body` if a condition holds, and leave the step the keys that it would have had without it."""
    draws = nodes._draws
    state = nodes.when(condition, lambda state: body(state, nodes), state)
    nodes._draws = draws
    return state


def gossiped(nodes: Nodes, x: jax.Array) -> jax.Array:
    """Broadcast X and return WX. That takes one pass over memory, unless a subclass defines its own disagreement."""
    received = nodes.broadcast(x)
    if type(nodes) is not Nodes:
        return x - nodes.disagreement(received)
    nodes._round_is_open = False
    return nodes._exchange.mixing(received, blend=True)


def column_disagreement(nodes: Nodes, view: jax.Array) -> jax.Array:
    """Return (I − C)Ŷ, which sums to zero over the nodes. On an undirected network C is W."""
    if nodes._exchange.column_mixing is None:
        return nodes.disagreement(view)
    nodes._round_is_open = False
    return nodes._exchange.column_mixing(view)


def period_of_weights(nodes: Nodes) -> int:
    """Return the number of rounds after which the network's weights repeat."""
    return nodes._exchange.period


def place_in_period(nodes: Nodes) -> jax.Array:
    """Return this round's place in the period of a time-varying network."""
    assert nodes._exchange.phase is not None
    return nodes._exchange.phase


def network_size(nodes: Nodes) -> int:
    return nodes._exchange.size


def own_ids(nodes: Nodes) -> jax.Array:
    """Return the number of the node in each row."""
    return jnp.asarray(nodes._exchange.ids[: nodes._exchange.rows])


def shared_key(nodes: Nodes) -> jax.Array:
    """Return a fresh key that is the same at every node. It costs nothing, since all know the run's key."""
    return prng.fold_in(nodes._key, nodes._next_draw())


def shared_coin(nodes: Nodes, chance: Scalar) -> jax.Array:
    """Toss a coin that falls alike at every node."""
    return prng.uniform(shared_key(nodes), 1, np.float32)[0] < chance


def gradient_in_domain(nodes: Nodes, x: jax.Array) -> jax.Array:
    """Return the gradients, but NaN wherever the loss is not finite, for a method that can step back."""
    nodes._count_gradients(nodes._gradient_cost)
    return nodes._gradient_in_domain(x, nodes.own(nodes._keys()))


def expansion(nodes: Nodes, x: jax.Array) -> Expansion:
    """Expand the nodes' losses. A loss with its gradient takes one pass over the data, as each other call does."""
    assert nodes._expansion is not None
    found = nodes._expansion(x)

    def hessian_product(direction: jax.Array) -> jax.Array:
        nodes._count_gradients(1)
        return found.hessian_product(direction)

    def hessians() -> jax.Array:
        nodes._count_gradients(1)
        return found.hessians()

    nodes._count_gradients(1)
    return found._replace(hessian_product=hessian_product, hessians=hessians)


# An all-reduce has two halves, between which the root may compute. A mean at the root means nothing elsewhere, and
# only the root's values are sent down. Exact numbers may travel in the same message as a compressed vector.


def _routes(nodes: Nodes) -> tree.Routes:
    if nodes._exchange.routes is None:
        raise ValueError(
            "This method sends along a spanning tree, which a traced network and as_optax do not have. Close over the "
            "network instead of passing it through jax.jit."
        )
    return nodes._exchange.routes


def tree_depth(nodes: Nodes) -> int:
    return _routes(nodes).depth


def mean_at_root(nodes: Nodes, rows: PyTree) -> PyTree:
    means = _routes(nodes).mean_at_root(nodes._exchange, rows)
    nodes._count_along_tree(_exact_bits(means, masked_bits if nodes._exchange.is_masked else float_bits), upwards=True)
    return means


def modular_sum_at_root(nodes: Nodes, codes: jax.Array, bits: int) -> jax.Array:
    """Return the sum of rows of integers, which all lie below 2**bits, modulo that."""
    nodes._count_along_tree(bits * codes.shape[1], upwards=True)
    return _routes(nodes).modular_sum_at_root(nodes._exchange, codes, bits)


def from_root(nodes: Nodes, values: PyTree) -> PyTree:
    nodes._count_along_tree(_exact_bits(values), upwards=False)
    return _routes(nodes).from_root(nodes._exchange, values)


def coarse_mean_at_root(nodes: Nodes, exact: PyTree, rows: jax.Array, unit: jax.Array) -> tuple[PyTree, jax.Array]:
    """Return the mean of the `exact` rows, and that of `rows`, which travel at half precision in a shared `unit`."""
    narrow = jnp.float32 if rows.dtype == np.float64 or nodes._exchange.size > _FEW_SUMMANDS else jnp.bfloat16
    exact, mean = mean_at_root(nodes, (exact, lax.optimization_barrier((rows / unit).astype(narrow))))
    return exact, unit * mean.astype(rows.dtype)


def coarse_from_root(nodes: Nodes, vector: jax.Array) -> jax.Array:
    """Send the root's vector down at half precision. Its largest entry stays exact."""
    unit = jnp.where(jnp.isfinite(vector).all(), nonzero(abs(vector).max()), jnp.nan)
    shares = lax.optimization_barrier((vector / unit).astype(jnp.float32))
    if vector.dtype == np.float64:
        unit, shares = from_root(nodes, (unit, shares))
        return unit * shares.astype(vector.dtype)
    unit, bits = from_root(nodes, (unit, half_floats.encode(shares)))
    return unit * half_floats.decode(bits)


def compressed_mean_at_root(
    nodes: Nodes, exact: PyTree, vectors: jax.Array, compressors: tuple[Compressor, Compressor], estimate: jax.Array
) -> tuple[PyTree, jax.Array, jax.Array]:
    """Return the mean of the `exact` rows, about that of the `vectors`, and the next estimate.

    The first compressor is that of the leaves, which may be coarser than that of the inner nodes.
    """
    leaf_compressor, inner_compressor = compressors
    leaf_bits = message_bits(leaf_compressor, vectors.shape[1], vectors.dtype)
    inner_bits = message_bits(inner_compressor, vectors.shape[1], vectors.dtype)
    vectors = guarded(inner_compressor, vectors)
    exact_mean, mean, estimate = _routes(nodes).compressed_mean_at_root(
        nodes._exchange, exact, compressors, nodes._keys(), vectors, estimate
    )
    nodes._count_along_tree(_exact_bits(exact_mean) + inner_bits, upwards=True, leaf_saving=inner_bits - leaf_bits)
    return exact_mean, mean, estimate


def compressed_from_root(
    nodes: Nodes, exact: PyTree, vector: jax.Array, compressor: Compressor
) -> tuple[PyTree, jax.Array]:
    nodes._count_along_tree(_exact_bits(exact) + message_bits(compressor, len(vector), vector.dtype), upwards=False)
    return tree.compressed_from_root(nodes._exchange, exact, compressor, shared_key(nodes), vector)


def _exact_bits(values: PyTree, bits_of: Callable[[int, DTypeLike], int] = float_bits) -> int:
    return sum(bits_of(leaf.size, leaf.dtype) for leaf in jax.tree.leaves(values))
