"""The dual variable, as a compensated sum.

The duals must sum to zero over the nodes. Near the answer their increments are below one unit in the last place,
and a quantizer's repeating pattern makes plain addition round them off to one side, step after step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp


class Dual(NamedTuple):
    value: jax.Array
    lost: jax.Array

    def plus(self, increment: jax.Array) -> "Dual":
        owed = increment + self.lost
        value = self.value + owed
        return Dual(value, owed - (value - self.value))


def zero_dual(x: jax.Array) -> Dual:
    return Dual(jnp.zeros_like(x), jnp.zeros_like(x))
