"""Define TreeNewton, which takes Newton steps in the span of compressed gradients."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from cold_jax._comm.cost import float_bits, masked_bits
from cold_jax._comm.modular_mean import SKETCH, modular_mean_at_root
from cold_jax._comm.nodes import (
    Nodes,
    Shared,
    coarse_from_root,
    coarse_mean_at_root,
    compressed_from_root,
    compressed_mean_at_root,
    expansion,
    mean_at_root,
    tree_depth,
)
from cold_jax._kernels.norms import nonzero, norm
from cold_jax._utils import checks, platforms
from cold_jax._utils.module import Scalar, static
from cold_jax.compressors import Rotated
from cold_jax.compressors._base import message_bits
from cold_jax.methods import _subspace, _whole_steps
from cold_jax.methods._base import Facts, Method, Reusable, Traits, optional
from cold_jax.methods._line_search import Edge, Endpoint, allowed_length, is_acceptable, limit_after_new_data, shortened
from cold_jax.methods._multipliers import Envelope, Multipliers
from cold_jax.methods._rotated_link import checked_width
from cold_jax.methods._subspace import Model

_MOST_WIDTH = 8
_EXACT_BITS = 4000  # A step's exact numbers take about this much. Until a vector outweighs them, its bits are cheap.


class State(NamedTuple):
    x: jax.Array
    # What each node's parent knows of the gradients of its subtree, with a halo. Under masks only the root knows any.
    estimate: jax.Array | Shared
    length: jax.Array  # The next step tries to go this far along the first row of the basis.
    basis: Shared
    model: Shared
    edge: Shared
    multipliers: Shared | None = None  # Only a problem with a regulariser has these.


class TreeNewton(Method):
    """TreeNewton, the default method, takes Newton steps in the span of compressed gradients.

    All nodes hold the same x, and a basis S of the last steps. A step goes up and down a spanning tree twice:

        up:    ĝ = the mean gradient, from compressed innovations;    down:  v = Q(ĝ), which joins S
        up:    Sg and SHv, for the mean gradient g and Hessian H;       down:  c = −(SHSᵀ)⁻¹Sg;  x ← x + Sᵀc

    Q is the rotated quantizer. It only chooses directions, so its noise can slow a run but not derail it. If the loss
    does not fall, the step is shortened, and near the edge of the loss's domain it goes at most half the way there. A
    step takes one gradient with its loss, and one Hessian product, so it takes no minibatches.

    With a prox, the root adds a smooth envelope of the regulariser to its model, by the method of multipliers. That
    needs no further vectors to be sent. The iterate x then only approaches the constraint or the zeros, and the answer
    of `solve` or `argmin` meets them exactly.

    For a linear model with at most 64 parameters, the whole Hessian costs no more bits than those steps. The nodes then
    send it up the tree, and take *whole steps* of Newton's method, of which about ten are enough.

    Args:
        width: The bits for each entry of a direction, from 1 to 8. By default it is 2 for many parameters, or 4 if
            `masked`, and up to 8 for few. The way up takes one more for each factor of 4 in the tree's depth, or if
            `masked` in the number of nodes.
        memory: The most rows of S. A prox rules out the Hessian as a preconditioner, so S then has twice as many.
        precondition: Whether the nodes of a slow run may agree on a preconditioner, a change of variables that evens
            out the curvature.
        whole_steps: Whether they may take whole steps, which need a preconditioner and no prox. By default they may
            unless you give a `width`.
        masked: Whether to simulate the masked sums of real sites, with their rounding and their cost. The gradient
            then goes up as a sum of integers of a few bits, after a trip that finds their unit. Three sites or more
            always mask their sums, and two cannot.

    Examples:
        >>> import numpy as np, cold_jax as cj
        >>> problem = cj.Problem(lambda x, centre: (x - centre) ** 2, 0.0, np.arange(5.0))
        >>> print(f"{cj.solve(problem, cj.networks.ring(5), cj.TreeNewton()).params:.3f}")
        2.000

    References:
        Zhang, You and Xie, "Innovation Compression for Communication-efficient Distributed Optimization with Linear
        Convergence", 2021, for compressed innovations.

        Gill and Leonard, "Limited-Memory Reduced-Hessian Methods for Large-Scale Unconstrained Optimization", 2003,
        for the basis.

        Li, Sun and Toh, "A highly efficient semismooth Newton augmented Lagrangian method for solving Lasso problems",
        2018, for the prox.
    """

    width: int | None = static(default=None)
    memory: int = 30
    precondition: bool = True
    whole_steps: bool | None = optional()
    masked: bool = False

    proximal = True

    def __post_init__(self) -> None:
        self._set(width=checked_width(self.width), memory=checks.count("memory", self.memory, at_least=2))
        for name in ("precondition", "masked"):
            if getattr(self, name) not in (False, True):
                raise TypeError(f"{name} must be True or False, found {getattr(self, name)!r}.")
        if self.whole_steps not in (False, True, None):
            raise TypeError(f"whole_steps must be True, False or None, found {self.whole_steps!r}.")

    def defaults(self, facts: Facts) -> dict[str, Scalar]:
        return {"width": self._width(facts.dimension)}

    def step_size(self, state: State | _whole_steps.State) -> Scalar:
        if isinstance(state, _whole_steps.State):
            return _whole_steps.step_size(state)
        return 1 / nonzero(state.model.value.steepest)

    def init(self, x: jax.Array, nodes: Nodes) -> State | _whole_steps.State:
        if self.whole_steps:
            return _whole_steps.init(x)
        zero = jnp.zeros((), x.dtype)
        rows = 2 * self.memory if nodes.has_prox else self.memory
        estimate = Shared(jnp.zeros_like(x[0])) if self.masked else nodes.zeros_with_halo(x)
        basis = jnp.zeros_like(x, shape=(min(rows, x.shape[1]), x.shape[1]))
        model = Model(zero + jnp.inf, basis[:, 0], basis[:, : len(basis)], zero, zero)
        multipliers = Shared(Multipliers.unknown(x[0])) if nodes.has_prox else None
        edge = Shared(Edge.unknown())
        return State(x, estimate, zero, Shared(basis), Shared(model), edge, multipliers)

    def step(self, state: State | _whole_steps.State, nodes: Nodes) -> State | _whole_steps.State:
        if isinstance(state, _whole_steps.State):
            return _whole_steps.step(state, nodes)
        length = state.length
        basis = state.basis.value
        model = state.model.value
        edge = state.edge.value
        width = self._width(basis.shape[1])

        x = state.x + length * basis[0]
        losses, gradients, hessian_product, _ = expansion(nodes, x)
        start = Endpoint(model.loss, model.gradient[0])
        own_ends = Endpoint(losses, gradients @ basis[0])
        end, rough_gradient, estimate = _rough_gradient_at_root(nodes, own_ends, gradients, state, width)
        loss = end.loss
        envelope = _envelope(state, nodes)
        is_due = None
        if envelope:
            start, end = _with_tangent(start, end, envelope.gradient(x[0]) @ basis[0], length)
            is_due = envelope.is_multiplier_due(x[0], rough_gradient)
            rough_gradient = envelope.with_next_multiplier(x[0], is_due).direction(x[0], rough_gradient)
        accepted = is_acceptable(start, end, length) & ~edge.is_doubled
        direction = _subspace.orthogonal_part(basis, rough_gradient)
        exact = (accepted, is_due, nonzero(model.steepest))
        (accepted, is_due, curvature), direction = compressed_from_root(nodes, exact, direction, Rotated(width))

        basis = _subspace.with_direction(basis, direction)
        # The nodes' gradients cancel at the minimiser, so only they need all their digits.
        products = hessian_product(basis[-1]) @ basis.T
        gradient, product = coarse_mean_at_root(nodes, gradients @ basis.T, products, curvature)
        ahead = model._replace(loss=loss, radius=jnp.maximum(model.radius, allowed_length(start, end, length)))
        ahead = _subspace.updated(ahead, gradient, product, length)
        plan = _next_step(x[0], basis, ahead, envelope and envelope.with_next_multiplier(x[0], is_due))
        shorter = jnp.where(edge.is_doubled & jnp.isfinite(end.loss), length / 2, shortened(start, end, length))
        edge = edge.after(end, accepted)
        step = jnp.where(edge.is_doubled, 2 * plan.step, plan.step)
        step = coarse_from_root(nodes, jnp.where(accepted, step, jnp.zeros_like(step).at[0].set(shorter)))

        state = state._replace(edge=Shared(edge))
        taken = _about_to_take(plan._replace(step=step), state._replace(x=x, estimate=estimate), basis)
        rejected = state._replace(length=step[0], model=Shared(model._replace(radius=shorter)))
        return platforms.tree_where(accepted, taken, rejected)

    def _width(self, d: int) -> int:
        # A masked step costs more besides its direction, so a finer one that saves steps pays.
        least = 4 if self.masked else 2
        return self.width or min(least + _EXACT_BITS // d, _MOST_WIDTH)

    def _traits(self) -> Traits:
        def step_bits(d: int, dtype: DTypeLike) -> int:
            vectors = 2 * message_bits(Rotated(self._width(d)), d, dtype)
            numbers = 2 * min(self.memory, d) + 4
            if self.masked:
                return vectors + masked_bits(numbers + min(SKETCH, d), dtype)
            return vectors + float_bits(numbers, dtype)

        whole_steps = self.width is None if self.whole_steps is None else self.whole_steps
        common = Traits(
            step_bits=step_bits,
            preconditioned=self.precondition,
            on_tree=True,
            masked=self.masked,
            whole_steps=whole_steps,
        )
        if self.whole_steps:
            return common._replace(compiled_depth=lambda _: 1, reusable=_whole_steps.REUSABLE)
        return common._replace(
            compiled_depth=lambda depth: 4 ** _bits_for_hops(self.width or 1, depth),
            after_new_data=_after_new_data,
            feasible_point=lambda state, prox: state.multipliers.value.feasible_point(state.x[0], prox),
            reusable=Reusable(
                duals=None if self.masked else lambda state: (state.estimate, 1),
                learned=lambda state: (state.basis, state.model),
                with_learned=_with_model,
            ),
        )


def _rough_gradient_at_root(
    nodes: Nodes, own_ends: Endpoint, gradients: jax.Array, state: State, width: int
) -> tuple[Endpoint, jax.Array, jax.Array | Shared]:
    """Return the mean of the nodes' endpoints, about that of their gradients, and the next step's `estimate`."""
    if not isinstance(state.estimate, Shared):
        up = (Rotated(max(1, width - 1)), Rotated(width + _bits_for_hops(width, tree_depth(nodes))))
        return compressed_mean_at_root(nodes, own_ends, gradients, up, state.estimate)
    # The root expects the last gradient again, except within the basis, where its model foretells the new one.
    last = state.estimate.value
    basis = state.basis.value
    model = state.model.value
    guess = last + (model.gradient + state.length * model.hessian[0] - basis @ last) @ basis
    end, rough_gradient = modular_mean_at_root(nodes, own_ends, gradients, guess, width)
    return end, rough_gradient, Shared(rough_gradient)


def _bits_for_hops(width: int, depth: int) -> int:
    """Return an inner node's further bits. The errors of all hops add up, and each bit quarters them."""
    return min((max(1, depth).bit_length() - 1) // 2, _MOST_WIDTH - width)


class _Plan(NamedTuple):
    """The coefficients of the next step, and what the root knows once it has chosen them."""

    step: jax.Array
    model: Model
    multipliers: Shared | None


def _envelope(state: State, nodes: Nodes) -> Envelope | None:
    return None if state.multipliers is None else Envelope(nodes, state.multipliers.value)


def _with_tangent(start: Endpoint, end: Endpoint, slope: jax.Array, length: jax.Array) -> tuple[Endpoint, Endpoint]:
    """Add the tangent that a convex term has at the end of a step. It rises no less over the step than the term."""
    return Endpoint(start.loss, start.slope + slope), Endpoint(end.loss + length * slope, end.slope + slope)


def _next_step(x: jax.Array, basis: jax.Array, model: Model, envelope: Envelope | None) -> _Plan:
    """Minimise the model in the span of the basis, together with the envelope of any regulariser."""
    is_filled = basis.any(axis=1)
    if envelope is None:
        model, hessian = _subspace.convexified(model, basis, model.gradient)
        return _Plan(jnp.where(is_filled, _subspace.newton_step(model.gradient, hessian), 0), model, None)
    envelope = envelope.for_next_step(x, model.gradient @ basis, _subspace.along_new_direction(model))
    model, hessian = _subspace.convexified(model, basis, model.gradient + basis @ envelope.gradient(x))
    step, multipliers = envelope.step(x, basis, model.gradient, hessian)
    return _Plan(jnp.where(is_filled, step, 0), model, Shared(multipliers))


def _about_to_take(plan: _Plan, state: State, basis: jax.Array) -> State:
    """Return the state with its basis turned, so that the first row points along the step."""
    turn = _subspace.rotation(plan.step)
    return state._replace(
        length=norm(plan.step, 2),
        basis=Shared(turn @ basis),
        model=Shared(_subspace.rotated(plan.model, turn)),
        multipliers=plan.multipliers,
    )


def _after_new_data(state: State, nodes: Nodes) -> State:
    """Choose the next step again, from the new loss and its gradient in the basis."""
    x = state.x
    basis = state.basis.value
    model = state.model.value

    def renewed(state: State) -> State:
        losses, gradients, *_ = expansion(nodes, x)
        loss, gradient = mean_at_root(nodes, (losses, gradients @ basis.T))
        now = model._replace(loss=loss, gradient=gradient, radius=limit_after_new_data(model.radius, x))
        plan = _next_step(x[0], basis, now, _envelope(state, nodes))
        plan = plan._replace(step=coarse_from_root(nodes, plan.step))
        return _about_to_take(plan, state._replace(edge=Shared(Edge.unknown())), basis)

    return nodes.when(basis.any(), renewed, state)


def _with_model(state: State, learned: tuple[Shared, Shared] | Shared) -> State:
    """Start with an earlier run's basis and Hessian. The first step takes the loss and its gradient anew."""
    if isinstance(learned, Shared):  # The earlier run took whole steps.
        return state
    basis, (model,) = learned
    if basis.value.shape != state.basis.value.shape:
        return state
    return state._replace(
        basis=basis, model=Shared(state.model.value._replace(hessian=model.hessian, steepest=model.steepest))
    )
