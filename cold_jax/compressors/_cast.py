"""Compressors that keep every entry as a float."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from cold_jax._module import PyTree, static
from cold_jax.compressors._base import Compressor, Guarantee


class Identity(Compressor):
    """No compression."""

    def encode(self, key: jax.Array, x: jax.Array) -> PyTree:
        return jnp.asarray(x)

    def decode(self, key: jax.Array, payload: PyTree, like: Any) -> jax.Array:
        return payload

    def bits(self, d: int) -> int:
        return 32 * d

    def guarantee(self, d: int) -> Guarantee:
        return Guarantee(True, 0.0, 0.0)


class Cast(Compressor):
    """A cast to "bfloat16" or "float16". What is beyond the type's range becomes its largest number."""

    dtype: Any = static(default="bfloat16")

    def __post_init__(self) -> None:
        name = self.dtype if isinstance(self.dtype, str) else jnp.dtype(self.dtype).name
        if name not in ("bfloat16", "float16"):
            raise ValueError(f"dtype must be 'bfloat16' or 'float16', found {self.dtype!r}.")
        self._set(dtype=name)

    @property
    def reach(self) -> float | None:
        return 2.0**14 if self.dtype == "float16" else None

    def encode(self, key: jax.Array, x: jax.Array) -> PyTree:
        limit = float(jnp.finfo(self.dtype).max)
        # As integers behind a barrier, XLA can neither cancel the two casts nor widen what travels.
        narrow = jnp.clip(x, -limit, limit).astype(self.dtype)
        return lax.optimization_barrier(lax.bitcast_convert_type(narrow, jnp.uint16))

    def decode(self, key: jax.Array, payload: PyTree, like: Any) -> jax.Array:
        return lax.bitcast_convert_type(payload, self.dtype).astype(jax.dtypes.canonicalize_dtype(like.dtype))

    def bits(self, d: int) -> int:
        return 16 * d

    def guarantee(self, d: int) -> Guarantee:
        rounding = float(jnp.finfo(self.dtype).eps) / 2
        # float16 underflows at 6e-8, so it has no relative bound. bfloat16 has float32's range.
        return Guarantee(False, rounding**2 if self.reach is None else None, rounding)
