"""A keyed rotation that costs about the same for each entry at any d, and is undone alike on every device.

The entries get keyed signs and fill a grid. Walsh–Hadamard matrices mix its rows, and a Hartley matrix its columns.
All these hold whole numbers, so on whole levels every sum is exact, in whatever order a device takes it.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cold_jax import _exact, _noise
from cold_jax._kernels import door
from cold_jax._norms import nonzero

_FEWEST_COLUMNS = 50  # so that filling up the last one adds under 2%
_AMPLITUDE = 64  # of the Hartley matrix, whose entries then fit in a byte
_MOST_DOUBLINGS = 5  # of one Walsh–Hadamard matrix
_SLANTED, _RADIUS = (4, 3), 5  # a cosine and a sine in whole numbers; with quarter turns they give four angles
_EXACT_UP_TO = 2**23  # half of float32's range, for devices that split a factor into parts of either sign


def _grid(d: int) -> tuple[int, int]:
    rows = 2 ** max(0, (d // _FEWEST_COLUMNS).bit_length() - 1)
    return rows, -(-d // rows)


def padded_length(d: int) -> int:
    """How many entries the rotation of `d` has."""
    return math.prod(_grid(d))


@functools.cache
def _hartley(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrix in whole numbers, and its inverse, so that the rounding adds no error."""
    angles = 2 * np.pi / size * np.outer(np.arange(size), np.arange(size) + 0.5)
    matrix = np.round(_AMPLITUDE * (np.cos(angles) + np.sin(angles)))
    return matrix, np.linalg.inv(matrix)


