"""The two compiled programs of a run: its start, and a chunk of its steps with their readings.

Lengths and tolerances are traced, so changing them compiles nothing, but for the length of an accelerator's scans.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from cold_jax._devices.compilation import compiled_for_one_call, compiled_for_steps
from cold_jax._driver import stretches
from cold_jax._exchange.links import Links
from cold_jax._module import Module, static
from cold_jax._simulation import Carry, Simulation
from cold_jax._stopping import observer
from cold_jax._stopping.observer import InitialScales, Reading
from cold_jax._stopping.pace import Pace
from cold_jax.methods._internal import go_on

ROWS_PER_CHUNK = 512


class ChunkLimits(Module):
    until: Any  # the step at which this chunk ends
    last: Any  # the step at which the run ends
    pace: Pace
    reading_due: Any  # before the first step
    most_rows: Any  # up to `ROWS_PER_CHUNK`
    scan_length: int | None = static()  # None on a CPU


class ChunkReadings(NamedTuple):
    """The readings of one chunk, in buffers of fixed length."""

    rows: Any  # how many are filled
    steps: Any
    spent: Any
    rounds: Any  # under faults
    readings: Any
    answer: Any  # at the latest reading
    finished: Any
    pace: Pace


@compiled_for_one_call
def begin(
    simulation: Simulation, _: None, point: jax.Array, step: Any, spent: Any, links: Links | None = None
) -> tuple[Carry, InitialScales]:
    carry = simulation.start(point, step, spent, None, links)
    return carry, observer.survey(simulation, point, carry)


@compiled_for_one_call
def begin_again(
    simulation: Simulation, _: None, point: jax.Array, step: Any, spent: Any, links: Links | None = None
) -> tuple[Carry, InitialScales]:
    """`begin`, for a run that was going well."""
    carry = simulation.start(point, step, spent, go_on, links)
    return carry, observer.survey(simulation, point, carry)


@compiled_for_steps
def run_chunk(
    simulation: Simulation, carry: Carry, initial: InitialScales, limits: ChunkLimits
) -> tuple[Carry, ChunkReadings]:
    def record(carry: Carry, taken: ChunkReadings) -> ChunkReadings:
        def noted(column: jax.Array, value: jax.Array) -> jax.Array:
            return column.at[taken.rows].set(value, mode="promise_in_bounds", wrap_negative_indices=False)

        reading, answer = observer.observe(simulation, carry.state, initial)
        met = observer.meets(reading, taken.pace.tol, simulation.method.averages, simulation.medium is None)
        finished, links = met | observer.exploded(reading, initial), carry.links
        return ChunkReadings(
            taken.rows + 1,
            noted(taken.steps, carry.step),
            noted(taken.spent, carry.spent),
            links and noted(taken.rounds, links.weather.round),
            noted(taken.readings, jnp.stack(reading)),
            answer,
            finished if links is None else finished | links.stuck,
            taken.pace.after(carry.step, reading),
        )

    def unfinished(so_far: tuple[Carry, ChunkReadings, Any]) -> jax.Array:
        carry, taken, reading_due = so_far
        return ~taken.finished & (taken.rows < limits.most_rows) & (reading_due | (carry.step < limits.until))

    def to_next_reading(so_far: tuple[Carry, ChunkReadings, Any]) -> tuple[Carry, ChunkReadings, Any]:
        carry, taken, reading_due = so_far
        next_reading = stretches.next_multiple(carry.step, taken.pace.interval(jnp))
        target = jnp.where(reading_due, carry.step, jnp.minimum(limits.until, next_reading))
        if limits.scan_length is None:
            carry = stretches.one_by_one(simulation, carry, target)
        else:
            carry = stretches.in_scans(simulation, carry, target, limits.scan_length)
        due = reading_due | (carry.step == next_reading) | (carry.step == limits.last)
        return carry, lax.cond(due, record, lambda _, taken: taken, carry, taken), jnp.bool_(False)

    empty = ChunkReadings(
        jnp.int32(0),
        jnp.zeros(ROWS_PER_CHUNK, jnp.int32),
        jnp.zeros((ROWS_PER_CHUNK, 2, 2), jnp.uint32),
        carry.links and jnp.zeros(ROWS_PER_CHUNK, jnp.int32),
        jnp.zeros((ROWS_PER_CHUNK, len(Reading._fields)), initial.point.dtype),
        initial.point,
        jnp.bool_(False),
        limits.pace,
    )
    carry, taken, _ = lax.while_loop(unfinished, to_next_reading, (carry, empty, limits.reading_due))
    return carry, taken
