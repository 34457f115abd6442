"""Sum arrays at the root of the tree, such that no site sees anything of the others but their total."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from cold_jax._sites import fixed_point
from cold_jax._sites.fixed_point import Window
from cold_jax._sites.messages import Kind
from cold_jax._sites.residues import Residues
from cold_jax._sites.transport import Transport

if TYPE_CHECKING:
    from cold_jax._sites.masks import Masks

_SPARE_PLACES = 3  # A new window keeps the places of the last if it grows no more than this, since values often return.
_WIDEST_KEPT = 32  # A window of more places is dearer than the trip that finds the next one.


class MaskedSums:
    """The sums of one attempt. The results mean something at the root alone."""

    def __init__(self, transport: Transport, masks: "Masks") -> None:
        self._transport = transport
        self._masks = masks
        self._size = len(transport.sites)
        # For the sizes and dtypes of some arrays, the windows that their last sum had.
        self._windows: dict[tuple[tuple[int, np.dtype], ...], list[Window]] = {}

    def of_integers(self, values: np.ndarray, bits: int | None = None) -> np.ndarray:
        """Return the sum modulo 2**bits, or else modulo the range of the dtype."""
        (total,) = self._of_residues([Residues.of(values, bits)])
        return total.integers(values)

    def of_floats(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return each exact sum, rounded to its dtype. It takes one trip if the last windows still do, or else more."""
        layout = tuple((array.size, array.dtype) for array in arrays)
        last_windows = self._windows.pop(layout, None)
        windows = last_windows
        totals = None if windows is None else self._in_last_windows(arrays, windows)
        if windows is None or totals is None:
            windows, are_finite = self._agreed_windows(arrays, last_windows or [Window()] * len(arrays))
            totals = self._in_agreed_windows(arrays, windows, are_finite)
        if max(window.width for window in windows) <= _WIDEST_KEPT:
            self._windows[layout] = windows
        with np.errstate(over="ignore", under="ignore"):
            return [total.astype(array.dtype).reshape(array.shape) for total, array in zip(totals, arrays, strict=True)]

    def _in_last_windows(self, arrays: Sequence[np.ndarray], windows: list[Window]) -> list[np.ndarray] | None:
        """Return the sums, or None if a site's numbers do not fit. That site sends noise, to keep the rest closed."""
        pairs = list(zip(arrays, windows, strict=True))
        fits = all(np.isfinite(array).all() and window.holds(Window.of(array)) for array, window in pairs)
        if fits:
            own = [fixed_point.encode(array, window, self._size) for array, window in pairs]
        else:
            own = [fixed_point.zeros(array.size, window, self._size).scrambled() for array, window in pairs]
        misfits, *totals = self._of_residues([self._votes(not fits), *own])
        if self._transport.array_from_root(misfits.carried().any()):
            return None
        return [self._decoded(total, window) for total, window in zip(totals, windows, strict=True)]

    def _agreed_windows(self, arrays: Sequence[np.ndarray], last_windows: list[Window]) -> tuple[list[Window], bool]:
        """Let the sites vote for the places that they need. Return the windows, and whether all entries are finite."""
        places = [fixed_point.all_places(array.dtype) for array in arrays]
        votes = [
            self._votes(np.isin(each, range(*Window.of(array)))) for each, array in zip(places, arrays, strict=True)
        ]
        is_finite = all(np.isfinite(array).all() for array in arrays)
        not_finite, *counts = self._of_residues([self._votes(not is_finite), *votes])

        windows = []
        for each, count, last in zip(places, counts, last_windows, strict=True):
            used = each[count.carried().any(axis=0)]
            needed = Window(used[0], used[-1] + 1) if used.size else Window()
            joined = needed.joined(last)
            windows.append(joined if joined.width <= needed.width + _SPARE_PLACES or not needed.width else needed)
        verdict = np.array([not not_finite.carried().any(), *np.ravel(windows)], np.int16)
        are_finite, *bounds = self._transport.array_from_root(verdict).tolist()
        return list(map(Window, bounds[::2], bounds[1::2])), bool(are_finite)

    def _in_agreed_windows(
        self, arrays: Sequence[np.ndarray], windows: list[Window], are_finite: bool
    ) -> list[np.ndarray]:
        own = [fixed_point.encode(array, window, self._size) for array, window in zip(arrays, windows, strict=True)]
        if are_finite:
            return list(map(self._decoded, self._of_residues(own), windows))

        # An entry that is not finite spoils its sum, and votes say what that is. NaN counts as both infinities.
        flat = [array.astype(float).ravel() for array in arrays]
        own = [residues.scrambled(~np.isfinite(values)) for residues, values in zip(own, flat, strict=True)]
        votes = [self._votes(~np.stack([values < np.inf, values > -np.inf])) for values in flat]
        totals = self._of_residues([*own, *votes])
        sums = []
        for total, counts, window in zip(totals[: len(own)], totals[len(own) :], windows, strict=True):
            is_above, is_below = counts.carried().any(axis=0).reshape(2, -1)
            cases = [is_above & is_below, is_above, is_below]
            sums.append(np.select(cases, [np.nan, np.inf, -np.inf], self._decoded(total, window)))
        return sums

    def _votes(self, flags: np.ndarray | bool) -> Residues:
        return Residues.of(np.asarray(flags, np.min_scalar_type(self._size)))

    def _decoded(self, total: Residues, window: Window) -> np.ndarray:
        if self._transport.parent is not None:  # The masks have not cancelled yet.
            return np.zeros(total.digits.shape[1])
        return fixed_point.decode(total, window)

    def _of_residues(self, blocks: Sequence[Residues]) -> list[Residues]:
        """Add this site's mask and its children's messages, and send all that on as one message."""
        transport = self._transport
        digit_ends = np.cumsum([block.digits.size for block in blocks])
        mask = self._masks.digits(transport.session.step, int(digit_ends[-1]))
        blocks = list(map(Residues.plus, blocks, np.split(mask, digit_ends[:-1])))

        byte_ends = np.cumsum([block.packed_size for block in blocks])
        for body in transport.from_children(Kind.MASKED_SUM, [int(byte_ends[-1])] * len(transport.children)):
            parts = np.split(np.frombuffer(body, np.uint8), byte_ends[:-1])
            blocks = [block.plus(block.unpacked(part)) for block, part in zip(blocks, parts, strict=True)]
        transport.to_parent(Kind.MASKED_SUM, b"".join(block.packed() for block in blocks))
        return blocks
