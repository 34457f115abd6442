"""How nodes keep each other's copies whole over faulty links, and what that costs.

In a round each node broadcasts its frame, after any earlier frames that a neighbour is thought to lack, or its views
if those are shorter. Then it answers each neighbour. A link counts in a round only if both its ends have all of each
other's frames. Both know that, since an answer shares the fate of the frame that went the same way.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cold_jax._exchange import tally
from cold_jax._exchange.medium import Conditions, Medium, Weather

MOST_BITS = 2**31 - 1  # of a message; a backlog is counted up to here


class Backlog(NamedTuple):
    """For each arc, but for `last_frame`."""

    owed: Any  # the bits of frames that the hearer lacks
    unconfirmed: Any  # as the sender knows them
    was_current: Any  # whether the hearer lacked nothing after the last round of talk
    wanted: Any  # whether the sender means to send them again
    last_frame: Any  # the round of each node's


class Links(NamedTuple):
    """What a run keeps of its faulty links from step to step."""

    weather: Weather
    backlog: Backlog
    ready: Any  # the round from which each node knows the result of the last agreement
    stuck: Any  # whether one never came through
    remainder: Any  # of the nodes' bits and gradients, which their mean in the tally leaves


class Turn(NamedTuple):
    """How a round's talk goes."""

    conditions: Conditions
    replay: jax.Array  # the bits that each node sends again
    current: jax.Array  # arcs whose hearer then lacks nothing


def no_backlog(medium: Medium, round: Any) -> Backlog:
    nothing, arcs = jnp.zeros(len(medium.senders), jnp.uint32), len(medium.senders)
    return Backlog(nothing, nothing, jnp.zeros(arcs, bool), jnp.zeros(arcs, bool), jnp.full(medium.size, round - 1))


@jax.jit
def first_links(medium: Medium) -> Links:
    ready, remainder = jnp.zeros(medium.size, jnp.int32), jnp.zeros(2, jnp.uint32)
    return Links(medium.first_weather(), no_backlog(medium, jnp.int32(0)), ready, jnp.bool_(False), remainder)


def present(medium: Medium, links: Links) -> Conditions:
    return medium.conditions(links.weather, jnp.where(links.stuck, np.iinfo(np.int32).max, links.ready))


def first_turn(medium: Medium, links: Links, view_bits: int) -> Turn:
    """Of a step. `view_bits` is all that a neighbour keeps of a node."""
    conditions, backlog = present(medium, links), links.backlog
    wanted = jnp.where(backlog.wanted & conditions.expected, backlog.unconfirmed, 0)
    replay = jnp.minimum(medium.largest_at_hearers(wanted[medium.reverse]), view_bits)
    return Turn(
        conditions, replay, conditions.arrives & (jnp.minimum(backlog.owed, view_bits) <= replay[medium.senders])
    )


def later_turn(medium: Medium, links: Links, current: jax.Array) -> Turn:
    """Of a step that goes on after an agreement. Whoever has missed a part of it stays out."""
    conditions = present(medium, links)
    return Turn(conditions, jnp.zeros(medium.size, jnp.uint32), current & conditions.arrives)


def senders(medium: Medium, turn: Turn) -> jax.Array:
    return turn.conditions.awake & (medium.at_hearers(turn.conditions.expected) > 0)


def after_talk(
    medium: Medium, links: Links, turn: Turn, payload: jax.Array, made: jax.Array, view_bits: int
) -> tuple[Backlog, jax.Array]:
    """The next backlog, and each node's bits besides its payload. A frame may be `made` and not sent."""
    (awake, expected, arrives), backlog, current = turn.conditions, links.backlog, turn.current
    answers = medium.at_hearers(expected * jnp.where(current | (not view_bits), 1, 3)) * medium.needs_answers
    if not view_bits:
        return backlog, awake * answers
    # A frame says how long ago its sender made the one before, and whether more frames or the views come with it.
    header = number_bits(jnp.maximum(links.weather.round - backlog.last_frame, 1)) + 2
    frame, renewed = (made * plus(payload, header))[medium.senders], made[medium.senders]
    answered = arrives[medium.reverse]
    confirmed = current & answered
    unconfirmed = jnp.where(
        confirmed, 0, plus(jnp.where(answered & backlog.was_current, 0, backlog.unconfirmed), frame)
    )
    surely_missed = ~expected | ~awake[medium.senders] | (answered & arrives)
    worth_a_try = (unconfirmed // medium.tries <= frame) & (answered | backlog.wanted | medium.silence_is_a_miss)
    backlog = Backlog(
        jnp.where(current, 0, plus(backlog.owed, frame)),
        unconfirmed,
        current,
        jnp.where(renewed, ~confirmed & (surely_missed | worth_a_try), backlog.wanted),
        jnp.where(made, links.weather.round, backlog.last_frame),
    )
    return backlog, senders(medium, turn) * (turn.replay + header) + awake * answers


def plus(bits: Any, more: Any) -> jax.Array:
    return jnp.minimum(bits + jnp.minimum(more, np.uint32(MOST_BITS)), np.uint32(MOST_BITS))


def number_bits(number: jax.Array) -> jax.Array:
    """Of a positive number in Elias's gamma code."""
    return 63 - 2 * lax.clz(number.astype(jnp.uint32))


def name_bits(medium: Medium) -> jax.Array:
    """With which each node names one of its neighbours, or none."""
    return 32 - lax.clz(jnp.asarray(medium.degrees))


def billed(links: Links, spent: Any, bits: Any = None, gradients: Any = None) -> tuple[Links, Any]:
    """With the mean of each node's bits or gradients added to the tally."""
    for column, each in enumerate((bits, gradients)):
        if each is not None:
            spent, remainder = tally.add_mean(spent, column, each.astype(jnp.uint32), links.remainder[column])
            links = links._replace(remainder=jnp.asarray(links.remainder).at[column].set(remainder))
    return links, spent
