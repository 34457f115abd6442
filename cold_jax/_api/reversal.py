"""Notices that what follows `as_optax` in a chain turns its updates round, as a learning rate does."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cold_jax import _noise, _platforms
from cold_jax._exchange.exchange import Exchange
from cold_jax._module import is_traced

_PROBES = 4
_WATCHED_UPDATES = 20  # later the nodes agree, and a user's prox could move them all straight back
_PARALLEL = 0.9999  # a cosine
_MEASURABLE = 300  # units in the last place


def sketch(x: jax.Array, update: jax.Array) -> jax.Array:
    """For each node, a few random sums of its parameters and of their update."""
    probes = _noise.flip_signs(jax.random.key(0), jnp.ones(_PROBES * x.shape[1], x.dtype)).reshape(_PROBES, -1)
    return jnp.stack([jnp.matmul(rows, probes.T, precision="highest") for rows in (x, update)], axis=1)


def refuse_if_reversed(last: jax.Array, now: jax.Array, updates_made: jax.Array, exchange: Exchange) -> jax.Array:
    """Raises if, between two sketches, all nodes moved by one negative multiple of their updates.

    An accelerator would have to wait for its host at every update, so there it returns True instead.
    """
    x, update = now[:, 0], last[:, 1]
    moved = x - last[:, 0]
    products = [jnp.sum(a * b, axis=1) for a, b in ((moved, update), (update, update), (moved, moved), (x, x))]
    along, asked, gone, size = jax.lax.stop_gradient(exchange.total(jnp.stack(products, axis=1)))
    watched = (updates_made <= _WATCHED_UPDATES) & (gone > (_MEASURABLE * jnp.finfo(x.dtype).eps) ** 2 * size)
    is_reversed = watched & (along < -_PARALLEL * jnp.sqrt(asked) * jnp.sqrt(gone))
    if not is_traced(is_reversed):
        return _raise_if(is_reversed)

    def on_the_host(flag: jax.Array) -> jax.Array:
        return flag | jax.pure_callback(_raise_if, jax.ShapeDtypeStruct((), bool), flag, vmap_method="broadcast_all")

    def if_needed(flag: jax.Array) -> jax.Array:
        return jax.lax.cond(flag, on_the_host, lambda same: same, flag)

    return _platforms.either(is_reversed, branching=if_needed, straight=lambda same: same)


def _raise_if(is_reversed: Any) -> Any:
    if np.any(is_reversed):
        raise ValueError(
            "The parameters moved against the last update of cj.as_optax, as they do when scale_by_learning_rate or an "
            "optimiser follows it in a chain. Its updates have their sign and step size: apply them as they are."
        )
    return is_reversed
