"""Find a linear model's minimiser, or that it has none, with NumPy and SciPy alone and beyond float64's digits."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

_DAMPING = 1e-13  # With ones on the Hessian's diagonal, a direction is flat below this curvature.
_LEVEL = 1e-15  # A step does not move along a flat direction whose slope is below this, where any value will do.
_MOST_STEPS = 200
_SETTLED = 1e-10


class Expansion(NamedTuple):
    """The summed loss, with its gradient and its Hessian by the scores."""

    loss: np.floating
    slopes: np.ndarray
    curvatures: np.ndarray


@dataclasses.dataclass(frozen=True)
class Likelihood:
    """A loss of the scores. It falls for ever along any s with `rising @ s` ≥ 0, not all 0, and `fixed @ s` = 0."""

    expansion: Callable[[np.ndarray], Expansion]
    rising: np.ndarray | None = None
    fixed: np.ndarray | None = None


def huber(targets: np.ndarray, delta: float) -> Likelihood:
    """Return Huber's loss, which for an infinite delta is least squares."""

    def expansion(scores: np.ndarray) -> Expansion:
        residuals = scores - targets
        slopes = np.clip(residuals, -delta, delta)
        return Expansion(slopes @ (residuals - slopes / 2), slopes, np.diag(abs(residuals) <= delta))

    return Likelihood(expansion)


def pseudo_huber(targets: np.ndarray) -> Likelihood:
    def expansion(scores: np.ndarray) -> Expansion:
        roots = np.sqrt(1 + (scores - targets) ** 2)
        return Expansion(roots.sum(), (scores - targets) / roots, np.diag(roots**-3))

    return Likelihood(expansion)


def poisson(counts: np.ndarray) -> Likelihood:
    def expansion(scores: np.ndarray) -> Expansion:
        means = np.exp(scores)
        return Expansion(np.sum(means - counts * scores), means - counts, np.diag(means))

    rows = np.eye(len(counts))
    return Likelihood(expansion, -rows[counts == 0], rows[counts > 0])


def choices(chosen: np.ndarray, is_candidate: np.ndarray) -> Likelihood:
    """Return the loss of choosing each score `chosen` from a row of candidates, as in a softmax and in Cox's model."""

    def expansion(scores: np.ndarray) -> Expansion:
        gaps = np.where(is_candidate, scores - scores[chosen, None], -np.inf)
        losses = np.logaddexp.reduce(gaps, axis=1)
        chances = np.exp(gaps - losses[:, None])
        slopes = chances.sum(axis=0) - np.bincount(chosen, minlength=len(scores))
        rounded = chances.astype(float)
        return Expansion(losses.sum(), slopes, np.diag(rounded.sum(axis=0)) - rounded.T @ rounded)

    choice, candidate = np.nonzero(is_candidate)
    rows = np.eye(is_candidate.shape[1])
    return Likelihood(expansion, rows[chosen[choice]] - rows[candidate])


def logistic(labels: np.ndarray) -> Likelihood:
    signs = 2.0 * labels - 1

    def expansion(scores: np.ndarray) -> Expansion:
        losses = np.logaddexp(0, -signs * scores)
        misses = -np.expm1(-losses)
        return Expansion(losses.sum(), -signs * misses, np.diag(misses * np.exp(-losses)))

    return Likelihood(expansion, np.diag(signs))


@dataclasses.dataclass(frozen=True)
class Reference:
    """The objective loss(design @ x) / samples + l2/2 ‖x‖² + l1 ‖x‖₁, with norms over the penalised entries."""

    likelihood: Likelihood
    design: np.ndarray
    samples: int
    is_penalised: np.ndarray
    l2: float
    l1: float
    held_at_zero: np.ndarray  # The objective also has (held_at_zero @ x)² / 2, which fixes a softmax's intercepts.

    def has_minimiser(self) -> bool:
        """Ask a linear programme for a direction in which the loss falls for ever."""
        rising = self.likelihood.rising
        free = self.design[:, ~self.is_penalised] if self.l2 or self.l1 else self.design
        if rising is None or not rising.size or not free.any():
            return True
        basis = linalg.orth(free / np.where(free.any(axis=0), np.linalg.norm(free, axis=0), 1))
        gains = rising @ basis
        constraints = [optimize.LinearConstraint(gains, 0, 1)]
        if self.likelihood.fixed is not None:
            constraints.append(optimize.LinearConstraint(self.likelihood.fixed @ basis, 0, 0))
        return optimize.milp(-gains.sum(axis=0), constraints=constraints, bounds=(-np.inf, np.inf)).fun > -0.5

    def minimiser_near(self, start: np.ndarray) -> np.ndarray:
        """Take damped Newton steps in extended precision, each within one orthant if there is an l1 term."""
        x = start.astype(np.longdouble)
        for _ in range(_MOST_STEPS):
            step = self._newton_step(x)
            if np.linalg.norm(step) <= _SETTLED * np.linalg.norm(x):
                return (x + step).astype(float)
            ceiling = self._objective(x) + 1e-17 * abs(self._objective(x))
            while not self._objective(x + step) <= ceiling:
                step /= 2
            x = x + step
        raise ArithmeticError("The reference has not settled.")

    @np.errstate(all="ignore")
    def _objective(self, x: np.ndarray) -> np.floating:
        penalised = x[self.is_penalised]
        penalty = self.l2 / 2 * penalised @ penalised + self.l1 * abs(penalised).sum()
        penalty += (self.held_at_zero @ x) ** 2 / 2
        return self.likelihood.expansion(self.design @ x).loss / self.samples + penalty

    def _newton_step(self, x: np.ndarray) -> np.ndarray:
        _, slopes, curvatures = self.likelihood.expansion(self.design @ x)
        gradient = slopes @ self.design / self.samples + self.l2 * self.is_penalised * x
        hessian = self.design.T @ curvatures.astype(float) @ self.design / self.samples
        hessian += self.l2 * np.diag(self.is_penalised) + np.outer(self.held_at_zero, self.held_at_zero)
        gradient += self.held_at_zero * (self.held_at_zero @ x)
        signs = np.where(x == 0, -np.sign(gradient), np.sign(x)) * self.is_penalised * (self.l1 > 0)
        is_free = (signs == 0) | (x != 0) | (abs(gradient) > self.l1)
        gradient = (gradient + self.l1 * signs).astype(float)
        step = np.zeros_like(x)
        if is_free.any():
            step[is_free] = _step_in_orthant(
                x[is_free], signs[is_free], gradient[is_free], hessian[is_free][:, is_free]
            )
        return step


def _step_in_orthant(x: np.ndarray, signs: np.ndarray, gradient: np.ndarray, hessian: np.ndarray) -> np.ndarray:
    """Minimise a quadratic model such that each entry of x keeps its sign, if it is given one."""
    units = np.where(np.diag(hessian) > 0, np.diag(hessian), 1) ** -0.5
    values, axes = linalg.eigh(units[:, None] * hessian * units)
    slopes = (units * gradient) @ axes
    slopes[(values < _DAMPING) & (abs(slopes) < _LEVEL)] = 0
    lengths = np.sqrt(np.maximum(values, _DAMPING))
    to_zero = (-x / units).astype(float)
    bounds = np.where(signs > 0, to_zero, -np.inf), np.where(signs < 0, to_zero, np.inf)
    found = optimize.lsq_linear((axes * lengths).T, -slopes / lengths, bounds, "bvls", tol=1e-15)
    return np.where(found.active_mask != 0, -x, units * found.x)
