"""The adaptive scale: a compressor with fixed levels, fitted to each message."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from cold_jax import _exact, _platforms
from cold_jax._module import PyTree
from cold_jax._norms import nonzero
from cold_jax.compressors._base import Compressor

_SCALE_BITS = 16


class Rescaled(Compressor):
    """s · Q(x / s), where s follows the vector and travels as the leading 16 bits of its float."""

    inner: Compressor

    def _scale_code(self, x: jax.Array) -> jax.Array:
        _platforms.refuse_float64_on_tpu(
            x.dtype, f"The adaptive scale of {self.inner!r}", "scale=geometric_scale(beta)"
        )
        size = 8 * x.dtype.itemsize
        scale = jnp.max(jnp.abs(x)) / max(1.0, self.inner.reach or 1.0)
        pattern = lax.bitcast_convert_type(scale, f"uint{size}")
        dropped = size - _SCALE_BITS
        return ((pattern + (2**dropped - 1)) >> dropped).astype(jnp.uint16)

    def _scale(self, code: jax.Array, dtype: Any) -> jax.Array:
        size = 8 * dtype.itemsize
        return lax.bitcast_convert_type(code.astype(f"uint{size}") << (size - _SCALE_BITS), dtype)

    def encode(self, key: jax.Array, x: jax.Array) -> PyTree:
        code = self._scale_code(x)
        return code, self.inner.encode(key, x / nonzero(self._scale(code, x.dtype)))

    def decode(self, key: jax.Array, payload: PyTree, like: Any) -> jax.Array:
        code, rest = payload
        return _exact.product(self._scale(code, like.dtype), self.inner.decode(key, rest, like))

    def __call__(self, key: jax.Array, x: jax.Array) -> jax.Array:
        scale = self._scale(self._scale_code(x), x.dtype)
        return _exact.product(scale, self.inner(key, x / nonzero(scale)))

    def bits(self, d: int) -> int:
        return self.inner.bits(d) + _SCALE_BITS


def self_scaling(compressor: Compressor, d: int) -> Compressor:
    """`compressor` with an adaptive scale, unless it is known to be scale-free and would only pay for one."""
    guarantee = compressor.guarantee(d)
    scale_free = compressor.reach is None and (guarantee.unbiased or guarantee.relative is not None)
    return compressor if scale_free else Rescaled(compressor)
