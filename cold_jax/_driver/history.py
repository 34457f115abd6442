"""The readings of a run, on the host."""

from typing import Any

import numpy as np

from cold_jax._exchange import tally
from cold_jax._stopping.observer import Columns, Reading

_PUBLIC = ("step", "bits", "loss", "grad_norm", "consensus_error")


class History:
    def __init__(self, columns: Columns | None = None) -> None:
        self._blocks = [] if columns is None else [columns]

    def add(self, steps: Any, spent: Any, readings: Any) -> None:
        if len(steps):
            # Copies, because a slice would keep the whole buffer of its chunk alive.
            measured = dict(zip(Reading._fields, np.array(readings).T, strict=True))
            counts = {"step": np.array(steps, np.int64), "bits": tally.read(spent)[:, 0]}
            self._blocks.append({**counts, **measured, "estimate": np.full(len(steps), np.nan)})

    @property
    def columns(self) -> Columns:
        if len(self._blocks) > 1:
            self._blocks = [{name: np.concatenate([block[name] for block in self._blocks]) for name in self._blocks[0]}]
        return self._blocks[0] if self._blocks else {}

    @property
    def latest(self) -> Reading:
        return Reading(*(self._blocks[-1][name][-1] for name in Reading._fields))

    def forget_from(self, step: int) -> None:
        self._keep(self.columns["step"] < step)

    def forget_overflow(self) -> None:
        """An attempt that overflowed goes on until its nodes review it. Those readings hold no numbers."""
        self._keep(np.isfinite(self.columns["loss"]) & np.isfinite(self.columns["consensus_error"]))

    def _keep(self, kept: np.ndarray) -> None:
        self._blocks = [{name: column[kept] for name, column in self.columns.items()}]

    def public(self) -> Columns:
        return {name: self.columns[name] for name in _PUBLIC}
