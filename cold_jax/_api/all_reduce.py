"""`all_reduce` is an optax transformation that gives every node the compressed mean of all nodes' gradients."""

import functools
from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from cold_jax._api import arguments
from cold_jax._comm.error_feedback import Feedback, default_compressor, mean_with_feedback, no_feedback
from cold_jax._problem.pytrees import is_parameter, named_shapes, only_parameters, parameters, replace_leaves, unflatten
from cold_jax._utils import checks, platforms
from cold_jax._utils.jax_versions import varying_axes
from cold_jax._utils.module import PyTree, cast_floats
from cold_jax.compressors import Compressor
from cold_jax.compressors._base import as_compressor, message_bits
from cold_jax.compressors._derivative import guarded
from cold_jax.compressors._rounding import Rescaled
from cold_jax.networks import Network
from cold_jax.networks._internal import spanning_tree

if TYPE_CHECKING:
    import optax


class AllReduceState(NamedTuple):
    updates_made: jax.Array
    bits: jax.Array
    feedback: Feedback


def all_reduce(
    network: Network,
    compressor: Compressor | None = None,
    *,
    axis_name: Hashable | None = None,
    key: jax.Array | None = None,
) -> "optax.GradientTransformation":
    """Make an optax transformation that replaces each node's gradient by the compressed mean of all gradients.

        sᵢ = gᵢ + eᵢ + Σ ŝⱼ over the children j of i;   ŝᵢ = Q(sᵢ);   result ≈ Q(s at the root / n)

    The sums climb a spanning tree, and each node adds a part e of what its earlier messages lost. All nodes decode the
    root's one message, so any optimiser, schedule or clipping may follow, and replicas that start equal stay equal to
    the last bit. An update takes twice as many hops as the tree is deep, one after another.

    By default Q is nearly unbiased, so that it delays nothing. The result then also holds a small share of the mean's
    last change, which damps the oscillations that Q's noise would excite under momentum.

    Args:
        network: Which nodes are linked.
        compressor: The compressor Q, by default `Rotated(2, shrink=False)`, with more bits if the tree is over 7 hops
            deep. One with fixed levels gets a scale for each message. A biased one delays a part of each gradient, so
            momentum then needs a far smaller rate. One that is unbiased and has no bound on its error gets no feedback,
            which could grow without end.
        axis_name: The axis of the `vmap` or `shard_map` that calls `update`, with one node at each index. Without
            it, every leaf of the parameters and the gradients has a leading node axis.
        key: The PRNG key for the compressor. By default it is `jax.random.key(0)`.

    Returns:
        An `optax.GradientTransformation`. Its updates have the gradients' dtypes, though it computes in at least
        float32. Its state has `bits`, a float that says what a node has sent so far on average.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, cold_jax as cj
        >>> optimiser, x = optax.chain(cj.all_reduce(cj.networks.ring(5)), optax.adam(0.1)), jnp.zeros(5)
        >>> state, update = optimiser.init(x), jax.jit(optimiser.update)
        >>> for _ in range(200):
        ...     updates, state = update(x - jnp.arange(5.0), state)
        ...     x += updates
        >>> [round(value, 2) for value in x.tolist()]
        [2.0, 2.0, 2.0, 2.0, 2.0]

    References:
        Tang et al., "DoubleSqueeze: Parallel Stochastic Gradient Descent with Double-Pass Error-Compensated
        Compression", 2019.
    """
    import optax  # Optax is imported only here, so that other users do not pay for loading it.

    tree = spanning_tree(arguments.checked_network(network))
    root_key = checks.random_key(key)
    given = default_compressor(tree) if compressor is None else as_compressor(compressor)
    compressor = given if given.reach is None else Rescaled(given)
    node_axis = (network.size,) if axis_name is None else ()

    def init(params: PyTree) -> AllReduceState:
        leaves = _checked_leaves("params", params, node_axis)
        dtype = functools.reduce(jnp.promote_types, map(jnp.result_type, leaves), np.dtype("float32"))
        vectors = _flat(leaves, node_axis, dtype)
        return AllReduceState(jnp.int32(0), jnp.zeros((), float), no_feedback(compressor, vectors))

    @jax.jit
    def mean_of(calls: jax.Array, vectors: jax.Array, kept: Feedback) -> tuple[jax.Array, Feedback]:
        if network.size == 1:
            return vectors.ravel(), kept
        take_mean = functools.partial(mean_with_feedback, tree, cast_floats(compressor, vectors.dtype))
        vectors = guarded(compressor, vectors)
        if axis_name is None or _is_mesh_axis(axis_name):
            return take_mean(axis_name, root_key, calls, vectors, kept)
        # Under `vmap` all nodes would compress at every hop. Gathering moves nothing there, and each compresses once.
        calls, rows, kept = lax.all_gather((calls, vectors, kept), axis_name)
        squares, last_mean = jax.tree.map(lambda copies: copies[0], (kept.squares, kept.last_mean))
        mean, kept = take_mean(None, root_key, calls[0], rows, kept._replace(squares=squares, last_mean=last_mean))
        me = lax.axis_index(axis_name)
        return mean, kept._replace(error=kept.error[me], shift=kept.shift[me])

    def update(updates: PyTree, state: AllReduceState, params: PyTree = None) -> tuple[PyTree, AllReduceState]:
        leaves = _checked_leaves("gradients", updates, node_axis)
        if axis_name is not None:
            _check_axis(axis_name, network, leaves)
        shape = state.feedback.error.shape
        dtype = state.feedback.error.dtype
        vectors = _flat(leaves, node_axis, dtype)
        if vectors.shape != shape:
            raise ValueError(
                f"The gradients have shape {vectors.shape} when flattened, but the state was made for {shape}. "
                "Give init what update will be given: with axis_name, one node's parameters."
            )
        with platforms.permissive_settings(), platforms.full_precision():
            mean, kept = mean_of(state.updates_made, vectors, state.feedback)

        updates_made = state.updates_made + 1
        bits_of_message = message_bits(compressor, len(mean), dtype)
        bits_of_update = float(tree.senders.mean_bits(bits_of_message, bits_of_message, 0))
        state = AllReduceState(updates_made, updates_made.astype(float) * bits_of_update, kept)

        one_node = [jax.ShapeDtypeStruct(jnp.shape(leaf)[len(node_axis) :], dtype) for leaf in leaves]
        means = map(_shaped_as, unflatten(mean, one_node), leaves)
        return replace_leaves(updates, means), state

    return optax.GradientTransformation(init, update)


