"""The parameters of one attempt. A run is one attempt, or several if automatic parameters had to back off."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

_MOST_ATTEMPTS = 8


@dataclasses.dataclass(frozen=True)
class ParameterChoice:
    method: Any  # with every parameter filled in
    bits: int = 0  # what choosing them cost
    gradients: int = 0
    attempt: int = 1
    smoothness: float = 0.0  # what they were chosen from; zero for a fact that was not read
    boldness: float = 0.0

    @property
    def is_last_attempt(self) -> bool:
        return self.attempt >= _MOST_ATTEMPTS


# From the choice that failed and the point to go on from, to a more careful choice.
BackOff = Callable[[ParameterChoice, np.ndarray], ParameterChoice]
