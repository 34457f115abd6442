"""What other rooms may use of this one. As attributes of `Method` these could clash with a user's own fields."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from cold_jax._exchange.nodes import Nodes
from cold_jax.methods._base import Method

__all__ = [
    "Method",
    "caveat",
    "caveat_under_faults",
    "deeper_descent",
    "finds_its_step",
    "go_on",
    "in_metric",
    "round_bits",
    "steps_between_readings",
    "takes_metric",
    "unset_parameters",
    "waits_for_links",
]


def unset_parameters(method: Method) -> list[str]:
    """The fields that are left for an automatic choice."""
    return [field.name for field in dataclasses.fields(method) if getattr(method, field.name) is None]


def caveat(method: Method, d: int) -> str | None:
    """Why the method cannot be expected to converge on `d` parameters, if so."""
    return method._caveat(d)


def caveat_under_faults(method: Method) -> str | None:
    """Why faults may keep the method from the exact answer, if so."""
    return method._caveat_under_faults


def steps_between_readings(method: Method) -> int:
    """How often the observer looks by default at a run that has a tolerance."""
    return method._check_every


def waits_for_links(method: Method) -> bool:
    """Whether under faults the method tries its broadcast for several rounds."""
    return method._waits_for_links


def takes_metric(method: Method) -> bool:
    """Whether the nodes may agree on other coordinates for the method."""
    return method._takes_metric


def finds_its_step(method: Method) -> bool:
    """Whether the method follows the curvature by itself as it runs."""
    return method._finds_its_step


def deeper_descent(method: Method, state: Any, own_rows: Callable[[Any], Any]) -> tuple[Method, Any] | None:
    """The method with more local steps, if it can take them, and whether each of this process's nodes needs them."""
    return method._deeper_descent(state, own_rows)


def in_metric(method: Method, *, used: bool, renewed: bool = False) -> Method:
    """The method once the nodes have settled on their coordinates. If they are `renewed`, no given curvature holds."""
    return method._in_metric(used, renewed)


def round_bits(method: Method, d: int, dtype: Any) -> int:
    """About the bits of one round."""
    return method._round_bits(d, dtype)


def go_on(method: Method, x: jax.Array, nodes: Nodes) -> Any:
    """The method's first state at a point that an earlier attempt reached."""
    return method._go_on(x, nodes)
