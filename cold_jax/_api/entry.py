"""What every entry point does first, so that no other code need mind the user's JAX settings."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from cold_jax._devices.mappings import drop_programs_if_crowded
from cold_jax._module import is_traced, with_fields
from cold_jax._problem.captured import without_originals
from cold_jax._problem.functions import call_originals
from cold_jax._problem.groups import each_group
from cold_jax._problem.problem import Problem, with_groups_as_data
from cold_jax._problem.settings import own_settings

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def entry_point(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run under our own settings. The user's loss and prox were traced under theirs when the problem was made.

    This adds one frame, which the `stacklevel` of a warning must count.
    """

    @functools.wraps(function)
    def entered(*arguments: Any, **named: Any) -> Result:
        arguments, named = tuple(map(_prepared, arguments)), {name: _prepared(value) for name, value in named.items()}
        with own_settings():
            drop_programs_if_crowded()
            return function(*arguments, **named)

    return entered


def _prepared(argument: Any) -> Any:
    if not isinstance(argument, Problem):
        return argument
    argument = with_groups_as_data(argument)
    if jax.config.jax_disable_jit and not is_traced(argument):  # type: ignore[attr-defined]
        for data in each_group(argument.data):
            call_originals(argument.loss, argument.params, data)
    return with_fields(argument, loss=without_originals(argument.loss), prox=without_originals(argument.prox))
