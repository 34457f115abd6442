"""`as_optax` turns a method into an optax transformation for a training loop of the user's own."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from cold_jax._api import arguments
from cold_jax._comm.cost import make_cost
from cold_jax._comm.exchange import Exchange, Transfer, partition, whole_network
from cold_jax._comm.nodes import Nodes
from cold_jax._problem.inputs import refuse_narrow_floats
from cold_jax._problem.pytrees import flatten, unflatten
from cold_jax._utils import checks, platforms, prng
from cold_jax._utils.module import PyTree, cast_floats, is_traced, with_fields
from cold_jax.methods._base import Method, unset_parameters
from cold_jax.methods.cold import COLD
from cold_jax.methods.dyna_cold import DynaCOLD
from cold_jax.methods.lead import LEAD
from cold_jax.methods.nids import NIDS
from cold_jax.networks import DirectedNetwork, Network
from cold_jax.networks._internal import kind_of

if TYPE_CHECKING:
    import optax

_PROBES = 4
_WATCHED_UPDATES = 20  # Later the nodes agree, and a user's prox could move them all straight back.
_PARALLEL = 0.9999  # Two moves count as parallel from this cosine on.
_MEASURABLE = 300  # A move must be this many units in the last place to be judged.


class TransformationState(NamedTuple):
    updates_made: jax.Array
    inner: PyTree  # The method's own state, without its iterates.
    sketch: jax.Array | None = None  # A summary of the last update. A state without it is not checked.


def as_optax(
    method: Method, network: Network, *, axis_name: Hashable | None = None, key: jax.Array | None = None
) -> "optax.GradientTransformation":
    """Turn COLD, Dyna-COLD, LEAD or NIDS into an optax transformation, for a training loop of your own.

    It is a whole optimiser. Give it the exact gradients, in float32 or float64, and apply its updates as they are.
    Clipping or rescaling the gradients before it moves the answer, and a learning rate after it is refused.
    To train with an optimiser of your own choice, such as Adam, use `all_reduce`.

    The first update is the method's initialisation and sends nothing of use, so K + 1 updates give the iterates of
    `solve` after K steps, to round-off.

    Args:
        method: The method, with all its parameters given, since no loss is known here.
        network: Which nodes are linked.
        axis_name: The axis of the `vmap` or `shard_map` that calls `update`, with one node at each index. Without
            it, every leaf of the parameters and the gradients has a leading node axis.
        key: The PRNG key for the compressor. By default it is `jax.random.key(0)`.

    Returns:
        An `optax.GradientTransformation` whose `update` needs `params`.

    Examples:
        >>> import jax, jax.numpy as jnp, cold_jax as cj
        >>> optimiser, x = cj.as_optax(cj.NIDS(0.5), cj.networks.ring(5)), jnp.zeros(5)
        >>> state, update = optimiser.init(x), jax.jit(optimiser.update)
        >>> for _ in range(50):
        ...     updates, state = update(x - jnp.arange(5.0), state, x)
        ...     x += updates
        >>> [round(value, 3) for value in x.tolist()]
        [2.0, 2.0, 2.0, 2.0, 2.0]
    """
    import optax  # Optax is imported only here, so that other users do not pay for loading it.

    if not isinstance(method, COLD | DynaCOLD | LEAD | NIDS) or getattr(method, "local_steps", 1) != 1:
        raise TypeError(f"method must be COLD without local steps, DynaCOLD, LEAD or NIDS, found {method!r}.")
    if isinstance(network, DirectedNetwork):
        raise ValueError(
            f"These methods need fixed links that work both ways; on a {kind_of(network)} network use cj.run."
        )
    missing = unset_parameters(method)
    if missing:
        raise ValueError(f"method needs {' and '.join(missing)}: give them, or take a solution's method from cj.solve.")
    root_key = checks.random_key(key)
    node_axis = (network.size,) if axis_name is None else ()

    def as_rows(name: str, tree: PyTree) -> jax.Array:
        refuse_narrow_floats(name, tree)
        if any(jnp.shape(leaf)[: len(node_axis)] != node_axis for leaf in jax.tree.leaves(tree)):
            raise ValueError(f"Without axis_name, every leaf needs a leading axis of {network.size} nodes.")
        return jnp.atleast_2d(flatten(tree, node_axis))

    def nodes(exchange: Exchange, counter: jax.Array, gradient: jax.Array) -> Nodes:
        return Nodes(exchange, prng.fold_in(root_key, counter), make_cost(), lambda x, keys: gradient)

    def init(params: PyTree) -> TransformationState:
        x = as_rows("params", params)
        exchange = with_fields(_exchange(network, axis_name, x.dtype, 0), axis=None)
        shapes = jax.eval_shape(lambda: cast_floats(method, x.dtype).init(x, nodes(exchange, jnp.int32(0), x)))

        def zeros_of(shape: jax.ShapeDtypeStruct) -> jax.Array:
            # Under `shard_map`, rows must vary along the axis as `x` does, and scalars must not.
            return jnp.zeros_like(x, shape.dtype, shape.shape) if shape.ndim else jnp.zeros((), shape.dtype)

        inner = jax.tree.map(zeros_of, shapes)._replace(x=None)
        return TransformationState(jnp.int32(0), inner, _sketch(x, 0 * x))

    def update(
        updates: PyTree, state: TransformationState, params: PyTree = None
    ) -> tuple[PyTree, TransformationState]:
        if params is None:
            raise ValueError("This transformation needs the parameters: call update(gradients, state, params).")
        if axis_name is not None:
            arguments.check_axis_size(axis_name, network)
        x = as_rows("params", params)
        node = 0 if axis_name is None else jax.lax.axis_index(axis_name)
        exchange = _exchange(network, axis_name, x.dtype, node)
        gradient = as_rows("gradients", updates).astype(x.dtype)
        typed_method = cast_floats(method, x.dtype)

        step = state.updates_made - 1  # The first update is the method's `init`.
        with platforms.full_precision():
            started = typed_method.init(x, nodes(exchange, step, gradient))
            stepped = typed_method.step(state.inner._replace(x=x), nodes(exchange, step, gradient))
        inner = jax.tree.map(lambda first, later: jnp.where(step < 0, first, later), started, stepped)
        moves = inner.x - x

        sketch = None
        if state.sketch is not None:
            sketch = _sketch(x, moves)
            is_reversed = _refuse_if_reversed(state.sketch, sketch, state.updates_made, exchange)
            moves = jnp.where(is_reversed, jnp.nan, moves)
        state = TransformationState(state.updates_made + 1, inner._replace(x=None), sketch)
        one_node = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(jnp.shape(leaf)[len(node_axis) :], x.dtype), params)
        return unflatten(moves.reshape(*node_axis, -1), one_node), state

    return optax.GradientTransformation(init, update)


def _exchange(network: Network, axis_name: Hashable | None, dtype: DTypeLike, node: int | jax.Array) -> Exchange:
    if axis_name is None:
        return whole_network(network, dtype)
    exchange = jax.tree.map(lambda leaf: jnp.asarray(leaf)[node], partition(network, network.size, axis_name, dtype))
    transfers = tuple(_as_permutation(transfer, network.size) for transfer in exchange.transfers)
    return with_fields(exchange, transfers=transfers)


def _as_permutation(transfer: Transfer, size: int) -> Transfer:
    """Let each node without a partner send to itself, since `vmap` only knows whole permutations."""
    senders = {sender for sender, _ in transfer}
    return transfer + tuple((node, node) for node in range(size) if node not in senders)


def _sketch(x: jax.Array, update: jax.Array) -> jax.Array:
    """Return for each node a few random sums of its parameters and of their update."""
    probes = prng.flip_signs(jax.random.key(0), jnp.ones(_PROBES * x.shape[1], x.dtype)).reshape(_PROBES, -1)
    return jnp.stack([jnp.matmul(rows, probes.T, precision="highest") for rows in (x, update)], axis=1)


def _refuse_if_reversed(last: jax.Array, now: jax.Array, updates_made: jax.Array, exchange: Exchange) -> jax.Array:
    """Raise if all nodes moved by a negative multiple of their last updates, as they do behind a learning rate.

    An accelerator would have to wait for its host at every update, so there it returns True instead.
    """
    x = now[:, 0]
    update = last[:, 1]
    move = x - last[:, 0]
    products = [jnp.sum(a * b, axis=1) for a, b in ((move, update), (update, update), (move, move), (x, x))]
    totals = jax.lax.stop_gradient(exchange.total(jnp.stack(products, axis=1)))
    move_along_update, update_squared, move_squared, x_squared = totals

    is_measurable = move_squared > (_MEASURABLE * jnp.finfo(x.dtype).eps) ** 2 * x_squared
    is_opposite = move_along_update < -_PARALLEL * jnp.sqrt(update_squared) * jnp.sqrt(move_squared)
    is_reversed = (updates_made <= _WATCHED_UPDATES) & is_measurable & is_opposite
    if not is_traced(is_reversed):
        return _raise_if(is_reversed)

    def on_the_host(flag: jax.Array) -> jax.Array:
        return flag | jax.pure_callback(_raise_if, jax.ShapeDtypeStruct((), bool), flag, vmap_method="broadcast_all")

    def if_needed(flag: jax.Array) -> jax.Array:
        return jax.lax.cond(flag, on_the_host, lambda same: same, flag)

    return platforms.by_platform(is_reversed, branching=if_needed, straight=lambda same: same)


def _raise_if(is_reversed: jax.Array) -> jax.Array:
    if np.any(is_reversed):
        raise ValueError(
            "The parameters moved against the last update of cj.as_optax, as they do when scale_by_learning_rate or an "
            "optimiser follows it in a chain. Its updates have their sign and step size: apply them as they are."
        )
    return is_reversed
