"""These compressors rotate a vector at random, and then use a quantizer that is made for normal entries."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax

from cold_jax._kernels import dispatch
from cold_jax._kernels.norms import nonzero
from cold_jax._utils import checks
from cold_jax._utils.module import PyTree
from cold_jax.compressors._base import Compressor, Guarantee
from cold_jax.compressors._packing import pack, unpack
from cold_jax.compressors._quantizers import Quantizer, look_up, nearest
from cold_jax.compressors._rotation import padded_length, rotate, rotate_back, rotate_to_signs


@functools.cache
def lloyd_max(width: int) -> tuple[np.ndarray, float]:
    """Return the 2**width levels that minimise the mean squared error on a standard normal, and that error."""
    levels = math.sqrt(3) * scipy.special.ndtri((np.arange(2**width) + 0.5) / 2**width)
    for _ in range(300):
        edges = np.concatenate([[-np.inf], (levels[1:] + levels[:-1]) / 2, [np.inf]])
        mass = np.diff(scipy.special.ndtr(edges))
        levels = -np.diff(np.exp(-(edges**2) / 2)) / (math.sqrt(2 * math.pi) * mass)
    return (levels - levels[::-1]) / 2, float(1 - mass @ levels**2)


@functools.cache
def _levels(width: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the Lloyd–Max levels rounded to a fine grid, and the smallest integers in the same ratios."""
    resolution = min(256, 2 ** (width + 3))
    integers = np.round(lloyd_max(width)[0] * resolution).astype(int)
    return integers / resolution, integers // np.gcd.reduce(integers)


