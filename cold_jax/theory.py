"""These functions evaluate the paper's five convergence theorems, giving admissible parameters and linear rates.

Each returns a `Bound`, or raises `NotCovered` with the condition that fails. In the formulas, ρ = 1 − λ₂(W) is the
network's spectral gap and λₙ its smallest eigenvalue. X stacks the nodes' vectors, and ‖X‖max is the largest p-norm of
a row. An innovation is the difference between a node's vector and its neighbours' estimate of it, such as X − X̂.

References:
    Zhang, You and Xie, "Innovation Compression for Communication-efficient Distributed Optimization with Linear
    Convergence", 2021. Theorems are numbered in their printed order.
"""

import dataclasses
import math
from typing import Any

from cold_jax._utils import checks
from cold_jax.compressors import Compressor
from cold_jax.compressors._base import as_compressor
from cold_jax.networks import DirectedNetwork, Network

__all__ = ["Bound", "NotCovered", "best_bit_width", "ccs", "choco_gossip", "cold_biased", "cold_unbiased", "dyna_cold"]

_SAFETY_FACTOR = 0.99  # A parameter that must be strictly below a limit defaults to this fraction of it.


class NotCovered(ValueError):
    """This error says which condition of a theorem fails. The method may converge all the same.

    Examples:
        >>> import cold_jax as cj
        >>> cj.theory.choco_gossip(cj.networks.complete(1), cj.compressors.C2, d=10)
        Traceback (most recent call last):
        cold_jax.theory.NotCovered: The theorems need at least two nodes.
    """


@dataclasses.dataclass(frozen=True)
class Bound:
    """A bound holds the linear rate that a theorem proves, and the parameters for which it holds.

        error after k steps ≤ rateᵏ · initial bound

    Args:
        theorem: The theorem's number in the paper.
        parameters: The values used, under the names of the method's arguments.
        limits: The upper limit of each parameter, given the others.
        rate: The factor by which the error falls at each step. The error is a squared distance, except in Theorem 4.
        delta: The bound δ on the compression error.
        varsigma: The constant ς that relates the initial scale to the initial error in Theorems 4 and 5.

    Examples:
        >>> import cold_jax as cj
        >>> cj.theory.choco_gossip(cj.networks.complete(5), cj.compressors.TopK(5), 10).steps(1e-4)
        33
    """

    theorem: int
    parameters: dict[str, float]
    limits: dict[str, float]
    rate: float
    delta: float
    varsigma: float | None = None

    def steps(self, reduction: float) -> int:
        """Count the steps that the theorem needs to reduce the error.

        Args:
            reduction: The factor by which the error should fall, such as 1e-8.

        Returns:
            The smallest k with rateᵏ ≤ `reduction`.
        """
        reduction = checks.number("reduction", reduction, at_most=1)
        return math.ceil(math.log(reduction) / math.log(max(self.rate, 1e-300)))

    def scale(self, error: float, innovation: float) -> Any:
        """Make the decaying scale that Theorem 4 or 5 requires.

        Args:
            error: A bound on the initial error, which is ‖X⁰ − 1x̄ᵀ‖ in Theorem 4 and e₁ in Theorem 5.
            innovation: A bound on the first innovation, which is ‖X⁰‖max in Theorem 4 and ‖Y¹‖max in Theorem 5.

        Returns:
            The schedule k ↦ sᵏ, to pass as `scale=` to `CCS` or `DynaCOLD`.
        """
        if self.varsigma is None:
            raise ValueError(f"Theorem {self.theorem} has no scale.")
        if self.theorem == 4:
            first, decay, start = max(error / self.varsigma, innovation), self.rate, 0
        else:
            first, decay, start = max(math.sqrt(error * self.varsigma), innovation), math.sqrt(self.rate), 1
        return lambda k: first * decay ** (k - start)


def _spectrum(network: Network) -> tuple[float, float]:
    """Return ρ and 1 − λₙ."""
    if isinstance(network, DirectedNetwork):
        raise NotCovered("The theorems need an undirected network that does not change.")
    if network.size == 1:
        raise NotCovered("The theorems need at least two nodes.")
    return network.spectral_gap, 1 - network.lambda_min


def _curvature(mu: float, smoothness: float) -> float:
    """Return 2μL/(μ + L). A gradient step of size γ removes γ times this fraction of the squared error."""
    if checks.number("mu", mu) > checks.number("smoothness", smoothness):
        raise ValueError(f"mu = {mu:g} cannot exceed smoothness = {smoothness:g}.")
    return 2 * mu * smoothness / (mu + smoothness)


