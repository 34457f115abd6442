"""A JPEG-like codec for vectors that are images."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cold_jax import _checks, _exact
from cold_jax._module import PyTree, static
from cold_jax._norms import nonzero
from cold_jax.compressors._base import Compressor, Guarantee
from cold_jax.compressors._packing import pack, unpack

_SIDE = 8
_FREQUENCY = np.arange(_SIDE)
_BASIS = np.cos(np.pi * np.outer(_FREQUENCY, _FREQUENCY + 0.5) / _SIDE)
_BASIS /= np.linalg.norm(_BASIS, axis=1, keepdims=True)
_TRANSFORM = np.kron(_BASIS, _BASIS)
# Five bands from smooth to fine, by the sum of the two frequencies.
_BAND = np.digitize(np.add.outer(_FREQUENCY, _FREQUENCY).ravel(), [1, 3, 5, 8])
_MEMBERS = [np.flatnonzero(band == _BAND).astype(np.int32) for band in range(_BAND.max() + 1)]


def _along_first_axis(spectrum: jax.Array) -> jax.Array:
    """The inverse transform, whose axis becomes the second. A matrix product would add in the device's own order."""

    def add_wave(total: jax.Array, wave: Any) -> tuple[jax.Array, None]:
        return total + _exact.product(wave[0][:, None], wave[1][:, None]), None

    return jax.lax.scan(add_wave, jnp.zeros_like(spectrum), (spectrum, _BASIS.astype(spectrum.dtype)))[0]


class BlockDCT(Compressor):
    """An 8 × 8 block cosine transform whose fine detail is rounded more coarsely (Example 1e).

    Codes have fixed lengths, since a compiled program needs a payload of fixed size.

    Attributes:
        shape: (height, width) or (height, width, channels) of the image that the vector holds, row by row.
        depth: Bits of a block's mean. Each of four finer bands has one fewer, down to 2.
    """

    shape: tuple[int, ...] = static()
    depth: int = 6

    def __post_init__(self) -> None:
        if np.ndim(self.shape) != 1 or len(self.shape) not in (2, 3):
            raise ValueError(f"shape must be (height, width) or (height, width, channels), found {self.shape!r}.")
        self._set(
            shape=tuple(_checks.count("each entry of shape", side) for side in self.shape),
            depth=_checks.count("depth", self.depth, at_least=2, at_most=16),
        )

    def _grid(self, d: int) -> tuple[int, int, int]:
        """Blocks down, blocks across and channels."""
        if d != math.prod(self.shape):
            raise ValueError(f"{self!r} needs a vector of {math.prod(self.shape)} entries, found d = {d}.")
        return -(-self.shape[0] // _SIDE), -(-self.shape[1] // _SIDE), math.prod(self.shape[2:])

    def _bands(self) -> list[tuple[np.ndarray, int, int]]:
        """For each band: its coefficients, their width in bits, and the largest magnitude of a code."""
        widths = [max(2, self.depth - band) for band in range(len(_MEMBERS))]
        return [(members, width, 2 ** (width - 1) - 1) for members, width in zip(_MEMBERS, widths, strict=True)]

    def encode(self, key: jax.Array, x: jax.Array) -> PyTree:
        down, across, channels = self._grid(x.size)
        image = jnp.reshape(x, (*self.shape[:2], channels))
        image = jnp.pad(image, ((0, -self.shape[0] % _SIDE), (0, -self.shape[1] % _SIDE), (0, 0)))
        blocks = image.reshape(down, _SIDE, across, _SIDE, channels).transpose(0, 2, 4, 1, 3)
        spectrum = jnp.matmul(blocks.reshape(-1, _SIDE**2), _TRANSFORM.T.astype(image.dtype), precision="highest")
        packed, steps = [], []
        for members, width, top in self._bands():
            step = jnp.max(jnp.abs(spectrum[:, members])) / top
            packed.append(pack(jnp.round(spectrum[:, members] / nonzero(step)).astype(jnp.int32) + top, width))
            steps.append(step)
        return tuple(packed), jnp.stack(steps)

    def decode(self, key: jax.Array, payload: PyTree, like: Any) -> jax.Array:
        down, across, channels = self._grid(like.shape[0])
        count, (packed, steps) = down * across * channels, payload
        bands = [
            _exact.product((unpack(codes, width, count * len(members)) - top).astype(steps.dtype), step)
            for (members, width, top), codes, step in zip(self._bands(), packed, steps, strict=True)
        ]
        spectrum = jnp.concatenate([band.reshape(count, -1).T for band in bands])[np.argsort(np.concatenate(_MEMBERS))]
        blocks = _along_first_axis(_along_first_axis(spectrum.reshape(_SIDE, _SIDE, count)))
        image = blocks.reshape(_SIDE, _SIDE, down, across, channels).transpose(2, 0, 3, 1, 4)
        return image.reshape(down * _SIDE, across * _SIDE, channels)[: self.shape[0], : self.shape[1]].ravel()

    def bits(self, d: int) -> int:
        count = math.prod(self._grid(d))
        return sum(count * len(members) * width + 32 for members, width, _ in self._bands())

    def guarantee(self, d: int) -> Guarantee:
        count = math.prod(self._grid(d))
        # In a band the largest coefficient is exact; another is off by at most half a step, or itself.
        others = [(count * len(members) - 1, top) for members, _, top in self._bands()]
        relative = max(rest / (rest + 4 * top**2) for rest, top in others)
        return Guarantee(False, relative, math.sqrt(relative), 2)
