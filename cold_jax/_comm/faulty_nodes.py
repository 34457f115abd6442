"""Run `Nodes` over faulty links. A link that is not usable in a round has weight zero at both its ends."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from cold_jax._comm import retransmission
from cold_jax._comm.channel import Channel
from cold_jax._comm.cost import add_cost, make_cost
from cold_jax._comm.exchange import Exchange
from cold_jax._comm.faulty_all_reduce import simulate_all_reduce, simulate_along_tree
from cold_jax._comm.nodes import Nodes, is_shared
from cold_jax._comm.retransmission import Delivery, LinkState, charged, checked_bits
from cold_jax._utils import platforms
from cold_jax._utils.module import Scalar
from cold_jax.compressors import Compressor

T = TypeVar("T")


class _StepSoFar(NamedTuple):
    """This replaces the plain cost that `Nodes` keeps. A step is one round, unless it retransmits or all-reduces."""

    links: LinkState
    cost: Any
    delivery: Delivery
    payload: Any  # This round's broadcasts have had this many bits.
    sent: Any  # It is true once this round has had a broadcast.
    sent_before: Any  # It is true if an earlier round of this step had one.
    current: Any  # The receivers of these arcs have all that was broadcast.
    gradients: Any
    by_everyone: Any  # It is true if sleeping nodes take the step too, when they wake.


class FaultyNodes(Nodes):
    def __init__(
        self, channel: Channel, links: LinkState, kept_bits: int, exchange: Exchange, key: Any, cost: Any, *rest: Any
    ) -> None:
        self._channel, self._estimate_bits, self._wanted = channel, int(checked_bits(kept_bits)), jnp.bool_(True)
        delivery, zero, no = retransmission.first_delivery(channel, links, kept_bits), jnp.uint32(0), jnp.bool_(False)
        so_far = _StepSoFar(links, jnp.asarray(cost), delivery, zero, no, no, delivery.current, zero, no)
        super().__init__(exchange, key, so_far, *rest)

    @property
    def dual_damping(self) -> Scalar:
        return self._channel.dual_damping

    def disagreement(self, view: jax.Array) -> jax.Array:
        self._round_is_open = False
        # A node learns which links are usable only from acknowledgements, so a step that mixes pays for them.
        so_far = self._cost = self._cost._replace(sent=self._cost.sent | ~self._cost.sent_before)
        return self._exchange.mixing_over(so_far.current & so_far.current[self._channel.reverse])(view)

    def when(self, condition: jax.Array, body: Callable[[T], T], value: T) -> T:
        # Under `vmap` and on an accelerator the body is always computed, and an all-reduce in it would run its rounds.
        wanted, self._wanted = self._wanted, self._wanted & condition
        value, self._wanted = super().when(condition, body, value), wanted
        return value

    def finish(self, by_everyone: bool = False) -> tuple[jax.Array, LinkState, Any]:
        """Return a mask of the nodes that have taken the step, the state of the links, and the cost."""
        so_far = self._cost
        took_it = (so_far.delivery.availability.awake | so_far.by_everyone | by_everyone) & ~so_far.links.stuck
        links, cost = charged(*self._acknowledged(took_it), gradients=took_it * so_far.gradients)
        if not by_everyone:
            # The clock moves on after every step, whether it had no round of broadcasts or several.
            cost = add_cost(cost, make_cost(rounds=-1))
        return took_it, links, cost

    def _count_gradients(self, gradients: int) -> None:
        self._cost = self._cost._replace(gradients=self._cost.gradients + gradients)

    def _count_broadcast(self, bits: int) -> None:
        channel, so_far, message, yes = self._channel, self._cost, checked_bits(bits), jnp.bool_(True)
        senders = retransmission.sending_nodes(channel, so_far.delivery)
        links, cost = charged(so_far.links, so_far.cost, senders * message)
        cost = add_cost(cost, make_cost(rounds=int(not self._round_is_open)))
        self._round_is_open = channel.window is None
        payload, current = retransmission.saturating_add(so_far.payload, message), so_far.delivery.current
        self._cost = so_far._replace(links=links, cost=cost, payload=payload, sent=yes, current=current)
        if channel.window is not None:
            links, cost = self._acknowledged(jnp.ones(channel.size, bool))
            most_bits = payload + self._estimate_bits
            links, cost, usable = retransmission.retransmit(channel, links, cost, current, most_bits)
            self._cost = self._cost._replace(
                links=links, cost=cost, sent=~yes, sent_before=yes, current=usable, by_everyone=yes
            )

    def _count_all_reduce(self, bits_each_way: int) -> None:
        self._wait_for(simulate_all_reduce, bits_each_way)

    def _count_along_tree(self, bits: int, upwards: bool, leaf_saving: int = 0) -> None:
        self._wait_for(functools.partial(simulate_along_tree, upwards=upwards, leaf_saving=leaf_saving), bits)

    def _wait_for(self, simulate: Callable[..., tuple[LinkState, Any]], bits: int) -> None:
        """End this round, and go on after the rounds that `simulate` runs for a message of this size."""
        self._round_is_open = False
        channel, so_far, no = self._channel, self._cost, jnp.bool_(False)
        links, cost = self._acknowledged(jnp.ones(channel.size, bool))
        links, cost = simulate(channel, links, cost, checked_bits(bits), self._wanted)
        sent = so_far.sent_before | so_far.sent
        delivery = platforms.tree_where(
            sent,
            retransmission.later_delivery(channel, links, so_far.current),
            retransmission.first_delivery(channel, links, self._estimate_bits),
        )
        current = jnp.where(sent, so_far.current, delivery.current)
        self._cost = _StepSoFar(links, cost, delivery, jnp.uint32(0), no, sent, current, so_far.gradients, ~no)

    def _acknowledged(self, made: jax.Array) -> tuple[LinkState, Any]:
        """Return the links and the cost once this round's broadcasts, if there were any, are acknowledged."""
        so_far = self._cost
        backlog, bits = retransmission.acknowledge(
            self._channel, so_far.links, so_far.delivery, so_far.payload, made, self._estimate_bits
        )
        backlog = platforms.tree_where(so_far.sent, backlog, so_far.links.backlog)
        return charged(so_far.links._replace(backlog=backlog), so_far.cost, so_far.sent * bits)


