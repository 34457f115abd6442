"""The five theorems of the paper: what they admit and what they promise.

Each function takes the constants of a case and returns a `Bound`, at parameters of the theorem's choosing unless
some are given. A case that the theorem does not cover raises `NotCovered`, which names the failed condition.
"""

import dataclasses
import math
from typing import Any

from cold_jax import _checks
from cold_jax.compressors import Compressor
from cold_jax.compressors._internal import as_compressor
from cold_jax.networks import DirectedNetwork, Network

__all__ = ["Bound", "NotCovered", "best_bit_width", "ccs", "choco_gossip", "cold_biased", "cold_unbiased", "dyna_cold"]

_INSIDE = 0.99  # of a limit that is itself excluded


class NotCovered(ValueError):
    """A condition of the theorem fails. The method may still converge."""


@dataclasses.dataclass(frozen=True)
class Bound:
    """What a theorem promises.

    Attributes:
        theorem: Its number in the paper's printed order.
        parameters: The values used, by the names of the method's arguments.
        limits: The upper limit of each parameter, given the others.
        rate: The factor by which the theorem's error measure falls at each step. It is a squared distance,
            except in Theorem 4.
        delta: The compressor's δ.
        varsigma: ς, which ties the first scale to the first error in Theorems 4 and 5.
    """

    theorem: int
    parameters: dict[str, float]
    limits: dict[str, float]
    rate: float
    delta: float
    varsigma: float | None = None

    def steps(self, reduction: float) -> int:
        """The steps after which the error measure is at most `reduction` times its first bound."""
        reduction = _checks.number("reduction", reduction, at_most=1)
        return math.ceil(math.log(reduction) / math.log(max(self.rate, 1e-300)))

    def scale(self, error: float, innovation: float) -> Any:
        """The schedule k ↦ sᵏ that Theorem 4 or 5 needs, for `scale=`.

        Args:
            error: At least ‖X⁰ − 1x̄ᵀ‖ for Theorem 4, and at least the first error measure e₁ for Theorem 5.
            innovation: At least the max-norm of the first innovation: X⁰ for Theorem 4, Y¹ for Theorem 5.
        """
        if self.varsigma is None:
            raise ValueError(f"Theorem {self.theorem} has no scale.")
        if self.theorem == 4:
            first, decay, start = max(error / self.varsigma, innovation), self.rate, 0
        else:
            first, decay, start = max(math.sqrt(error * self.varsigma), innovation), math.sqrt(self.rate), 1
        return lambda k: first * decay ** (k - start)


def _spectrum(network: Network) -> tuple[float, float]:
    """ρ and 1 − λₙ."""
    if isinstance(network, DirectedNetwork):
        raise NotCovered("The theorems need an undirected network.")
    if network.size == 1:
        raise NotCovered("The theorems need at least two nodes.")
    return network.spectral_gap, 1 - network.lambda_min


def _curvature(mu: float, smoothness: float) -> float:
    """2μL/(μ + L): one gradient step removes γ times this share of the squared error."""
    if _checks.number("mu", mu) > _checks.number("smoothness", smoothness):
        raise ValueError(f"mu = {mu:g} cannot exceed smoothness = {smoothness:g}.")
    return 2 * mu * smoothness / (mu + smoothness)


def _delta(theorem: int, compressor: Compressor, d: int) -> float:
    guarantee = as_compressor(compressor).guarantee(_checks.count("d", d))
    assumption, delta = (1, guarantee.relative) if theorem <= 3 else (2, guarantee.absolute)
    if delta is None:
        raise NotCovered(
            f"Theorem {theorem} needs Assumption {assumption} with δ < 1, which {compressor!r} is not known to meet "
            f"at d = {d:,}."
        )
    return delta


def _admitted(theorem: int, name: str, given: float | None, chosen: float, limit: float) -> float:
    value = chosen if given is None else _checks.number(name, given)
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
    """c̲ and c̄ in ‖A‖ ≤ c̲‖A‖max and ‖A‖max ≤ c̄‖A‖."""
    exponent = 0.5 - 1 / as_compressor(compressor).guarantee(d).p
    return math.sqrt(network.size) * d ** max(exponent, 0), d ** max(-exponent, 0)


def choco_gossip(network: Network, compressor: Compressor, d: int, *, gamma: float | None = None) -> Bound:
    """Theorem 1: CHOCO-GOSSIP under Assumption 1.

    Examples:
        >>> import cold_jax as cj
        >>> choco_gossip(cj.networks.complete(5), cj.compressors.TopK(5), 10).steps(1e-4)
        33
    """
    (rho, top), delta = _spectrum(network), _delta(1, compressor, d)
    limit = (1 - delta) / ((1 + delta) * top)
    gamma = _admitted(1, "gamma", gamma, (1 - delta) / ((3 + delta) * top), limit)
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
    """Theorem 2: COLD with an unbiased compressor under Assumption 1."""
    (rho, _), pull, delta = _spectrum(network), _curvature(mu, smoothness), _delta(2, compressor, d)
    if not as_compressor(compressor).guarantee(d).unbiased:
        raise NotCovered(f"Theorem 2 needs an unbiased compressor, and {compressor!r} is biased; try cold_biased.")
    gamma_limit = 1 / (mu + smoothness)
    gamma = _admitted(2, "gamma", gamma, 1 / (2 * smoothness), gamma_limit)
    tau_limit = (1 - delta) ** 2 / (2 * gamma * (24 * delta + (1 - delta) ** 2))
    tau = _admitted(2, "tau", tau, (1 - delta) ** 2 / (2 * gamma * (24 * delta + 1)), tau_limit)
    return _bound(
        2, max(1 - pull * gamma, 1 - gamma * tau * rho / 2), delta, gamma=(gamma, gamma_limit), tau=(tau, tau_limit)
    )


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
    """Theorem 3: COLD with any compressor under Assumption 1, if δ′ = 4√δ/(1 − δ) < 1."""
    (rho, top), pull, delta = _spectrum(network), _curvature(mu, smoothness), _delta(3, compressor, d)
    prime = 4 * math.sqrt(delta) / (1 - delta)
    if prime >= 1:
        raise NotCovered(
            f"Theorem 3 needs δ′ = 4√δ/(1 − δ) < 1, that is δ < 0.0557; δ = {delta:.3g} gives δ′ = {prime:.3g}."
        )
    gamma_limit = (1 - delta) / (mu + smoothness)
    gamma = _admitted(3, "gamma", gamma, _INSIDE * gamma_limit, gamma_limit)
    tau_limit = (1 - delta) / (2 * gamma * top)
    tau = _admitted(3, "tau", tau, _INSIDE * tau_limit, tau_limit)
    rate = max(1 - pull * gamma, 1 - gamma * tau * rho * (1 - math.sqrt(prime)))
    return _bound(3, rate, delta, gamma=(gamma, gamma_limit), tau=(tau, tau_limit))


