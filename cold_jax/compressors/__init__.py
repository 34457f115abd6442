"""Compressors of one node's flat vector, with really packed payloads."""

import math

from cold_jax.compressors._base import Compressor, FromFunction, Guarantee
from cold_jax.compressors._cast import Cast, Identity
from cold_jax.compressors._dct import BlockDCT
from cold_jax.compressors._rotated import Rotated
from cold_jax.compressors._rounding import Rounding
from cold_jax.compressors._sparse import RandomK, TopK
from cold_jax.compressors._stochastic import BiasedQuantizer, StochasticQuantizer

C1 = StochasticQuantizer(2, math.inf)
"""The paper's unbiased stochastic quantizer: 3d + 32 bits."""
C2 = BiasedQuantizer(2, math.inf, xi=0.5)
"""The paper's biased quantizer, with φ = 1.5: 3d + 32 bits."""
C3 = Rounding.logarithmic(-3, 3)
"""The paper's logarithmic quantizer: 4d bits. It needs Dyna-COLD or CCS."""
C4 = Rounding.binary()
"""The paper's 1-bit quantizer: d bits. It needs Dyna-COLD or CCS."""

__all__ = [
    "C1",
    "C2",
    "C3",
    "C4",
    "BiasedQuantizer",
    "BlockDCT",
    "Cast",
    "Compressor",
    "FromFunction",
    "Guarantee",
    "Identity",
    "RandomK",
    "Rotated",
    "Rounding",
    "StochasticQuantizer",
    "TopK",
]
