"""How the two default methods send a vector: a rotated, nearly unbiased innovation on a slow estimate.

Nodes mix estimate + q, which is the vector plus zero-mean noise, but keep only a small share of q. Little of
the noise then returns in the next innovation, so even one bit an entry bears a strong mixing step.
"""

from typing import Any

import jax

from cold_jax import _checks
from cold_jax._exchange.nodes import Nodes
from cold_jax._module import Scalar
from cold_jax.compressors import Rotated
from cold_jax.compressors._internal import lloyd_max, message_bits
from cold_jax.methods._base import Facts
from cold_jax.methods._gains import larger


def checked_width(width: int | None) -> int | None:
    return None if width is None else _checks.count("width", width, at_most=8)


def best_width(d: int) -> int:
    """One bit an entry wins, until the scale that goes with each message outweighs the entries."""
    return 1 if d >= 64 else 2 if d >= 16 else 4


def link_bits(width: int | None, d: int, dtype: Any) -> int:
    return message_bits(Rotated(width or best_width(d)), d, dtype)


def _noise(width: int) -> float:
    _, error = lloyd_max(width)
    return error / (1 - error)


def safe_mixing(width: int, facts: Facts) -> Scalar:
    """A fit to the largest steps that stayed stable on complete, random, ring and star graphs, with a margin."""
    return facts.boldness / larger(facts.spectral_top, facts.load * (0.95 + 3.5 * _noise(width)))


def transmit(vectors: jax.Array, estimate: jax.Array, width: int, nodes: Nodes) -> tuple[jax.Array, jax.Array]:
    """The views of the message to mix and of the next estimate."""
    q = nodes.broadcast(vectors - nodes.own(estimate), Rotated(width, shrink=False))
    return estimate + q, estimate + q / (1.2 + 4 * _noise(width))
