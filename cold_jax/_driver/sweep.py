"""Many runs of one compiled program, side by side under `vmap`. A run that ends hands its slot to the next."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from cold_jax._devices.placement import with_data_on_device
from cold_jax._driver.history import History
from cold_jax._exchange import tally
from cold_jax._exchange.bill import Bill, paid
from cold_jax._exchange.exchange import whole_network
from cold_jax._exchange.links import Links
from cold_jax._exchange.outlook import Outlook
from cold_jax._module import cast_floats, with_fields
from cold_jax._problem import oracle
from cold_jax._problem.flat import flatten
from cold_jax._problem.groups import each_group
from cold_jax._problem.problem import Problem
from cold_jax._simulation import Carry, Simulation
from cold_jax._stopping import observer, stall
from cold_jax._stopping.limits import Limits
from cold_jax._stopping.observer import InitialScales, Reading
from cold_jax._stopping.rule import StoppingRule
from cold_jax._stopping.status import Ending
from cold_jax.networks import Network


@dataclasses.dataclass
class Trial:
    method: Any  # with every parameter chosen
    network: Network
    set_up: Bill = dataclasses.field(default_factory=Bill)
    outlook: Outlook | None = None  # the same for all trials of a sweep
    history: History = dataclasses.field(default_factory=History)
    ending: Ending | None = None  # stays None if the trial was dropped
    steps: int = 0
    bits: int = 0
    initial: Any = None

    @property
    def settling_gap(self) -> float:
        return float(self.network.spectral_gap) if self.outlook is None else self.outlook.settling_gap

    def simulation(self, problem: Problem, key: jax.Array) -> Simulation:
        exchange = whole_network(self.network, problem.dtype, bool(self.outlook))
        method = cast_floats(self.method, problem.dtype)
        return Simulation(problem, exchange, method, key, medium=self.outlook.medium if self.outlook else None)


def _fresh(simulation: Simulation, spent: Any, links: Links | None) -> tuple[Carry, InitialScales]:
    point = flatten(simulation.problem.params)
    with oracle.full_precision():
        carry = simulation.start(point, 0, spent, None, links)
        return carry, observer.survey(simulation, point, carry)


_begin = jax.jit(_fresh)


@functools.partial(jax.jit, donate_argnums=0)
def _seat(slots: Any, slot: int, newcomer: Any) -> Any:
    return jax.tree.map(lambda all_slots, one: all_slots.at[slot].set(one), slots, newcomer)


@functools.partial(jax.jit, static_argnums=2, donate_argnums=1)
def _advance(shared: Simulation, slots: Any, count: int) -> tuple[Any, Reading]:
    def one(slot: Any) -> tuple[Any, Reading]:
        exchange, method, carry, initial = slot
        simulation = with_fields(shared, exchange=exchange, method=method)
        carry = lax.fori_loop(0, count, lambda _, carry: simulation.step(carry), carry)
        return (exchange, method, carry, initial), observer.observe(simulation, carry.state, initial)[0]

    with oracle.full_precision():
        return jax.vmap(one)(slots)


def slot_bytes(problem: Problem, trial: Trial, key: jax.Array) -> int:
    """A cautious guess at what one slot needs: its state several times over, and its gradients' workspace."""
    simulation = trial.simulation(problem, key)
    carry, _ = _begin.eval_shape(simulation, *paid(Bill(), simulation.medium))
    state = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves((carry, simulation.exchange)))
    gradient = jax.grad(lambda x, data: oracle.node_loss(problem, x, data))
    return 4 * state + sum(
        (problem.nodes_at_once or len(jax.tree.leaves(data)[0]))
        * oracle.workspace_bytes(gradient, (carry.state.x, data))
        for data in each_group(problem.data)
    )


def sweep(
    problem: Problem,
    trials: Sequence[Trial],
    limits: Limits,
    key: jax.Array,
    width: int,
    hopeless: Callable[[Trial], bool] = lambda trial: False,
) -> Iterator[Trial]:
    """Yield each trial as it ends. Their methods and networks must differ in numbers only."""
    problem, waiting, slots = with_data_on_device(problem), list(reversed(trials)), None
    seated: dict[int, Trial] = {}
    width = min(width, len(trials))
    while waiting or seated:
        for slot in [slot for slot in range(width) if slot not in seated][: len(waiting)]:
            trial = waiting.pop()
            simulation = trial.simulation(problem, key)
            carry, initial = _begin(simulation, *paid(trial.set_up, simulation.medium))
            newcomer = (simulation.exchange, simulation.method, carry, initial)
            if slots is None:
                slots = jax.device_put(jax.tree.map(lambda *leaves: np.stack(leaves), *[newcomer] * width))
            slots, seated[slot], trial.initial = _seat(slots, slot, newcomer), trial, jax.device_get(initial)
        # All slots take the same number of steps, so every trial's readings fall on multiples of `every`.
        slots, readings = _advance(with_fields(simulation, exchange=None, method=None), slots, limits.every)
        readings, spent = np.stack(jax.device_get(readings), axis=1), np.array(slots[2].spent)
        for slot, trial in list(seated.items()):
            trial.steps += limits.every
            trial.bits = int(tally.read(spent[slot])[0])
            trial.history.add([trial.steps], spent[slot : slot + 1], readings[slot : slot + 1])
            is_stuck = slots[2].links is not None and np.asarray(slots[2].links.stuck)[slot]
            trial.ending = Ending.CUT if is_stuck else _ending(trial, limits)
            if trial.ending is not None or hopeless(trial):
                del seated[slot]
                yield trial


def _ending(trial: Trial, limits: Limits) -> Ending | None:
    windows = stall.Windows(0, limits.every, trial.settling_gap)
    rule = StoppingRule(
        limits=limits,
        initial=trial.initial,
        windows=windows,
        averages=trial.method.averages,
        links_are_perfect=not trial.outlook,
    )
    ending = rule.at_reading(trial.history.columns)
    if ending is None and limits.tol != 0 and windows.first_end_from(trial.steps) == trial.steps:
        ending = rule.at_window_end(trial.history.columns)
    return ending or (Ending.OUT_OF_STEPS if trial.steps >= limits.steps else None)
