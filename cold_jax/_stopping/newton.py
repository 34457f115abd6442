"""Newton's step at one point of the mean objective, whatever the units of its parameters.

With a regulariser it is the step on F(u) = u − prox(u − ∇f(u)), whose Jacobian is I − P + PH for the prox's P.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from cold_jax._module import with_fields
from cold_jax._problem.derivatives import nudge
from cold_jax._problem.metric import DiagonalMetric, FullMetric, Metric
from cold_jax._stopping.conjugate import ConjugateDirections

_PROBES = 8  # random products, for one estimate of the norms of the Hessian's rows
_EVEN_ROWS = 16  # a ratio of those norms that their noise can explain
_MOST_SWEEPS = 12  # each at least halves the logarithm of that ratio
_PROX_STEP = 64  # over the curvature; a longer step loses less of a small gradient when it is added to u
_LEAST_OVERLAP = 3e-3  # of a normal vector with any one direction, but for one time in 400
_SOLVED_TO = 0.2  # no more of a step than this is left undone


class Sample(NamedTuple):
    gradient: np.ndarray
    local_gradient: np.ndarray  # the mean size of the nodes' own, entry by entry


class Objective(Protocol):
    """The mean objective, for vectors on the host."""

    dtype: np.dtype
    has_prox: bool
    takes_entry_steps: bool
    free_shifts: int  # if not zero, each run of so many entries can shift together at no cost, as classes do

    def sample(self, x: np.ndarray) -> Sample: ...

    def product(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Of the Hessian."""

    def prox(self, x: np.ndarray, steps: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its value, and the product of its Jacobian."""


def longest(vectors: np.ndarray) -> float:
    """The length of the longest row, at any magnitude."""
    unit = float(np.abs(vectors).max()) or 1.0
    return unit * float(np.linalg.norm(vectors / unit, axis=-1).max())


def hessian_product(
    objective: Objective, x: np.ndarray, local_gradient: np.ndarray, basis: Metric
) -> Callable[[np.ndarray], np.ndarray]:
    """In the coordinates of `basis`, where the curvature should be about 1 in case it is found by differences."""
    reach = max(np.linalg.norm(basis.from_params(x)), np.linalg.norm(basis.pull_gradient(local_gradient))) or 1

    def product(direction: np.ndarray) -> np.ndarray:
        length = nudge(objective.dtype) * reach / (np.linalg.norm(direction) or 1)
        for shorter in length / 16.0 ** np.arange(4):  # where a difference left the loss's domain
            found = basis.pull_gradient(objective.product(x, basis.to_params(shorter * direction))) / shorter
            if np.isfinite(found).all():
                break
        return found

    return product


class Newton:
    """The objective linearised at `x`, in coordinates in which its curvature is even."""

    def __init__(self, objective: Objective, x: np.ndarray, start: np.ndarray, metric: Metric, budget: int) -> None:
        self.objective, self.x, self.random = objective, x, np.random.default_rng(0)
        self.eps = float(np.finfo(objective.dtype).eps)
        here = objective.sample(x)
        self.local_gradient = here.local_gradient
        self.units, unbent = self._equilibrated()
        self.norms = (np.ones(len(x)), 1 / self.units)  # weights: the user's units, and those of even curvature
        self.own_steps = here.local_gradient * self.units**2  # about where the nodes' own losses would lead
        self.rounding = self.eps * (abs(x) + self.own_steps)
        self._basis = self._chosen_basis(metric)
        self._product = hessian_product(objective, x, here.local_gradient, self._basis)
        self._prox_input = self._basis.from_params(x) - self._basis.pull_gradient(here.gradient)
        self._unused = unbent & (here.local_gradient == 0)
        if self._unused.any():
            # A parameter that has run off is flat too, but was not at the start.
            self._unused &= objective.sample(start).local_gradient == 0
            self._unused &= self.residual(x) == 0 if objective.has_prox else True
        self.solver = ConjugateDirections(self._symmetrised, len(x), self.eps, budget)
        self._amplification: float | None = None

    def _equilibrated(self) -> tuple[np.ndarray, np.ndarray]:
        """Units in which the Hessian's rows have norm 1 (Ruiz's iteration), and which rows are zero."""
        units = np.ones(len(self.x))
        for _ in range(_MOST_SWEEPS):
            product = hessian_product(self.objective, self.x, self.local_gradient, DiagonalMetric(units))
            rows = np.sqrt(sum(product(self._signs()) ** 2 for _ in range(_PROBES)) / _PROBES)
            bent = (rows > 0) & (rows < np.inf)
            if not bent.any():
                break
            units = units / np.sqrt(np.where(bent, rows, rows[bent].max()))
            if rows[bent].max() <= _EVEN_ROWS * rows[bent].min():
                break
        return units, rows == 0

    def _signs(self) -> np.ndarray:
        return self.random.choice([-1.0, 1.0], len(self.x))

    def _chosen_basis(self, metric: Metric) -> Metric:
        """The run's own metric, if it evens out more than units can."""
        if isinstance(metric, FullMetric):
            return metric
        if not self.objective.takes_entry_steps:
            metric = DiagonalMetric(np.full(len(self.x), self.units.min()))
        elif not isinstance(metric, DiagonalMetric) or metric.means is None:
            metric = DiagonalMetric(self.units)
        return with_fields(metric, scale=metric.scale.astype(float) * _PROX_STEP ** (self.objective.has_prox / 2))

    @functools.cached_property
    def _lengths(self) -> np.ndarray:
        """How far each parameter moves with a unit vector of the basis."""
        if isinstance(self._basis, FullMetric):
            return np.linalg.norm(self._basis.matrix.astype(float), axis=1)
        return np.maximum(abs(self._basis.to_params(self._signs())), self._basis.scale)  # type: ignore[attr-defined]

    def _hessian(self, direction: np.ndarray) -> np.ndarray:
        """With a curvature of about 1 along the directions in which any value will do."""
        move = self._basis.to_params(direction)
        added = self._unused * move / self._lengths**2
        if width := self.objective.free_shifts:
            shifts = move.reshape(-1, width).mean(axis=1) / np.mean(self._lengths.reshape(-1, width) ** 2, axis=1)
            added += shifts.repeat(width)
        return self._product(direction) + self._basis.pull_gradient(added)

    def _prox(self, u: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scale = self._basis.scale  # type: ignore[attr-defined]
        length = nudge(self.objective.dtype) * (np.linalg.norm(u) or 1) / (np.linalg.norm(direction) or 1)
        value, product = self.objective.prox(scale * u, scale**2, scale * length * direction)
        return value / scale, product / scale / length

    def _passed(self, direction: np.ndarray) -> np.ndarray:
        """P times a vector."""
        return self._prox(self._prox_input, direction)[1] if self.objective.has_prox else direction

    def _symmetrised(self, w: np.ndarray) -> np.ndarray:
        """With δ = (I − P)F + Pw, Newton's equation for δ is a symmetric one for w, with this matrix."""
        passed = self._passed(w)
        return (passed - self._passed(passed)) + self._passed(self._hessian(passed))

    def residual(self, x: np.ndarray) -> np.ndarray:
        """F, which without a regulariser is the gradient."""
        return self._residual(x, self.objective.sample(x).gradient)

    def is_minimised_at_zero(self) -> bool:
        """Whether the nodes' gradients cancel there to round-off, or the regulariser holds what is left."""
        zero = np.zeros_like(self.x)
        gradient, local = self.objective.sample(zero)
        return not self._residual(zero, np.where(abs(gradient) <= 16 * self.eps * local, 0 * local, gradient)).any()

    def _residual(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        gradient = self._basis.pull_gradient(gradient)
        if not self.objective.has_prox:
            return gradient
        u = self._basis.from_params(x)
        return u - self._prox(u - gradient, u)[0]

    def bent_otherwise(self, other: np.ndarray) -> np.ndarray:
        """Which parameters have another curvature at `other`."""
        signs, basis = self._signs(), DiagonalMetric(self.units)
        here, there = (hessian_product(self.objective, x, self.local_gradient, basis)(signs) for x in (self.x, other))
        return abs(here - there) > 1 / 4

    def lost_in_prox(self) -> np.ndarray:
        """A residual as large as rounding the prox's input may hide."""
        lost = self.eps / 2 * self._prox_input * self.random.uniform(-1, 1, len(self.x))
        return self._passed(lost) if self.objective.has_prox else 0 * lost

    def step(self, residual: np.ndarray) -> np.ndarray:
        """In the user's coordinates."""
        if self._amplification is None:
            # A gradient hardly shows a flat direction, but a random vector has a share of each. Solving for it
            # finds them all, and bounds what any residual can still hide.
            probe = self._passed(self.random.standard_normal(len(residual)))
            found = self.solver.solve(probe, lambda _, left: left <= _LEAST_OVERLAP)
            self.solver.confirm(found, float(found @ probe))
            self._amplification = max(float(np.linalg.norm(found)), 1 / self.solver.flattest)
        amplification, held = self._amplification, residual - self._passed(residual)
        right = self._passed(residual + held - self._hessian(held)) if held.any() else residual

        def in_params(w: np.ndarray) -> np.ndarray:
            return self._basis.to_params(held + self._passed(w))

        return in_params(self.solver.solve(right, lambda w, left: amplification * left <= self._allowed(in_params(w))))

    def _allowed(self, step: np.ndarray) -> float:
        """The error that may be left in `step`, as a length in the basis."""
        known = abs(step) + self.rounding
        return _SOLVED_TO * min(longest(w * known) / (longest(w * self._lengths) or 1) for w in self.norms)

    @property
    def condition(self) -> float:
        """Roughly, of the Hessian in the user's units."""
        return max(self.solver.steepest / self.solver.flattest, float(self.units.max() / self.units.min()) ** 2)
