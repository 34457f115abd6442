"""Wide integers against Python's own, and fixed-point sums against `math.fsum`."""

import functools
import math

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from cold_jax._sites import fixed_point
from cold_jax._sites.fixed_point import Window
from cold_jax._sites.residues import Residues


def through_bytes(residues):
    body = np.frombuffer(residues.packed(), np.uint8)
    assert len(body) == residues.packed_size
    return residues.unpacked(body)


@pytest.mark.parametrize("bits", [1, 5, 8, 13, 24, 31])
@pytest.mark.parametrize("count", [1, 8, 21])
def test_residues_add_modulo_any_power_of_two(bits, count):
    first, second = np.random.default_rng(0).integers(2**bits, size=(2, count))
    total = Residues.of(first, bits).plus(through_bytes(Residues.of(second, bits)))
    assert total.integers(first).tolist() == ((first + second) % 2**bits).tolist()


@pytest.mark.parametrize("dtype", [np.int8, np.uint32, np.int64])
def test_integers_keep_their_sign_and_shape(dtype):
    limits = np.iinfo(dtype)
    values = np.array([[limits.min, limits.max], [0, 7]], dtype)
    assert np.array_equal(Residues.of(values).integers(values), values)


def exact_sum(rows):
    window = functools.reduce(Window.joined, map(Window.of, rows))
    assert set(range(*window)) <= set(fixed_point.all_places(rows.dtype))
    total = fixed_point.zeros(rows.shape[1], window, len(rows))
    for row in rows:
        total = total.plus(through_bytes(fixed_point.encode(row, window, len(rows))))
    return fixed_point.decode(total, window)


@given(
    arrays.arrays(float, (4, 5), elements=st.floats(-1e307, 1e307) | st.floats(-2, 2))
    | arrays.arrays(np.float32, (3, 5), elements=st.floats(width=32, allow_nan=False, allow_infinity=False))
)
def test_a_sum_is_exact_and_rounded_once(rows):
    assert exact_sum(rows).tolist() == [math.fsum(column) for column in rows.T.tolist()]


def test_a_number_outside_the_window_is_an_error():
    for value in (1e3, 1e-3):
        with pytest.raises(OverflowError):
            fixed_point.encode(np.array([value]), Window.of(np.ones(1)), 3)


def test_ties_extremes_and_narrow_floats():
    largest = np.finfo(float).max
    rows = np.array(
        [[1, 1, largest, largest, 5e-324], [2.0**-53, 2.0**-53, largest, largest, 0], [0, 1e-300, -largest, 0, 0]]
    )
    assert exact_sum(rows).tolist() == [1, 1 + 2.0**-52, largest, math.inf, 5e-324]
    assert exact_sum(np.array([[256, 0], [1, 0], [-0.5, 0]], jnp.bfloat16)).tolist() == [256.5, 0]
    assert exact_sum(np.zeros((3, 2))).tolist() == [0, 0]


@pytest.mark.parametrize("sites", [127, 128, 300])
@pytest.mark.parametrize("sign", [1, -1])
def test_no_number_of_sites_overflows_a_full_window(sites, sign):
    value = sign * np.nextafter(256, 0)
    assert exact_sum(np.full((sites, 1), value)).tolist() == [math.fsum([value] * sites)]
