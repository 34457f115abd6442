"""Shards of very unlike sizes, in groups that are each padded to their own longest.

Each group is compiled by itself, so there are only as many as pay.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np

from cold_jax._module import Module, PyTree
from cold_jax._problem.shards import Shards

_LEAST_SAVING = 2**21  # numbers, which a run of a thousand gradients takes about as long to read as a group to compile
_LEAST_SHARE = 0.15  # of the samples' own size


class Groups(NamedTuple):
    """A problem's data, in place of one `Shards`. On a mesh, each device has its own part of every leaf."""

    places: Any  # of each node, among the rows of all groups end to end
    members: tuple[Any, ...]  # for each group, the node of each row
    shards: tuple[Shards, ...]


def by_size(sizes: np.ndarray) -> list[np.ndarray]:
    """The members of each group, for nodes that hold so many numbers. Each cut is the one that saves most."""
    order = np.argsort(-sizes, kind="stable")
    falling, starts = sizes[order].astype(float), [0]
    while True:
        group = np.searchsorted(starts, np.arange(len(sizes)), side="right") - 1
        padded = falling[starts][group]
        savings = (padded - falling) * (np.append(starts[1:], len(sizes))[group] - np.arange(len(sizes)))
        if savings.max() < max(_LEAST_SAVING, _LEAST_SHARE * falling.sum()):
            return [np.sort(members) for members in np.split(order, starts[1:])]
        starts = sorted([*starts, int(savings.argmax())])


def dealt(
    deal: Callable[[list[np.ndarray]], PyTree], shards: list[np.ndarray], sizes: np.ndarray, l2: Any, dtype: np.dtype
) -> Shards | Groups:
    """`deal` gives the samples of some shards. With weight n / N on each, the mean over nodes is that over samples."""
    counts, members = np.array([len(shard) for shard in shards], np.int32), by_size(sizes)
    weight, parts = len(shards) / int(counts.sum()), []
    for nodes in members:
        ones = np.ones(len(nodes), dtype)
        parts.append(Shards(deal([shards[node] for node in nodes]), counts[nodes], ones * weight, ones * l2))
    if len(parts) == 1:
        return parts[0]
    places = np.argsort(np.concatenate(members)).astype(np.int32)
    return Groups(places, tuple(nodes.astype(np.int32) for nodes in members), tuple(parts))


def is_dealt(data: Any) -> TypeGuard[Shards | Groups]:
    """Whether the library dealt it from samples, and so knows its layout."""
    return isinstance(data, Shards | Groups)


def each_group(data: Any) -> tuple[Any, ...]:
    """Any other data counts as one."""
    return data.shards if isinstance(data, Groups) else (data,)


def longest(data: Shards | Groups) -> int:
    """The rows of the longest shard."""
    return max(jax.tree.leaves(shards.samples)[-1].shape[1] for shards in each_group(data))


class PooledLoss(Module):
    """The loss of a grouped problem as its user sees it, whose `data` holds just each node's place.

    So `vmap(problem.loss)` over `problem.data` works as for any problem. A run takes the groups out again.
    """

    loss: Callable[..., jax.Array]
    groups: Groups

    def __call__(self, params: PyTree, place: jax.Array, key: jax.Array | None = None) -> jax.Array:
        starts = np.cumsum([0, *map(len, self.groups.members)], dtype=np.int32)

        def in_group(shards: Shards, start: np.int32) -> Callable[[], jax.Array]:
            row = jnp.clip(place - start, 0, len(shards.count) - 1)
            return lambda: self.loss(params, jax.tree.map(lambda leaf: jnp.asarray(leaf)[row], shards), key)

        return jax.lax.switch(jnp.sum(place >= starts[1:]), list(map(in_group, self.groups.shards, starts)))
