"""Nearest-neighbour rounding on a fixed set."""

import math
from typing import Any, Self

import jax
import numpy as np

from cold_jax import _checks
from cold_jax._module import static
from cold_jax.compressors._base import Guarantee
from cold_jax.compressors._packing import width_of
from cold_jax.compressors._quantizer import Quantizer, look_up, nearest


class Rounding(Quantizer):
    """Each entry becomes the nearest of `levels`; a tie goes to the larger.

    The levels do not shrink with the input, so an exact answer needs Dyna-COLD or CCS.

    Examples:
        >>> import jax, jax.numpy as jnp
        >>> Rounding([-1, 0, 2])(jax.random.key(0), jnp.array([-3.0, 0.4, 1.2])).tolist()
        [-1.0, 0.0, 2.0]
    """

    levels: Any = static()

    def __post_init__(self) -> None:
        levels = np.unique(np.asarray(self.levels, float))
        if len(levels) < 2 or not np.isfinite(levels).all():
            raise ValueError(f"levels must hold at least two different finite numbers, found {self.levels!r}.")
        self._set(levels=tuple(levels.tolist()))

    @classmethod
    def uniform(cls, bits: int, limit: float = 1.0) -> Self:
        """The centres of 2**bits equal cells that cover [−limit, limit]."""
        cells = 2 ** _checks.count("bits", bits, at_most=16)
        return cls(_checks.number("limit", limit) * ((2 * np.arange(cells) + 1) / cells - 1))

    @classmethod
    def logarithmic(cls, low: int, high: int) -> Self:
        """±2**i for i from `low` to `high`."""
        low = _checks.count("low", low, at_least=-126)
        powers = 2.0 ** np.arange(low, _checks.count("high", high, at_least=low, at_most=126) + 1)
        return cls(np.concatenate([-powers, powers]))

    @classmethod
    def binary(cls) -> Self:
        """0.5 for entries from zero up, −0.5 for the others."""
        return cls.uniform(1)

    @property
    def _width(self) -> int:
        return width_of(len(self.levels))

    @property
    def reach(self) -> float:
        return max(self.levels[-1], -self.levels[0])

    def _quantize(self, key: jax.Array, x: jax.Array) -> tuple[jax.Array, Any]:
        return nearest(np.array(self.levels), x), None

    def _rebuild(self, key: jax.Array, codes: jax.Array, scale: Any, like: Any) -> jax.Array:
        return look_up(np.array(self.levels), codes, like.dtype)

    def guarantee(self, d: int) -> Guarantee:
        levels = np.array(self.levels)
        # The error on [−1, 1] peaks at an end, or halfway between two levels.
        peaks = np.clip(np.concatenate([[-1, 1], (levels[1:] + levels[:-1]) / 2]), -1, 1)
        above = np.clip(np.searchsorted(levels, peaks), 1, len(levels) - 1)
        error = np.minimum(abs(levels[above] - peaks), abs(levels[above - 1] - peaks))
        return Guarantee(absolute=float(error.max()), p=math.inf)

    def __repr__(self) -> str:
        if self == Rounding.logarithmic(-3, 3):
            return "C3"
        if self == Rounding.binary():
            return "C4"
        if len(self.levels) <= 4:
            return f"Rounding({list(self.levels)})"
        return f"Rounding({len(self.levels)} levels from {self.levels[0]:g} to {self.levels[-1]:g})"
