"""What other rooms may use of this one besides its public names."""

from collections.abc import Sequence
from typing import Any

from cold_jax.faults._kinds import MessageLoss, Outages, Schedule, Sleep

Fault = MessageLoss | Outages | Sleep | Schedule
Faults = Fault | Sequence[Fault] | None


def listed(faults: Any) -> tuple[Fault, ...]:
    """The argument `faults`, checked."""
    found = () if faults is None else tuple(faults) if isinstance(faults, list | tuple) else (faults,)
    for fault in found:
        if not isinstance(fault, Fault):
            raise TypeError(f"faults must be one of cj.faults, such as MessageLoss(0.2), or a list; found {fault!r}.")
    return found
