"""How the two default methods send a vector: a rotated, nearly unbiased innovation on a slow estimate.

Nodes mix estimate + q, which is the vector plus zero-mean noise, but keep only a small share of q. Little of
the noise then returns in the next innovation, so even one bit an entry bears a strong mixing step.
"""

from typing import NamedTuple

import jax

from cold_jax import _checks, _exact
from cold_jax._exchange.nodes import Nodes
from cold_jax._module import Scalar
from cold_jax.compressors import Compressor, Rotated
from cold_jax.compressors._internal import E8_ERROR, RotatedE8, lloyd_max
from cold_jax.methods._base import Facts
from cold_jax.methods._gains import larger

_LONG = 64  # entries


def checked_width(width: int | None) -> int | None:
    return None if width is None else _checks.count("width", width, at_most=8)


def best_width(d: int) -> int:
    """One bit an entry wins, until the scale that goes with each message outweighs the entries."""
    return 1 if d >= _LONG else 2 if d >= 16 else 4


def safe_mixing(facts: Facts, noise: Scalar) -> Scalar:
    """A fit to the largest steps that stayed stable on complete, random, ring and star graphs, with a margin."""
    return facts.boldness / larger(facts.spectral_top, facts.load * (0.95 + 3.5 * noise))


def kept_share(noise: Scalar) -> Scalar:
    """α, for an unbiased compressor with this relative squared error."""
    return 1 / (1.2 + 4 * noise)


class Link(NamedTuple):
    compressor: Compressor
    error: float  # of its code on a standard normal

    @property
    def noise(self) -> float:
        return self.error / (1 - self.error)

    def safe_mixing(self, facts: Facts) -> Scalar:
        return safe_mixing(facts, self.noise)

    def transmit(self, vectors: jax.Array, estimate: jax.Array, nodes: Nodes) -> tuple[jax.Array, jax.Array]:
        """The views of the message to mix and of the next estimate."""
        q = nodes.broadcast(vectors - nodes.own(estimate), self.compressor)
        return estimate + q, estimate + _exact.product(kept_share(self.noise), q)


def fastest_link(width: int) -> Link:
    return Link(Rotated(width, shrink=False), lloyd_max(width)[1])


def finest_link(width: int, d: int) -> Link:
    """For a method whose time goes into gradients, so that a slower code costs it little."""
    return Link(RotatedE8(), E8_ERROR) if width == 1 and d >= _LONG else fastest_link(width)
