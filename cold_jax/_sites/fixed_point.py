"""Write floats as fixed-point integers without any rounding, and read their sum back.

Any float is a whole multiple of a tiny power of two, and so has digits in base 256. Of its hundreds of possible places,
only a *window* travels, which holds every digit that any site has.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from cold_jax._sites.residues import Residues

_MANTISSA = 53  # Every float is widened to float64, which has this many bits.
_WORD = 8  # Such a mantissa spans at most this many places.


class Window(NamedTuple):
    """The places from `low` up to but without `high`. A digit at place k counts 256**k."""

    low: int = 0
    high: int = 0

    @staticmethod
    def of(values: np.ndarray) -> "Window":
        """Return the places that an array's finite entries may fill. Zero needs none."""
        sizes = abs(_finite(values))
        if not sizes.any():
            return Window()
        _, exponents = np.frexp([sizes[sizes > 0].min(), sizes.max()])
        least, largest = exponents.tolist()
        return Window.between(least, largest, values.dtype)

    @staticmethod
    def between(least: int, largest: int, dtype: np.dtype) -> "Window":
        """Return the places of the floats whose exponents, as `np.frexp` gives them, lie between these two."""
        return Window((least - jnp.finfo(dtype).nmant - 1) // 8, -(-largest // 8))

    @property
    def width(self) -> int:
        return self.high - self.low

    def joined(self, other: "Window") -> "Window":
        """Return the narrowest window that holds both."""
        if not (self.width and other.width):
            return self if self.width else other
        return Window(min(self.low, other.low), max(self.high, other.high))

    def holds(self, other: "Window") -> bool:
        return self.joined(other) == self


def all_places(dtype: np.dtype) -> np.ndarray:
    limits = jnp.finfo(dtype)
    # No subnormal number is formed here, since XLA's threads take those for zero.
    return np.arange(*Window.between(limits.minexp - limits.nmant, limits.maxexp, dtype))


def zeros(count: int, window: Window, summands: int) -> Residues:
    """Return zeros with room above the window for the sign and for all carries, so that no sum can overflow."""
    places = window.width + summands.bit_length() // 8 + 1
    return Residues(np.zeros((places, count), np.int32), 8 * places)


def encode(values: np.ndarray, window: Window, summands: int) -> Residues:
    """Return the entries of an array, with zero for any that is not finite."""
    if not window.holds(Window.of(values)):
        raise OverflowError("This site's numbers do not fit the places that the sites have agreed on.")
    room = zeros(values.size, window, summands)
    fractions, exponents = np.frexp(_finite(values).ravel())
    places, shifts = np.divmod(exponents - _MANTISSA, 8)
    words = np.ldexp(abs(fractions), _MANTISSA + shifts).astype("<u8")
    # The bytes of a word that lie outside the window are zero, and go to a margin.
    digits = np.zeros((len(room.digits) + 2 * _WORD, values.size), np.uint8)
    first_rows = np.where(fractions == 0, 0, places - window.low + _WORD)
    columns = np.arange(values.size)
    for offset, row in enumerate(words.view(np.uint8).reshape(-1, _WORD).T):
        digits[first_rows + offset, columns] = row
    return room.plus(digits[_WORD:-_WORD] * np.sign(fractions).astype(np.int16))


def decode(total: Residues, window: Window) -> np.ndarray:
    """Return the float64 that is nearest to each fixed-point number."""
    signs = np.where(total.carried()[-1] < 128, 1, -1).astype(np.int32)
    digits = np.pad(Residues(signs * total.digits, total.bits).carried(), [(_WORD, 0), (0, 0)])
    is_used = digits > 0
    first_rows = len(digits) - _WORD - is_used[::-1].argmax(axis=0)
    leading = digits[first_rows[:, None] + np.arange(_WORD), np.arange(len(signs))[:, None]]
    # A last bit that stands for all lower digits breaks what would seem a tie.
    words = leading.view("<u8")[:, 0] | (is_used.argmax(axis=0) < first_rows) & is_used.any(axis=0)
    with np.errstate(over="ignore", under="ignore"):
        return signs * np.ldexp(words.astype(float), 8 * (window.low + first_rows - _WORD))


def _finite(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values.astype(float), posinf=0, neginf=0)
