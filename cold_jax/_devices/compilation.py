"""Compiled functions over one device or a mesh."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh, PartitionSpec

from cold_jax._jax_versions import brisk_compiling, hasty_compiling
from cold_jax._module import PyTree, is_traced, under_trace, with_fields
from cold_jax._platforms import has_accelerator
from cold_jax._problem.arithmetic import is_plain_arithmetic
from cold_jax._problem.linear import read_by_kernel
from cold_jax._problem.oracle import full_precision
from cold_jax._problem.problem import Problem
from cold_jax._simulation import Carry, Simulation

AXIS = "cold_jax_nodes"
# Unoptimised, a run's set-up and estimate compile 1 to 3 s sooner. At this much work they take up to 1 s longer.
_LITTLE_WORK = 500_000  # numbers of data
_ITERATE_WORK = 1.5  # for each number of the iterates
_KERNEL_WORK = 1 / 256  # for each that a kernel reads, which XLA does only for the columns' means
# Briskly compiled, a run's steps start half a second sooner and take 90 MB less. But XLA's own loops take up to twice
# as long, so other work must outweigh them: a kernel's, or for short iterates that of a run that reviews itself.
_READ_PER_ITERATE = 256  # numbers that a kernel reads
_SHORT_ITERATES, _LITTLE_DATA = 20_000, 500_000  # numbers, the latter of those that XLA reads

Program = Callable[..., tuple[Carry | None, PyTree]]


def _split(carry: Carry | None) -> tuple[PyTree, Carry | None]:
    """The arrays that have a row for each node, and the rest."""
    if carry is None:
        return None, None
    held = (carry.state, carry.anchor, carry.trail)
    state, anchor, trail = jax.tree.map(lambda leaf: None if leaf.ndim else leaf, held)
    rows = jax.tree.map(lambda leaf: leaf if leaf.ndim else None, held)
    return rows, carry._replace(state=state, anchor=anchor, trail=trail)


def _join(rows: PyTree, rest: Carry | None) -> Carry | None:
    if rest is None:
        return None
    held = (rest.state, rest.anchor, rest.trail)
    state, anchor, trail = jax.tree.map(
        lambda a, b: b if a is None else a, rows, held, is_leaf=lambda leaf: leaf is None
    )
    return rest._replace(state=state, anchor=anchor, trail=trail)


def traced(program: Program, mesh: Mesh | None, simulation: Simulation, carry: Carry | None, *shared: Any) -> Any:
    """`program` on one device, or on each device of a mesh with its share of the nodes."""
    if mesh is None:
        with full_precision():
            return program(simulation, carry, *shared)

    def on_one_device(mine: Any, common: Any) -> tuple[PyTree, Any]:
        (data, exchange, rows), (hollow, rest, shared) = mine, common
        exchange = jax.tree.map(lambda leaf: leaf[0], exchange)
        local = with_fields(hollow, problem=with_fields(hollow.problem, data=data), exchange=exchange)
        with full_precision():
            carry, result = program(local, _join(rows, rest), *shared)
        rows, rest = _split(carry)
        return rows, (rest, result)

    rows, rest = _split(carry)
    hollow = with_fields(simulation, problem=with_fields(simulation.problem, data=None), exchange=None)
    specs = (PartitionSpec(AXIS), PartitionSpec())
    # With check_vma on, the gradient at a point that all devices share would be summed over them.
    sharded = jax.shard_map(on_one_device, mesh=mesh, in_specs=specs, out_specs=specs, check_vma=False)
    rows, (rest, result) = sharded((simulation.problem.data, simulation.exchange, rows), (hollow, rest, shared))
    return _join(rows, rest), result


def compiled(program: Program, **options: Any) -> Callable[..., Any]:
    """Turn `program(simulation, carry, *shared) -> (carry, shared)` into `f(mesh, simulation, carry, *shared)`.

    The carry's memory is reused for the result.
    """

    def anywhere(mesh: Mesh | None, simulation: Simulation, carry: Carry | None, *shared: Any) -> Any:
        return traced(program, mesh, simulation, carry, *shared)

    anywhere.__name__ = program.__name__
    return jax.jit(anywhere, static_argnums=0, donate_argnums=2, **options)


def compiled_for_one_call(program: Program) -> Callable[..., Any]:
    """`compiled`, without optimisation for a small problem on a CPU, where that takes far longer than it saves."""
    return _compiled_sooner(program, hasty_compiling(), _is_little_work)


def compiled_for_steps(program: Program) -> Callable[..., Any]:
    """`compiled`, and on a CPU briskly where the steps are then nearly as fast."""
    return _compiled_sooner(program, brisk_compiling(), _hides_its_loops)


def _compiled_sooner(
    program: Program, options: dict[str, Any], pays: Callable[[Simulation], bool]
) -> Callable[..., Any]:
    thorough, sooner = compiled(program), compiled(program, compiler_options=options)

    @functools.wraps(program)
    def call(mesh: Mesh | None, simulation: Simulation, *arguments: Any) -> Any:
        # Compiler options cannot be set under a caller's trace.
        plain = not (has_accelerator() or is_traced(simulation) or under_trace())
        return (sooner if plain and pays(simulation) else thorough)(mesh, simulation, *arguments)

    return call


def _is_little_work(simulation: Simulation) -> bool:
    iterates, by_xla, by_kernel = _numbers(simulation.problem)
    return _ITERATE_WORK * iterates + by_xla + _KERNEL_WORK * by_kernel < _LITTLE_WORK


def _hides_its_loops(simulation: Simulation) -> bool:
    iterates, by_xla, by_kernel = _numbers(simulation.problem)
    behind_kernel = _READ_PER_ITERATE * iterates + by_xla <= by_kernel
    behind_reviews = simulation.watched and iterates <= _SHORT_ITERATES and by_xla <= _LITTLE_DATA
    return (behind_kernel or behind_reviews) and is_plain_arithmetic(simulation.problem)


def _numbers(problem: Problem) -> tuple[int, int, int]:
    """Of the iterates, of the data that XLA reads, and of the data that a kernel reads."""
    data, read = sum(leaf.size for leaf in jax.tree.leaves(problem.data)), read_by_kernel(problem.loss, problem.data)
    return problem.size * problem.dimension, data - read, read
