"""Where a run stands. A run is one attempt, or several if automatic parameters had to back off."""

import dataclasses
from typing import Any

from cold_jax._driver.history import History
from cold_jax._simulation import Carry
from cold_jax._stopping.observer import InitialScales

_ATTEMPTS = 8


@dataclasses.dataclass(frozen=True)
class Attempt:
    method: Any  # with every parameter chosen
    bits: int = 0  # what choosing them cost
    gradients: int = 0
    number: int = 1
    smoothness: float = 0.0  # what they were chosen from; zero for a fact that was not read
    boldness: float = 0.0

    @property
    def is_last(self) -> bool:
        return self.number >= _ATTEMPTS


@dataclasses.dataclass
class Position:
    attempt: Attempt
    origin: int  # the step at which the attempt began
    carry: Carry
    initial: InitialScales
    history: History
    look_first: bool  # whether a reading is due before the next step

    @property
    def step(self) -> int:
        return int(self.carry.step)
