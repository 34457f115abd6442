"""The rounds and bits that an agreement takes over faulty links. Its value does not depend on its way.

All nodes know when one begins. They grow a tree from node 0 over links that work just then, and report their
subtree's total and size up it. When node 0 has counted everyone, the result spreads with the round in which steps go
on. A node that learns it later than that misses the steps between, as if asleep.

A round has four parts, since a link may not exist in the next:

1. Nodes without the result call, and say whether they are in the tree.
2. A node asks a caller to be its parent, or reports to its parent if that called. Those with the result offer it.
3. Nodes confirm what they were sent, and ask one of those that offered.
4. Those that were asked send the result.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cold_jax import _noise, _platforms
from cold_jax._exchange.links import Links, billed, name_bits, number_bits
from cold_jax._exchange.medium import Medium, Weather

_NEVER = np.int32(2**31 - 9)


class Tree(NamedTuple):
    joined: jax.Array  # for each node, the round in which it did
    to_parent: jax.Array  # for each arc, whether it leads to its sender's parent
    reported: jax.Array  # for each arc, the size of the subtree that came over it
    doubts: jax.Array  # nodes whose last report was lost, and which try the link before they send another
    informed: jax.Array  # for each node, the round in which it learnt the result


class _SoFar(NamedTuple):
    tree: Tree
    links: Links
    spent: Any
    resume: jax.Array  # the round in which steps go on
    then: Weather  # of that round
    progressed: jax.Array  # the last round in which anything did


def agree(medium: Medium, links: Links, spent: Any, value_bits: Any, wanted: Any = True) -> tuple[Links, Any]:
    """From the round after that of `links` to the one in which steps go on."""
    began, period, ready = links.weather.round, len(medium.schedule), links.ready
    never, nobody = jnp.full(medium.size, _NEVER), jnp.zeros(medium.size, bool)
    arcs = jnp.zeros(len(medium.senders), jnp.uint32)
    tree = Tree(never.at[0].set(began), arcs > 0, arcs, nobody, never)

    def is_done(so_far: _SoFar) -> jax.Array:
        return (so_far.tree.informed < _NEVER).all() & (so_far.links.weather.round >= so_far.resume)

    def goes_on(so_far: _SoFar) -> jax.Array:
        waited = so_far.links.weather.round - so_far.progressed
        return wanted & ~links.stuck & ~is_done(so_far) & (waited <= medium.patience)

    def one_round(so_far: _SoFar) -> _SoFar:
        weather = medium.next_weather(so_far.links.weather)
        result_bits = value_bits + number_bits(so_far.resume - began)
        tree, bits = _round(medium, so_far.tree, weather, ready, value_bits, result_bits)
        # The way down is given as long as the way up took. Whole periods keep a schedule in step with the steps.
        planned = began + -(-2 * (weather.round - began) // period) * period
        resume = jnp.where(tree.informed[0] == weather.round, planned, so_far.resume)
        moved = [
            (getattr(tree, name) != getattr(so_far.tree, name)).any() for name in ("joined", "reported", "informed")
        ]
        at_ease = jnp.stack([*moved, (tree.informed < _NEVER).all()]).any()
        return _SoFar(
            tree,
            *billed(so_far.links._replace(weather=weather), so_far.spent, bits),
            resume,
            _platforms.chosen(weather.round <= resume, weather, so_far.then),
            jnp.where(at_ease, weather.round, so_far.progressed),
        )

    end = lax.while_loop(goes_on, one_round, _SoFar(tree, links, spent, jnp.int32(_NEVER), links.weather, began))
    done = is_done(end)
    weather, ready = _platforms.chosen(done, (end.then, end.tree.informed), (end.links.weather, ready))
    return end.links._replace(weather=weather, ready=ready, stuck=links.stuck | (wanted & ~done)), end.spent


def _round(
    medium: Medium, tree: Tree, weather: Weather, ready: jax.Array, value_bits: Any, result_bits: Any
) -> tuple[Tree, jax.Array]:
    """The tree after it, and the bits that each node sent."""
    now, hearers, senders, back = weather.round, medium.hearers, medium.senders, medium.reverse
    awake, _, arrives = medium.conditions(weather, ready)
    rank = _noise.scramble(jnp.asarray(senders).astype(jnp.uint32) ^ _noise.scramble(now.astype(jnp.uint32)))

    def anywhere(arcs: jax.Array) -> jax.Array:
        return medium.at_hearers(arcs) > 0

    def one_of(arcs: jax.Array) -> jax.Array:
        """For each hearer. It changes from round to round, since the way back may be dead."""
        return arcs & (rank == medium.largest_at_hearers(arcs * rank)[hearers])

    calls, in_tree = awake & (tree.informed == _NEVER), tree.joined < _NEVER
    called = arrives & calls[senders]

    chosen = one_of(called & in_tree[senders] & ~in_tree[hearers])
    adopted = chosen[back] & arrives
    size = 1 + medium.at_hearers(tree.reported)
    # A node gives its neighbours a round to join it. It waits for each child's first report, and passes later ones on.
    settled = (tree.joined <= now - 2) & ~anywhere(tree.to_parent & (tree.reported == 0))
    due = tree.to_parent & called[back] & settled[senders] & (tree.reported < size[senders])
    reports = due & ~tree.doubts[senders]
    reported = jnp.where(reports & arrives, size[senders], tree.reported)
    offers = (tree.informed < _NEVER) & anywhere(called)

    asks = one_of(arrives & offers[senders] & calls[hearers])
    tells = anywhere(asks[back] & arrives)
    informed = jnp.where(calls & anywhere(arrives & tells[senders]), now, tree.informed)
    counted = 1 + medium.at_hearers(reported)[0] == medium.size
    informed = informed.at[0].set(jnp.where(counted & calls[0], now, informed[0]))

    name = name_bits(medium)
    speaks = anywhere(due[back])
    bits = (
        calls.astype(jnp.uint32)
        + tells * result_bits
        + (anywhere(chosen) | speaks) * name
        + anywhere(reports[back]) * (value_bits + medium.size.bit_length())
        + offers
        + anywhere(adopted | (due & arrives)) * medium.degrees
        + anywhere(asks) * name
    )
    joined = jnp.where(anywhere(adopted[back]), now, tree.joined)
    doubts = jnp.where(speaks, anywhere((due & ~arrives)[back]), tree.doubts)
    return Tree(joined, tree.to_parent | adopted, reported, doubts, informed), bits
