"""Several methods share these rules for automatic step sizes."""

from cold_jax._utils.module import Scalar
from cold_jax.compressors import Compressor
from cold_jax.methods._base import Facts

_GUESSED_CONDITION = 100


def gradient_step(given: Scalar | None, facts: Facts) -> Scalar:
    """Return 1/L, which is half the limit, since L is estimated from below and the curvature may grow."""
    return 1 / facts.smoothness if given is None else given


def primal_step(given: Scalar | None, facts: Facts) -> Scalar:
    """Return `gradient_step`, or less where faults damp the duals, which learn little from a node held in place."""
    dual_damping = facts.dual_damping
    if given is not None or (isinstance(dual_damping, float) and dual_damping == 1):
        return gradient_step(given, facts)
    smoothness = facts.smoothness
    balanced = (damped_gap(facts) / 2 * smoothness / least_curvature(facts, smoothness)) ** 0.5
    slowdown = larger(1 / larger(balanced, dual_damping), 1.0)
    return 1 / (smoothness * slowdown)


def damped_gap(facts: Facts) -> Scalar:
    """Return the spectral gap as a dual variable or a velocity meets it."""
    return facts.dual_damping * facts.spectral_gap


def least_curvature(facts: Facts, smoothness: Scalar) -> Scalar:
    """Return μ as the user stated it, or else a guess."""
    return smoothness / _GUESSED_CONDITION if facts.strong_convexity is None else facts.strong_convexity


def larger(a: Scalar, b: Scalar) -> Scalar:
    """Return the larger number. The formula takes traced values, and compiles nothing for plain ones."""
    return (a + b + abs(a - b)) / 2


def _error_margin(error: Scalar) -> Scalar:
    """Return the factor, less one, by which a step may amplify the compression error while innovations still shrink."""
    return larger(larger(error, 1e-6) ** -0.5 - 1, 0.02)


def dual_gain(facts: Facts, compressor: Compressor, alpha: Scalar = 1.0) -> Scalar:
    """Return w = γτ, the share of the disagreement that a primal-dual step removes if estimates keep αq.

    A step feeds about 1 + 2wλ times the error into the next innovation. The constants leave two thirds of the
    largest w that stayed stable on complete and ring graphs, with compressors from C3 to random-k.
    """
    margin = _error_margin(alpha * facts.error(compressor))
    error = (1 + margin) ** -2
    # Each limit is the least 1/w that one cause of instability allows.
    noise_limit = facts.laplacian_row_norm / (0.23 * margin * (1 - error) ** 0.5)
    limit = larger(noise_limit, facts.spectral_top / 0.75)
    if not compressor.guarantee(facts.dimension).unbiased:
        # A sparsifier makes an entry wait for some rounds, and only the loss damps the swing that this causes.
        damping = 0.025 if facts.strong_convexity is None else 0.5 * facts.strong_convexity / facts.smoothness
        delay_limit = facts.spectral_top * (2 * error / (1 - error) - 1.3) / damping
        limit = larger(limit, delay_limit)
    return facts.step_scale / limit


def gossip_gain(facts: Facts, compressor: Compressor) -> Scalar:
    """Return the mixing step γ for gossip, which feeds about 1 + γλ times the error into the next innovation."""
    margin = _error_margin(facts.error(compressor))
    return facts.step_scale / larger(facts.laplacian_row_norm / (0.55 * margin), facts.spectral_top / 1.25)


def memory_rate(facts: Facts, compressor: Compressor) -> Scalar:
    """Return α, the share of a message that best updates an estimate."""
    return 1 / (1 + facts.error(compressor)) if compressor.guarantee(facts.dimension).unbiased else 1.0
