"""A site's backend holds its one node, and reaches the other nodes over real links."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import DTypeLike

from cold_jax._comm.backend import Backend, Local
from cold_jax._comm.channel import Channel
from cold_jax._comm.cost import HostCost, float_bits, masked_bits
from cold_jax._comm.exchange import Exchange
from cold_jax._problem.cox import CoxLoss
from cold_jax._problem.problem import Problem
from cold_jax._problem.shards import Shards
from cold_jax._runtime.compilation import call_briefly_used
from cold_jax._runtime.mean_rate import start_at_mean_rate
from cold_jax._sites import samples
from cold_jax._sites.collectives import Collectives
from cold_jax._sites.cox import as_one_stratum
from cold_jax._sites.disclosure import Thresholds
from cold_jax._sites.exchange import site_exchange
from cold_jax._utils.module import Array, PyTree, with_fields

_LEAST_STEP_BITS = 1000  # Headers and waiting make any step cost about this much.


class SiteBackend(Backend):
    """Three sites or more mask every sum. If the run `is_masked`, its method and its maxima show nothing more."""

    def __init__(
        self, problem: Problem, collectives: Collectives, key: jax.Array, thresholds: Thresholds, is_masked: bool
    ) -> None:
        super().__init__(collectives.network, key, faults=(), retransmits=False)
        self.collectives = collectives
        self.nodes = np.array([collectives.node])
        self.set_up_cost = HostCost()
        self.exchange = jax.device_put(site_exchange(collectives, problem.dtype, is_masked))
        if isinstance(problem.loss, CoxLoss):
            problem = as_one_stratum(problem, problem.loss, collectives)
        on_device = with_fields(problem, data=jax.device_put(problem.data))
        self.problem = self._as_one_of_all(on_device)
        if isinstance(problem.data, Shards):
            is_refused = not thresholds.allows_hessian(problem.dimension, samples.count(problem))
            self.may_share_hessian = not collectives.maximum(is_refused)
        # A program without callbacks can be kept in JAX's cache, so those of `call` see this site alone.
        self._alone = Exchange(None, self.nodes.astype(np.int32), 1, 1, is_masked=is_masked)  # type: ignore[arg-type]
        start_at_mean_rate(self)

    @property
    def along_the_tree(self) -> tuple[Exchange, Channel | None]:  # type: ignore[override]
        return self.exchange, None

    def call(
        self, program: Callable[..., Any], held: PyTree, *shared: PyTree, problem: Problem | None = None
    ) -> tuple[PyTree, PyTree]:
        local = Local(self.problem if problem is None else problem, self._alone, self.key)
        return call_briefly_used(program, None, local, held, *shared)

    def mean_of_calls(self, means: Array) -> Array:
        return self.sum(np.asarray(means)[None], self.problem.dtype) / self.size

    def sum(self, rows: np.ndarray, dtype: DTypeLike | None = None) -> np.ndarray:
        sent = rows[0].astype(dtype or float)
        return self.collectives.sum(sent).astype(float)

    def maximum(self, rows: np.ndarray, dtype: DTypeLike | None = None) -> np.ndarray:
        sent = rows[0].astype(dtype or rows.dtype)
        if self.exchange.is_masked or sent.dtype == bool:
            return self.collectives.maximum(sent).astype(rows.dtype)
        return self.collectives.maxima_in_the_clear([np.asarray(sent)])[0].astype(rows.dtype)

    def maximum_of_shared(self, rows: np.ndarray) -> np.ndarray:
        return self.collectives.maximum_of_shared(rows[0]) if self.exchange.is_masked else self.maximum(rows)

    def are_same(self, checksum: int) -> bool:
        return bool(self.collectives.are_same(checksum)[0])

    def from_first(self, values: np.ndarray) -> np.ndarray:
        return self.collectives.array_from_root(values)

    def steps_worth(self, vectors: int, step_bits: int) -> int:
        vector = (self.problem.dimension, self.problem.dtype)
        up_bits = masked_bits(*vector) if self.collectives.is_masked else float_bits(*vector)
        return math.ceil(vectors * (up_bits + float_bits(*vector)) / (step_bits + _LEAST_STEP_BITS))

    def _as_one_of_all(self, problem: Problem) -> Problem:
        """Weigh a site's samples as if all sites' were pooled, and widen any stated bounds until they hold for all."""
        data = problem.data
        relative_size = 1.0  # The total weight of this site's samples, over the mean of that among the sites.
        if isinstance(data, Shards):
            own_total = np.asarray(data.count if data.sample_weight is None else data.sample_weight, float).sum()
            weight = self.size / self.collectives.sum(own_total)
            data = data._replace(weight=jax.device_put(np.full(1, weight, problem.dtype)))
            problem = with_fields(problem, data=data)
            relative_size = float(own_total * weight)
        if self.exchange.is_masked:  # The bounds are a site's own figures, and no method on a tree reads them.
            return problem
        if problem.smoothness is not None:
            own_bound = max(relative_size, 1) * problem.smoothness
            problem = with_fields(problem, smoothness=float(self.maximum(np.array([own_bound]))))
        if problem.strong_convexity is not None:
            own_bound = min(relative_size, 1) * problem.strong_convexity
            problem = with_fields(problem, strong_convexity=-float(self.maximum(np.array([-own_bound]))))
        return problem
