"""Simulate the protocol by which broadcasts cross faulty links, and count its cost.

A neighbour keeps an estimate of each node, which is a sum of that node's messages, so it must get every one of them.
In a round a node therefore sends its *frame* (this step's messages) after any earlier frames that a neighbour is
thought to lack, or after its whole estimates if those are shorter. Then it acknowledges each neighbour.

A link is *usable* in a round only if both its ends have all of each other's frames. Both know whether it is, since an
acknowledgement shares the fate of the frame that went the same way.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cold_jax._comm.channel import Availability, Channel, ChannelState
from cold_jax._comm.cost import add_cost, add_mean_cost, add_word
from cold_jax._utils.module import Array

_MOST_BITS = 2**31 - 1  # A backlog is counted up to here.


class Backlog(NamedTuple):
    """What has yet to cross each arc."""

    owed: jax.Array  # The receiver lacks frames of this many bits.
    unconfirmed: jax.Array  # The sender has no acknowledgement for this many bits.
    was_current: jax.Array  # Whether the receiver lacked nothing after the last broadcast.
    wanted: jax.Array  # Whether the sender means to send the unconfirmed frames again.
    last_frame: jax.Array  # The round of each node's last frame. This field has an entry for each node.


class LinkState(NamedTuple):
    """All that a run keeps of its faulty links from step to step."""

    channel_state: ChannelState
    backlog: Backlog
    ready: jax.Array  # Each node knows the result of the last all-reduce from this round on.
    stuck: jax.Array  # Whether an all-reduce never finished.
    remainder: jax.Array  # The bits and gradients left over when the nodes' totals were divided by their number.
    sent: jax.Array  # The bits that each node has sent, as a row of low words and a row of high words.


class Delivery(NamedTuple):
    """The outcome of one round's broadcast."""

    availability: Availability
    resent: jax.Array  # Each node sends this many bits again.
    current: jax.Array  # The receivers of these arcs then lack nothing.


class Retransmitted(NamedTuple):
    """The state of a step that has spent some rounds on its unusable links."""

    links: LinkState
    cost: Array
    usable: jax.Array  # Both ends of these arcs have all of each other's frames, and know it.


def checked_bits(bits: int) -> np.uint32:
    if bits > _MOST_BITS // 2:
        raise ValueError(f"Under faults a message may have up to 2³⁰ bits, but this problem needs one of {bits:,}.")
    return np.uint32(bits)


def no_backlog(channel: Channel, round: jax.Array) -> Backlog:
    arcs = len(channel.senders)
    no_bits = jnp.zeros(arcs, jnp.uint32)
    return Backlog(
        owed=no_bits,
        unconfirmed=no_bits,
        was_current=jnp.zeros(arcs, bool),
        wanted=jnp.zeros(arcs, bool),
        last_frame=jnp.full(channel.size, round - 1),
    )


@jax.jit
def initial_links(channel: Channel) -> LinkState:
    return LinkState(
        channel_state=channel.initial_state(),
        backlog=no_backlog(channel, jnp.int32(0)),
        ready=jnp.zeros(channel.size, jnp.int32),
        stuck=jnp.bool_(False),
        remainder=jnp.zeros(2, jnp.uint32),
        sent=jnp.zeros((2, channel.size), jnp.uint32),
    )


def in_next_round(channel: Channel, links: LinkState) -> LinkState:
    return links._replace(channel_state=channel.next_state(links.channel_state))


def available(channel: Channel, links: LinkState) -> Availability:
    """Return what works in the present round. Nodes that still wait for an all-reduce take no part."""
    ready = jnp.where(links.stuck, np.iinfo(np.int32).max, links.ready)
    return channel.availability(links.channel_state, ready)


def first_delivery(channel: Channel, links: LinkState, estimate_bits: int) -> Delivery:
    """Return the outcome of a step's first round. `estimate_bits` is the size of all that is kept of a neighbour."""
    now = available(channel, links)
    backlog = links.backlog
    wanted_bits = jnp.where(backlog.wanted & now.expected, backlog.unconfirmed, 0)
    resent = jnp.minimum(channel.max_at_receivers(wanted_bits[channel.reverse]), estimate_bits)
    is_enough = jnp.minimum(backlog.owed, estimate_bits) <= resent[channel.senders]
    return Delivery(now, resent, current=now.arrives & is_enough)


def later_delivery(channel: Channel, links: LinkState, current: jax.Array) -> Delivery:
    """Return the outcome of a step's round after an all-reduce. An arc that missed an earlier round stays unusable."""
    now = available(channel, links)
    return Delivery(now, resent=jnp.zeros(channel.size, jnp.uint32), current=current & now.arrives)


def sending_nodes(channel: Channel, delivery: Delivery) -> jax.Array:
    has_a_link = channel.sum_at_receivers(delivery.availability.expected) > 0
    return delivery.availability.awake & has_a_link


