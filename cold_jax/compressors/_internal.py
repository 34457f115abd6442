"""What other rooms may use of this one besides its public names."""

from cold_jax.compressors._base import as_compressor, decodes_alike_everywhere, message_bits
from cold_jax.compressors._e8 import E8_ERROR, RotatedE8
from cold_jax.compressors._rescaled import self_scaling
from cold_jax.compressors._rotated import lloyd_max

__all__ = [
    "E8_ERROR",
    "RotatedE8",
    "as_compressor",
    "decodes_alike_everywhere",
    "lloyd_max",
    "message_bits",
    "self_scaling",
]
