"""Give all sites a sum, a maximum or a vote over all of them. With three sites or more, each rests on masked sums."""

import hashlib
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from cold_jax._sites import messages
from cold_jax._sites.disclosure import Thresholds
from cold_jax._sites.exposure import FEWEST_TO_MASK, Exposure
from cold_jax._sites.keys import KeyPair
from cold_jax._sites.masked_sums import MaskedSums
from cold_jax._sites.messages import Kind
from cold_jax._sites.session import Session
from cold_jax._sites.transport import Transport

DIGEST_BYTES = 7


class Collectives(Transport):
    """Every site makes the same calls in the same order."""

    def __init__(self, session: Session, key: KeyPair, thresholds: Thresholds, exposure: Exposure) -> None:
        super().__init__(session)
        self.exposure = exposure
        self._key = key
        self._thresholds = thresholds
        self._masked: MaskedSums | None = None
        self._attempt_of_masks = -1

    @property
    def is_masked(self) -> bool:
        return len(self.sites) >= FEWEST_TO_MASK

    def join(self) -> None:
        """Wait for the neighbours, and in a new attempt agree with all its members on new masks."""
        super().join()
        session = self.session
        self.exposure.of_sites(len(self.sites))
        if self.is_masked and self._attempt_of_masks != session.joined_attempt:
            from cold_jax._sites.masks import Masks, fresh_nonce  # Importing cold_jax must need none of their packages.

            self._masked = None
            nonce = fresh_nonce(session.study)
            # With its own nonce in them, a site's masks are new whatever it is told.
            nonces = self.gather(nonce, str) | {session.name: nonce}
            self._masked = MaskedSums(self, Masks(session.study, session.name, self._key, nonces))
            self._attempt_of_masks = session.joined_attempt

    def sum(self, values: ArrayLike) -> np.ndarray:
        """All-reduce the sum of each site's array, in the array's dtype."""
        (total,) = self.sums([np.asarray(values)])
        return total

    def sums(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        return self.arrays_from_root(self.sums_at_root(arrays))

    def sums_at_root(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return the sums of several arrays, which are known at the root alone."""
        if not self.is_masked:
            return self._in_the_clear(Kind.SUM, np.add, arrays)
        masked = self._masked_sums
        are_integers = [array.dtype.kind in "iu" for array in arrays]
        if not any(are_integers):
            return masked.of_floats(arrays)
        return [
            masked.of_integers(array) if is_integer else masked.of_floats([array])[0]
            for array, is_integer in zip(arrays, are_integers, strict=True)
        ]

    def modular_sum_at_root(self, codes: np.ndarray, bits: int) -> np.ndarray:
        return self._masked_sums.of_integers(codes, bits)

    def maximum(self, values: ArrayLike) -> np.ndarray:
        """All-reduce the maximum, which is some site's own number. So give only flags, or what was rounded coarsely.

        Under masks the sites find it bit by bit, each by a vote.
        """
        own = np.asarray(values)
        if not self.is_masked:
            return self.maxima_in_the_clear([own])[0]
        if own.dtype == bool:
            return self._any(own)
        if own.dtype.kind == "i":
            return self._largest_integers(own)
        words = np.where(np.isnan(own), np.nan, own).astype(own.dtype).view(f"i{own.itemsize}")
        return _in_the_order_of_floats(self._largest_integers(_in_the_order_of_floats(words))).view(own.dtype)

    def maximum_of_shared(self, values: ArrayLike) -> np.ndarray:
        """All-reduce the maximum of what is no secret and mostly the same at all sites, which a digest then shows."""
        own = np.array(values)
        if self.is_masked and self.are_same(digest_of_bytes(own.tobytes()))[0]:
            return own
        return self.maximum(own)

    def maxima_in_the_clear(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        """All-reduce maxima in one trip that shows each subtree's own, for a run that is not masked."""
        return self.arrays_from_root(self._in_the_clear(Kind.MAXIMUM, np.maximum, arrays))

    def may_show_single_rows(self) -> bool:
        """Tell whether every owner has lifted the limit that guards those."""
        return not self.maximum(self._thresholds.min_count > 1)

    def are_same(self, *digests: int | None) -> list[bool | None]:
        """Tell for each digest whether the sites that give one agree, or None if no site does.

        The root could check a guess against their sum, so a digest must not stand for a figure from a site's rows.
        """
        own = np.zeros((len(digests), DIGEST_BYTES + 2), np.uint32)
        for row, digest in zip(own, digests, strict=True):
            if digest is not None:
                pieces = list(digest.to_bytes(DIGEST_BYTES))
                row[:] = [1, np.dot(pieces, pieces), *pieces]
        (totals,) = self.sums_at_root([own])
        # Numbers are all the same if their variance is zero, which follows from their sum and that of their squares.
        found = [
            (count > 0, count * squares == sum(one**2 for one in sums)) for count, squares, *sums in totals.tolist()
        ]
        verdicts = self.array_from_root(np.array(found)).tolist()
        return [is_same if is_given else None for is_given, is_same in verdicts]

    def from_site(self, is_sender: bool, values: np.ndarray) -> np.ndarray:
        """Give all sites the very bits of one site's array, as a sum to which the others add zeros."""
        own = np.frombuffer(values.tobytes(), np.uint8)
        if not is_sender:
            own = np.zeros_like(own)
        return self.sum(own).view(values.dtype).reshape(values.shape)

    @property
    def _masked_sums(self) -> MaskedSums:
        assert self._masked is not None, "The sites have not agreed on masks."
        return self._masked

    def _any(self, flags: np.ndarray) -> np.ndarray:
        counts = self.modular_sum_at_root(flags.astype(np.int32), len(self.sites).bit_length())
        verdicts = self.array_from_root(np.packbits(counts > 0))
        return np.unpackbits(verdicts, count=flags.size).astype(bool).reshape(flags.shape)

    def _largest_integers(self, own: np.ndarray) -> np.ndarray:
        limits = np.iinfo(own.dtype)
        largest = np.full_like(own, limits.min)
        for bit in reversed(range(limits.bits)):
            trial = largest ^ (np.ones_like(own) << bit)
            votes = self._any(np.append(own >= trial, (own > largest).any()))
            if not votes[-1]:  # The remaining bits are zero, as most of a round number's are.
                break
            largest = np.where(votes[:-1].reshape(own.shape), trial, largest)
        return largest

    def _in_the_clear(self, kind: Kind, combine: np.ufunc, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        size = sum(array.nbytes for array in arrays)
        combined = list(arrays)
        for body in self.from_children(kind, [size] * len(self.children)):
            with np.errstate(all="ignore"):
                combined = list(map(combine, combined, messages.to_arrays(body, arrays)))
        self.to_parent(kind, messages.from_arrays(combined))
        return combined


def digest_of_bytes(content: bytes) -> int:
    return int.from_bytes(hashlib.sha256(content).digest()[:DIGEST_BYTES])


def _in_the_order_of_floats(words: np.ndarray) -> np.ndarray:
    """Turn the bits of floats into integers that are ordered as the floats are, or turn those back."""
    return np.where(words < 0, words ^ np.iinfo(words.dtype).max, words)
