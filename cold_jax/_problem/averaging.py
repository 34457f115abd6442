"""Averaging as a problem: fᵢ(x) = ½‖x − vᵢ‖², with each node starting at its own vᵢ."""

import jax
import jax.numpy as jnp
import numpy as np

from cold_jax._module import PyTree
from cold_jax._problem import inputs
from cold_jax._problem.flat import flatten
from cold_jax._problem.problem import Problem


def _distance(params: PyTree, values: PyTree) -> jax.Array:
    return jnp.sum((flatten(params) - flatten(values)) ** 2) / 2


def averaging_problem(values: PyTree) -> Problem:
    if isinstance(values, list) and all(np.isscalar(leaf) for leaf in jax.tree.leaves(values)):
        values = np.array(values, jax.dtypes.canonicalize_dtype(float))
    dtype = inputs.working_dtype("values", values, stacklevel=5)

    def floating(leaf: PyTree) -> PyTree:
        if leaf.dtype.kind not in "fiub":
            raise TypeError(f"values must hold real numbers, found dtype {leaf.dtype}.")
        return leaf if inputs.is_float(leaf) else leaf.astype(dtype)

    values = inputs.checked_data("values", jax.tree.map(floating, inputs.as_arrays("values", values)), dtype)
    return Problem(_distance, jax.tree.map(lambda leaf: np.zeros(leaf.shape[1:], dtype), values), values)
