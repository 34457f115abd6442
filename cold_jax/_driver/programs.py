"""The two compiled programs of a run. Lengths and tolerances are traced, so changing them compiles nothing."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from cold_jax._devices.compilation import compiled, compiled_for_one_call
from cold_jax._simulation import Carry, Simulation
from cold_jax._stopping import observer
from cold_jax._stopping.observer import InitialScales, Reading

_ROWS_PER_CALL = 512


class Plan(NamedTuple):
    until: Any  # the step at which this call returns
    last: Any  # the step at which the run ends
    every: Any
    tol: Any
    look_first: Any


class Log(NamedTuple):
    """The readings of one call, in buffers of fixed length."""

    rows: Any
    steps: Any
    spent: Any
    readings: Any
    answer: Any  # at the latest reading
    finished: Any


@compiled_for_one_call
def begin(simulation: Simulation, _: None, point: jax.Array, step: Any, spent: Any) -> tuple[Carry, InitialScales]:
    carry = simulation.start(point, step, spent)
    return carry, observer.survey(simulation, point, carry)


@compiled
def advance(simulation: Simulation, carry: Carry, initial: InitialScales, plan: Plan) -> tuple[Carry, Log]:
    averages = simulation.method.averages

    def record(carry: Carry, log: Log) -> Log:
        reading, answer = observer.observe(simulation, carry.state, initial)
        return Log(
            log.rows + 1,
            log.steps.at[log.rows].set(carry.step),
            log.spent.at[log.rows].set(carry.spent),
            log.readings.at[log.rows].set(jnp.stack(reading)),
            answer,
            observer.meets(reading, plan.tol, averages) | observer.exploded(reading, initial, averages),
        )

    def unfinished(so_far: tuple[Carry, Log, Any]) -> jax.Array:
        carry, log, look_first = so_far
        return ~log.finished & (log.rows < _ROWS_PER_CALL) & (look_first | (carry.step < plan.until))

    def to_next_reading(so_far: tuple[Carry, Log, Any]) -> tuple[Carry, Log, Any]:
        carry, log, look_first = so_far
        target = jnp.where(look_first, carry.step, jnp.minimum(plan.until, (carry.step // plan.every + 1) * plan.every))
        carry = lax.while_loop(lambda carry: carry.step < target, simulation.step, carry)
        due = look_first | (target % plan.every == 0) | (target == plan.last)
        return carry, lax.cond(due, record, lambda _, log: log, carry, log), jnp.bool_(False)

    empty = Log(
        jnp.int32(0),
        jnp.zeros(_ROWS_PER_CALL, jnp.int32),
        jnp.zeros((_ROWS_PER_CALL, 2, 2), jnp.uint32),
        jnp.zeros((_ROWS_PER_CALL, len(Reading._fields)), initial.point.dtype),
        initial.point,
        jnp.bool_(False),
    )
    carry, log, _ = lax.while_loop(unfinished, to_next_reading, (carry, empty, plan.look_first))
    return carry, log