def _radices(rows: int) -> list[int]:
    """The sizes of the Walsh–Hadamard matrices. The first is small, since only those after it mix turned rows."""
    doublings = rows.bit_length() - 1
    first = min(2, (doublings + 1) // 2)
    stages = -(-(doublings - first) // _MOST_DOUBLINGS)
    return [2**first] * bool(first) + [2 ** ((doublings - first + stage) // stages) for stage in range(stages)]


def _mixed(key: jax.Array, grid: jax.Array, stage: int) -> jax.Array:
    """After one of the Walsh–Hadamard matrices, each of which is its own inverse but for a factor."""
    radices = _radices(len(grid))
    groups, radix = math.prod(radices[:stage]), radices[stage]
    hadamard = 1.0 - 2 * (np.bitwise_count(np.arange(radix)[:, None] & np.arange(radix)) % 2)
    # With a keyed sign each node has its own matrix, and XLA need not transpose the grids to batch the products.
    signs = _noise.flip_signs(key, jnp.ones(groups, grid.dtype))
    matrices = signs[:, None, None] * hadamard.astype(grid.dtype)
    return jnp.matmul(matrices, grid.reshape(groups, radix, -1), precision="highest").reshape(grid.shape)


def _turned(key: jax.Array, grid: jax.Array, direction: int) -> jax.Array:
    """Each entry turned with its mirror image in the row, by a keyed angle for each row, and times `_RADIUS`.

    Entries of one column would otherwise share the ripple of its wave. This stands between two products, since fused
    with the padding it takes a CPU longer than all the rest.
    """
    coins, side = _noise.words(key, len(grid))[:, None], np.sign(np.arange(grid.shape[1]) * 2 + 1 - grid.shape[1])
    a, b = (jnp.where(coins & 1 == 1, *pair).astype(grid.dtype) for pair in zip(_SLANTED, (_RADIUS, 0), strict=True))
    cosine, sine = jnp.where(coins & 2 == 2, -b, a), jnp.where(coins & 2 == 2, a, b)
    return jnp.where(side == 0, _RADIUS, cosine) * grid + sine * (direction * side).astype(grid.dtype) * grid[:, ::-1]


def _rotated(x: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    (rows, columns), largest = _grid(x.size), jnp.max(jnp.abs(x))
    unit = x / nonzero(largest)
    rms = jnp.sqrt(jnp.sum(unit**2) / (rows * columns))
    grid = _noise.flip_signs(key, jnp.pad(unit, (0, rows * columns - x.size))).reshape(rows, columns)
    for stage in range(len(_radices(rows))):
        grid = _mixed(key, _turned(key, grid, 1) / _RADIUS if stage == 1 else grid, stage)
    return jnp.matmul(grid, _forward_matrix(x), precision="highest").ravel() / nonzero(rms), largest, rms


def _rotated_to_signs(x: jax.Array, key: jax.Array) -> tuple[jax.Array, ...]:
    z, largest, rms = _rotated(x, key)
    signs = jnp.where(z >= 0, jnp.ones_like(z), -1)
    return signs, largest, rms, jnp.mean(z * signs)


def _forward_matrix(x: jax.Array) -> np.ndarray:
    rows, columns = _grid(x.size)
    return (_hartley(columns)[1] * (_AMPLITUDE * math.sqrt(columns / rows))).astype(x.dtype)


class _WayBack(NamedTuple):
    """The grid is rounded to a coarser unit wherever its entries could not grow further and stay exact."""

    before_stage: list[int]  # what it is divided by
    before_turn: int
    unit: float  # at the end


def _way_back(d: int, top: int) -> _WayBack:
    rows, columns = _grid(d)
    bound, unit = (
        top * int(np.abs(_hartley(columns)[0]).sum(axis=0).max()),
        1 / (_AMPLITUDE * math.sqrt(rows * columns)),
    )

    def divisor(growth: int) -> int:
        nonlocal bound, unit
        coarser = 2 ** (bound * growth // _EXACT_UP_TO).bit_length()
        bound, unit = -(-bound // coarser) * growth, unit * coarser
        return coarser

    before_stage: list[int] = []
    before_turn = 1
    for stage, radix in reversed(list(enumerate(_radices(rows)))):
        before_stage.insert(0, divisor(radix))
        if stage == 1:
            before_turn = divisor(sum(_SLANTED))
            unit /= _RADIUS
    return _WayBack(before_stage, before_turn, unit)


def _rotated_back(way: _WayBack, d: int, scale: jax.Array, levels: jax.Array, key: jax.Array) -> list[jax.Array]:
    def coarser(grid: jax.Array, divisor: int) -> jax.Array:
        return grid if divisor == 1 else jnp.round(grid * (1 / divisor))

    rows, columns = _grid(d)
    grid = jnp.matmul(levels.reshape(rows, columns), _hartley(columns)[0].astype(np.float32), precision="highest")
    for stage, divisor in reversed(list(enumerate(way.before_stage))):
        grid = _mixed(key, coarser(grid, divisor), stage)
        if stage == 1:
            grid = _turned(key, coarser(grid, way.before_turn), -1)
    whole = _noise.flip_signs(key, grid.ravel()[:d]).astype(scale.dtype)
    return [_exact.product(scale, _exact.product(whole, way.unit))]


def _keyed(kernel: door.Kernel, d: int, *operands: jax.Array) -> Sequence[jax.Array]:
    """The last operand is the key. The kernel takes its words, and the grid's shape ahead of other settings."""
    (rows, columns), words, kind = _grid(d), jax.random.key_data(operands[-1]), jax.random.key_impl(operands[-1])
    if not door.in_use():
        return kernel.reference(*operands)
    matrix, *others = kernel.constants
    return dataclasses.replace(
        kernel,
        reference=lambda *arrays: kernel.reference(*arrays[:-1], jax.random.wrap_key_data(arrays[-1], impl=kind)),
        settings=[columns, len(_radices(rows)), words.size, *_radices(rows), *kernel.settings],
        constants=[np.pad(matrix, [(0, 0), (0, -columns % 16)]), *others],
    )(*operands[:-1], words)


def _forwards(name: str, reference: door.Reference, numbers: int, key: jax.Array, x: jax.Array) -> Sequence[jax.Array]:
    results = [jax.ShapeDtypeStruct(shape, x.dtype) for shape in [(padded_length(x.size),), *[()] * numbers]]
    return _keyed(door.Kernel(name, reference, results, [], [_forward_matrix(x)]), x.size, x.ravel(), key)


def rotate(key: jax.Array, x: jax.Array) -> Sequence[jax.Array]:
    """Nearly standard normal entries, and two factors of their scale, so that no square overflows."""
    return _forwards("rotate", _rotated, 2, key, x)


def rotate_to_signs(key: jax.Array, x: jax.Array) -> Sequence[jax.Array]:
    """As `rotate`, with ±1 for each entry, and then their mean size."""
    return _forwards("rotate_to_signs", _rotated_to_signs, 3, key, x)


def rotate_back(key: jax.Array, levels: jax.Array, top: int, scale: jax.Array, d: int) -> jax.Array:
    """`scale` times the vector of `d` entries whose rotation is `levels`, whole numbers no larger than `top`."""
    way, result = _way_back(d, top), jax.ShapeDtypeStruct((d,), scale.dtype)
    constants = [_hartley(_grid(d)[1])[0].astype(np.float32), np.array(way.unit, scale.dtype)]
    reference, settings = functools.partial(_rotated_back, way, d), [*way.before_stage, way.before_turn]
    operands = (scale.reshape(()), levels.astype(np.float32).reshape(padded_length(d)), key)
    return _keyed(door.Kernel("rotate_back", reference, [result], settings, constants), d, *operands)[0]
