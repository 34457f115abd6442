"""The steps from one reading towards the next: one by one on a CPU, and on an accelerator in scans of static length."""

import jax
import jax.numpy as jnp
from jax import lax

from cold_jax import _platforms
from cold_jax._simulation import Carry, Simulation
from cold_jax._stopping.limits import Limits

STEPS_PER_MARK = 7  # of a trail; odd, so that it shows a swing from step to step
# A scan cannot be interrupted, and computes all its steps even where a review or the end of the run cuts it short.
_LONGEST_SCAN = 25


def scan_length(simulation: Simulation, limits: Limits) -> int:
    """All the steps between two readings, or an equal share of them."""
    span = max(1, min(limits.every, limits.steps, simulation.anchor_period or limits.every))
    return -(-span // -(-span // _LONGEST_SCAN))


def next_multiple(step: jax.Array, period: jax.Array) -> jax.Array:
    return step + period - lax.rem(step, period)  # `%` compiles to several loops


def one_by_one(simulation: Simulation, carry: Carry, target: jax.Array) -> Carry:
    """To `target`, or to the trail's next mark if that comes first."""
    trail, mark = carry.trail, next_multiple(carry.step, jnp.int32(STEPS_PER_MARK))
    end = target if trail is None else jnp.minimum(target, mark)
    carry = lax.while_loop(lambda carry: carry.step < end, simulation.step, carry._replace(trail=None))
    if trail is None:
        return carry
    return carry._replace(trail=lax.cond(end == mark, trail.extended, lambda _: trail, carry.state.x))


def in_scans(simulation: Simulation, carry: Carry, target: jax.Array, length: int) -> Carry:
    """To `target`. Steps beyond it are computed and dropped, so that one program serves wherever a run is cut."""

    def scan(carry: Carry) -> Carry:
        period = simulation.anchor_period
        end = target if period is None else jnp.minimum(target, ((carry.step + 1) // period + 1) * period - 1)

        def step(before: Carry, _: None) -> tuple[Carry, None]:
            after = simulation.step_from_anchor(before)
            if (trail := after.trail) is not None:
                at_mark = after.step % STEPS_PER_MARK == 0
                after = after._replace(trail=_platforms.chosen(at_mark, trail.extended(after.state.x), trail))
            return _platforms.chosen(before.step < end, after, before), None

        return lax.scan(step, simulation.with_anchor_renewed(carry), length=length)[0]

    return lax.while_loop(lambda carry: carry.step < target, scan, carry)
