"""This module compresses vectors that hold images, much as JPEG does."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cold_jax._kernels.norms import nonzero
from cold_jax._utils import checks, platforms
from cold_jax._utils.module import PyTree, static
from cold_jax.compressors._base import Compressor, Guarantee
from cold_jax.compressors._packing import pack, unpack

_SIDE = 8
_FREQUENCY = np.arange(_SIDE)
_BASIS = np.cos(np.pi * np.outer(_FREQUENCY, _FREQUENCY + 0.5) / _SIDE)
_BASIS /= np.linalg.norm(_BASIS, axis=1, keepdims=True)
_TRANSFORM = np.kron(_BASIS, _BASIS)
# The 64 coefficients of a block fall into five bands by the sum of their two frequencies.
_BAND = np.digitize(np.add.outer(_FREQUENCY, _FREQUENCY).ravel(), [1, 3, 5, 8])
_INDICES = [np.flatnonzero(band == _BAND).astype(np.int32) for band in range(_BAND.max() + 1)]


def _inverse_dct(spectrum: jax.Array) -> jax.Array:
    """Invert the transform along axis 0, which becomes axis 1. A matmul would sum in an order of the device's own."""

    def add_frequency(total: jax.Array, term: Any) -> tuple[jax.Array, None]:
        return total + platforms.unfused_product(term[0][:, None], term[1][:, None]), None

    return jax.lax.scan(add_frequency, jnp.zeros_like(spectrum), (spectrum, _BASIS.astype(spectrum.dtype)))[0]


class BlockDCT(Compressor):
    """Compress an image by quantizing the discrete cosine transform (DCT) of each 8 × 8 block.

    As in JPEG, higher frequencies get fewer bits. There is no entropy coding, since a payload must have a fixed size.

    Args:
        shape: The (height, width) or (height, width, channels) of the image, which the vector holds row by row.
        depth: The bits for a block's mean, from 2 to 16. Each of four higher bands gets one fewer, but at least 2.

    Examples:
        >>> import cold_jax as cj
        >>> cj.compressors.BlockDCT((32, 32)).bits(1024)
        3136

    References:
        Zhang, You and Xie, 2021, Example 1(e).
    """

    shape: tuple[int, ...] = static()
    depth: int = 6

    def __post_init__(self) -> None:
        if np.ndim(self.shape) != 1 or len(self.shape) not in (2, 3):
            raise ValueError(f"shape must be (height, width) or (height, width, channels), found {self.shape!r}.")
        self._set(
            shape=tuple(checks.count("each entry of shape", side) for side in self.shape),
            depth=checks.count("depth", self.depth, at_least=2, at_most=16),
        )

    def _grid(self, d: int) -> tuple[int, int, int]:
        """Return the numbers of block rows, block columns and channels."""
        if d != math.prod(self.shape):
            raise ValueError(f"{self!r} needs a vector of {math.prod(self.shape)} entries, found d = {d}.")
        return -(-self.shape[0] // _SIDE), -(-self.shape[1] // _SIDE), math.prod(self.shape[2:])

    def _bands(self) -> list[tuple[np.ndarray, int, int]]:
        """Return each band's coefficient indices, bits per code and largest code magnitude."""
        widths = [max(2, self.depth - band) for band in range(len(_INDICES))]
        return [(indices, width, 2 ** (width - 1) - 1) for indices, width in zip(_INDICES, widths, strict=True)]

    def encode(self, key: jax.Array, x: jax.Array) -> PyTree:
        down, across, channels = self._grid(x.size)
        image = jnp.reshape(x, (*self.shape[:2], channels))
        image = jnp.pad(image, ((0, -self.shape[0] % _SIDE), (0, -self.shape[1] % _SIDE), (0, 0)))
        blocks = image.reshape(down, _SIDE, across, _SIDE, channels).transpose(0, 2, 4, 1, 3)
        spectrum = jnp.matmul(blocks.reshape(-1, _SIDE**2), _TRANSFORM.T.astype(image.dtype), precision="highest")
        packed, steps = [], []
        for indices, width, max_code in self._bands():
            step = jnp.max(jnp.abs(spectrum[:, indices])) / max_code
            packed.append(pack(jnp.round(spectrum[:, indices] / nonzero(step)).astype(jnp.int32) + max_code, width))
            steps.append(step)
        return tuple(packed), jnp.stack(steps)

    def decode(self, key: jax.Array, payload: PyTree, like: Any) -> jax.Array:
        down, across, channels = self._grid(like.shape[0])
        count, (packed, steps) = down * across * channels, payload
        bands = [
            platforms.unfused_product((unpack(codes, width, count * len(indices)) - max_code).astype(steps.dtype), step)
            for (indices, width, max_code), codes, step in zip(self._bands(), packed, steps, strict=True)
        ]
        spectrum = jnp.concatenate([band.reshape(count, -1).T for band in bands])[np.argsort(np.concatenate(_INDICES))]
        blocks = _inverse_dct(_inverse_dct(spectrum.reshape(_SIDE, _SIDE, count)))
        image = blocks.reshape(_SIDE, _SIDE, down, across, channels).transpose(2, 0, 3, 1, 4)
        return image.reshape(down * _SIDE, across * _SIDE, channels)[: self.shape[0], : self.shape[1]].ravel()

    def bits(self, d: int) -> int:
        count = math.prod(self._grid(d))
        return sum(count * len(indices) * width + 32 for indices, width, _ in self._bands())

    def guarantee(self, d: int) -> Guarantee:
        count = math.prod(self._grid(d))
        # A band's largest coefficient is exact. Any other errs by at most half a step, and at most its own size.
        others = [(count * len(indices) - 1, max_code) for indices, _, max_code in self._bands()]
        relative = max(rest / (rest + 4 * max_code**2) for rest, max_code in others)
        return Guarantee(False, relative, math.sqrt(relative), 2)
