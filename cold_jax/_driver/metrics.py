"""The user's own columns of the history. They are computed on the host, so any function will do."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from cold_jax._driver.history import PUBLIC
from cold_jax._module import PyTree
from cold_jax._problem.flat import flatten, unflatten
from cold_jax._problem.leaves import parameters, refilled

Functions = Mapping[str, Callable[[PyTree], Any]]
_OF_A_TABLE = ("method", "status", "steps", "rounds", "gradient_evaluations", "saving", "converged", "runs")
RESERVED = (*PUBLIC, "both", *_OF_A_TABLE)  # "both" is a plot's choice of two columns


def as_params(answer: np.ndarray, like: PyTree) -> PyTree:
    return refilled(like, jax.device_put(unflatten(answer, parameters(like))))


class Metrics:
    def __init__(self, functions: Functions | None, params: PyTree) -> None:
        """Each function is tried on `params`, so that a mistake shows before the run."""
        if functions is not None and not isinstance(functions, Mapping):
            raise TypeError(f"metrics must be a dict from names to functions of params, found {functions!r}.")
        self._functions, self._like = dict(functions or {}), params
        for name, function in self._functions.items():
            if not isinstance(name, str) or not callable(function):
                raise TypeError(f"metrics must map names to functions of params, found {name!r}: {function!r}.")
            if name in RESERVED:
                raise ValueError(f"metrics cannot use the name {name!r}, which is taken; choose another.")
        if self:
            self.at(flatten(params))

    def __bool__(self) -> bool:
        return bool(self._functions)

    def at(self, answer: np.ndarray) -> dict[str, float]:
        """NaN for a run that has overflowed: a function might raise, and the solution would be lost."""
        if not np.isfinite(answer).all():
            return dict.fromkeys(self._functions, np.nan)
        return {name: self._number(name, as_params(answer, self._like)) for name in self._functions}

    def _number(self, name: str, params: PyTree) -> float:
        try:
            value = self._functions[name](params)
        except Exception as error:
            error.add_note(f"This was raised by metrics[{name!r}], which is called with the params alone.")
            raise
        if np.size(value) != 1 or not (isinstance(value, jax.Array) or np.asarray(value).dtype.kind in "fiub"):
            found = f"shape {value.shape}" if hasattr(value, "shape") else repr(value)
            raise TypeError(f"metrics[{name!r}] must return one real number, found {found}.")
        return float(np.asarray(value).item())
