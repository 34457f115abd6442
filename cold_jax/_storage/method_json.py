"""Methods as JSON: by class name and fields for ours, by a description for a user's own parts."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cold_jax._module import Module

_SCHEDULE_SAMPLES = (0, 1, 10, 100, 1000, 10_000)


def _built_in(base: type[Module] = Module) -> dict[str, type[Module]]:
    found = {base.__name__: base} if base.__module__.startswith("cold_jax.") else {}
    for child in base.__subclasses__():
        found |= _built_in(child)
    return found


def describe(value: Any) -> Any:
    if isinstance(value, Module):
        ours = type(value).__module__.startswith("cold_jax.")
        fields = {name: describe(item) for name, item in vars(value).items()}
        return {"class" if ours else "own": type(value).__name__, "fields": fields, "text": repr(value)}
    if isinstance(value, jax.tree_util.Partial):
        # The functions among a method's traced fields are schedules, known by their values.
        return {"own": "schedule", "fields": {str(k): float(f"{value(jnp.int32(k)):.5g}") for k in _SCHEDULE_SAMPLES}}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.tolist()
    if isinstance(value, tuple | list):
        return [describe(item) for item in value]
    if value is None or isinstance(value, int | float | str):
        return value
    attributes = {} if callable(value) and hasattr(value, "__name__") else getattr(value, "__dict__", {})
    plain = {name: item for name, item in attributes.items() if isinstance(item, int | float | str)}
    return {"own": getattr(value, "__name__", type(value).__name__), "fields": plain}


def label(description: Any) -> str:
    return "the default" if description is None else description["text"]


def matches(stored: Any, current: Any) -> bool:
    """A field that a later release adds is absent from `stored`, and does not count."""
    if isinstance(stored, dict) and isinstance(current, dict):
        return all(
            name == "text" or (name in current and matches(item, current[name])) for name, item in stored.items()
        )
    return bool(stored == current)


def rebuild(description: Any) -> Any:
    """The method, or its text if it holds code of the user's own, which is never stored."""

    def build(item: Any) -> Any:
        if not isinstance(item, dict):
            return item
        kind = _built_in()[item["class"]]
        names = {field.name for field in dataclasses.fields(kind)}
        return kind(**{name: build(value) for name, value in item["fields"].items() if name in names})

    try:
        return build(description)
    except KeyError:
        return label(description)
