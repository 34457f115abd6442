"""Average vectors at the root as a sum of small integers modulo M, to which real sites can add masks that cancel.

Masks need one unit for all nodes, so no hop may compress again. A node's own entries may wrap round the modulus any
number of times. Only the difference between the total and the root's guess of it must fit, and that shrinks with a run.

References:
    Bonawitz et al., "Federated Learning with Autotuned Communication-Efficient Secure Aggregation", 2019.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from cold_jax._comm.nodes import Nodes, from_root, mean_at_root, modular_sum_at_root, network_size, own_ids, shared_key
from cold_jax._kernels.norms import nonzero, norm
from cold_jax._utils.module import PyTree
from cold_jax.compressors._derivative import without_derivative
from cold_jax.compressors._rotation import rotate, rotate_back

SKETCH = 32  # This many entries are summed exactly beforehand. They show the size of all, give or take an eighth.
_LEAST_WIDTH = 3  # With fewer bits, the rounding alone would fill the modulus.


def modular_mean_at_root(
    nodes: Nodes, exact: PyTree, vectors: jax.Array, guess: jax.Array, width: int
) -> tuple[PyTree, jax.Array]:
    """Return the mean of the `exact` rows, and about that of the `vectors`, which is finer for a larger `width`.

    The error is relative to how far that mean is from zero or from `guess`, which only the root needs to know.
    """
    size = network_size(nodes)
    bits = modulus_bits(width, size)
    modulus = 2**bits
    key = shared_key(nodes)
    vectors = without_derivative(vectors, "A masked sum rounds its entries")
    rotated = jax.vmap(_rotated, (None, 0))(key, vectors)
    expected = size * _rotated(key, guess)

    sampled = np.linspace(0, len(expected), min(SKETCH, len(expected)), endpoint=False, dtype=np.int32)
    exact, sketch = mean_at_root(nodes, (exact, rotated[:, sampled]))
    miss = norm(size * sketch - expected[sampled], 2)
    without_guess = norm(size * sketch, 2)
    # A guess from where the vectors were far longer would drown them for many steps.
    guess_helps = miss < without_guess
    guess = jnp.where(guess_helps, guess, 0)
    expected = jnp.where(guess_helps, expected, 0)
    deviation = jnp.where(guess_helps, miss, without_guess) / len(sampled) ** 0.5
    unit = from_root(nodes, deviation / _units_per_deviation(bits, size))

    def wrapped(entries: jax.Array, threshold: jax.Array | float) -> jax.Array:
        # Once the unit is not finite, no node sends anything of its own.
        in_units = jnp.where(jnp.isfinite(unit), entries / nonzero(unit), 0)
        return jnp.floor(jnp.nan_to_num(in_units % modulus) + threshold).astype(jnp.int32) % modulus

    # Each node rounds at its own threshold, so that the errors of equal rows cancel.
    thresholds = (own_ids(nodes)[:, None].astype(vectors.dtype) + 0.5) / size
    total = modular_sum_at_root(nodes, wrapped(rotated, thresholds), bits)
    innovation = (total - wrapped(expected, 0.5) + modulus // 2) % modulus - modulus // 2
    return exact, guess + rotate_back(key, innovation, modulus // 2, unit / size, len(guess))


def modulus_bits(width: int, size: int) -> int:
    """Return the bits of an entry. The rounding errors of all nodes and the guess add up, and a bit quarters them."""
    return max(width, _LEAST_WIDTH) + ((size + 1).bit_length() - 1) // 2


def _rotated(key: jax.Array, vector: jax.Array) -> jax.Array:
    normalised, largest, rms = rotate(key, vector)
    return normalised * rms * largest


@functools.cache
def _units_per_deviation(bits: int, size: int) -> float:
    """Return the root mean square of the total's entries, in units, at which they come out with the least error.

    A finer unit lessens the rounding, but lets more entries wrap. Against the sketch's estimate of their size, the
    entries follow Student's law.
    """
    modulus = 2.0**bits
    rounding = (size + 1) / 12
    candidates = modulus / np.geomspace(4, 20, 200)
    chance_of_wrapping = 2 * scipy.special.stdtr(SKETCH, -modulus / 2 / np.sqrt(candidates**2 + rounding))
    errors = (rounding + chance_of_wrapping * modulus**2) / candidates**2
    return float(candidates[errors.argmin()])
