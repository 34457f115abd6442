"""Hold many integers modulo a power of two of any width, add them, and pack them into bytes."""

import secrets
from typing import NamedTuple

import numpy as np


class Residues(NamedTuple):
    """Integers modulo 2**bits, with a column for each and a row for each digit in base 256, the lowest first.

    A digit may be negative or above 255 until it is carried, so sums of residues are sums of their digits.
    """

    digits: np.ndarray
    bits: int

    @staticmethod
    def of(integers: np.ndarray, bits: int | None = None) -> "Residues":
        """Return an array's entries as residues, by default modulo the range of their dtype."""
        bits = bits or 8 * integers.itemsize
        # Whole bytes leave no padding that a mask would not cover.
        padded = np.pad(integers.ravel(), (0, -integers.size % 8 if bits % 8 else 0))
        as_bytes = padded.astype("<i8").view(np.uint8).reshape(-1, 8)
        return Residues(as_bytes[:, : (bits + 7) // 8].T.astype(np.int32), bits)

    def integers(self, like: np.ndarray) -> np.ndarray:
        """Undo `of`, given the array that it took or any of that shape and dtype."""
        as_bytes = np.zeros((self.digits.shape[1], 8), np.uint8)
        as_bytes[:, : len(self.digits)] = self.carried().T
        return as_bytes.view("<i8")[: like.size].astype(like.dtype).reshape(like.shape)

    def plus(self, digits: np.ndarray) -> "Residues":
        return Residues(self.digits + digits.reshape(self.digits.shape), self.bits)

    def scrambled(self, where: np.ndarray | bool = True) -> "Residues":
        """Put random residues in these columns, so that their totals tell nothing of the other sites' numbers."""
        noise = np.frombuffer(secrets.token_bytes(self.digits.size), np.uint8).reshape(self.digits.shape)
        return Residues(np.where(where, noise, self.digits), self.bits)

    def carried(self) -> np.ndarray:
        """Return the digits of the least residues that are not negative."""
        digits = np.empty(self.digits.shape, np.uint8)
        carry = 0
        for place, row in enumerate(self.digits):
            carry = carry + row
            digits[place] = carry & 255
            carry >>= 8
        digits[-1] &= 255 >> (-self.bits % 8)
        return digits

    @property
    def packed_size(self) -> int:
        return self.bits * self.digits.shape[1] // 8

    def packed(self) -> bytes:
        digits = self.carried()
        if self.bits % 8 == 0:
            return digits.tobytes()
        return np.packbits(np.unpackbits(digits, axis=0, count=self.bits, bitorder="little")).tobytes()

    def unpacked(self, body: np.ndarray) -> np.ndarray:
        """Return the digits of as many residues of this width, from the bytes that `packed` gave."""
        if self.bits % 8 == 0:
            return body.reshape(self.digits.shape)
        return np.packbits(np.unpackbits(body).reshape(self.bits, -1), axis=0, bitorder="little")
