"""Find Newton's step at one point of the mean objective, by conjugate gradients, whatever the units of the parameters.

With a regulariser it is the step on F(u) = u − prox(u − ∇f(u)), whose Jacobian is I − P + PH for the prox's Jacobian P.
Everything here takes NumPy's arrays and JAX's tracers alike.
"""

import enum
from typing import NamedTuple

import numpy as np

from cold_jax._kernels.norms import nonzero
from cold_jax._monitor.conjugate_gradients import ConjugateGradients, Obstacle, SolverState
from cold_jax._monitor.objective import MeanObjective
from cold_jax._problem import oracle
from cold_jax._problem.curvature import PROBES, Hessian, is_wrong_product
from cold_jax._problem.preconditioner import DiagonalPreconditioner, Preconditioner
from cold_jax._utils.control_flow import map_rows, only_if
from cold_jax._utils.derivatives import finite_difference_step
from cold_jax._utils.module import Array, Scalar, array_module, with_fields
from cold_jax._utils.tolerances import promised_error

_EVEN_ROWS = 16  # The noise of random probes can explain this ratio between the norms of the Hessian's rows.
_MOST_SWEEPS = 12
_PROX_STEP = 64  # The prox's step is this over the curvature. A long one loses little of a small gradient to round-off.
# A random vector has less than the first component along a given direction one time in 400, and less than the second
# one time in 40,000. Finding that takes a third more products, which only a small problem can spare.
_LEAST_OVERLAP = 3e-3
_LEAST_OVERLAP_IF_SMALL = 3e-5
_SMALL = 1000
_SOLVED_TO = 0.2  # At most this share of a step is left undone.
_CONFIRMATIONS = 3
_KINK = 1000  # A slope has passed a kink if it has risen this many times as far as the Hessian says.


class Seed(enum.IntEnum):
    """Each use of random vectors takes their seeds from its own hundred."""

    LENGTHS = PROBES * _MOST_SWEEPS
    PROBE = 200
    CONFIRMATION = 300
    CURVATURE = 400
    SHIFT = 500
    ROUNDING = 600


class Inverse(NamedTuple):
    """What is known of the inverse of the Jacobian."""

    solver: SolverState
    norm: Scalar  # This bounds what any residual can still hide.