def _is_mesh_axis(axis_name: Hashable) -> bool:
    """Tell whether the axis is that of a `shard_map`, and not of a `vmap`."""
    manual_axes = jax.sharding.get_abstract_mesh().manual_axes
    return any(name in manual_axes for name in jax.tree.leaves(axis_name))


def _shaped_as(mean: jax.Array, gradient: jax.Array) -> jax.Array:
    return jnp.broadcast_to(mean, jnp.shape(gradient)).astype(jnp.result_type(gradient))


def _flat(leaves: list[jax.Array], node_axis: tuple[int, ...], dtype: DTypeLike) -> jax.Array:
    return jnp.concatenate([jnp.asarray(leaf, dtype).reshape(*node_axis, -1) for leaf in leaves], axis=-1)


def _checked_leaves(name: str, tree: PyTree, node_axis: tuple[int, ...]) -> list[jax.Array]:
    """Return the floating-point leaves. Others, such as a model's counters, have no gradient to average."""
    if any(not is_parameter(leaf) and np.iscomplexobj(leaf) for leaf in jax.tree.leaves(tree)):
        raise TypeError(f"{name} must be real, but has complex numbers; split them into real and imaginary parts.")
    leaves = parameters(tree)
    if not sum(map(np.size, leaves)):
        raise ValueError(f"{name} holds no floating-point numbers.")
    for where, shape in named_shapes(name, only_parameters(tree)).items():
        if shape[: len(node_axis)] != node_axis:
            raise ValueError(
                f"Without axis_name, every leaf needs a leading axis of {node_axis[0]} nodes, but {where} has shape "
                f"{shape}."
            )
    return leaves


def _check_axis(axis_name: Hashable, network: Network, gradients: list[jax.Array]) -> None:
    arguments.check_axis_size(axis_name, network)
    tracked_axes = varying_axes(lax.axis_index(axis_name))
    if axis_name in tracked_axes.difference(*map(varying_axes, gradients)):
        raise ValueError(
            f"The gradients are the same all along the axis {axis_name!r}: shard_map has already summed them whole, "
            "since the parameters are replicated. Shard a copy for each node along the axis, or pass check_vma=False."
        )
