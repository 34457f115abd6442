"""A method as an optax transformation, for a training loop of the user's own."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from cold_jax import _checks, _noise
from cold_jax._api import reversal
from cold_jax._exchange import tally
from cold_jax._exchange.exchange import Exchange, whole_network
from cold_jax._exchange.nodes import Nodes
from cold_jax._exchange.partition import partition
from cold_jax._module import PyTree, cast_floats, with_fields
from cold_jax._problem.flat import flatten, unflatten
from cold_jax._problem.inputs import refuse_narrow_floats
from cold_jax._problem.oracle import full_precision
from cold_jax.methods._internal import Method, unset_parameters
from cold_jax.methods.cold import COLD
from cold_jax.methods.dyna_cold import DynaCOLD
from cold_jax.methods.lead import LEAD
from cold_jax.methods.nids import NIDS
from cold_jax.networks import DirectedNetwork, Network

if TYPE_CHECKING:
    import optax


class TransformationState(NamedTuple):
    updates_made: jax.Array
    inner: Any
    sketch: jax.Array | None = None  # of the last update; a state that has none is not watched


def as_optax(
    method: Method, network: Network, *, axis_name: Hashable | None = None, key: jax.Array | None = None
) -> "optax.GradientTransformation":
    """COLD, Dyna-COLD, LEAD or NIDS as an optax transformation, whose `update` needs `params`.

    The first update is the method's initialisation and sends nothing of use, so K + 1 updates give the iterates
    of `solve` after K steps, to round-off.

    It is a whole optimiser. Give it the exact gradients, in float32 or float64, and apply its updates as they are.
    Clipping or rescaling the gradients before it moves the answer, and a learning rate after it is refused.

    Args:
        method: With all its parameters given, since no loss is known here.
        network: Who talks to whom.
        axis_name: The axis of the `vmap` or `shard_map` that calls `update`, with one node at each index.
            Without it, every leaf of the parameters and gradients has a leading node axis.
        key: As in `solve`.
    """
    import optax  # only here, so that other users do not pay for loading it

    if not isinstance(method, COLD | DynaCOLD | LEAD | NIDS) or getattr(method, "local_steps", 1) != 1:
        raise TypeError(f"method must be COLD without local steps, DynaCOLD, LEAD or NIDS, found {method!r}.")
    if isinstance(network, DirectedNetwork):
        raise ValueError("These methods need links that work both ways; on a directed network use cj.solve or cj.run.")
    if missing := unset_parameters(method):
        raise ValueError(
            f"method needs {' and '.join(missing)}: give them, or take the method of a cj.solve's solution."
        )
    root = _checks.random_key(key)
    lead = (network.size,) if axis_name is None else ()

    def as_rows(name: str, tree: PyTree) -> jax.Array:
        refuse_narrow_floats(name, tree)
        if any(jnp.shape(leaf)[: len(lead)] != lead for leaf in jax.tree.leaves(tree)):
            raise ValueError(f"Without axis_name, every leaf needs a leading axis of {network.size} nodes.")
        return jnp.atleast_2d(flatten(tree, lead))

    def nodes(exchange: Exchange, counter: jax.Array, gradient: jax.Array) -> Nodes:
        return Nodes(exchange, _noise.derive(root, counter), tally.tally(), lambda x, keys: gradient)

    def init(params: PyTree) -> TransformationState:
        x = as_rows("params", params)
        exchange = with_fields(_exchange(network, axis_name, x.dtype, 0), axis=None)
        shapes = jax.eval_shape(lambda: cast_floats(method, x.dtype).init(x, nodes(exchange, jnp.int32(0), x)))
        zeros = jax.tree.map(
            lambda s: jnp.zeros_like(x, s.dtype, s.shape) if s.ndim else jnp.zeros((), s.dtype), shapes
        )
        return TransformationState(jnp.int32(0), zeros._replace(x=None), reversal.sketch(x, 0 * x))

    def update(updates: PyTree, state: Any, params: PyTree = None) -> tuple[PyTree, TransformationState]:
        if params is None:
            raise ValueError("This transformation needs the parameters: call update(gradients, state, params).")
        if axis_name is not None and (found := jax.lax.axis_size(axis_name)) != network.size:
            raise ValueError(f"The axis {axis_name!r} has size {found}, but the network has {network.size} nodes.")
        x = as_rows("params", params)
        exchange = _exchange(network, axis_name, x.dtype, 0 if axis_name is None else jax.lax.axis_index(axis_name))
        gradient = as_rows("gradients", updates).astype(x.dtype)
        cast, step = cast_floats(method, x.dtype), state.updates_made - 1
        with full_precision():
            started = cast.init(x, nodes(exchange, step, gradient))
            stepped = cast.step(state.inner._replace(x=x), nodes(exchange, step, gradient))
        inner = jax.tree.map(lambda first, later: jnp.where(step < 0, first, later), started, stepped)
        one_node = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(jnp.shape(leaf)[len(lead) :], x.dtype), params)
        moves, sketch = inner.x - x, None
        if state.sketch is not None:
            sketch = reversal.sketch(x, moves)
            is_reversed = reversal.refuse_if_reversed(state.sketch, sketch, state.updates_made, exchange)
            moves = jnp.where(is_reversed, jnp.nan, moves)
        state = TransformationState(state.updates_made + 1, inner._replace(x=None), sketch)
        return unflatten(moves.reshape(*lead, -1), one_node), state

    return optax.GradientTransformation(init, update)


def _exchange(network: Network, axis_name: Hashable | None, dtype: Any, node: Any) -> Exchange:
    if axis_name is None:
        return whole_network(network, dtype)
    exchange = jax.tree.map(lambda leaf: jnp.asarray(leaf)[node], partition(network, network.size, axis_name, dtype))
    # `vmap` only knows whole permutations, so a node without a partner sends to itself.
    everyone = set(range(network.size))
    whole = [pairs + tuple((k, k) for k in sorted(everyone - {a for a, _ in pairs})) for pairs in exchange.transfers]
    return with_fields(exchange, transfers=tuple(whole))