class Rotated(Quantizer):
    """Rotate the vector at random, so that its entries are nearly normal, and round them to Lloyd–Max levels.

        z = Rx,   q = the levels nearest to z / rms(z),   Q(x) = s · R⁻¹q

    Lloyd–Max levels minimise the squared error on a normal distribution. The rotation R makes the error nearly
    independent of x, even if a few entries dominate, so this is the best choice for most uses. It takes O(d log d)
    time and `width` · d + 32 bits, where a d above 100 is first padded by under 2%.

    Args:
        width: The bits for each entry, from 1 to 8.
        shrink: Whether s = ⟨z, q⟩ / ‖q‖², which minimises the error. Otherwise s = ‖z‖² / ⟨z, q⟩, which is nearly
            unbiased and suits a method whose `alpha` is below 1.

    Examples:
        >>> import cold_jax as cj
        >>> cj.compressors.Rotated(2).bits(1024)
        2080

    References:
        Vargaftik et al., "DRIVE: One-bit Distributed Mean Estimation", 2021.

        Vargaftik et al., "EDEN: Communication-Efficient and Robust Distributed Mean Estimation for Federated
        Learning", 2022.
    """

    width: int = 1
    shrink: bool = True

    def __post_init__(self) -> None:
        self._set(width=checks.count("width", self.width, at_most=8), shrink=bool(self.shrink))

    @property
    def _width(self) -> int:
        return self.width

    def _code_count(self, d: int) -> int:
        return padded_length(d)

    def _scale(self, largest: jax.Array, rms: jax.Array, correlation: jax.Array, mean_square: Any) -> jax.Array:
        return largest * (rms * (correlation / mean_square if self.shrink else 1 / nonzero(correlation)))

    def _signs(self, key: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the 1-bit levels and their scale. A native kernel finds them in the same pass as it rotates."""
        signs, largest, rms, correlation = rotate_to_signs(key, x)
        return signs, self._scale(largest, rms, correlation, 1)

    def _quantize(self, key: jax.Array, x: jax.Array) -> tuple[jax.Array, Any]:
        if self.width == 1:
            signs, scale = self._signs(key, x)
            return (signs > 0).astype(jnp.int32), scale
        levels, integers = _levels(self.width)
        z, largest, rms = rotate(key, x)
        codes = nearest(levels, z)
        q = look_up(integers, codes, x.dtype)
        return codes, self._scale(largest, rms, jnp.mean(z * q), jnp.mean(q**2))

    def _dequantize(self, key: jax.Array, codes: jax.Array, scale: Any, like: Any) -> jax.Array:
        _, integers = _levels(self.width)
        return rotate_back(key, look_up(integers, codes, np.float32), int(integers[-1]), scale, like.shape[0])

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
        # Between levels the error is at most half their spacing. Beyond the last, (|z| − q)² ≤ z⁴ / 16q² and E z⁴ ≤ 6.
        levels, _ = _levels(self.width)
        return Guarantee(relative=float(np.diff(levels).max() ** 2 / 4 + 6 / (16 * levels[-1] ** 2)))

    def __repr__(self) -> str:
        return f"Rotated({self.width}{'' if self.shrink else ', shrink=False'})"


# The E8 codebook has one byte for eight entries. It holds the 240 roots of the E8 lattice and the 16 ends of the axes:
#   0sssssss  is ±1 everywhere, with an even number of minus signs.
#   1sjjjiii  is ±2 at i, with the same at j if i < j and the opposite if i > j. If i = j, it is ±3 at i alone.
E8_ERROR = 0.319  # This is the mean squared error on a standard normal at the best scale. Signs give 0.363.
_E8_MAX_LEVEL = 3


def _nearest_e8(blocks: jax.Array) -> jax.Array:
    """Return, for each column of eight entries, the code of the E8 point at the smallest angle to it."""
    codes = jax.ShapeDtypeStruct(blocks.shape[1:], jnp.int32)
    return dispatch.Kernel("nearest_e8", lambda blocks: [_nearest_e8_in_jax(blocks)], [codes])(blocks)[0]


def _nearest_e8_in_jax(blocks: jax.Array) -> jax.Array:
    """Compare the best points with eight, two and one non-zero entries, by their inner products at equal length."""
    index, sizes = jnp.arange(8, dtype=jnp.int32)[:, None], jnp.abs(blocks)
    minus = jnp.sum(jnp.where(blocks < 0, 1 << index, 0), axis=0, dtype=jnp.int32)
    odd, least = lax.population_count(minus) & 1, lax.argmin(sizes, 0, jnp.int32)
    dense_code = (minus ^ (odd << least)) & 127
    first = lax.argmax(sizes, 0, jnp.int32)
    others = jnp.where(index == first, -1, sizes)
    second = lax.argmax(others, 0, jnp.int32)

    by_two, by_one = 2 * (sizes.max(axis=0) + others.max(axis=0)), 8**0.5 * sizes.max(axis=0)
    by_all = sizes.sum(axis=0) - jnp.where(odd, 2 * sizes.min(axis=0), 0)
    second = jnp.where(by_one > by_two, first, second)
    same_sign = ((minus >> first) & 1) == ((minus >> second) & 1)
    i = jnp.where(same_sign == (first < second), first, second)
    sparse_code = 128 + (((minus >> i) & 1) << 6) + ((first + second - i) << 3) + i
    return jnp.where(by_all >= jnp.maximum(by_two, by_one), dense_code, sparse_code)


def _e8_points(codes: jax.Array) -> jax.Array:
    index, i, j = jnp.arange(8, dtype=jnp.int32)[:, None], codes & 7, (codes >> 3) & 7
    minus = codes | ((lax.population_count(codes) & 1) << 7)
    sparse = jnp.where(index == i, 2 + (i == j), jnp.where(index == j, 2 - 4 * (i > j), 0))
    return jnp.where(codes < 128, 1 - 2 * ((minus >> index) & 1), sparse * (1 - 2 * ((codes >> 6) & 1)))


def _e8_levels(codes: jax.Array, rest: jax.Array, dtype: Any) -> jax.Array:
    return jnp.concatenate([_e8_points(codes).ravel(), 1 - 2 * rest]).astype(dtype)


class RotatedE8(Compressor):
    """Improve on `Rotated(1, shrink=False)` at the same bits by coding blocks of eight. Leftover entries send signs."""

    def _quantize(self, key: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        z, largest, rms = rotate(key, x)
        in_blocks = z.size - z.size % 8
        codes, rest = _nearest_e8(z[:in_blocks].reshape(8, in_blocks // 8)), (z[in_blocks:] < 0).astype(jnp.int32)
        return codes, rest, largest * (rms / nonzero(jnp.mean(z * _e8_levels(codes, rest, x.dtype))))

    def encode(self, key: jax.Array, x: jax.Array) -> PyTree:
        codes, rest, scale = self._quantize(key, x)
        return jnp.concatenate([codes.astype(jnp.uint8), pack(rest, 1)]), scale

    def decode(self, key: jax.Array, payload: PyTree, like: Any) -> jax.Array:
        (packed, scale), (blocks, left) = payload, divmod(padded_length(like.shape[0]), 8)
        codes, rest = packed[:blocks].astype(jnp.int32), unpack(packed[blocks:], 1, left)
        return rotate_back(key, _e8_levels(codes, rest, jnp.float32), _E8_MAX_LEVEL, scale, like.shape[0])

    def __call__(self, key: jax.Array, x: jax.Array) -> jax.Array:
        codes, rest, scale = self._quantize(key, x)
        return rotate_back(key, _e8_levels(codes, rest, jnp.float32), _E8_MAX_LEVEL, scale, x.size)

    def bits(self, d: int) -> int:
        return padded_length(d) + 32
