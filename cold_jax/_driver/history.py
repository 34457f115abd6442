"""The readings of a run, on the host."""

import itertools
from typing import Any

import numpy as np

from cold_jax._exchange import tally
from cold_jax._stopping.observer import Columns, Reading

PUBLIC = ("step", "bits", "loss", "grad_norm", "consensus_error", "round")
_OWN = "own-"


def _column(metric: str) -> str:
    """A name that no other column has, and that any store takes."""
    return _OWN + metric.encode().hex()


class History:
    def __init__(self, columns: Columns | None = None) -> None:
        self._blocks = [] if columns is None else [columns]

    def add(self, steps: Any, spent: Any, readings: Any, rounds: Any = None) -> None:
        if len(steps):
            # Copies, because a slice would keep the whole buffer of its chunk alive.
            measured = dict(zip(Reading._fields, np.array(readings).T, strict=True))
            counts = {"step": np.array(steps, np.int64), "bits": tally.read(spent)[:, 0]}
            counts |= {} if rounds is None else {"round": np.array(rounds, np.int64)}
            self._blocks.append({**counts, **measured, "estimate": np.full(len(steps), np.nan)})

    def add_to_latest(self, metrics: dict[str, float]) -> None:
        """For a latest block of one row."""
        self._blocks[-1] |= {_column(name): np.array([value]) for name, value in metrics.items()}

    @property
    def columns(self) -> Columns:
        def whole(name: str) -> np.ndarray:
            # A run may be resumed with other metrics.
            return np.concatenate([b[name] if name in b else np.full(len(b["step"]), np.nan) for b in self._blocks])

        if len(self._blocks) > 1:
            self._blocks = [{name: whole(name) for name in dict.fromkeys(itertools.chain(*self._blocks))}]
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
        own = [name.removeprefix(_OWN) for name in self.columns if name.startswith(_OWN)]
        names = {name: name for name in PUBLIC if name in self.columns}
        names |= {bytes.fromhex(code).decode(): _OWN + code for code in own}
        return {shown: self.columns[name] for shown, name in names.items()}
