"""Give a method's first state and its step on one problem and network, as pure functions that every loop shares."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cold_jax._adapt.parameters import Inherited
from cold_jax._adapt.speeds import Path
from cold_jax._comm.backend import Backend, Local
from cold_jax._comm.channel import Channel
from cold_jax._comm.cost import HostCost, add_cost, make_cost
from cold_jax._comm.faulty_nodes import FaultyNodes, estimate_bits
from cold_jax._comm.host_nodes import add_host_cost
from cold_jax._comm.nodes import Expansion, Nodes, before_the_step, cost_so_far, is_shared
from cold_jax._comm.retransmission import LinkState, available, charged, no_backlog
from cold_jax._kernels.norms import nonzero, norm
from cold_jax._monitor import diagnostics
from cold_jax._monitor.diagnostics import Diagnostics, Evaluation, InitialScales
from cold_jax._problem import linear_hessian, oracle
from cold_jax._problem.linear import cross_entropy
from cold_jax._problem.preconditioner import Preconditioner
from cold_jax._problem.pytrees import flatten
from cold_jax._problem.shards import longest_shard
from cold_jax._utils import platforms, prng
from cold_jax._utils.derivatives import finite_difference_step
from cold_jax._utils.module import Array, Module, PyTree, Scalar, cast_floats, is_ours, is_traced, with_fields
from cold_jax.methods._base import Method, may_use_tree, reusable, traits

_Note = Callable[[tuple[jax.Array, Evaluation]], None]  # This is told each point at which a method expands the losses.


class Anchor(NamedTuple):
    """The point at which variance reduction last took a full gradient, and that gradient."""

    x: jax.Array
    gradient: jax.Array


class Carry(NamedTuple):
    """All that one step hands to the next."""

    state: PyTree  # The method's own state.
    anchor: Anchor | None
    step: Scalar
    cost: Array
    path: Path | None = None  # Only a run that adapts measures its path.
    links: LinkState | None = None  # Only a run with faults has this.
    warm_duals: jax.Array | None = None  # After a warm start, the nodes add these rows to their gradients.
    evaluation: Evaluation | None = None  # A step on a tree has found this at the iterate, for the monitor to reuse.


class Start(Module):
    """A stage begins here. Its step, cost and links go on from any stage before it."""

    point: Array  # All nodes start here, in the user's coordinates.
    u: Array  # The same point in the preconditioner's coordinates.
    step: Scalar
    cost: Array
    links: LinkState | None = None
    inherited: Inherited = Inherited()
    is_warm: bool = False


def with_x(state: PyTree, x: jax.Array) -> PyTree:
    """Return a method's state with other iterates. Its attribute `x` may be a property that names another field."""
    return jax.tree.map(lambda leaf: x if leaf is state.x else leaf, state)