def _delta(theorem: int, compressor: Compressor, d: int) -> float:
    guarantee = as_compressor(compressor).guarantee(checks.count("d", d))
    assumption, delta = (1, guarantee.relative) if theorem <= 3 else (2, guarantee.absolute)
    if delta is None:
        raise NotCovered(
            f"Theorem {theorem} needs Assumption {assumption} with δ < 1, which {compressor!r} is not known to meet "
            f"at d = {d:,}."
        )
    return delta


def _admissible(theorem: int, name: str, given: float | None, chosen: float, limit: float) -> float:
    value = chosen if given is None else checks.number(name, given)
    if value > limit * (1 + 1e-12):
        raise NotCovered(f"Theorem {theorem} needs {name} below {limit:.6g}, found {value:g}.")
    return value


def _bound(
    theorem: int, rate: float, delta: float, varsigma: float | None = None, **values: tuple[float, float]
) -> Bound:
    if not rate < 1:
        raise NotCovered(f"Theorem {theorem} needs a rate below 1, but these parameters give {rate:.6g}.")
    parameters, limits = ({name: pair[side] for name, pair in values.items()} for side in (0, 1))
    return Bound(theorem, parameters, limits, rate, delta, varsigma)


def _norm_constants(network: Network, compressor: Compressor, d: int) -> tuple[float, float]:
    """Return the constants c̲ and c̄ for which ‖A‖ ≤ c̲‖A‖max and ‖A‖max ≤ c̄‖A‖."""
    exponent = 0.5 - 1 / as_compressor(compressor).guarantee(d).p
    return math.sqrt(network.size) * d ** max(exponent, 0), d ** max(-exponent, 0)


def choco_gossip(network: Network, compressor: Compressor, d: int, *, gamma: float | None = None) -> Bound:
    """Evaluate Theorem 1, on averaging with `ChocoGossip`.

    Args:
        network: An undirected network.
        compressor: A compressor whose guarantee has a `relative` bound δ.
        d: The number of entries in a node's vector.
        gamma: The step size γ. By default it is (1 − δ) / ((3 + δ)(1 − λₙ)).

    Returns:
        The bound, whose rate at the default γ is 1 − (1 − δ)ρ / (2(1 − λₙ)).

    Examples:
        >>> import cold_jax as cj
        >>> round(cj.theory.choco_gossip(cj.networks.complete(5), cj.compressors.TopK(5), d=10).rate, 3)
        0.75

    References:
        Zhang, You and Xie, 2021, Theorem 1.
    """
    (rho, top), delta = _spectrum(network), _delta(1, compressor, d)
    limit = (1 - delta) / ((1 + delta) * top)
    gamma = _admissible(1, "gamma", gamma, (1 - delta) / ((3 + delta) * top), limit)
    rate = max(1 - 2 * gamma * rho / (1 + gamma * top), delta * (1 + gamma * top) / max(1 - gamma * top, 1e-300))
    return _bound(1, rate, delta, gamma=(gamma, limit))


def cold_unbiased(
    mu: float,
    smoothness: float,
    network: Network,
    compressor: Compressor,
    d: int,
    *,
    gamma: float | None = None,
    tau: float | None = None,
) -> Bound:
    """Evaluate Theorem 2, on `COLD` with an unbiased compressor.

    Args:
        mu: The strong convexity μ of every node's loss.
        smoothness: The Lipschitz constant L of every node's gradient.
        network: An undirected network.
        compressor: An unbiased compressor whose guarantee has a `relative` bound δ.
        d: The number of entries in a node's vector.
        gamma: The step size γ. By default it is 1 / (2L).
        tau: The dual step size τ. By default it is (1 − δ)² / (2γ(24δ + 1)).

    Returns:
        The bound, whose rate is max(1 − 2μLγ / (μ + L), 1 − γτρ / 2).

    Examples:
        >>> import cold_jax as cj
        >>> cj.theory.cold_unbiased(0.1, 1.0, cj.networks.complete(5), cj.compressors.Identity(), d=10).parameters
        {'gamma': 0.5, 'tau': 1.0}

    References:
        Zhang, You and Xie, 2021, Theorem 2.
    """
    (rho, _), curvature, delta = _spectrum(network), _curvature(mu, smoothness), _delta(2, compressor, d)
    if not as_compressor(compressor).guarantee(d).unbiased:
        raise NotCovered(f"Theorem 2 needs an unbiased compressor, and {compressor!r} is biased; try cold_biased.")
    gamma_limit = 1 / (mu + smoothness)
    gamma = _admissible(2, "gamma", gamma, 1 / (2 * smoothness), gamma_limit)
    tau_limit = (1 - delta) ** 2 / (2 * gamma * (24 * delta + (1 - delta) ** 2))
    tau = _admissible(2, "tau", tau, (1 - delta) ** 2 / (2 * gamma * (24 * delta + 1)), tau_limit)
    rate = max(1 - curvature * gamma, 1 - gamma * tau * rho / 2)
    return _bound(2, rate, delta, gamma=(gamma, gamma_limit), tau=(tau, tau_limit))


