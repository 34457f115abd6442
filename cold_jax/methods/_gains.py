"""Default step sizes that several methods share."""

from cold_jax._module import Scalar
from cold_jax.compressors import Compressor
from cold_jax.methods._base import Facts


def gradient_step(given: Scalar | None, facts: Facts) -> Scalar:
    """1/L, half the limit: the estimate of L is from below, and curvature may grow."""
    return 1 / facts.smoothness if given is None else given


def larger(a: Scalar, b: Scalar) -> Scalar:
    """`max` that takes traced values and compiles nothing for plain ones."""
    return (a + b + abs(a - b)) / 2


def _headroom(error: Scalar) -> Scalar:
    """By how much a step may amplify the compression error, less one, before innovations stop shrinking."""
    return larger(larger(error, 1e-6) ** -0.5 - 1, 0.02)


def dual_gain(facts: Facts, error: Scalar) -> Scalar:
    """w = γτ, the share of the disagreement that a primal-dual step removes.

    A step feeds about 1 + 2wλ times the error into the next innovation. The constants leave two thirds of the
    largest w that stayed stable on complete and ring graphs, with compressors from C3 to random-k.
    """
    room = _headroom(error)
    stable = 0.23 * room * (1 - (1 + room) ** -2) ** 0.5 / facts.load
    return facts.boldness / larger(1 / stable, facts.spectral_top / 0.75)


def gossip_gain(facts: Facts, error: Scalar) -> Scalar:
    """The same for plain gossip, which feeds back about 1 + γλ times the error."""
    return facts.boldness / larger(facts.load / (0.55 * _headroom(error)), facts.spectral_top / 1.25)


def damped(facts: Facts, compressor: Compressor) -> tuple[Scalar, Scalar]:
    """α, the share of a message that best updates an estimate, and the error of that update."""
    error = facts.error(compressor)
    return (1 / (1 + error), error / (1 + error)) if compressor.guarantee(facts.dimension).unbiased else (1.0, error)


def needs_scale(method: str, compressor: Compressor, instead: str) -> str | None:
    if compressor.reach is None:
        return None
    return (
        f"{method} cannot be expected to reach the exact answer with {compressor!r}, whose levels do not shrink "
        f"with the innovation. This compressor needs {instead}."
    )
