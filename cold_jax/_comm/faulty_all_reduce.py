"""Simulate the rounds and bits that an all-reduce takes over faulty links. Its result does not depend on the faults.

All nodes know when one begins. They grow a tree from node 0 over links that work just then, and report their
subtree's total and size up it. When node 0 has counted everyone, the result spreads with the round in which steps go
on. A node that learns it later than that misses the steps between, as if asleep.

A round has four parts, since a link may not exist in the next:

1. Nodes without the result call, and say whether they are in the tree.
2. A node asks a caller to be its parent, or reports to its parent if that called. Those with the result offer it.
3. Nodes confirm what they were sent, and ask one of those that offered.
4. Those that were asked send the result.

A compressed all-reduce cannot choose its links, since each parent keeps an estimate of its children's sums. It waits
for those of the network's own spanning tree.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cold_jax._comm.channel import Channel, ChannelState
from cold_jax._comm.retransmission import LinkState, available, charged, in_next_round, name_bits, number_bits
from cold_jax._utils import platforms, prng
from cold_jax._utils.module import Array

_NEVER = np.int32(2**31 - 9)


class Tree(NamedTuple):
    """The tree that the nodes grow for one all-reduce."""

    joined: jax.Array  # Each node joined the tree in this round.
    to_parent: jax.Array  # These arcs lead to their sender's parent.
    reported: jax.Array  # A subtree of this size has been reported over each arc.
    doubts: jax.Array  # These nodes' last report was lost, so they try the link before they send another.
    informed: jax.Array  # Each node learnt the result in this round.


class _SoFar(NamedTuple):
    tree: Tree
    links: LinkState
    cost: Array
    resume: jax.Array  # Steps go on in this round.
    state_at_resume: ChannelState
    progressed: jax.Array  # The tree last changed in this round.


def simulate_all_reduce(
    channel: Channel, links: LinkState, cost: Array, value_bits: np.uint32, wanted: jax.Array | bool = True
) -> tuple[LinkState, Array]:
    """Run the rounds of one all-reduce, if it is `wanted`, and return the links and the cost when steps go on."""
    began = links.channel_state.round
    period = len(channel.schedule)

    def is_done(so_far: _SoFar) -> jax.Array:
        return (so_far.tree.informed < _NEVER).all() & (so_far.links.channel_state.round >= so_far.resume)

    def goes_on(so_far: _SoFar) -> jax.Array:
        waited = so_far.links.channel_state.round - so_far.progressed
        return wanted & ~links.stuck & ~is_done(so_far) & (waited <= channel.patience)

    def one_round(so_far: _SoFar) -> _SoFar:
        channel_state = channel.next_state(so_far.links.channel_state)
        now = channel_state.round
        result_bits = value_bits + number_bits(so_far.resume - began)
        tree, bits = _round(channel, so_far.tree, channel_state, links.ready, value_bits, result_bits)
        later_links, later_cost = charged(so_far.links._replace(channel_state=channel_state), so_far.cost, bits)
        # The way down is given as long as the way up took. Whole periods keep a schedule in step with the steps.
        periods = -(-2 * (now - began) // period)
        resume = jnp.where(tree.informed[0] == now, began + periods * period, so_far.resume)
        return _SoFar(
            tree=tree,
            links=later_links,
            cost=later_cost,
            resume=resume,
            state_at_resume=platforms.tree_where(now <= resume, channel_state, so_far.state_at_resume),
            progressed=jnp.where(_has_progressed(so_far.tree, tree), now, so_far.progressed),
        )

    first = _SoFar(_root_alone(channel, began), links, cost, jnp.int32(_NEVER), links.channel_state, progressed=began)
    end = lax.while_loop(goes_on, one_round, first)
    done = is_done(end)
    links = end.links._replace(
        channel_state=platforms.tree_where(done, end.state_at_resume, end.links.channel_state),
        ready=jnp.where(done, end.tree.informed, links.ready),
        stuck=links.stuck | (wanted & ~done),
    )
    return links, end.cost


def _root_alone(channel: Channel, round: jax.Array) -> Tree:
    never = jnp.full(channel.size, _NEVER)
    arcs = len(channel.senders)
    return Tree(
        joined=never.at[0].set(round),
        to_parent=jnp.zeros(arcs, bool),
        reported=jnp.zeros(arcs, jnp.uint32),
        doubts=jnp.zeros(channel.size, bool),
        informed=never,
    )


def _has_progressed(before: Tree, after: Tree) -> jax.Array:
    """Tell whether a round has changed the tree, or the nodes all have the result and only wait to go on."""
    signs = [
        (after.joined != before.joined).any(),
        (after.reported != before.reported).any(),
        (after.informed != before.informed).any(),
        (after.informed < _NEVER).all(),
    ]
    return jnp.stack(signs).any()


def _round(
    channel: Channel,
    tree: Tree,
    channel_state: ChannelState,
    ready: jax.Array,
    value_bits: np.uint32,
    result_bits: jax.Array,
) -> tuple[Tree, jax.Array]:
    """Run one round, and return the tree after it with the bits that each node sent."""
    now = channel_state.round
    receivers = channel.receivers
    senders = channel.senders
    back = channel.reverse
    awake, _, arrives = channel.availability(channel_state, ready)
    rank = prng.scramble(jnp.asarray(senders).astype(jnp.uint32) ^ prng.scramble(now.astype(jnp.uint32)))

    def receives_any(arcs: jax.Array) -> jax.Array:
        return channel.sum_at_receivers(arcs) > 0

    def one_of(arcs: jax.Array) -> jax.Array:
        """Pick one arc for each receiver. The pick changes from round to round, since the way back may be down."""
        return arcs & (rank == channel.max_at_receivers(arcs * rank)[receivers])

    # Part 1: nodes without the result call.
    calls = awake & (tree.informed == _NEVER)
    in_tree = tree.joined < _NEVER
    called = arrives & calls[senders]

    # Part 2: nodes join, report or offer the result.
    chosen = one_of(called & in_tree[senders] & ~in_tree[receivers])
    adopted = chosen[back] & arrives
    subtree_size = 1 + channel.sum_at_receivers(tree.reported)
    # A node gives its neighbours a round to join it. It waits for each child's first report, and passes later ones on.
    settled = (tree.joined <= now - 2) & ~receives_any(tree.to_parent & (tree.reported == 0))
    due = tree.to_parent & called[back] & settled[senders] & (tree.reported < subtree_size[senders])
    reports = due & ~tree.doubts[senders]
    reported = jnp.where(reports & arrives, subtree_size[senders], tree.reported)
    offers = (tree.informed < _NEVER) & receives_any(called)

    # Parts 3 and 4: nodes ask for the result and are told it. Node 0 has it once it has counted everyone.
    asks = one_of(arrives & offers[senders] & calls[receivers])
    tells = receives_any(asks[back] & arrives)
    informed = jnp.where(calls & receives_any(arrives & tells[senders]), now, tree.informed)
    all_counted = 1 + channel.sum_at_receivers(reported)[0] == channel.size
    informed = informed.at[0].set(jnp.where(all_counted & calls[0], now, informed[0]))

    bits_of_name = name_bits(channel)
    speaks_to_parent = receives_any(due[back])
    confirms = receives_any(adopted | (due & arrives))
    bits = (
        calls.astype(jnp.uint32)
        + tells * result_bits
        + (receives_any(chosen) | speaks_to_parent) * bits_of_name
        + receives_any(reports[back]) * (value_bits + channel.size.bit_length())
        + offers
        + confirms * channel.degrees
        + receives_any(asks) * bits_of_name
    )
    tree = Tree(
        joined=jnp.where(receives_any(adopted[back]), now, tree.joined),
        to_parent=tree.to_parent | adopted,
        reported=reported,
        doubts=jnp.where(speaks_to_parent, receives_any((due & ~arrives)[back]), tree.doubts),
        informed=informed,
    )
    return tree, bits


class _HopsSoFar(NamedTuple):
    delivered: jax.Array  # These arcs have carried their message, or have none.
    confirmed: jax.Array  # Their senders know so.
    unanswered: jax.Array  # These arcs' senders got no answer when they last tried.
    links: LinkState
    cost: Array
    progressed: jax.Array  # A message last arrived in this round.


def simulate_along_tree(
    channel: Channel,
    links: LinkState,
    cost: Array,
    message_bits: np.uint32,
    wanted: jax.Array,
    upwards: bool,
    leaf_saving: int,
) -> tuple[LinkState, Array]:
    """Run the rounds in which messages climb the spanning tree, or come down it, and return the links and the cost.

    A node sends once it has all that it waits for, and a receiver answers whether it has the message. A sender without
    an answer only asks, in one bit, until it hears that its message is lacking.
    """
    senders = channel.senders
    back = channel.reverse
    to_parent = jnp.asarray(channel.to_parent)
    is_leaf = channel.sum_at_receivers(to_parent) == 0
    bits_of_message = message_bits - np.uint32(leaf_saving) * is_leaf

    def sends_any(arcs: jax.Array) -> jax.Array:
        return channel.sum_at_receivers(arcs[back]) > 0

    def goes_on(so_far: _HopsSoFar) -> jax.Array:
        waited = so_far.links.channel_state.round - so_far.progressed
        return wanted & ~links.stuck & ~so_far.delivered.all() & (waited <= channel.patience)

    def one_round(so_far: _HopsSoFar) -> _HopsSoFar:
        links = in_next_round(channel, so_far.links)
        awake, expected, arrives = available(channel, links)
        is_ready = awake & (channel.sum_at_receivers(~so_far.delivered) == 0)
        tried = ~so_far.confirmed & expected & is_ready[senders]
        sends_message = sends_any(tried & ~so_far.unanswered)
        heard = tried & arrives
        delivered = so_far.delivered | (heard & sends_message[senders])
        answered = heard & arrives[back]

        answers = channel.sum_at_receivers(heard) * channel.needs_answers
        bits = jnp.where(sends_message, bits_of_message, sends_any(tried)) + answers
        links, cost = charged(links, so_far.cost, bits)
        return _HopsSoFar(
            delivered=delivered,
            confirmed=so_far.confirmed | (answered & delivered),
            unanswered=jnp.where(tried, ~answered, so_far.unanswered),
            links=links,
            cost=cost,
            progressed=jnp.where((delivered != so_far.delivered).any(), links.channel_state.round, so_far.progressed),
        )

    idle = ~to_parent if upwards else ~to_parent[back]
    first = _HopsSoFar(idle, idle, jnp.zeros_like(idle), links, cost, progressed=links.channel_state.round)
    end = lax.while_loop(goes_on, one_round, first)
    stuck = links.stuck | (wanted & ~end.delivered.all())
    return end.links._replace(stuck=stuck), end.cost