class Newton:
    """The objective linearised at `x`, in coordinates in which its curvature is even.

    Attributes:
        units: In these units of the parameters, the Hessian is equilibrated.
        weights: Lengths are taken with each of these two weights, in the user's units and in `units`.
        own_steps: Each parameter would move about this far if a node followed its own loss.
        rounding: Round-off moves each parameter by about this much.
        between_kinks: A parameter on a level stretch between two kinks is known only to this distance. Others have 0.
    """

    def __init__(self, objective: MeanObjective, x: Array, preconditioner: Preconditioner) -> None:
        self.objective = objective
        self.x = x
        self._xp = objective.xp
        self._gradient, self._product = objective.expansion(x)
        # The run's own scales are a first guess, which spares sweeps.
        guess = objective.vector(preconditioner.as_diagonal(x).scale)
        scaled = self._hessian_in(DiagonalPreconditioner(guess))
        factors, is_flat = scaled.equilibrate(objective.random_signs, _MOST_SWEEPS, _EVEN_ROWS, True)
        self.units = guess * factors
        self.between_kinks, self._secant_curvatures = self._kinks_on_both_sides(is_flat)
        self.units = self._xp.where(self._secant_curvatures > 0, self._secant_curvatures**-0.5, self.units)
        self.weights = (self._xp.ones_like(x), 1 / self.units)
        self.own_steps = self._gradient.size * self.units**2
        self.rounding = objective.eps * (self._xp.abs(x) + self.own_steps)

        self._diagonal = self._diagonal_preconditioner(preconditioner.as_diagonal(x))
        self._preconditioner = preconditioner.with_diagonal(self._diagonal)
        self._hessian = self._hessian_in(self._preconditioner)
        self._lengths = self._preconditioner.row_norms(objective.random_signs(Seed.LENGTHS))
        self._stretches = [self._spectral_bound(weights) for weights in self.weights]
        self._prox_input = self._preconditioner.from_params(x) - self._preconditioner.gradient_in_u(self._gradient.mean)
        is_idle = is_flat & (self._gradient.size == 0)
        self._is_unused = only_if(is_idle.any(), self._among_unused, is_idle)
        self._solver = ConjugateGradients(self._symmetrised, objective.eps)

    def inverse(self, budget: Scalar) -> tuple[Inverse, Array]:
        """Begin to invert the Jacobian, in at most `budget` products. Return also a move along its flat directions."""
        xp = self._xp
        # A gradient hardly shows a flat direction, but a random vector has a share of each. Solving for it finds them.
        probe = self._through_prox(3**0.5 * self.objective.random(Seed.PROBE))
        solver = self._solver.init(self.x, budget)
        # The round-off of a prox leaves a little of the probe in directions that it holds, which must not be explored.
        is_thorough = len(self.x) <= _SMALL and not self.objective.has_prox
        least = _LEAST_OVERLAP_IF_SMALL if is_thorough else _LEAST_OVERLAP
        solver, found = self._solver.solve(solver, probe, lambda _, left: left <= least)
        solver = only_if(solver.obstacle == 0, lambda solver: self._confirmed(solver, found, found @ probe), solver)
        move = self._preconditioner.to_params(self._through_prox(found))
        move = xp.where(self._is_unused, 0, move - self.objective.free_shift(move))
        # The solution's length bounds the norm of the inverse, but grows with the dimension. Twice the trace bounds
        # it too, since conjugate gradients would have left half the probe's share of any flatter direction.
        norm = xp.minimum(xp.linalg.norm(found), 2 * solver.inverse_trace)
        return Inverse(solver, xp.maximum(norm, 1 / solver.flattest)), move

    def step(self, inverse: Inverse, residual: Array) -> tuple[Inverse, Array]:
        """Return Newton's step for a residual, in the user's coordinates and to be subtracted."""
        held = residual - self._through_prox(residual)
        right = residual
        if self.objective.has_prox:
            right = only_if(held.any(), lambda _: self._through_prox(residual + held - self._regularised(held)), right)

        def in_params(w: Array) -> Array:
            return self._preconditioner.to_params(held + self._through_prox(w))

        def is_close_enough(w: Array, left: Scalar) -> Scalar:
            return inverse.norm * left <= self._allowed_error(in_params(w))

        solver, found = self._solver.solve(inverse.solver, right, is_close_enough)
        return inverse._replace(solver=solver), in_params(found)

    def residual(self, x: Array, gradient: Array) -> Array:
        """Return F(x) from the gradient at x. Without a regulariser the two are the same but for their coordinates."""
        gradient = self._preconditioner.gradient_in_u(gradient)
        if not self.objective.has_prox:
            return gradient
        u = self._preconditioner.from_params(x)
        return u - self._prox(u - gradient, u)[0]

    def residual_on_this_face(self, x: Array, gradient: Array) -> Array:
        """Return `residual` with the prox linearised, so that no entry is freed or held on the way to x."""
        if not self.objective.has_prox:
            return self.residual(x, gradient)
        u = self._preconditioner.from_params(x)
        change = u - self._preconditioner.gradient_in_u(gradient) - self._prox_input
        value, product = self._prox(self._prox_input, change)
        return u - value - product

    def condition(self, inverse: Inverse) -> Scalar:
        """Return roughly the condition number of the Hessian in the user's units."""
        solver = inverse.solver
        return self._xp.fmax(solver.steepest / solver.flattest, (self.units.max() / self.units.min()) ** 2)

    def lacks_curvature_along(self, inverse: Inverse) -> Array:
        """Return the direction in which the solver met its obstacle, in the user's coordinates."""
        return self._preconditioner.to_params(inverse.solver.last_direction)

    def is_minimised_at_zero(self) -> Scalar:
        """Tell whether the nodes' gradients cancel at zero to round-off, or the regulariser holds what is left."""
        zero = self._xp.zeros_like(self.x)
        gradient, size = self.objective.gradient(zero)
        return ~self.residual(
            zero, self._xp.where(self._xp.abs(gradient) <= 16 * self.objective.eps * size, 0, gradient)
        ).any()

    def curvature_change(self, other: Array) -> Array:
        """Return about the share by which each parameter's curvature differs at the point `other`."""
        objective = self.objective
        signs = objective.random_signs(Seed.CURVATURE)

        def product_at(x: Array) -> Array:
            slope = self.units * self._gradient.size
            hessian = Hessian(
                objective.hessian_at(x), DiagonalPreconditioner(self.units), x / self.units, slope, objective.dtype
            )
            return hessian.times_in_domain(signs)

        here, there = map_rows(product_at, self._xp.stack([self.x, other]))
        return abs(here - there)

    def lost_in_rounding(self, flat_move: Array) -> Array:
        """Return two residuals as large as rounding the nodes' gradients, and the prox's input, may hide.

        No nearby point shows the round-off along a flat direction if two entries round alike. Those of two equal
        columns do, and those of an intercept and of a column that is nearly all ones. So one residual is random, and
        the other has the usual effect along `flat_move`, where a random one might cancel.
        """
        objective = self.objective
        signs = objective.random_signs(Seed.ROUNDING)
        # The nodes' errors are independent, and so partly cancel in the mean.
        last_digits = objective.eps / 4 * self._gradient.size / objective.nodes**0.5
        effects = last_digits * flat_move
        aligned = effects / nonzero(max_norm(effects))
        hidden = self._preconditioner.gradient_in_u(last_digits * self._xp.stack([signs, aligned]))
        if not objective.has_prox:
            return hidden
        return map_rows(
            self._through_prox, hidden + objective.eps / 2 * objective.random(Seed.ROUNDING + 1) * self._prox_input
        )

    def has_wrong_products(self) -> Scalar:
        """Tell whether the Hessian's products disagree with differences of the gradient."""
        objective = self.objective
        move = (self._xp.abs(self.x) + self.own_steps) * objective.random_signs(Seed.CURVATURE)
        return is_wrong_product(self._product, lambda x: objective.gradient(x).mean, self.x, move, objective.dtype)

    def _hessian_in(self, preconditioner: Preconditioner) -> Hessian:
        slope = preconditioner.gradient_in_u(self._gradient.size)
        return Hessian(self._product, preconditioner, preconditioner.from_params(self.x), slope, self.objective.dtype)

    def _diagonal_preconditioner(self, of_the_run: DiagonalPreconditioner) -> DiagonalPreconditioner:
        """Return the run's own preconditioner if it centres the columns, which no units can, and else `units`."""
        xp = self._xp
        scale = xp.where(of_the_run.has_means, self.objective.vector(of_the_run.scale), self.units)
        if not oracle.takes_entry_steps(self.objective.problem):
            scale = xp.full_like(scale, self.units.min())
        return with_fields(of_the_run, scale=scale * _PROX_STEP**0.5 if self.objective.has_prox else scale)

    def _kinks_on_both_sides(self, is_flat: Array) -> tuple[Array, Array]:
        """Find the parameters along which the loss is level at x, but rises steeply well within the promised error.

        A category's coefficient is so in a Huber loss if no residual is within delta. Return the distance that was
        tried for each, and the curvature over that distance, which stands in for the Hessian's.
        """
        objective = self.objective
        xp = self._xp
        none = xp.zeros_like(self.x)
        if not objective.follows_kinks:
            return none, none
        slope = xp.abs(self._gradient.mean)
        reach = promised_error(objective.dtype) * max_norm(self.x) / 4
        is_unsure = is_flat | ((objective.eps * self._gradient.size + slope) * self.units**2 > reach / 100)
        move = is_unsure * reach / xp.sqrt(is_unsure.sum()).astype(none.dtype)

        def tested(_: tuple[Array, Array]) -> tuple[Array, Array]:
            ahead, behind = map_rows(lambda x: objective.gradient(x).mean, xp.stack([self.x + move, self.x - move]))
            rise = xp.minimum(ahead, -behind)
            expected = xp.abs(self._hessian_in(Preconditioner()).times(move))
            is_between = is_unsure & (rise > _KINK * expected) & (slope < _KINK * objective.eps * rise)
            return xp.where(is_between, move, 0), xp.where(is_between, rise / move, 0)

        return only_if(is_unsure.any() & (reach > 0), tested, (none, none))

    def _among_unused(self, is_idle: Array) -> Array:
        """Return which of the parameters without slope or curvature neither the loss nor a regulariser uses."""
        # A parameter that has run off to infinity is flat too, but was not at the start.
        objective = self.objective
        is_unused = is_idle & (objective.gradient(objective.start).size == 0)
        if not objective.has_prox:
            return is_unused
        # Without curvature a parameter has no unit, so only a very long step shows whether a penalty would move it.
        long_steps = self._xp.full_like(self.x, np.finfo(objective.dtype).max ** 0.5)
        moved, _ = objective.prox(self.x, long_steps, 0 * self.x)
        return is_unused & (moved == objective.rounded(self.x)) & (self.residual(self.x, self._gradient.mean) == 0)

    def _confirmed(self, solver: SolverState, direction: Array, curvature: Scalar) -> SolverState:
        """Check that products which are rounded differently find about the same curvature along a direction."""

        def curvature_nearby(sample: Scalar) -> Scalar:
            signs = self.objective.random_signs(Seed.CONFIRMATION + sample)
            nearby = direction * (1 + 4 * self.objective.eps * signs)
            return nearby @ self._symmetrised(nearby)

        found = map_rows(curvature_nearby, self._xp.arange(_CONFIRMATIONS))
        agrees = (abs(found - curvature) <= abs(curvature) / 2).all()
        return solver._replace(last_direction=direction).stopped_by(Obstacle.ROUND_OFF, ~agrees)

    def _regularised(self, direction: Array) -> Array:
        """Multiply by the Hessian, with a curvature of about 1 added along directions in which any value will do."""
        move = self._preconditioner.to_params(direction)
        squares = self._lengths**2
        of_shifts = self.objective.free_shift(squares)
        added = self._is_unused * move / squares + self._secant_curvatures * move
        added += self.objective.free_shift(move) / nonzero(of_shifts)
        return self._hessian.times_in_domain(direction) + self._preconditioner.gradient_in_u(added)

    def _prox(self, u: Array, direction: Array) -> tuple[Array, Array]:
        xp = self._xp
        scale = self._diagonal.scale
        of_point = nonzero(xp.linalg.norm(u))
        of_direction = nonzero(xp.linalg.norm(direction))
        length = finite_difference_step(self.objective.dtype) * of_point / of_direction
        value, product = self.objective.prox(scale * u, scale**2, scale * length * direction)
        return value / scale, product / scale / length

    def _through_prox(self, direction: Array) -> Array:
        """Multiply by P."""
        return self._prox(self._prox_input, direction)[1] if self.objective.has_prox else direction

    def _symmetrised(self, w: Array) -> Array:
        """Multiply by the symmetric matrix of Newton's equation for w, where the step is (I − P)F + Pw."""
        passed = self._through_prox(w)
        return (passed - self._through_prox(passed)) + self._through_prox(self._regularised(passed))

    def _allowed_error(self, step: Array) -> Scalar:
        """Return the error that may be left in `step`, as a length in the even coordinates."""
        known = self._xp.abs(step) + self.rounding
        shares = (max_norm(w * known) / stretch for w, stretch in zip(self.weights, self._stretches, strict=True))
        return _SOLVED_TO * self._xp.minimum(*shares)

    def _spectral_bound(self, weights: Array) -> Scalar:
        """Bound the spectral norm of the map from the even coordinates to the weighted parameters.

        Its diagonal part is bounded by the largest entry, and the rest by the Frobenius norm.
        """
        xp = self._xp
        scale = xp.where(self._preconditioner.is_dense, 0, self._diagonal.scale)
        rest = self._lengths * xp.sqrt(xp.maximum(1 - (scale / self._lengths) ** 2, 0))
        return (weights * scale).max() + max_norm(weights * rest)


def max_norm(vectors: Array) -> Scalar:
    """Return the largest Euclidean norm of any row, without overflow or underflow."""
    xp = array_module(vectors)
    unit = nonzero(xp.abs(vectors).max())
    return unit * xp.linalg.norm(vectors / unit, axis=-1).max()
