"""Pytrees of parameters as flat vectors and back."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cold_jax._module import PyTree, is_traced


def flatten(tree: PyTree, lead: tuple[int, ...] = ()) -> Any:
    """All leaves end to end, behind the `lead` axes. Concrete input stays on the host and compiles nothing."""
    xp: Any = jnp if is_traced(tree) else np
    return xp.concatenate([xp.asarray(leaf).reshape(*lead, -1) for leaf in jax.tree.leaves(tree)], axis=-1)


def unflatten(flat: Any, like: PyTree) -> PyTree:
    """The last axis of `flat` cut into leaves shaped as those of `like`."""
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([math.prod(leaf.shape) for leaf in leaves]).tolist()
    return jax.tree.unflatten(
        structure,
        [
            flat[..., end - math.prod(leaf.shape) : end].reshape(flat.shape[:-1] + leaf.shape)
            for leaf, end in zip(leaves, ends, strict=True)
        ],
    )
