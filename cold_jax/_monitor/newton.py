"""Find Newton's step at one point of the mean objective, by conjugate gradients, whatever the units of the parameters.

With a regulariser it is the step on F(u) = u − prox(u − ∇f(u)), whose Jacobian is I − P + PH for the prox's Jacobian P.
"""

import functools
from typing import Any

import numpy as np

from cold_jax._monitor.conjugate_gradients import ConjugateGradients, Unsolved
from cold_jax._monitor.objective import MeanObjective
from cold_jax._problem import oracle
from cold_jax._problem.preconditioner import DiagonalPreconditioner, Preconditioner
from cold_jax._utils.caching import cached_without_lock
from cold_jax._utils.module import with_fields

_EVEN_ROWS = 16  # The noise of random probes can explain this ratio between the norms of the Hessian's rows.
_MOST_SWEEPS = 12
_PROX_STEP = 64  # The prox's step is this over the curvature. A long one loses little of a small gradient to round-off.
_LEAST_OVERLAP = 3e-3  # A normal vector has at least this component along any one direction, but for one time in 400.
_SOLVED_TO = 0.2  # At most this share of a step is left undone.


class Newton:
    """This is the objective linearised at `x`, in coordinates in which its curvature is even.

    Attributes:
        units: In these units of the parameters, the Hessian is equilibrated.
        weights: Lengths are taken with each of these two weights, in the user's units and in `units`.
        own_steps: Each parameter would move about this far if a node followed its own loss.
        rounding: Round-off moves each parameter by about this much.
    """

    def __init__(
        self, objective: MeanObjective, x: np.ndarray, start: np.ndarray, preconditioner: Preconditioner, budget: int
    ) -> None:
        self.objective, self.x, self.random = objective, x, np.random.default_rng(0)
        self.eps = float(np.finfo(objective.dtype).eps)
        gradient, self._gradient_size = objective.gradient(x)
        in_users_units = objective.hessian(x, self._gradient_size, Preconditioner())
        self.units, flat = in_users_units.equilibrate(lambda _: self._signs(), _MOST_SWEEPS, _EVEN_ROWS)
        self.weights = (np.ones(len(x)), 1 / self.units)
        self.own_steps = self._gradient_size * self.units**2
        self.rounding = self.eps * (abs(x) + self.own_steps)
        self._preconditioner: Any = preconditioner
        if not preconditioner.is_dense:
            self._preconditioner = self._diagonal_preconditioner(preconditioner.as_diagonal(x))
        self._hessian = objective.hessian(x, self._gradient_size, self._preconditioner)
        self._prox_input = self._preconditioner.from_params(x) - self._preconditioner.pull_gradient(gradient)
        self._unused = flat & (self._gradient_size == 0)
        if self._unused.any():
            # A parameter that has run off to infinity is flat too, but was not at the start.
            self._unused &= objective.gradient(start).size == 0
            self._unused &= self.residual(x) == 0 if objective.has_prox else True
        self._solver = ConjugateGradients(self._symmetrised, len(x), self.eps, budget)

    @property
    def condition(self) -> float:
        """Return roughly the condition number of the Hessian in the user's units."""
        return max(self._solver.steepest / self._solver.flattest, float(self.units.max() / self.units.min()) ** 2)

    def residual(self, x: np.ndarray) -> np.ndarray:
        """Return F(x), which without a regulariser is the gradient."""
        return self._residual(x, self.objective.gradient(x).mean)

    def step(self, residual: np.ndarray) -> np.ndarray:
        """Return Newton's step for a residual, in the user's coordinates and to be subtracted."""
        held = residual - self._through_prox(residual)
        right = self._through_prox(residual + held - self._regularised(held)) if held.any() else residual

        def in_params(w: np.ndarray) -> np.ndarray:
            return self._preconditioner.to_params(held + self._through_prox(w))

        try:
            bound = self._inverse_norm
            return in_params(self._solver.solve(right, lambda w, left: bound * left <= self._allowed(in_params(w))))
        except Unsolved as failure:
            if failure.direction is not None:
                failure.direction = self._preconditioner.to_params(failure.direction)
            raise

    def is_minimised_at_zero(self) -> bool:
        """Tell whether the nodes' gradients cancel at zero to round-off, or the regulariser holds what is left."""
        zero = np.zeros_like(self.x)
        gradient, size = self.objective.gradient(zero)
        return not self._residual(zero, np.where(abs(gradient) <= 16 * self.eps * size, 0 * size, gradient)).any()

    def curvature_change(self, other: np.ndarray) -> np.ndarray:
        """Return about the share by which each parameter's curvature differs at the point `other`."""
        signs, preconditioner = self._signs(), DiagonalPreconditioner(self.units)
        here, there = (self.objective.hessian(x, self._gradient_size, preconditioner) for x in (self.x, other))
        return abs(here.times_in_domain(signs) - there.times_in_domain(signs))

    def lost_in_rounding(self) -> np.ndarray:
        """Return a random residual as large as rounding the prox's input, or an unpenalised gradient, may hide.

        Without a penalty, samples that are fitted perfectly leave a direction flat. No nearby point shows the round-off
        along it if two entries round alike, as those of an intercept and of a column that is nearly all ones do.
        """
        lost = self.eps / 2 * self.random.uniform(-1, 1, len(self.x))
        if self.objective.has_prox:
            return self._through_prox(lost * self._prox_input)
        return self._preconditioner.pull_gradient(lost * self._gradient_size * self.objective.is_unpenalised)

    def _signs(self) -> np.ndarray:
        return self.random.choice([-1.0, 1.0], len(self.x))

    def _diagonal_preconditioner(self, of_the_run: DiagonalPreconditioner) -> Preconditioner:
        """Return the run's own preconditioner if it centres the columns, which no units can, and else `units`."""
        preconditioner = of_the_run if of_the_run.means is not None else DiagonalPreconditioner(self.units)
        if not self.objective.takes_entry_steps:
            preconditioner = DiagonalPreconditioner(np.full(len(self.x), self.units.min()))
        scale = preconditioner.scale.astype(float) * _PROX_STEP ** (self.objective.has_prox / 2)
        return with_fields(preconditioner, scale=scale)

    @functools.cached_property
    def _lengths(self) -> np.ndarray:
        return self._preconditioner.row_norms(self._signs)

    @cached_without_lock
    def _inverse_norm(self) -> float:
        """Return about the norm of the inverse Jacobian, which bounds what any residual can still hide."""
        # A gradient hardly shows a flat direction, but a random vector has a share of each. Solving for it finds them.
        probe = self._through_prox(self.random.standard_normal(len(self.x)))
        found = self._solver.solve(probe, lambda _, left: left <= _LEAST_OVERLAP)
        self._solver.confirm(found, float(found @ probe))
        return max(float(np.linalg.norm(found)), 1 / self._solver.flattest)

    def _regularised(self, direction: np.ndarray) -> np.ndarray:
        """Multiply by the Hessian, with a curvature of about 1 added along directions in which any value will do."""
        move = self._preconditioner.to_params(direction)
        added = self._unused * move / self._lengths**2
        if width := self.objective.free_classes:
            shifts = move.reshape(-1, width).mean(axis=1) / np.mean(self._lengths.reshape(-1, width) ** 2, axis=1)
            added += shifts.repeat(width)
        return self._hessian.times_in_domain(direction) + self._preconditioner.pull_gradient(added)

    def _prox(self, u: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scale, relative_step = self._preconditioner.scale, oracle.finite_difference_step(self.objective.dtype)
        length = relative_step * (np.linalg.norm(u) or 1) / (np.linalg.norm(direction) or 1)
        value, product = self.objective.prox(scale * u, scale**2, scale * length * direction)
        return value / scale, product / scale / length

    def _through_prox(self, direction: np.ndarray) -> np.ndarray:
        """Multiply by P."""
        return self._prox(self._prox_input, direction)[1] if self.objective.has_prox else direction

    def _symmetrised(self, w: np.ndarray) -> np.ndarray:
        """Multiply by the symmetric matrix of Newton's equation for w, where the step is (I − P)F + Pw."""
        passed = self._through_prox(w)
        return (passed - self._through_prox(passed)) + self._through_prox(self._regularised(passed))

    def _residual(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        gradient = self._preconditioner.pull_gradient(gradient)
        if not self.objective.has_prox:
            return gradient
        u = self._preconditioner.from_params(x)
        return u - self._prox(u - gradient, u)[0]

    def _allowed(self, step: np.ndarray) -> float:
        """Return the error that may be left in `step`, as a length in the even coordinates."""
        known = abs(step) + self.rounding
        return _SOLVED_TO * min(max_norm(w * known) / (max_norm(w * self._lengths) or 1) for w in self.weights)


def max_norm(vectors: np.ndarray) -> float:
    """Return the largest Euclidean norm of any row, without overflow or underflow."""
    unit = float(np.abs(vectors).max()) or 1.0
    return unit * float(np.linalg.norm(vectors / unit, axis=-1).max())
