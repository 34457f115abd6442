"""What may go wrong between nodes. `faults=` takes one of these or a list; all are drawn from the run's key."""

from cold_jax.faults._kinds import MessageLoss, Outages, Schedule, Sleep

__all__ = ["MessageLoss", "Outages", "Schedule", "Sleep"]