class _OneRowHalo(Nodes):
    """These nodes always have a halo of one row, so shapes tell which arrays of a state have a halo."""

    def broadcast(self, vectors: jax.Array, compressor: Compressor | None = None) -> jax.Array:
        return self.zeros_with_halo(vectors)

    def zeros_with_halo(self, x: jax.Array) -> jax.Array:
        return jnp.zeros_like(x, shape=(self._exchange.rows + 1, x.shape[1]))

    def disagreement(self, view: jax.Array) -> jax.Array:
        return self.own(view)


def estimate_bits(method: Any, x: jax.Array, exchange: Exchange, key: jax.Array, prox: Any, expansion: Any) -> int:
    """Return the size of all that a neighbour keeps of one node, which is a row of each array that has a halo."""

    def state_after_a_step(kind: type[Nodes]) -> list[Any]:
        nodes = kind(exchange, key, make_cost(), lambda x, keys: x, prox, expansion=expansion)
        parts = jax.tree.leaves(method.step(method.init(x, nodes), nodes), is_shared)
        return [jnp.asarray(part) for part in parts if not is_shared(part)]

    try:
        leaves = jax.eval_shape(lambda: state_after_a_step(_OneRowHalo))
        kept = [leaf for leaf in leaves if leaf.shape[:1] == (len(x) + 1,)]
    except (TypeError, ValueError):
        # The method ignores halos, which works on one device. Then neighbours may keep any of its arrays.
        kept = [leaf for leaf in jax.eval_shape(lambda: state_after_a_step(Nodes)) if leaf.ndim]
    return sum(8 * leaf.dtype.itemsize * leaf.size // len(leaf) for leaf in kept)
