"""The two compiled programs of a run. Lengths and tolerances are traced, so changing them compiles nothing."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from cold_jax._driver import observer
from cold_jax._driver.devices import compiled, compiled_for_one_call
from cold_jax._driver.observer import Reading, Start
from cold_jax._driver.simulation import Moment, Simulation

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
def begin(simulation: Simulation, _: None, point: jax.Array, step: Any, spent: Any) -> tuple[Moment, Start]:
    moment = simulation.start(point, step, spent)
    return moment, observer.survey(simulation, point, moment)


@compiled
def advance(simulation: Simulation, moment: Moment, start: Start, plan: Plan) -> tuple[Moment, Log]:
    averages = simulation.method.averages

    def record(moment: Moment, log: Log) -> Log:
        reading, answer = observer.observe(simulation, moment.state, start)
        return Log(
            log.rows + 1,
            log.steps.at[log.rows].set(moment.step),
            log.spent.at[log.rows].set(moment.spent),
            log.readings.at[log.rows].set(jnp.stack(reading)),
            answer,
            observer.meets(reading, plan.tol, averages) | observer.exploded(reading, start, averages),
        )

    def unfinished(carry: tuple[Moment, Log, Any]) -> jax.Array:
        moment, log, look_first = carry
        return ~log.finished & (log.rows < _ROWS_PER_CALL) & (look_first | (moment.step < plan.until))

    def to_next_reading(carry: tuple[Moment, Log, Any]) -> tuple[Moment, Log, Any]:
        moment, log, look_first = carry
        target = jnp.where(
            look_first, moment.step, jnp.minimum(plan.until, (moment.step // plan.every + 1) * plan.every)
        )
        moment = lax.while_loop(lambda moment: moment.step < target, simulation.step, moment)
        due = look_first | (target % plan.every == 0) | (target == plan.last)
        return moment, lax.cond(due, record, lambda _, log: log, moment, log), jnp.bool_(False)

    empty = Log(
        jnp.int32(0),
        jnp.zeros(_ROWS_PER_CALL, jnp.int32),
        jnp.zeros((_ROWS_PER_CALL, 2, 2), jnp.uint32),
        jnp.zeros((_ROWS_PER_CALL, len(Reading._fields)), start.point.dtype),
        start.point,
        jnp.bool_(False),
    )
    moment, log, _ = lax.while_loop(unfinished, to_next_reading, (moment, empty, plan.look_first))
    return moment, log
