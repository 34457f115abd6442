"""What other rooms may use of this one. As attributes of `Method` these could clash with a user's own fields."""

import dataclasses

from cold_jax.methods._base import Method

__all__ = ["Method", "caveat", "steps_between_readings", "unset_parameters"]


def unset_parameters(method: Method) -> list[str]:
    """The fields that are left for an automatic choice."""
    return [field.name for field in dataclasses.fields(method) if getattr(method, field.name) is None]


def caveat(method: Method, d: int) -> str | None:
    """Why the method cannot be expected to converge on `d` parameters, if so."""
    return method._caveat(d)


def steps_between_readings(method: Method) -> int:
    """How often the observer looks by default at a run that has a tolerance."""
    return method._check_every
