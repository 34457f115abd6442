"""When the observer reads: seldom while the end is far, and often in a stretch that may reach it.

It follows from the history alone, so a resumed run reads where an unbroken one does.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from cold_jax._stopping.limits import Limits
from cold_jax._stopping.observer import Columns, Reading

_MARGIN = 2  # times the tolerance, since errors do not fall evenly


def _error(reading: Reading, tol: Any, xp: Any) -> Any:
    """What the size of `tol` bounds."""
    return xp.where(tol < 0, reading.excess, xp.maximum(reading.grad_norm, reading.consensus_error))


class Pace(NamedTuple):
    """`xp` is NumPy on the host, and `jax.numpy` on a device."""

    every: Any
    near_end: Any
    tol: Any
    earlier: Any  # the errors at the last two multiples of `every`
    later: Any

    @staticmethod
    def of(limits: Limits, tol: np.floating, history: Columns) -> "Pace":
        errors = [tol.dtype.type(np.nan)] * 2
        if history:
            rows = np.flatnonzero(history["step"][-2 * limits.every :] % limits.every == 0)
            recent = Reading(*(history[name][-2 * limits.every :][rows] for name in Reading._fields))
            errors += list(_error(recent, tol, np).astype(tol.dtype))
        return Pace(np.int32(limits.every), np.int32(limits.near_end or limits.every), tol, *errors[-2:])

    def interval(self, xp: Any) -> Any:
        ahead = self.later * (self.later / self.earlier)
        return xp.where((self.tol != 0) & (ahead <= _MARGIN * abs(self.tol)), self.near_end, self.every)

    def after(self, step: Any, reading: Reading) -> "Pace":
        counts = step % self.every == 0
        return self._replace(
            earlier=jnp.where(counts, self.later, self.earlier),
            later=jnp.where(counts, _error(reading, self.tol, jnp), self.later),
        )
