"""`Nodes` over faulty links. A link that does not count in a round has weight zero at both its ends."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from cold_jax import _platforms
from cold_jax._exchange import agreement, links, waiting
from cold_jax._exchange.exchange import Exchange
from cold_jax._exchange.links import Links, Turn
from cold_jax._exchange.medium import Medium
from cold_jax._exchange.nodes import Nodes
from cold_jax._module import Scalar

T = TypeVar("T")


class Ledger(NamedTuple):
    """A step so far. It is one round, unless it waits for its links or for an agreement."""

    links: Links
    spent: Any
    turn: Turn  # of the present round
    payload: Any  # the bits of its broadcasts
    talked: Any  # in it
    talked_before: Any  # in this step
    current: Any  # the arcs whose hearer has all that was broadcast
    gradients: Any
    by_everyone: Any  # whether sleepers take the step too, when they wake


def checked_bits(bits: int) -> np.uint32:
    if bits > links.MOST_BITS // 2:
        raise ValueError(f"Under faults a message may have up to 2³⁰ bits, but this problem needs one of {bits:,}.")
    return np.uint32(bits)


class FaultyNodes(Nodes):
    def __init__(
        self, medium: Medium, held: Links, view_bits: int, exchange: Exchange, key: jax.Array, spent: Any, *rest: Any
    ) -> None:
        self._medium, self._view_bits, self._wanted = medium, int(checked_bits(view_bits)), jnp.bool_(True)
        turn, zero, no = links.first_turn(medium, held, view_bits), jnp.uint32(0), jnp.bool_(False)
        ledger = Ledger(held, jnp.asarray(spent), turn, zero, no, no, turn.current, zero, no)
        super().__init__(exchange, key, ledger, *rest)

    @property
    def steadiness(self) -> Scalar:
        return self._medium.steadiness

    def disagreement(self, view: jax.Array) -> jax.Array:
        # Only talk tells a node which links count.
        ledger = self._spent = self._spent._replace(talked=self._spent.talked | ~self._spent.talked_before)
        return self._exchange.over(ledger.current & ledger.current[self._medium.reverse])(view)

    def when(self, condition: jax.Array, body: Callable[[T], T], value: T) -> T:
        # Under `vmap` and on an accelerator the body is always computed, and an agreement in it would run its rounds.
        wanted, self._wanted = self._wanted, self._wanted & condition
        value, self._wanted = super().when(condition, body, value), wanted
        return value

    def _compute(self, gradients: int) -> None:
        self._spent = self._spent._replace(gradients=self._spent.gradients + gradients)

    def _send(self, bits: int) -> None:
        ledger, message = self._spent, checked_bits(bits)
        held, spent = links.billed(ledger.links, ledger.spent, links.senders(self._medium, ledger.turn) * message)
        payload = links.plus(ledger.payload, message)
        self._spent = ledger._replace(
            links=held, spent=spent, payload=payload, talked=jnp.bool_(True), current=ledger.turn.current
        )
        if self._medium.window is not None:
            self._wait(payload)

    def _wait(self, payload: jax.Array) -> None:
        held, spent = self._after_talk(jnp.ones(self._medium.size, bool))
        held, spent, counts = waiting.wait(self._medium, held, spent, self._spent.current, payload + self._view_bits)
        yes = jnp.bool_(True)
        self._spent = self._spent._replace(
            links=held, spent=spent, talked=~yes, talked_before=yes, current=counts, by_everyone=yes
        )

    def _agree(self, bits: int) -> None:
        medium, ledger = self._medium, self._spent
        held, spent = self._after_talk(jnp.ones(medium.size, bool))
        held, spent = agreement.agree(medium, held, spent, checked_bits(bits // 2), self._wanted)
        talked = ledger.talked_before | ledger.talked
        turn = _platforms.chosen(
            talked, links.later_turn(medium, held, ledger.current), links.first_turn(medium, held, self._view_bits)
        )
        current, no = jnp.where(talked, ledger.current, turn.current), jnp.bool_(False)
        self._spent = Ledger(held, spent, turn, jnp.uint32(0), no, talked, current, ledger.gradients, jnp.bool_(True))

    def _after_talk(self, made: jax.Array) -> tuple[Links, Any]:
        ledger = self._spent
        backlog, bits = links.after_talk(self._medium, ledger.links, ledger.turn, ledger.payload, made, self._view_bits)
        backlog = _platforms.chosen(ledger.talked, backlog, ledger.links.backlog)
        return links.billed(ledger.links._replace(backlog=backlog), ledger.spent, ledger.talked * bits)

    def finish(self, by_everyone: bool = False) -> tuple[jax.Array, Links, Any]:
        """The nodes that have taken the step, the links and the tally."""
        ledger = self._spent
        took_it = (ledger.turn.conditions.awake | ledger.by_everyone | by_everyone) & ~ledger.links.stuck
        return took_it, *links.billed(*self._after_talk(took_it), gradients=took_it * ledger.gradients)
