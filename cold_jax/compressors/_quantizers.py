"""This module packs integer codes into bytes, and defines the quantizers' base class and the stochastic quantizers."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cold_jax._kernels.norms import nonzero, norm
from cold_jax._utils import checks, platforms, prng
from cold_jax._utils.module import PyTree, static
from cold_jax.compressors._base import Compressor, Guarantee
from cold_jax.compressors._packing import pack, unpack


def width_of(symbols: int) -> int:
    """Return the number of bits needed to tell `symbols` values apart."""
    return (symbols - 1).bit_length()


# Up to this many levels, a chain of comparisons is faster than a binary search and a gather.
_FEW_LEVELS = 16


class Quantizer(Compressor):
    """A quantizer sends a code of `_width` bits for each entry, and at most one scale."""

    @property
    def _width(self) -> int:
        raise NotImplementedError

    def _code_count(self, d: int) -> int:
        return d

    def _quantize(self, key: jax.Array, x: jax.Array) -> tuple[jax.Array, Any]:
        """Return the int32 codes, and their scale or None."""
        raise NotImplementedError

    def _dequantize(self, key: jax.Array, codes: jax.Array, scale: Any, like: Any) -> jax.Array:
        raise NotImplementedError

    def encode(self, key: jax.Array, x: jax.Array) -> PyTree:
        codes, scale = self._quantize(key, jnp.asarray(x))
        return pack(codes, self._width), scale

    def decode(self, key: jax.Array, payload: PyTree, like: Any) -> jax.Array:
        packed, scale = payload
        like = jax.ShapeDtypeStruct(like.shape, jax.dtypes.canonicalize_dtype(like.dtype))
        return self._dequantize(key, unpack(packed, self._width, self._code_count(like.size)), scale, like)

    def __call__(self, key: jax.Array, x: jax.Array) -> jax.Array:
        x = jnp.asarray(x)
        return self._dequantize(key, *self._quantize(key, x), x)

    def bits(self, d: int) -> int:
        return self._width * self._code_count(d) + (32 if self.reach is None else 0)


def nearest(levels: np.ndarray, x: jax.Array) -> jax.Array:
    """Return the index of the nearest of the sorted `levels` for each entry. A tie goes to the larger level."""
    edges = ((levels[1:] + levels[:-1]) / 2).astype(x.dtype)
    if len(levels) > _FEW_LEVELS:
        return jnp.searchsorted(edges, x, side="right").astype(jnp.int32)
    return sum(((x >= edge).astype(jnp.int32) for edge in edges), jnp.zeros(x.shape, jnp.int32))


def look_up(levels: np.ndarray, codes: jax.Array, dtype: Any) -> jax.Array:
    table = levels.astype(dtype)
    if len(levels) > _FEW_LEVELS:
        return jnp.asarray(table).at[codes].get(mode="clip")
    values = jnp.full(codes.shape, table[0])
    for code in range(1, len(table)):
        values = jnp.where(codes >= code, table[code], values)
    return values


class StochasticQuantizer(Quantizer):
    """Round each entry up or down at random to a multiple of ‖x‖ₚ / u, so that the result is unbiased.

        Q(x) = sgn(x) · (‖x‖ₚ / u) · ⌊u|x| / ‖x‖ₚ + ξ⌋,   u = 2ˡ⁻¹,   ξ uniform on [0, 1) for each entry

    Args:
        l: The precision, from 1 to 23. A message takes (l + 1)d + 32 bits.
        p: The order of the norm, from 1 to `math.inf`.

    Examples:
        >>> import cold_jax as cj
        >>> cj.compressors.StochasticQuantizer(3).bits(100)
        432

    References:
        Alistarh et al., "QSGD: Communication-Efficient SGD via Gradient Quantization and Encoding", 2017.
    """

    l: int  # noqa: E741 (The paper uses this letter.)
    p: float = static(default=math.inf)

    def __post_init__(self) -> None:
        p = self.p if self.p == math.inf else checks.number("p", self.p)
        if p < 1:
            raise ValueError(f"p must be at least 1 to give a norm, found {p:g}.")
        self._set(l=checks.count("l", self.l, at_most=23), p=p)

    @property
    def _width(self) -> int:
        return self.l + 1

    @property
    def _u(self) -> int:
        return 2 ** (self.l - 1)

    def _dither(self, key: jax.Array, x: jax.Array) -> Any:
        return prng.uniform(key, x.size, x.dtype)

    def _shrinkage(self, d: int) -> float:
        return 1.0

    def _quantize(self, key: jax.Array, x: jax.Array) -> tuple[jax.Array, Any]:
        size = norm(x, self.p)
        level = jnp.minimum(jnp.floor(jnp.abs(x) / nonzero(size) * self._u + self._dither(key, x)), self._u)
        codes = (jnp.sign(x) * level).astype(jnp.int32) + self._u
        return codes, size * (1 / (self._u * self._shrinkage(x.size)))

    def _dequantize(self, key: jax.Array, codes: jax.Array, scale: Any, like: Any) -> jax.Array:
        return platforms.unfused_product((codes - self._u).astype(like.dtype), scale)

    def __repr__(self) -> str:
        full = super().__repr__()
        return {"StochasticQuantizer(l=2)": "C1", "BiasedQuantizer(l=2, xi=0.5)": "C2"}.get(full, full)

    def _norm_ratio(self, d: int) -> float:
        """Return the largest possible value of ‖x‖ₚ / ‖x‖₂."""
        return max(1.0, d ** (1 / self.p - 0.5))

    def _variance(self, d: int) -> float:
        """Return a bound on E‖Q(x) − x‖² / ‖x‖² for a uniform ξ and no shrinkage."""
        if self.p == math.inf:
            # This bound is attained by one large entry among equal small ones.
            return (math.sqrt(1 + (d - 1) / self._u**2) - 1) / 2
        spread = math.sqrt(d) * self._norm_ratio(d) / self._u
        return min(spread**2 / 4, spread)

    def guarantee(self, d: int) -> Guarantee:
        return Guarantee(True, self._variance(d), d ** (1 / self.p) / self._u, self.p)


class BiasedQuantizer(StochasticQuantizer):
    """Quantize as `StochasticQuantizer` does and divide by φ ≥ 1, which accepts a bias for a smaller error.

        Q(x) = sgn(x) · (‖x‖ₚ / φu) · ⌊u|x| / ‖x‖ₚ + ξ⌋,   u = 2ˡ⁻¹

    Args:
        l: The precision, from 1 to 23. A message takes (l + 1)d + 32 bits.
        p: The order of the norm, from 1 to `math.inf`.
        xi: A fixed ξ in [0, 1], where 0.5 rounds to the nearest level. By default ξ is drawn at random.
        phi: The divisor φ. The default is 1 plus the variance bound if ξ is drawn, and 1 + `d**(1/p)` / u if not.

    Examples:
        >>> import cold_jax as cj
        >>> cj.compressors.BiasedQuantizer(3, xi=1).guarantee(100).unbiased
        False

    References:
        Zhang, You and Xie, 2021, Example 1(c).
    """

    xi: float | None = static(default=None)
    phi: float | None = static(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.xi is not None:
            self._set(xi=checks.number("xi", self.xi, zero=True, at_most=1))
        if self.phi is not None:
            if checks.number("phi", self.phi) < 1:
                raise ValueError(f"phi must be at least 1, found {self.phi:g}.")
            self._set(phi=float(self.phi))

    def _dither(self, key: jax.Array, x: jax.Array) -> Any:
        return super()._dither(key, x) if self.xi is None else self.xi

    def _shrinkage(self, d: int) -> float:
        if self.phi is not None:
            return self.phi
        return 1 + (self._variance(d) if self.xi is None else d ** (1 / self.p) / self._u)

    def guarantee(self, d: int) -> Guarantee:
        phi = self._shrinkage(d)
        bias, step = 1 - 1 / phi, 1 / (self._u * phi)
        up, down = (1.0, 1.0) if self.xi is None else (self.xi, 1 - self.xi)
        if self.p == math.inf:
            absolute = max(up * step, bias + down * step)
        else:
            absolute = bias + max(up, down) * step * d ** (1 / self.p)
        if self.xi is None:
            relative = bias**2 + self._variance(d) / phi**2
        else:
            relative = (bias + max(up, down) * step * math.sqrt(d) * self._norm_ratio(d)) ** 2
            if self.p == math.inf and phi * down >= 0.5:
                # No entry's error exceeds the entry, and the largest is only shrunk.
                relative = min(relative, 1 - (1 - bias**2) / d)
        return Guarantee(False, relative, absolute, self.p)
