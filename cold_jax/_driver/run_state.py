"""All that the host must know to go on with a run."""

import dataclasses

import numpy as np

from cold_jax._driver.history import History
from cold_jax._driver.parameter_choice import ParameterChoice
from cold_jax._simulation import Carry
from cold_jax._stopping.observer import InitialScales


@dataclasses.dataclass(kw_only=True)
class RunState:
    choice: ParameterChoice
    attempt_began: int  # a step
    carry: Carry
    initial: InitialScales
    history: History
    reading_due: bool  # before the next step
    recollection: dict[str, np.ndarray]  # what the nodes keep from one review to the next

    @property
    def step(self) -> int:
        return int(self.carry.step)
