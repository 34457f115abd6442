"""Further rounds of one step, in which nodes try again the links that have not counted yet.

What a neighbour missed must be sent again sooner or later, and sooner it still serves this step. A node calls while
it has such a link, and says of each caller on one whether it lacks anything. Only then is that sent.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from cold_jax._exchange.links import Links, billed, name_bits, present
from cold_jax._exchange.medium import Medium

_SoFar = tuple[Links, Any, jax.Array]


def wait(medium: Medium, links: Links, spent: Any, current: jax.Array, most_bits: Any) -> _SoFar:
    """The links, the tally, and the arcs that count. `most_bits` are those of the views and this step's frame."""
    back, senders = medium.reverse, medium.senders

    def one_round(_: Any, so_far: _SoFar) -> _SoFar:
        links, spent, counts = so_far
        links = links._replace(weather=medium.next_weather(links.weather))
        (awake, expected, arrives), backlog = present(medium, links), links.backlog
        tried = backlog.wanted & expected & awake[senders]
        replay = jnp.minimum(medium.largest_at_hearers((tried * backlog.unconfirmed)[back]), most_bits)
        owed = jnp.where(arrives & (jnp.minimum(backlog.owed, most_bits) <= replay[senders]), 0, backlog.owed)
        heard = arrives & ~counts
        answered = heard & heard[back]
        confirmed = answered & (owed == 0)
        backlog = backlog._replace(
            owed=owed,
            unconfirmed=jnp.where(confirmed, 0, backlog.unconfirmed),
            wanted=jnp.where(answered, ~confirmed, backlog.wanted & ~tried),
        )
        calls = awake & (medium.at_hearers(expected & ~counts) > 0)
        answers = jnp.minimum(medium.at_hearers(heard) * (name_bits(medium) + 1), 2 * medium.degrees)
        bits = replay + (calls + answers) * medium.needs_answers
        return *billed(links._replace(backlog=backlog), spent, bits), counts | (confirmed & confirmed[back])

    return lax.fori_loop(1, medium.window, one_round, (links, spent, current & current[back]))
