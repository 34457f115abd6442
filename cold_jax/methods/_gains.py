"""Default step sizes that several methods share."""

from cold_jax._module import Scalar
from cold_jax.compressors import Compressor
from cold_jax.methods._base import Facts

_GUESSED_CONDITION = 100


def gradient_step(given: Scalar | None, facts: Facts) -> Scalar:
    """1/L, half the limit: the estimate of L is from below, and curvature may grow."""
    return 1 / facts.smoothness if given is None else given


def primal_step(given: Scalar | None, facts: Facts) -> Scalar:
    """`gradient_step`, or less where unsteady links slow the duals, which learn little from a node held in place."""
    if given is not None:
        return given
    steadiness, smoothness = facts.steadiness, facts.smoothness
    if isinstance(steadiness, float) and steadiness == 1:
        return 1 / smoothness
    balanced = (learning_gap(facts) / 2 * smoothness / least_curvature(facts, smoothness)) ** 0.5
    return 1 / (smoothness * larger(1 / larger(balanced, steadiness), 1.0))


def learning_gap(facts: Facts) -> Scalar:
    """The spectral gap as a dual variable or a velocity meets it."""
    return facts.steadiness * facts.spectral_gap


def least_curvature(facts: Facts, smoothness: Scalar) -> Scalar:
    """μ as the user stated it, or else a guess."""
    return smoothness / _GUESSED_CONDITION if facts.strong_convexity is None else facts.strong_convexity


def larger(a: Scalar, b: Scalar) -> Scalar:
    """`max` that takes traced values and compiles nothing for plain ones."""
    return (a + b + abs(a - b)) / 2


def _headroom(error: Scalar) -> Scalar:
    """By how much a step may amplify the compression error, less one, before innovations stop shrinking."""
    return larger(larger(error, 1e-6) ** -0.5 - 1, 0.02)


def dual_gain(facts: Facts, compressor: Compressor, alpha: Scalar = 1.0) -> Scalar:
    """w = γτ, the share of the disagreement that a primal-dual step removes, if estimates keep αq.

    A step feeds about 1 + 2wλ times the error into the next innovation. The constants leave two thirds of the
    largest w that stayed stable on complete and ring graphs, with compressors from C3 to random-k.
    """
    room = _headroom(alpha * facts.error(compressor))
    error = (1 + room) ** -2
    limit = larger(facts.load / (0.23 * room * (1 - error) ** 0.5), facts.spectral_top / 0.75)
    if not compressor.guarantee(facts.dimension).unbiased:
        # A sparsifier makes an entry wait for some rounds, and only the loss damps the swing that this causes.
        damping = 0.025 if facts.strong_convexity is None else 0.5 * facts.strong_convexity / facts.smoothness
        limit = larger(limit, facts.spectral_top * (2 * error / (1 - error) - 1.3) / damping)
    return facts.boldness / limit


def gossip_gain(facts: Facts, compressor: Compressor) -> Scalar:
    """The same for plain gossip, which feeds back about 1 + γλ times the error."""
    room = _headroom(facts.error(compressor))
    return facts.boldness / larger(facts.load / (0.55 * room), facts.spectral_top / 1.25)


def memory_rate(facts: Facts, compressor: Compressor) -> Scalar:
    """α, the share of a message that best updates an estimate."""
    return 1 / (1 + facts.error(compressor)) if compressor.guarantee(facts.dimension).unbiased else 1.0


def needs_scale(method: str, compressor: Compressor, instead: str) -> str | None:
    if compressor.reach is None:
        return None
    return (
        f"{method} cannot be expected to reach the exact answer with {compressor!r}, whose levels do not shrink "
        f"with the innovation. This compressor needs {instead}."
    )
