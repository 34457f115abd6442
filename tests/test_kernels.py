"""Each kernel against its reference in pure JAX, and against NumPy in float64."""

import contextlib
import math

import jax
import networkx
import numpy as np
import pytest

import cold_jax as cj
from cold_jax._exchange.exchange import whole_network
from cold_jax._jax_versions import enable_x64
from cold_jax._norms import row_norms
from cold_jax.compressors import _e8
from cold_jax.compressors._rotation import padded_length, rotate, rotate_back

pytestmark = pytest.mark.skipif(not cj.kernels.in_use(), reason="the kernels are not in use")


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    with enable_x64(request.param == np.float64):
        yield request.param


def both_ways(function, *arguments):
    """By the kernels and without them, each for certain."""
    found = []
    for fused in (True, False):
        with contextlib.nullcontext() if fused else cj.kernels.disabled():
            program = jax.jit(function).lower(*arguments)
        assert ("@cold_jax_" in program.as_text()) == fused
        found.append(jax.device_get(program.compile({"xla_backend_optimization_level": 0})(*arguments)))
    return found


def assert_close(found, expected, units=100):
    """To so many units in the last place of the largest entry."""
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert np.isfinite(ours).all()
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=units * np.finfo(ours.dtype).eps * np.abs(theirs).max())


@pytest.mark.parametrize(
    "graph",
    [networkx.complete_graph(9), networkx.cycle_graph(150), networkx.wheel_graph(40)],
    ids=["dense", "ring", "hub"],
)
def test_mixing(graph, dtype):
    network = cj.Network.from_graph(graph)
    views = [np.random.default_rng(d).normal(size=(network.size, d)).astype(dtype) for d in (1, 7, 8, 61, 1025, 4099)]
    found, reference = both_ways(
        lambda mixing, views: list(map(mixing, views)), whole_network(network, dtype).mixing, views
    )
    assert_close(found, reference, units=10)
    assert_close(found, [view - network.weights @ view for view in views], units=10)


@pytest.mark.parametrize("d", [1, 7, 99, 100, 301, 799, 7919, 60_001, 250_007])
def test_the_rotation_and_the_same_bits_on_the_way_back(d, dtype):
    generator = np.random.default_rng(d)
    keys = jax.random.split(jax.random.key(d, impl="rbg" if d == 301 else "threefry2x32"), 3)
    x = (generator.standard_t(2, (3, d)) * [[1], [0], [1e30]]).astype(dtype)
    found, reference = both_ways(jax.vmap(rotate), keys, x)
    assert_close(found[0], reference[0], units=20)
    np.testing.assert_allclose(found[1:], reference[1:], rtol=200 * np.finfo(dtype).eps)

    top = 1100 if d % 2 else 3
    levels = np.float32([*generator.integers(-top, top + 1, (2, padded_length(d))), np.full(padded_length(d), top)])
    back = jax.vmap(lambda key, levels, scale: rotate_back(key, levels, top, scale, d))
    np.testing.assert_array_equal(*both_ways(back, keys, levels, np.array([0.37, 1e-20, 7e20], dtype)))


@pytest.mark.parametrize("d", [1, 5, 8, 513, 100_003])
def test_norms_at_the_ends_of_the_range(d, dtype):
    limits, x = np.finfo(dtype), np.random.default_rng(d).normal(size=d).astype(dtype)
    scales = np.array([0, 1, 2.0 ** (limits.minexp + 30), 2.0 ** (limits.maxexp - 12), np.nan], dtype)
    for found in both_ways(row_norms, scales[:, None] * x):
        np.testing.assert_allclose(found, scales * math.sqrt(math.fsum(x.astype(float) ** 2)), rtol=8 * limits.eps)


@pytest.mark.parametrize("blocks", [1, 7, 2001])
def test_the_nearest_point_of_e8(blocks, dtype):
    """Quarters, so that there are ties and no sum is rounded."""
    entries = np.random.default_rng(blocks).standard_t(3, (2, 8, blocks)).astype(dtype)
    np.testing.assert_array_equal(*both_ways(jax.vmap(_e8._nearest), (4 * entries).round() / 4))
