"""A random rotation, then the best quantizer for the normal law."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cold_jax import _checks
from cold_jax._norms import nonzero
from cold_jax.compressors._base import Guarantee
from cold_jax.compressors._quantizer import Quantizer, look_up, nearest
from cold_jax.compressors._rotation import padded_length, rotate, rotate_back, rotate_to_signs


@functools.cache
def lloyd_max(width: int) -> tuple[np.ndarray, float]:
    """The 2**width levels with the least squared error on a standard normal, and that error."""
    from scipy import special

    levels = math.sqrt(3) * special.ndtri((np.arange(2**width) + 0.5) / 2**width)
    for _ in range(300):
        edges = np.concatenate([[-np.inf], (levels[1:] + levels[:-1]) / 2, [np.inf]])
        mass = np.diff(special.ndtr(edges))
        levels = -np.diff(np.exp(-(edges**2) / 2)) / (math.sqrt(2 * math.pi) * mass)
    return (levels - levels[::-1]) / 2, float(1 - mass @ levels**2)


@functools.cache
def _levels(width: int) -> tuple[np.ndarray, np.ndarray]:
    """Lloyd and Max's on a grid much finer than their gaps, and the least whole numbers in the same ratios."""
    fineness = min(256, 2 ** (width + 3))
    whole = np.round(lloyd_max(width)[0] * fineness).astype(int)
    return whole / fineness, whole // np.gcd.reduce(whole)


class Rotated(Quantizer):
    """A keyed rotation makes the entries nearly normal; Lloyd–Max levels then round them.

    The error hardly depends on the input's shape, which heavy-tailed innovations need. It takes O(d log d) time
    and `width` · d + 32 bits, where a d above 100 is first padded by under 2%. The idea is that of DRIVE and EDEN
    (Vargaftik et al., 2021 and 2022).

    Attributes:
        width: Bits for each entry, from 1 to 8.
        shrink: Scale the levels q for the least error, by ⟨z, q⟩/‖q‖². False scales by ‖z‖²/⟨z, q⟩, which is
            nearly unbiased and suits a damped estimate (`alpha` below 1).
    """

    width: int = 1
    shrink: bool = True

    def __post_init__(self) -> None:
        self._set(width=_checks.count("width", self.width, at_most=8), shrink=bool(self.shrink))

    @property
    def _width(self) -> int:
        return self.width

    def _code_count(self, d: int) -> int:
        return padded_length(d)

    def _scale(self, largest: jax.Array, rms: jax.Array, overlap: jax.Array, mean_square: Any) -> jax.Array:
        return largest * (rms * (overlap / mean_square if self.shrink else 1 / nonzero(overlap)))

    def _signs(self, key: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The levels of one bit, which a kernel finds as it rotates, and their scale."""
        signs, largest, rms, overlap = rotate_to_signs(key, x)
        return signs, self._scale(largest, rms, overlap, 1)

    def _quantize(self, key: jax.Array, x: jax.Array) -> tuple[jax.Array, Any]:
        if self.width == 1:
            signs, scale = self._signs(key, x)
            return (signs > 0).astype(jnp.int32), scale
        levels, whole = _levels(self.width)
        z, largest, rms = rotate(key, x)
        codes = nearest(levels, z)
        q = look_up(whole, codes, x.dtype)
        return codes, self._scale(largest, rms, jnp.mean(z * q), jnp.mean(q**2))

    def _rebuild(self, key: jax.Array, codes: jax.Array, scale: Any, like: Any) -> jax.Array:
        _, whole = _levels(self.width)
        return rotate_back(key, look_up(whole, codes, np.float32), int(whole[-1]), scale, like.shape[0])

    def __call__(self, key: jax.Array, x: jax.Array) -> jax.Array:
        if self.width > 1:
            return super().__call__(key, x)
        x = jnp.asarray(x)
        signs, scale = self._signs(key, x)
        return rotate_back(key, signs, 1, scale, x.shape[0])

    def guarantee(self, d: int) -> Guarantee:
        if not self.shrink:
            return Guarantee()
        if self.width == 1:
            # Khintchine's inequality gives E‖z‖₁ ≥ √d ‖z‖₂ / 2.
            return Guarantee(relative=0.75)
        # Half the widest gap inside the levels; beyond the last, (|z| − q)² ≤ z⁴ / 16q², and E z⁴ ≤ 6.
        levels, _ = _levels(self.width)
        return Guarantee(relative=float(np.diff(levels).max() ** 2 / 4 + 6 / (16 * levels[-1] ** 2)))

    def __repr__(self) -> str:
        return f"Rotated({self.width}{'' if self.shrink else ', shrink=False'})"
