"""Run the host's loop at a site, where the monitor's all-reduces cost as much as the method's own.

Diagnostics sum whole vectors, so with many parameters they are taken seldom. In between, the sites sum a *sketch* of
their gradients, which is a few random projections, and take the diagnostics as soon as it says that they may stop.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from cold_jax._adapt import probes
from cold_jax._comm.cost import make_cost, read_cost
from cold_jax._monitor.stopping import StoppingRule, StoppingState
from cold_jax._runtime.checkpointing import RunState
from cold_jax._runtime.chunks import Records
from cold_jax._runtime.host_loop import HostLoop, Outcome
from cold_jax._runtime.simulation import Carry, Simulation
from cold_jax._sites.calls import Call, Iterate
from cold_jax.methods._base import traits

_PROJECTIONS = 32  # Their norm is the gradient's, give or take an eighth.
_MARGIN = 0.7  # The sketch must be this far below the tolerance, so that diagnostics are seldom taken in vain.
_CHUNK = 10
_CHUNK_ON_TREE = 3


class _Sketch(NamedTuple):
    step: int
    norm: float


@dataclasses.dataclass
class SiteLoop(HostLoop):
    """No clock is read here, so all sites cut the run into the same chunks."""

    call: Call

    def __post_init__(self) -> None:
        self._collectives = self.call.collectives
        self._tol = self.limits.tol or 0.0  # A sketch can tell only of a tolerance that is given.
        self._threshold = _MARGIN * self._tol
        self._sketched = _Sketch(-1, 0.0)
        self._signs = np.random.default_rng(0).choice(np.array([-1, 1], np.int8), self.backend.problem.dimension)

    def _scan_length(self, simulation: Simulation, carry: Carry) -> None:
        """Take steps one by one on any device, since a step that is computed and dropped would still be sent."""

    def _most_rows(self) -> int:
        return 1

    def _finished(self, records: Records) -> Records:
        # Unlike a copy to the host, this wait lets a handler of Ctrl-C run.
        records = super()._finished(jax.block_until_ready(records))
        self._collectives.raise_deferred()
        return records

    def _monitor(
        self, run: RunState, records: Records, rule: StoppingRule, before: StoppingState
    ) -> tuple[StoppingState, Outcome | None]:
        # All follow the root's diagnostics. Only it knows a tree method's step size, and processors round differently.
        diagnostics = self.backend.from_first(np.asarray(records.diagnostics[:1]))
        totals = self._collectives.totals._replace(gradients=int(read_cost(records.cost[0]).gradients))
        records = records._replace(diagnostics=diagnostics, cost=make_cost(**totals._asdict())[None])
        self._collectives.session.purpose = "error estimate"
        decision = super()._monitor(run, records, rule, before)
        self._collectives.session.purpose = "solve"
        step, sketch = self._sketched
        error = max(run.history.latest.grad_norm, run.history.latest.consensus_error)
        if step == run.step and error > 0:  # If the run goes on, the sketch must fall as far as the error has yet to.
            self._threshold = _MARGIN * self._tol * sketch / error
        return decision

    def _between_chunks(self, run: RunState, stride: int, seconds_per_step: float) -> int:
        rows = self.backend.own_rows(run.carry.state.x)
        with np.errstate(all="ignore"):
            point = run.stage.preconditioner.to_params(rows[0])
        if np.isfinite(point).all() and not (self.call.latest and self.call.latest.is_answer):
            self.call.latest = Iterate(run.step, point)
        stride = _CHUNK_ON_TREE if traits(run.stage.method).on_tree else _CHUNK
        looked = max(self._sketched.step, run.history.columns["step"][-1])
        if self._tol > 0 and self.backend.problem.prox is None and run.step >= looked + stride:
            self._sketched = _Sketch(run.step, self._sketch(run, rows))
            run.diagnostics_due = self._sketched.norm <= self._threshold
        return stride

    def _sketch(self, run: RunState, rows: np.ndarray) -> float:
        """Return about the norm of the mean of the sites' gradients, each at its own iterate."""
        gradient = probes.gradient_in_params(self.nodes, run.stage.preconditioner, rows, gradients=0)[0] * self._signs
        buckets = (
            np.pad(gradient, (0, -len(gradient) % _PROJECTIONS)).reshape(-1, _PROJECTIONS).sum(axis=0, dtype=float)
        )
        return np.sqrt(sum(self.backend.mean_of_calls(buckets) ** 2))
