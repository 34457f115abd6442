"""Run a method until it stops, as one compiled loop with no host. This is `solve` as a pure function, for `argmin`.

Steps are taken in *windows*, which grow with the run. When the diagnostics reach round-off or stop falling, the monitor
estimates the error. A method on a tree that proves slow restarts with the Hessian as its preconditioner.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cold_jax._adapt import pure_preconditioning
from cold_jax._adapt.parameters import MeasuredFacts
from cold_jax._comm.backend import Backend
from cold_jax._comm.cost import add_cost, all_reduce_bits, make_cost, mean_bits
from cold_jax._comm.host_nodes import HostNodes, add_host_cost
from cold_jax._monitor.diagnostics import Diagnostics, meets
from cold_jax._monitor.pure_error_estimate import relative_error
from cold_jax._problem import oracle
from cold_jax._problem.preconditioner import Preconditioner
from cold_jax._problem.pytrees import flatten
from cold_jax._runtime.compilation import Effort, call_briefly_used, compiled, effort_for
from cold_jax._runtime.simulation import Carry, Simulation, Start
from cold_jax._utils.module import is_traced, with_fields
from cold_jax._utils.platforms import only_if, tree_where
from cold_jax._utils.tolerances import promised_error
from cold_jax.methods._base import Method, shortest_window, step_bits, traits, with_preconditioner
from cold_jax.networks._internal import SenderCounts

_MOST_FOR_HESSIAN = 1024  # Every step multiplies by the dense preconditioner, even while that is the identity.
_SHARE_OF_HESSIAN = 0.1  # The steps of a stage must have cost this share of the Hessian before it is adopted.
_MOST_RESCUES = 2  # A run that makes no progress adopts it this often, whatever it costs.
_PATIENCE = 3  # A run has stalled after this many windows without progress.
_MARGIN, _DERIVATIVE_MARGIN = 1.5, 10  # While it makes progress, a run goes well beyond the promised error.
_FREE_PRODUCTS = 300  # An estimate may take this many Hessian products, and two more for each step of the run.


class Limits(NamedTuple):
    steps: Any
    tol: Any  # It is None for the default, which goes as far as round-off allows.
    every: Any  # The monitor takes diagnostics this many steps apart.


class Minimum(NamedTuple):
    x: jax.Array
    converged: jax.Array
    steps: jax.Array
    bits: jax.Array
    step_sizes: jax.Array  # These suit a gradient step from x, one for each parameter.


class _Progress(NamedTuple):
    """An *error* here is the diagnostic that must meet the tolerance."""

    window_end: Any
    stage_start: Any
    error: Any  # It is the least of the stage so far.
    error_before: Any  # It was this when the window began.
    loss_before: Any  # It is the least loss at the end of an earlier window.
    idle: Any  # This many windows in a row have lowered neither.
    rescues: Any


class _Run(NamedTuple):
    carry: Carry
    preconditioner: Preconditioner
    progress: _Progress
    trigger: Any  # Steps pause when the diagnostics meet this tolerance.
    answer: Any
    converged: Any
    finished: Any


def minimise(backend: Backend, method: Method, limits: Limits, *, preconditioned: bool) -> Minimum:
    problem, nodes, on_tree = backend.problem, HostNodes(backend), traits(method).on_tree
    point, preconditioner, cost = flatten(problem.params), Preconditioner(), make_cost()
    if preconditioned and oracle.takes_entry_steps(problem):
        _, (preconditioner, cost) = call_briefly_used(_precondition, None, Simulation.on(backend, method), None, point)
        method = with_preconditioner(method, used=True, renewed=True)
    if preconditioned and on_tree and len(point) <= _MOST_FOR_HESSIAN:
        preconditioner = preconditioner.as_matrix(problem)
    nodes.include(nodes.set_up_cost)
    stage = MeasuredFacts(nodes, preconditioner, point).stage(method)
    start = Start(point, stage.start, np.int32(0), add_cost(cost, add_host_cost(nodes.take_cost(), None)[0]))
    # A traced network's gap is not known here, and a path has about the least that any network can.
    window = 100 + 10 * backend.size if is_traced(backend.network) else shortest_window(method, backend)
    simulation = Simulation.on(backend, stage.method, preconditioner=preconditioner)
    loop = compiled(_loop, effort_for(simulation, None, Effort.LIGHT))
    return loop(None, simulation, None, start, limits, np.int32(max(window, 3 * limits.every)), backend.senders)[1]


def _precondition(simulation: Simulation, _: None, point: jax.Array) -> tuple[None, Any]:
    agree = functools.partial(pure_preconditioning.means_and_scales, simulation.problem, point, simulation.key)
    return None, simulation.between_steps(agree, point, make_cost())


def _loop(simulation: Simulation, _: None, start: Start, limits: Limits, window: Any, senders: SenderCounts) -> Any:
    no, zero, dtype = jnp.bool_(False), jnp.int32(0), start.point.dtype
    progress = _new_stage(zero, window, jnp.asarray(jnp.inf, dtype), zero)
    carry, trigger = simulation.init(start), _trigger(limits, dtype)
    run = _Run(carry, simulation.preconditioner, progress, trigger, start.point, no, no)
    run = lax.while_loop(lambda run: ~run.finished, functools.partial(_go_on, simulation, limits, window), run)
    step_sizes = jnp.min(simulation.method.step_size(run.carry.state)) * getattr(run.preconditioner, "scale", 1) ** 2
    bits = mean_bits(run.carry.cost, senders)
    return None, Minimum(run.answer, run.converged, run.carry.step, bits, jnp.full_like(run.answer, step_sizes))


def _new_stage(step: jax.Array, window: jax.Array, loss: jax.Array, rescues: jax.Array) -> _Progress:
    unknown = jnp.full_like(loss, jnp.inf)
    return _Progress(step + window, step, unknown, unknown, loss, jnp.zeros_like(step), rescues)


def _trigger(limits: Limits, dtype: Any) -> jax.Array:
    return jnp.asarray(-1 if limits.tol is None else limits.tol, dtype)


def _go_on(simulation: Simulation, limits: Limits, window: jax.Array, run: _Run) -> _Run:
    """Step to the end of the window, or until the diagnostics look finished, and then judge the run."""
    simulation, before = with_fields(simulation, preconditioner=run.preconditioner), run.progress
    carry, found, answer, error = _steps(simulation, limits, run)
    step, met, eps = carry.step, meets(found, run.trigger, False, True), jnp.finfo(answer.dtype).eps

    ends_window, loss_fell = step == before.window_end, found.loss < before.loss_before - 8 * eps * abs(found.loss)
    idle = jnp.where(loss_fell | (error < 0.99 * before.error_before), 0, before.idle + 1)
    window_end = step + jnp.maximum(window, (step - before.stage_start) // 4)
    after = before._replace(window_end=window_end, error_before=error, idle=idle)
    after = after._replace(loss_before=jnp.fmin(found.loss, before.loss_before))
    progress = tree_where(ends_window, after, before)._replace(error=error)
    has_stalled = (progress.idle >= _PATIENCE) & (run.trigger != 0 if limits.tol is not None else True)
    must_stop = has_stalled | (step >= limits.steps) | ~(found.consensus_error < jnp.inf)

    converged, trigger = met, run.trigger
    if limits.tol is None:

        def estimate(_: jax.Array) -> jax.Array:
            return relative_error(simulation, run.preconditioner, carry.state.x, answer, _FREE_PRODUCTS + 2 * step)

        has_levelled = ends_window & ~loss_fell & ~(error < before.error_before / 2)
        distance = only_if(met | has_levelled | must_stop, estimate, jnp.full_like(error, jnp.inf))
        margin = jnp.where(must_stop | (progress.idle > 0), _MARGIN, _DERIVATIVE_MARGIN).astype(error.dtype)
        too_far = margin * distance / promised_error(answer.dtype)
        converged = (too_far <= 1) & jnp.isfinite(found.loss)
        trigger = jnp.where(met, -found.excess / (2 * too_far), trigger)
    run = _Run(carry, run.preconditioner, progress, trigger, answer, converged, converged | must_stop)
    if not run.preconditioner.is_dense:
        return run
    is_due = ends_window & ~run.finished & _hessian_pays(simulation, window, before, progress)
    return only_if(is_due, functools.partial(_restarted_with_hessian, simulation, limits, window), run)


def _steps(simulation: Simulation, limits: Limits, run: _Run) -> tuple[Carry, Diagnostics, jax.Array, jax.Array]:
    """Return the carry, its diagnostics and its answer, and the least error of the stage."""
    end = jnp.minimum(run.progress.window_end, limits.steps)

    def to_next_diagnostics(so_far: Any) -> Any:
        _, carry, _, _, least = so_far
        until = jnp.minimum(carry.step + limits.every, end)
        carry = lax.while_loop(lambda carry: carry.step < until, simulation.step, carry)
        found, answer = simulation.diagnose(carry, None)
        error = found.excess if limits.tol is None else jnp.maximum(found.grad_norm, found.consensus_error) / limits.tol
        goes_on = (carry.step < end) & ~meets(found, run.trigger, False, True) & (found.consensus_error < jnp.inf)
        return goes_on, carry, found, answer, jnp.fmin(least, error).astype(least.dtype)

    first = (True, run.carry, Diagnostics(*[run.trigger] * 4), run.answer, run.progress.error)
    return lax.while_loop(lambda so_far: so_far[0], to_next_diagnostics, first)[1:]


def _hessian_pays(simulation: Simulation, window: Any, before: _Progress, now: _Progress) -> jax.Array:
    """Tell whether the steps that remain would cost more than the Hessian, if the error goes on falling as it did."""
    d, dtype = simulation.problem.dimension, simulation.problem.dtype
    price = all_reduce_bits(d * d, dtype) / step_bits(simulation.method, d, dtype)
    age = before.window_end - now.stage_start
    steps_left = jnp.maximum(window, age // 5) * jnp.log(now.error) / jnp.log(before.error_before / now.error)
    is_slow = (age >= _SHARE_OF_HESSIAN * price) & (steps_left > price + window)
    return jnp.where(now.idle > 0, now.rescues < _MOST_RESCUES, is_slow)


def _restarted_with_hessian(simulation: Simulation, limits: Limits, window: jax.Array, run: _Run) -> _Run:
    x, step, before = run.carry.state.x, run.carry.step, run.progress
    agree = functools.partial(pure_preconditioning.with_hessian, run.preconditioner, x)
    preconditioner, cost = simulation.between_steps(agree, x, run.carry.cost)
    start = Start(run.answer, preconditioner.from_params(run.answer), step, cost)
    return run._replace(
        carry=with_fields(simulation, preconditioner=preconditioner).init(start),
        preconditioner=preconditioner,
        progress=_new_stage(step, window, before.loss_before, before.rescues + (before.idle > 0)),
        trigger=_trigger(limits, x.dtype),
    )
