"""What the driver needs of the nodes' reviews of their own progress. The observer has no part in them."""

from typing import NamedTuple, Protocol

import numpy as np

from cold_jax._driver.parameter_choice import ParameterChoice
from cold_jax._driver.run_state import RunState


class Restart(NamedTuple):
    choice: ParameterChoice
    point: np.ndarray
    was_going_well: bool


class Reviewer(Protocol):
    def first_recollection(self, run: RunState) -> dict[str, np.ndarray]:
        """What the nodes know when they begin to watch an attempt."""

    def next_review(self, run: RunState) -> int:
        """A step."""

    def review(self, run: RunState) -> Restart | None:
        """Updates the run's recollection, trail and counts, and may change its choice where that needs no restart."""