def ccs(network: Network, compressor: Compressor, d: int, *, gamma: float | None = None) -> Bound:
    """Theorem 4, corrected: CCS under Assumption 2. ‖Xᵏ − 1x̄ᵀ‖ ≤ ςsᵏ and ‖X̂ᵏ − Xᵏ‖max ≤ sᵏ."""
    (rho, top), delta = _spectrum(network), _delta(4, compressor, d)
    if network.sparse_weights.min() < -1e-12:
        raise NotCovered("The proof of Theorem 4 needs weights that are not negative.")
    under, over = _norm_constants(network, compressor, d)
    spread = under * over
    printed = (1 - delta) * rho / (2 * delta * (1 + 2 * spread)) if delta else math.inf
    # The proof takes 1 − γρ for the norm of I − γ(I − W), which needs the last of these.
    limit = min(printed, 1, 2 / (rho + top))
    gamma = _admitted(4, "gamma", gamma, min(printed / 2, limit), limit)
    slack = 1 - (1 + 2 * gamma) * delta
    rate = max(
        1 - gamma * rho / 2 + 2 * delta * gamma**2 * spread / slack if slack > 0 else math.inf,
        (1 + delta) / 2 + delta * gamma * (1 + 2 * spread / rho),
    )
    return _bound(4, rate, delta, delta * under / rho + slack / (4 * gamma * over), gamma=(gamma, limit))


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
    """Theorem 5, corrected: Dyna-COLD under Assumption 2. e₁ᵏ ≤ (sᵏ)²/ς and ‖Ŷᵏ − Yᵏ‖max ≤ sᵏ."""
    (rho, top), pull, delta = _spectrum(network), _curvature(mu, smoothness), _delta(5, compressor, d)
    under, over = _norm_constants(network, compressor, d)
    prime = 64 * delta * (1 + delta) * under * over / ((1 - delta) ** 3 * rho)
    if prime >= 1:
        raise NotCovered(f"Theorem 5 needs δ′ = 64δ(1 + δ)cₚ/((1 − δ)³ρ) < 1; δ = {delta:.3g} gives δ′ = {prime:.3g}.")
    tau_limit = pull / rho
    tau = _admitted(5, "tau", tau, tau_limit, tau_limit)
    gamma_limit = min(2 / (mu + smoothness), 1 / (2 * tau * top), tau * top / smoothness**2)
    gamma = _admitted(5, "gamma", gamma, _INSIDE * gamma_limit, gamma_limit)

    share, nu = gamma * tau * top, max(1 - pull * gamma, 1 - gamma * tau * rho / 2)
    # The proof's two inequalities: e₁ falls by ν + leak · ς, and the squared innovation by carry + feed / ς.
    leak = 2 * under * max(delta, 1e-12) / gamma
    coupling = 8 * over**2 * gamma * share / ((1 - delta) ** 2 * (1 - share))
    carry, feed = 2 * delta / (1 + delta) + coupling * leak, coupling * nu
    varsigma = (feed / max(1 - carry, 1e-300) + (1 - nu) / leak) / 2
    printed = 0.5 + max(
        2 * nu / (4 - prime * share * rho),
        delta / (1 + delta) + 16 * delta * share * under * over / ((1 - delta) ** 2 * (1 - nu)),
    )
    rate = max(printed, nu + leak * varsigma, carry + feed / varsigma)
    return _bound(5, rate, delta, varsigma, gamma=(gamma, gamma_limit), tau=(tau, tau_limit))


def best_bit_width(mu: float, smoothness: float, network: Network, d: int, *, scalar_bits: int = 32) -> int:
    """The l of `StochasticQuantizer(l)` that minimises the paper's estimate of all bits sent.

    That is ((l + 1)d + b) · max(L/μ, (1 − 2¹⁻ˡ)⁻²/ρ). It takes δ = 2¹⁻ˡ, which understates δ for large d.
    """
    _curvature(mu, smoothness)
    (rho, _), d, b = _spectrum(network), _checks.count("d", d), _checks.count("scalar_bits", scalar_bits)
    return min(range(2, 24), key=lambda w: ((w + 1) * d + b) * max(smoothness / mu, (1 - 2 ** (1 - w)) ** -2 / rho))
