"""Run `Nodes` over faulty links. A link that is not usable in a round has weight zero at both its ends."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from cold_jax._comm import retransmission
from cold_jax._comm.channel import Channel
from cold_jax._comm.cost import add_cost, make_cost
from cold_jax._comm.exchange import Exchange
from cold_jax._comm.faulty_all_reduce import simulate_all_reduce, simulate_along_tree
from cold_jax._comm.nodes import Expansion, Nodes, RowProx, is_shared
from cold_jax._comm.retransmission import Delivery, LinkState, charged, checked_bits
from cold_jax._utils import platforms
from cold_jax._utils.module import Array, PyTree, Scalar
from cold_jax.compressors import Compressor

T = TypeVar("T")
# A simulation takes the channel, the links, the cost, the bits of a message and whether it is to run at all.
Simulate = Callable[[Channel, LinkState, Array, np.uint32, jax.Array], tuple[LinkState, Array]]


class _Method(Protocol):
    def init(self, x: jax.Array, nodes: Nodes) -> PyTree: ...

    def step(self, state: PyTree, nodes: Nodes) -> PyTree: ...


class _StepSoFar(NamedTuple):
    """What a step has sent and spent. It takes the place of the plain cost that `Nodes` keeps."""

    links: LinkState
    cost: Array
    delivery: Delivery  # All broadcasts share this outcome, unless an all-reduce comes between them.
    payload: jax.Array  # The bits of the broadcasts that share the delivery.
    sent: jax.Array  # Whether any of them awaits its acknowledgement.
    sent_before: jax.Array  # Whether an earlier broadcast of this step has been acknowledged.
    current: jax.Array  # The receivers of these arcs have all that was broadcast.
    gradients: jax.Array
    by_everyone: jax.Array  # Whether sleeping nodes take the step too, when they wake.


class FaultyNodes(Nodes):
    def __init__(
        self,
        channel: Channel,
        links: LinkState,
        kept_bits: int,
        exchange: Exchange,
        key: jax.Array,
        cost: Array,
        *other_arguments: Any,
    ) -> None:
        self._channel = channel
        self._estimate_bits = int(checked_bits(kept_bits))
        self._wanted = jnp.bool_(True)  # False inside the body of a `when` whose condition fails.
        delivery = retransmission.first_delivery(channel, links, kept_bits)
        so_far = _StepSoFar(
            links=links,
            cost=jnp.asarray(cost),
            delivery=delivery,
            payload=jnp.uint32(0),
            sent=jnp.bool_(False),
            sent_before=jnp.bool_(False),
            current=delivery.current,
            gradients=jnp.uint32(0),
            by_everyone=jnp.bool_(False),
        )
        super().__init__(exchange, key, so_far, *other_arguments)

    @property
    def dual_damping(self) -> Scalar:
        return self._channel.dual_damping

    def disagreement(self, view: jax.Array) -> jax.Array:
        self._round_is_open = False
        so_far = self._cost
        # A node learns which links are usable only from acknowledgements, so a step that mixes pays for them.
        self._cost = so_far._replace(sent=so_far.sent | ~so_far.sent_before)
        usable = so_far.current & so_far.current[self._channel.reverse]
        return self._exchange.mixing_over(usable)(view)

    def when(self, condition: jax.Array, body: Callable[[T], T], value: T) -> T:
        # Under `vmap` and on an accelerator the body is always computed, and an all-reduce in it would run its rounds.
        wanted_outside = self._wanted
        self._wanted = wanted_outside & condition
        value = super().when(condition, body, value)
        self._wanted = wanted_outside
        return value

    def finish(self, by_everyone: bool = False) -> tuple[jax.Array, LinkState, Array]:
        """Return a mask of the nodes that have taken the step, the state of the links, and the cost.

        `by_everyone` marks a method's `init`, which sleeping nodes take too, and after which the clock stays as it is.
        """
        so_far = self._cost
        took_it = (so_far.delivery.availability.awake | so_far.by_everyone | by_everyone) & ~so_far.links.stuck
        links, cost = self._acknowledged(took_it)
        links, cost = charged(links, cost, gradients=took_it * so_far.gradients)
        if not by_everyone:
            # The clock moves on after every step, but the step's rounds of broadcasts, if any, are in the cost already.
            cost = add_cost(cost, make_cost(rounds=-1))
        return took_it, links, cost

    def _count_gradients(self, gradients: int) -> None:
        self._cost = self._cost._replace(gradients=self._cost.gradients + gradients)

    def _count_broadcast(self, bits: int) -> None:
        so_far = self._cost
        message_bits = checked_bits(bits)
        senders = retransmission.sending_nodes(self._channel, so_far.delivery)
        links, cost = charged(so_far.links, so_far.cost, senders * message_bits)
        self._cost = so_far._replace(
            links=links,
            cost=add_cost(cost, make_cost(rounds=self._open_round())),
            payload=retransmission.saturating_add(so_far.payload, message_bits),
            sent=jnp.bool_(True),
            current=so_far.delivery.current,
        )
        if self._channel.window is not None:
            self._retransmit()

    def _retransmit(self) -> None:
        """End this round, and spend the rest of the step's window on the links that it left unusable."""
        self._round_is_open = False
        so_far = self._cost
        links, cost = self._acknowledged(jnp.ones(self._channel.size, bool))
        most_bits = so_far.payload + self._estimate_bits
        after = retransmission.retransmit(self._channel, links, cost, so_far.current, most_bits)
        self._cost = so_far._replace(
            links=after.links,
            cost=after.cost,
            sent=jnp.bool_(False),
            sent_before=jnp.bool_(True),
            current=after.usable,
            by_everyone=jnp.bool_(True),
        )

    def _count_all_reduce(self, bits_each_way: int) -> None:
        self._wait_for(simulate_all_reduce, bits_each_way)

    def _count_along_tree(self, bits: int, upwards: bool, leaf_saving: int = 0) -> None:
        self._wait_for(functools.partial(simulate_along_tree, upwards=upwards, leaf_saving=leaf_saving), bits)

    def _wait_for(self, simulate: Simulate, bits: int) -> None:
        """End this round, and go on after the rounds that `simulate` runs for a message of this size."""
        self._round_is_open = False
        channel = self._channel
        so_far = self._cost
        links, cost = self._acknowledged(jnp.ones(channel.size, bool))
        links, cost = simulate(channel, links, cost, checked_bits(bits), self._wanted)
        sent_before = so_far.sent_before | so_far.sent
        delivery = platforms.tree_where(
            sent_before,
            retransmission.later_delivery(channel, links, so_far.current),
            retransmission.first_delivery(channel, links, self._estimate_bits),
        )
        self._cost = _StepSoFar(
            links=links,
            cost=cost,
            delivery=delivery,
            payload=jnp.uint32(0),
            sent=jnp.bool_(False),
            sent_before=sent_before,
            current=jnp.where(sent_before, so_far.current, delivery.current),
            gradients=so_far.gradients,
            by_everyone=jnp.bool_(True),
        )

    def _acknowledged(self, made: jax.Array) -> tuple[LinkState, Array]:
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


def estimate_bits(
    method: _Method,
    x: jax.Array,
    exchange: Exchange,
    key: jax.Array,
    prox: RowProx | None,
    expansion: Callable[[jax.Array], Expansion] | None,
) -> int:
    """Return the size of all that a neighbour keeps of one node, which is a row of each array that has a halo."""

    def state_after_a_step(kind: type[Nodes]) -> list[jax.Array]:
        nodes = kind(exchange, key, make_cost(), lambda x, keys: x, prox, expansion=expansion)
        state = method.step(method.init(x, nodes), nodes)
        return [jnp.asarray(part) for part in jax.tree.leaves(state, is_shared) if not is_shared(part)]

    try:
        leaves = jax.eval_shape(lambda: state_after_a_step(_OneRowHalo))
        kept = [leaf for leaf in leaves if leaf.shape[:1] == (len(x) + 1,)]
    except (TypeError, ValueError):
        # The method ignores halos, which works on one device. Then neighbours may keep any of its arrays.
        kept = [leaf for leaf in jax.eval_shape(lambda: state_after_a_step(Nodes)) if leaf.ndim]
    return sum(8 * leaf.dtype.itemsize * leaf.size // len(leaf) for leaf in kept)