def acknowledge(
    channel: Channel, links: LinkState, delivery: Delivery, payload: jax.Array, made: jax.Array, estimate_bits: int
) -> tuple[Backlog, jax.Array]:
    """Return the next backlog, and each node's bits besides its payload. A frame may be `made` and not be sent."""
    awake, expected, arrives = delivery.availability
    backlog = links.backlog
    current = delivery.current
    now = links.channel_state.round
    keeps_estimates = estimate_bits > 0

    # A receiver that lacks something also says whether this frame arrived, and whether it lacked anything before.
    bits_of_answer = expected * jnp.where(current | (not keeps_estimates), 1, 3)
    answers = channel.sum_at_receivers(bits_of_answer) * channel.needs_answers
    if not keeps_estimates:
        return backlog, awake * answers

    # A frame says how long ago its sender made the one before, and whether more frames or the estimates come with it.
    header = number_bits(jnp.maximum(now - backlog.last_frame, 1)) + 2
    frame = (made * saturating_add(payload, header))[channel.senders]
    has_new_frame = made[channel.senders]
    answered = arrives[channel.reverse]
    confirmed = current & answered
    earlier = jnp.where(answered & backlog.was_current, 0, backlog.unconfirmed)
    unconfirmed = jnp.where(confirmed, 0, saturating_add(earlier, frame))

    surely_missed = ~expected | ~awake[channel.senders] | (answered & arrives)
    has_tries_left = unconfirmed // channel.tries <= frame
    worth_a_try = has_tries_left & (answered | backlog.wanted | channel.silence_is_a_miss)
    backlog = Backlog(
        owed=jnp.where(current, 0, saturating_add(backlog.owed, frame)),
        unconfirmed=unconfirmed,
        was_current=current,
        wanted=jnp.where(has_new_frame, ~confirmed & (surely_missed | worth_a_try), backlog.wanted),
        last_frame=jnp.where(made, now, backlog.last_frame),
    )
    return backlog, sending_nodes(channel, delivery) * (delivery.resent + header) + awake * answers


def retransmit(
    channel: Channel, links: LinkState, cost: Array, current: jax.Array, most_bits: jax.Array
) -> Retransmitted:
    """Spend a step's further rounds on the links that are not usable yet.

    What a neighbour missed must be sent again sooner or later, and sooner it still serves this step. A node calls
    while it has such a link, and tells each caller on one whether it lacks anything. Only then is that sent, in at
    most `most_bits`.
    """
    back = channel.reverse
    senders = channel.senders

    def one_round(_: jax.Array, so_far: Retransmitted) -> Retransmitted:
        links = in_next_round(channel, so_far.links)
        awake, expected, arrives = available(channel, links)
        backlog = links.backlog

        tried = backlog.wanted & expected & awake[senders]
        resent = jnp.minimum(channel.max_at_receivers((tried * backlog.unconfirmed)[back]), most_bits)
        is_enough = jnp.minimum(backlog.owed, most_bits) <= resent[senders]
        owed = jnp.where(arrives & is_enough, 0, backlog.owed)
        heard = arrives & ~so_far.usable
        answered = heard & heard[back]
        confirmed = answered & (owed == 0)
        backlog = backlog._replace(
            owed=owed,
            unconfirmed=jnp.where(confirmed, 0, backlog.unconfirmed),
            wanted=jnp.where(answered, ~confirmed, backlog.wanted & ~tried),
        )

        calls = awake & (channel.sum_at_receivers(expected & ~so_far.usable) > 0)
        # A node answers its callers by name, or all of its neighbours in turn if that is shorter.
        answers = jnp.minimum(channel.sum_at_receivers(heard) * (name_bits(channel) + 1), 2 * channel.degrees)
        bits = resent + (calls + answers) * channel.needs_answers
        links, cost = charged(links._replace(backlog=backlog), so_far.cost, bits)
        return Retransmitted(links, cost, usable=so_far.usable | (confirmed & confirmed[back]))

    assert channel.window is not None
    return lax.fori_loop(1, channel.window, one_round, Retransmitted(links, cost, usable=current & current[back]))


def saturating_add(bits: jax.Array, more: jax.Array | np.uint32) -> jax.Array:
    return jnp.minimum(bits + jnp.minimum(more, np.uint32(_MOST_BITS)), np.uint32(_MOST_BITS))


def number_bits(number: jax.Array) -> jax.Array:
    """Return the length of a positive number in Elias's gamma code."""
    return 63 - 2 * lax.clz(number.astype(jnp.uint32))


def name_bits(channel: Channel) -> jax.Array:
    """Return the bits with which each node names one of its neighbours, or none."""
    return 32 - lax.clz(jnp.asarray(channel.degrees))


def charged(
    links: LinkState, cost: Array, bits: jax.Array | None = None, gradients: jax.Array | None = None
) -> tuple[LinkState, jax.Array]:
    """Add each node's bits or gradients to the cost. Under faults the nodes do not spend alike."""
    cost = jnp.asarray(cost)
    for column, (name, each) in enumerate({"bits": bits, "gradients": gradients}.items()):
        if each is not None:
            cost, remainder = add_mean_cost(cost, name, each.astype(jnp.uint32), links.remainder[column])
            links = links._replace(remainder=jnp.asarray(links.remainder).at[column].set(remainder))
    if bits is None:
        return links, cost
    words = jnp.pad(bits.astype(jnp.uint32)[None], ((0, 1), (0, 0)))  # The high words are zero.
    links = links._replace(sent=add_cost(links.sent, words))
    return links, add_word(cost, "critical_path_bits", words.max())
