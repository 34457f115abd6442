"""What nodes have spent between two steps, on setting a run up or on reviewing it."""

from typing import Any, NamedTuple

import jax
import numpy as np

from cold_jax._exchange import agreement, tally
from cold_jax._exchange.faulty_nodes import checked_bits
from cold_jax._exchange.links import Links, first_links
from cold_jax._exchange.medium import Medium
from cold_jax._module import is_traced

_agree = jax.jit(agreement.agree)


class Agreement(NamedTuple):
    bits: int  # on perfect links, where silence is a no and so a vote costs nothing
    votes: int = 0


class Bill(NamedTuple):
    agreements: tuple[Agreement, ...] = ()
    gradients: int = 0


def paid(bill: Bill, medium: Medium | None, spent: Any = None, links: Links | None = None) -> tuple[Any, Links | None]:
    """The tally and the links after it, from those before it or from the start of a run."""
    bits, gradients = (0, 0) if spent is None else tally.read(spent).tolist()
    if medium is None:
        return tally.tally(bits + sum(held.bits for held in bill.agreements), gradients + bill.gradients), None
    spent = tally.tally(bits, gradients + bill.gradients)
    links = first_links(medium) if links is None else jax.device_get(links)
    for held in bill.agreements:
        links, spent = _agree(medium, links, spent, checked_bits(held.bits // 2 + held.votes.bit_length()))
    # Copies on the host go with a program on any mesh, which may then reuse their memory.
    return (spent, links) if is_traced((spent, links)) else jax.tree.map(np.array, (spent, links))