class Simulation(Local):
    """A device's share of a run, with the method that runs on it."""

    method: Method
    channel: Channel | None = None
    preconditioner: Preconditioner = Preconditioner()  # The method's state is in its coordinates.
    adapts: bool = False

    @staticmethod
    def on(backend: Backend, method: Method, **fields: PyTree) -> "Simulation":
        has_tree = may_use_tree(method) and not is_traced(backend.network)
        exchange, channel = backend.along_the_tree if has_tree else (backend.exchange, backend.channel)
        if has_tree and is_ours(type(method)) and (compiled_depth := traits(method).compiled_depth):
            # Trees of like depth then share a program.
            routes = with_fields(exchange.routes, depth=compiled_depth(exchange.routes.depth))
            exchange = with_fields(exchange, routes=routes)
        if traits(method).masked:
            exchange = with_fields(exchange, is_masked=True)
        method = cast_floats(method, backend.problem.dtype)
        return Simulation(backend.problem, exchange, backend.key, method, channel, **fields)

    def first_start(self, set_up: HostCost = HostCost()) -> Start:  # noqa: B008 (It is immutable.)
        """Return the start of a run without a preconditioner, from the problem's own parameters."""
        point = flatten(self.problem.params)
        return Start(point, point, np.int32(0), *add_host_cost(set_up, self.channel))

    def init(self, start: Start, warm_duals: jax.Array | None = None) -> Carry:
        rows = self.exchange.rows
        links = start.links
        tuning = traits(self.method).self_tuning
        if self.method.averages:
            values = jnp.asarray(flatten(self.problem.data, (rows,)))
            x = self.preconditioner.from_params(values if warm_duals is None else values + warm_duals)
            warm_duals = None
        else:
            x = jnp.tile(jnp.asarray(start.u), (rows, 1))
        anchor, cost = (None, start.cost) if self.anchor_period is None else self._anchored(x, start.cost)
        if self.channel is not None and links is not None:
            links = links._replace(backlog=no_backlog(self.channel, links.channel_state.round))
        nodes = self._nodes(Carry(None, anchor, ~jnp.asarray(start.step, jnp.uint32), cost, None, links, warm_duals), x)
        state = tuning.warm_init(x, nodes) if tuning and start.is_warm else self.method.init(x, nodes)
        if not hasattr(state, "x"):
            raise TypeError(f"{type(self.method).__name__}.init must return a state with an attribute x.")
        parts = reusable(self.method)
        estimate, learned = start.inherited
        if parts.estimate and estimate is not None:
            state = state._replace(**{parts.estimate: nodes.zeros_with_halo(x) + estimate})
        if parts.with_learned and learned is not None:
            state = parts.with_learned(state, learned)
        state = jax.tree.map(jnp.asarray, state)
        cost = cost_so_far(nodes)
        if isinstance(nodes, FaultyNodes):
            _, links, cost = nodes.finish(by_everyone=True)
            # Nodes whose set-up never finished do not know their parameters, and stay where they are.
            state = with_x(state, jnp.where(links.stuck, x, state.x))
        path = Path(state.x, jnp.zeros(rows, x.dtype)) if self.adapts else None
        return Carry(state, anchor, jnp.asarray(start.step, jnp.int32), jnp.asarray(cost), path, links, warm_duals)

    def step(self, carry: Carry, has_new_data: Scalar = None) -> Carry:
        """Take one step. Where the data may change between steps, `has_new_data` says whether it has."""
        return self.step_from_anchor(self.with_anchor_renewed(carry, has_new_data), has_new_data)

    def steps(self, carry: Carry, count: int) -> Carry:
        """Take a fixed number of steps as one `lax.scan`."""
        return jax.lax.scan(lambda carry, _: (self.step(carry), None), carry, length=count)[0]

    def diagnose(self, carry: Carry, initial: InitialScales) -> tuple[Diagnostics, jax.Array]:
        return diagnostics.diagnose(self, self.method, self.preconditioner, carry.state, initial, carry.evaluation)

    def with_evaluation(self, carry: Carry) -> Carry:
        """Let the carry keep the gradients of each step, if they are taken at the point that the monitor judges."""
        is_one_point = traits(self.method).on_tree and is_ours(type(self.method)) and self.channel is None
        if not is_one_point or self.problem.prox is not None:
            return carry
        found = oracle.losses_and_gradients(self.problem, self.preconditioner.to_params(carry.state.x))
        return carry._replace(evaluation=Evaluation(*found))

    @property
    def anchor_period(self) -> int | None:
        """Return the steps between full gradients under variance reduction, such that they cost as much as the rest."""
        batch = oracle.minibatch(self.problem)
        return -(-longest_shard(self.problem.data) // batch.size) if batch and batch.variance_reduction else None

    def with_anchor_renewed(self, carry: Carry, has_new_data: Scalar = None) -> Carry:
        """Take a new full gradient if one is due before the next step."""
        if self.anchor_period is None:
            return carry

        def renewed() -> tuple[Anchor, Array, LinkState | None]:
            anchor, cost = self._anchored(carry.state.x, carry.cost)
            if self.channel is None or carry.links is None:
                return anchor, cost, None
            awake = available(self.channel, carry.links).awake
            links, cost = charged(carry.links, carry.cost, gradients=awake)
            return self._where(awake, anchor, carry.anchor), cost, links

        is_due = (carry.step + 1) % self.anchor_period == 0
        is_due = is_due if has_new_data is None else is_due | has_new_data
        anchor, cost, links = jax.lax.cond(is_due, renewed, lambda: (carry.anchor, carry.cost, carry.links))
        return carry._replace(anchor=anchor, cost=cost, links=links)

    def step_from_anchor(self, carry: Carry, has_new_data: Scalar = None) -> Carry:
        state = carry.state
        evaluated: list[tuple[jax.Array, Evaluation]] = []
        nodes = self._nodes(carry, carry.state.x, evaluated.append)
        if has_new_data is not None and (renew := traits(self.method).after_new_data):
            state = before_the_step(nodes, has_new_data, renew, state)
        stepped = self.method.step(state, nodes)
        if carry.evaluation is not None:
            ((tried, evaluation),) = evaluated
            was_accepted = (stepped.x[0] == tried[0]).all()
            carry = carry._replace(evaluation=platforms.tree_where(was_accepted, evaluation, carry.evaluation))
        if self.channel is None or not isinstance(nodes, FaultyNodes):
            return carry._replace(state=stepped, step=carry.step + 1, cost=cost_so_far(nodes))
        took_it, links, cost = nodes.finish()
        links = links._replace(channel_state=self.channel.next_state(links.channel_state))
        return carry._replace(state=self._where(took_it, stepped, state), step=carry.step + 1, cost=cost, links=links)

    def _where(self, chosen: jax.Array, new: PyTree, old: PyTree) -> PyTree:
        """Take the rows of the chosen nodes from `new`. What all nodes share is new too, as a sleeper can catch up."""

        def merged(new: jax.Array, old: jax.Array) -> jax.Array:
            if is_shared(old) or jnp.shape(old)[:1] not in ((self.exchange.rows,), (len(self.exchange.ids),)):
                return new
            return jnp.where(chosen[self.exchange.ids[: len(old)]].reshape(-1, *[1] * (old.ndim - 1)), new, old)

        return jax.tree.map(merged, new, old, is_leaf=is_shared)

    def _gradients(self, u: jax.Array, keys: jax.Array | None = None, in_domain: bool = False) -> jax.Array:
        x = self.preconditioner.to_params(u)
        return self.preconditioner.gradient_in_u(oracle.gradients(self.problem, x, keys, in_domain))

    def _expansion(self, warm_duals: jax.Array | None, note: _Note, u: jax.Array) -> Expansion:
        preconditioner = self.preconditioner
        losses, gradients, products = oracle.expansion(self.problem, preconditioner.to_params(u))
        note((u, Evaluation(losses, gradients)))

        def hessian_product(direction: jax.Array) -> jax.Array:
            # The product may be a finite difference, which needs a short vector.
            length = jax.lax.stop_gradient(finite_difference_step(u.dtype) * nonzero(norm(u[0], 2)))
            return preconditioner.gradient_in_u(products(preconditioner.to_params(length * direction))) / length

        def hessians() -> jax.Array:
            axes = preconditioner.to_params(jnp.eye(u.shape[1], dtype=u.dtype))
            return linear_hessian.matrices(self.problem, preconditioner.to_params(u[0]), axes)

        # Only the mean of the losses is ever used, and the duals of a warm start leave that as it is.
        slopes = _with_duals(preconditioner.gradient_in_u(gradients), warm_duals)
        found = Expansion(losses, slopes, hessian_product, hessians)
        if traits(self.method).whole_steps and oracle.score_loss(self.problem) is cross_entropy:
            return _with_shift_held(found, u, self.problem.params.shape[1], preconditioner.is_dense)
        return found

    def _anchored(self, x: jax.Array, cost: Array) -> tuple[Anchor, jax.Array]:
        return Anchor(x, self._gradients(x)), add_cost(cost, make_cost(gradients=1))

    def _nodes(self, carry: Carry, x: jax.Array, note: _Note = lambda _: None) -> Nodes:
        """Return the nodes for one call of the method. Their keys follow from the carry's step."""
        anchor = carry.anchor
        expansion = functools.partial(self._expansion, carry.warm_duals, note)

        def gradient(x: jax.Array, keys: jax.Array, in_domain: bool) -> jax.Array:
            found = self._gradients(x, None if oracle.minibatch(self.problem) is None else keys, in_domain)
            found = found if anchor is None else found - self._gradients(anchor.x, keys) + anchor.gradient
            return _with_duals(found, carry.warm_duals)

        # Nodes that adapt should notice when they have left the loss's domain.
        usual, in_domain = (functools.partial(gradient, in_domain=check) for check in (self.adapts, True))
        prox = None if self.problem.prox is None else functools.partial(self.preconditioner.proximal, self.problem)
        key = prng.fold_in(self.key, carry.step)
        exchange = self.exchange.in_round(carry.step)
        shared = (exchange, key, carry.cost, usual, prox, 1 if anchor is None else 2, in_domain, expansion)
        if self.channel is None or carry.links is None:
            return Nodes(*shared)
        channel = with_fields(self.channel, dual_damping=jnp.asarray(self.channel.dual_damping, x.dtype))
        kept_bits = estimate_bits(self.method, x, self.exchange, key, prox, expansion)
        return FaultyNodes(channel, carry.links, kept_bits, *shared)


def _with_shift_held(expansion: Expansion, u: jax.Array, classes: int, is_whitened: Scalar) -> Expansion:
    """Add a term that holds the mean over a softmax's classes at zero, where the penalty has it at the minimiser too.

    The penalty alone is often too weak to show in a Hessian in float32, unless the coordinates are whitened.
    """
    weight = jnp.where(is_whitened, 0, 1).astype(u.dtype)

    def shifts(rows: jax.Array) -> jax.Array:
        return weight * rows.reshape(len(rows), -1, classes).mean(axis=2).repeat(classes, axis=1)

    return expansion._replace(
        losses=expansion.losses + jnp.sum(shifts(u) ** 2, axis=1) / 2,
        gradients=expansion.gradients + shifts(u),
        hessians=lambda: expansion.hessians() + shifts(jnp.eye(u.shape[1], dtype=u.dtype)),
    )


def _with_duals(gradients: jax.Array, warm_duals: jax.Array | None) -> jax.Array:
    return gradients if warm_duals is None else gradients + warm_duals
