"""Pytrees of parameters as flat vectors and back."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from cold_jax._module import PyTree, is_traced
from cold_jax._problem.leaves import parameters, refilled


def flatten(tree: PyTree, lead: tuple[int, ...] = ()) -> Any:
    """All floats end to end, behind the `lead` axes. Concrete input stays on the host and compiles nothing."""
    xp: Any = jnp if is_traced(tree) else np
    return xp.concatenate([xp.asarray(leaf).reshape(*lead, -1) for leaf in parameters(tree)], axis=-1)


def unflatten(flat: Any, like: PyTree) -> PyTree:
    """The last axis of `flat` cut into leaves shaped as the floats of `like`, whose other leaves are kept."""
    shapes = [leaf.shape for leaf in parameters(like)]
    ends = np.cumsum([math.prod(shape) for shape in shapes]).tolist()
    return refilled(
        like,
        (
            flat[..., end - math.prod(shape) : end].reshape(flat.shape[:-1] + shape)
            for shape, end in zip(shapes, ends, strict=True)
        ),
    )
