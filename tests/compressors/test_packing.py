"""Test payloads whose entries are narrower than a byte."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cold_jax as cj
from cold_jax._sites.exchange import _packed, _unpacked
from cold_jax.compressors._packing import pack_payload, unpack_payload

NEEDS_INT2 = pytest.mark.skipif(jax.version.__version_info__ < (0, 10), reason="JAX 0.7.2 itself miscomputes int2")


class Narrow(cj.compressors.Compressor):
    """Send each entry's sign and one of eight magnitudes, the latter as a signed number."""

    def encode(self, key, x):
        scale = jnp.abs(x).max() / 7 + 1e-30
        return x < 0, (jnp.round(jnp.abs(x) / scale) - 4).astype(jnp.int4), scale

    def decode(self, key, payload, like):
        negative, codes, scale = payload
        return jnp.where(negative, -scale, scale) * (codes.astype(like.dtype) + 4)


def test_a_bool_costs_one_bit_and_an_int4_four():
    assert Narrow().bits(1001) == 1001 + 4004 + 32


@pytest.mark.parametrize(
    ("dtype", "values", "size"),
    [
        (bool, [True, False, True], 2),
        (jnp.int4, [-8, -1, 7], 5),
        (jnp.uint4, [0, 9, 15], 5),
        pytest.param(jnp.int2, [-2, -1, 1], 3, marks=NEEDS_INT2),
        (jnp.float4_e2m1fn, [-6, 0.5, 3], 5),
        (jnp.float8_e4m3fn, [-6, 0.5, 3], 9),
    ],
)
def test_entries_travel_in_their_own_width_and_arrive_whole(dtype, values, size):
    leaf = np.array([values] * 3, dtype)

    @jax.jit
    def there_and_back(leaf):
        packed, as_bytes = pack_payload(leaf), _packed(leaf)
        return packed, as_bytes, unpack_payload(packed, leaf), _unpacked(as_bytes, leaf)

    packed, as_bytes, *arrived = there_and_back(leaf)
    assert packed.nbytes == as_bytes.nbytes == size
    assert all(one.dtype == leaf.dtype and one.tolist() == [values] * 3 for one in arrived)