def cold_biased(
    mu: float,
    smoothness: float,
    network: Network,
    compressor: Compressor,
    d: int,
    *,
    gamma: float | None = None,
    tau: float | None = None,
) -> Bound:
    """Evaluate Theorem 3, on `COLD` with a compressor that is accurate but may be biased.

    Args:
        mu: The strong convexity μ of every node's loss.
        smoothness: The Lipschitz constant L of every node's gradient.
        network: An undirected network.
        compressor: A compressor whose guarantee has a `relative` bound δ with δ′ = 4√δ / (1 − δ) < 1.
        d: The number of entries in a node's vector.
        gamma: The step size γ. By default it is just below (1 − δ) / (μ + L).
        tau: The dual step size τ. By default it is just below (1 − δ) / (2γ(1 − λₙ)).

    Returns:
        The bound, whose rate is max(1 − 2μLγ / (μ + L), 1 − γτρ(1 − √δ′)).

    Examples:
        >>> import cold_jax as cj
        >>> round(cj.theory.cold_biased(0.1, 1.0, cj.networks.complete(5), cj.compressors.Cast(), d=10).rate, 3)
        0.836

    References:
        Zhang, You and Xie, 2021, Theorem 3.
    """
    (rho, top), curvature, delta = _spectrum(network), _curvature(mu, smoothness), _delta(3, compressor, d)
    delta_prime = 4 * math.sqrt(delta) / (1 - delta)
    if delta_prime >= 1:
        raise NotCovered(
            f"Theorem 3 needs δ′ = 4√δ/(1 − δ) < 1, that is δ < 0.0557; δ = {delta:.3g} gives δ′ = {delta_prime:.3g}."
        )
    gamma_limit = (1 - delta) / (mu + smoothness)
    gamma = _admissible(3, "gamma", gamma, _SAFETY_FACTOR * gamma_limit, gamma_limit)
    tau_limit = (1 - delta) / (2 * gamma * top)
    tau = _admissible(3, "tau", tau, _SAFETY_FACTOR * tau_limit, tau_limit)
    rate = max(1 - curvature * gamma, 1 - gamma * tau * rho * (1 - math.sqrt(delta_prime)))
    return _bound(3, rate, delta, gamma=(gamma, gamma_limit), tau=(tau, tau_limit))


def ccs(network: Network, compressor: Compressor, d: int, *, gamma: float | None = None) -> Bound:
    """Evaluate Theorem 4, on averaging with `CCS`, with the corrections that its proof needs.

    Args:
        network: An undirected network with no negative weight.
        compressor: A compressor whose guarantee has an `absolute` bound δ.
        d: The number of entries in a node's vector.
        gamma: The step size γ. By default it is half of the paper's limit, or the corrected limit if that is smaller.

    Returns:
        The bound. With sᵏ from its `scale`, ‖Xᵏ − 1x̄ᵀ‖ ≤ ςsᵏ and ‖X̂ᵏ − Xᵏ‖max ≤ sᵏ, where x̄ is the mean.

    Examples:
        >>> import cold_jax as cj
        >>> round(cj.theory.ccs(cj.networks.complete(5), cj.compressors.C4, d=10).rate, 3)
        0.996

    References:
        Zhang, You and Xie, 2021, Theorem 4.
    """
    (rho, top), delta = _spectrum(network), _delta(4, compressor, d)
    if network.sparse_weights.min() < -1e-12:
        raise NotCovered("The proof of Theorem 4 needs weights that are not negative.")
    c_lower, c_upper = _norm_constants(network, compressor, d)
    c_p = c_lower * c_upper
    printed = (1 - delta) * rho / (2 * delta * (1 + 2 * c_p)) if delta else math.inf
    # The proof takes 1 − γρ for the norm of I − γ(I − W), which holds only if γ ≤ 2/(ρ + 1 − λₙ).
    limit = min(printed, 1, 2 / (rho + top))
    gamma = _admissible(4, "gamma", gamma, min(printed / 2, limit), limit)
    slack = 1 - (1 + 2 * gamma) * delta
    rate = max(
        1 - gamma * rho / 2 + 2 * delta * gamma**2 * c_p / slack if slack > 0 else math.inf,
        (1 + delta) / 2 + delta * gamma * (1 + 2 * c_p / rho),
    )
    return _bound(4, rate, delta, delta * c_lower / rho + slack / (4 * gamma * c_upper), gamma=(gamma, limit))


