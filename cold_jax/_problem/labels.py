"""Name each entry of a problem's parameters, for messages and tables."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from cold_jax._problem.oracle import is_built_in
from cold_jax._problem.problem import Problem
from cold_jax._problem.pytrees import only_parameters
from cold_jax._problem.shards import GroupedLoss
from cold_jax._utils.formatting import format_names
from cold_jax._utils.module import PyTree, with_fields

INTERCEPT = "(intercept)"
_MOST_LISTED = 12


def parameter_labels(problem: Problem, names: Sequence[str] | None = None) -> list[str]:
    """Return a name for each entry of the parameters. The classes of a softmax share their column's."""
    intercept = [INTERCEPT] if is_built_in(problem) and getattr(problem.loss, "intercept", False) else []
    if is_built_in(problem):
        entries_of_each = problem.dimension // len(problem.params)
        numbered = [f"column {k}" for k in range(len(problem.params) - len(intercept))]
        usual = getattr(problem.loss, "columns", None) or numbered
    else:
        entries_of_each = 1
        leaves = jax.tree.leaves_with_path(only_parameters(problem.params))
        named = [(jax.tree_util.keystr(path, simple=True, separator=".") or "params", leaf) for path, leaf in leaves]
        usual = [f"{name}{list(index) or ''}" for name, leaf in named for index in np.ndindex(leaf.shape)]
    if names is not None and (isinstance(names, str) or len(names) != len(usual)):
        without = ", without the intercept" if intercept else ""
        raise ValueError(f"names must list {len(usual):,} names{without}; found {names!r}.")
    return [str(name) for name in (*(usual if names is None else names), *intercept) for _ in range(entries_of_each)]


def with_column_names(problem: Problem, names: Sequence[str]) -> Problem:
    """Return a built-in objective whose messages call its columns by these names, as if a data frame had given them."""

    def named(loss: PyTree) -> PyTree:
        if isinstance(loss, GroupedLoss):
            return with_fields(loss, loss=named(loss.loss))
        return dataclasses.replace(loss, columns=tuple(names))

    return with_fields(problem, loss=named(problem.loss))


def listed(labels: Sequence[str], chosen: np.ndarray) -> str:
    """Return the labels of the chosen entries for a message, each once."""
    return format_names(list(dict.fromkeys(labels[k] for k in chosen)), _MOST_LISTED)
