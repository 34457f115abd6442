"""The parameters of one attempt. A run is several attempts if its nodes change their parameters on the way."""

import dataclasses
from typing import Any

import numpy as np

from cold_jax._devices.placement import Placement
from cold_jax._exchange.bill import Bill
from cold_jax._module import static_counts, with_counts, with_fields
from cold_jax._platforms import has_accelerator
from cold_jax._problem.metric import Metric, as_matrix_if_small
from cold_jax._simulation import Simulation
from cold_jax.methods._internal import finds_its_step, in_metric

_MOST_BACK_OFFS = 7


@dataclasses.dataclass(frozen=True)
class ParameterChoice:
    method: Any  # with every parameter filled in
    metric: Metric = dataclasses.field(default_factory=Metric)
    bill: Bill = dataclasses.field(default_factory=Bill)  # for choosing them
    back_offs: int = 0
    smoothness: float = 0.0  # what they were chosen from; zero for a fact that was not read
    boldness: float = 0.0

    @property
    def may_back_off(self) -> bool:
        return self.back_offs < _MOST_BACK_OFFS

    def simulation(self, placement: Placement, watched: bool = False) -> Simulation:
        method, metric = in_metric(self.method, used=False), self.metric  # a flag that no step reads
        # On a CPU one program serves for any count. An accelerator would wait for its host at each turn of the loop.
        if not has_accelerator():
            method = with_counts(method, map(np.int32, static_counts(method)))
        if watched and finds_its_step(method):
            metric = as_matrix_if_small(metric, placement.problem)
        return with_fields(placement.simulation(method), metric=metric, watched=watched)
