"""What the user asked a run to stop at."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Limits:
    steps: int
    tol: float  # negative for the tolerance that round-off allows
    every: int  # steps between readings