def dyna_cold(
    mu: float,
    smoothness: float,
    network: Network,
    compressor: Compressor,
    d: int,
    *,
    gamma: float | None = None,
    tau: float | None = None,
) -> Bound:
    """Evaluate Theorem 5, on `DynaCOLD`, with the corrections that its proof needs.

    Args:
        mu: The strong convexity μ of every node's loss.
        smoothness: The Lipschitz constant L of every node's gradient.
        network: An undirected network.
        compressor: A compressor whose guarantee has an `absolute` bound δ, which takes about ten bits an entry or more.
        d: The number of entries in a node's vector.
        gamma: The step size γ. By default it is just below the theorem's limit.
        tau: The dual step size τ. By default it is 2μL / (ρ(μ + L)).

    Returns:
        The bound. With sᵏ from its `scale`, the primal-dual squared error e₁ᵏ ≤ (sᵏ)² / ς, and ‖Ŷᵏ − Yᵏ‖max ≤ sᵏ.

    Examples:
        >>> import cold_jax as cj
        >>> cj.theory.dyna_cold(0.1, 1.0, cj.networks.complete(5), cj.compressors.Rounding.uniform(12), d=10).rate < 1
        True

    References:
        Zhang, You and Xie, 2021, Theorem 5.
    """
    (rho, top), curvature, delta = _spectrum(network), _curvature(mu, smoothness), _delta(5, compressor, d)
    c_lower, c_upper = _norm_constants(network, compressor, d)
    delta_prime = 64 * delta * (1 + delta) * c_lower * c_upper / ((1 - delta) ** 3 * rho)
    if delta_prime >= 1:
        raise NotCovered(
            f"Theorem 5 needs δ′ = 64δ(1 + δ)cₚ/((1 − δ)³ρ) < 1; δ = {delta:.3g} gives δ′ = {delta_prime:.3g}."
        )
    tau_limit = curvature / rho
    tau = _admissible(5, "tau", tau, tau_limit, tau_limit)
    gamma_limit = min(2 / (mu + smoothness), 1 / (2 * tau * top), tau * top / smoothness**2)
    gamma = _admissible(5, "gamma", gamma, _SAFETY_FACTOR * gamma_limit, gamma_limit)

    tau_tilde, nu = gamma * tau * top, max(1 - curvature * gamma, 1 - gamma * tau * rho / 2)
    # In the proof, e₁ contracts by ν + a₁₂ς and the squared innovation e₂ by a₂₂ + a₂₁/ς, where aᵢⱼ couples eⱼ to eᵢ.
    a12 = 2 * c_lower * max(delta, 1e-12) / gamma
    coupling = 8 * c_upper**2 * gamma * tau_tilde / ((1 - delta) ** 2 * (1 - tau_tilde))
    a22, a21 = 2 * delta / (1 + delta) + coupling * a12, coupling * nu
    varsigma = (a21 / max(1 - a22, 1e-300) + (1 - nu) / a12) / 2
    printed = 0.5 + max(
        2 * nu / (4 - delta_prime * tau_tilde * rho),
        delta / (1 + delta) + 16 * delta * tau_tilde * c_lower * c_upper / ((1 - delta) ** 2 * (1 - nu)),
    )
    rate = max(printed, nu + a12 * varsigma, a22 + a21 / varsigma)
    return _bound(5, rate, delta, varsigma, gamma=(gamma, gamma_limit), tau=(tau, tau_limit))


def best_bit_width(mu: float, smoothness: float, network: Network, d: int, *, scalar_bits: int = 32) -> int:
    """Find the precision l of `StochasticQuantizer` that minimises the paper's estimate of all bits that COLD sends.

        bits ∝ ((l + 1)d + b) · max(L / μ, 1 / ((1 − δ)²ρ)),   with δ = 2¹⁻ˡ, which is too small for large d

    Args:
        mu: The strong convexity μ of every node's loss.
        smoothness: The Lipschitz constant L of every node's gradient.
        network: An undirected network.
        d: The number of entries in a node's vector.
        scalar_bits: The bits b of the norm that is sent with each message.

    Returns:
        The best l from 2 to 23.

    Examples:
        >>> import cold_jax as cj
        >>> cj.theory.best_bit_width(0.1, 1.0, cj.networks.ring(10), d=100)
        4

    References:
        Zhang, You and Xie, 2021, the discussion after Theorem 2.
    """
    _curvature(mu, smoothness)
    (rho, _), d, b = _spectrum(network), checks.count("d", d), checks.count("scalar_bits", scalar_bits)
    return min(range(2, 24), key=lambda w: ((w + 1) * d + b) * max(smoothness / mu, (1 - 2 ** (1 - w)) ** -2 / rho))
