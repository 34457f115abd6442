"""What the nodes find out and agree on between rounds, with the bill for it."""

import copy
import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from cold_jax._defaults import curvature
from cold_jax._defaults.at_nodes import OwnLoss, at_each_node
from cold_jax._devices.placement import Placement
from cold_jax._exchange.bill import Agreement, Bill
from cold_jax._exchange.nodes import agreement_bits
from cold_jax._module import Scalar, is_traced, with_fields
from cold_jax._problem import linear, oracle
from cold_jax._problem.metric import Metric

_ROUGH_LEVELS = 12  # on either side of zero

_own_loss = at_each_node(OwnLoss.value)


class Conference:
    """Arrays have a row for each node of this process, in the coordinates of the metric that comes with them."""

    def __init__(self, placement: Placement) -> None:
        self.placement, self.size = placement, placement.size
        self.problem, self.dtype = placement.problem, placement.problem.dtype
        self.gradients, self._all_said_no = 0, False
        self._agreements: list[Agreement] = []

    @functools.cached_property
    def outlined(self) -> Placement:
        """The placement from whose Hessians a metric is made: those of whole shards, and not of minibatches."""
        placement, loss = copy.copy(self.placement), linear.with_smooth_curvature(self.problem.loss)
        if oracle.minibatch(self.problem) is not None:
            loss = dataclasses.replace(loss, minibatch=None)
        placement.problem = with_fields(self.problem, loss=loss)
        return placement

    def settle(self) -> Bill:
        """Of one node, since the last call."""
        bill = Bill(tuple(self._agreements), self.gradients)
        self._agreements, self.gradients, self._all_said_no = [], 0, False
        return bill

    def agree(self, bits: int) -> None:
        """Bill an agreement of so many bits, up and down together."""
        self._agreements.append(Agreement(bits))
        self._all_said_no = False

    def everyone_at(self, metric: Metric, point: Any) -> Any:
        shape = (len(self.placement.nodes), len(point))
        return (jnp if is_traced(point) else np).broadcast_to(metric.from_params(point), shape)

    def mean(self, rows: np.ndarray) -> np.ndarray:
        self.agree(agreement_bits(rows[0].size, self.dtype))
        return self.placement.mean(rows).astype(self.dtype)

    def maximum(self, rows: Any) -> Any:
        self.agree(agreement_bits(rows[0].size, self.dtype))
        return self.placement.maximum(rows)

    def rough_maximum(self, rows: np.ndarray) -> np.ndarray:
        """To the nearest power of √2, which takes a float's exponent and one more bit."""
        self.agree(2 * rows[0].size * (np.finfo(self.dtype).nexp + 1))
        with np.errstate(divide="ignore"):
            return 2 ** (np.round(2 * np.log2(self.placement.maximum(rows).astype(float))) / 2)

    def rough_mean(self, rows: np.ndarray) -> np.ndarray:
        """From sums of small whole numbers. Each node rounds at its own threshold, so that equal rows cancel errors."""
        unit = float(self.maximum(abs(rows).max(axis=1))) / _ROUGH_LEVELS or 1.0
        self.agree(2 * rows[0].size * (2 * _ROUGH_LEVELS * self.size).bit_length())
        thresholds = (self.placement.nodes[:, None] + 0.5) / self.size
        return unit * self.placement.mean(np.floor(rows.astype(float) / unit + thresholds))

    def anyone(self, votes: np.ndarray) -> bool:
        """Any node that votes yes calls the others, so silence costs nothing, unless faults can explain it too.

        Then one agreement serves a row of votes up to the first yes, since each node can cast them all beforehand.
        """
        earlier = self._agreements.pop().votes if self._all_said_no else 0
        self._agreements.append(Agreement(0, earlier + 1))
        self._all_said_no = not self.placement.anyone(votes)
        return not self._all_said_no

    def share(self, votes: np.ndarray) -> float:
        """Of the nodes that vote yes."""
        return float(self.mean(votes)) if self.anyone(votes) else 0.0

    def majority(self, votes: np.ndarray) -> bool:
        return self.share(votes) > 0.5

    def own_losses(self, metric: Metric, rows: np.ndarray) -> np.ndarray:
        self.gradients += 1
        return _own_loss(self.placement, metric, rows)

    def largest_curvature(self, metric: Metric, rows: Any) -> Scalar:
        self.gradients += curvature.LARGEST_COST
        largest = self.maximum(curvature.largest(self.placement, metric, rows))
        # A loss that is flat or not finite here is for the run itself to report.
        if is_traced(largest):
            return jnp.where((largest > 0) & (largest < jnp.inf), largest, 1)
        return float(largest) if 0 < largest < np.inf else 1.0

    def steepest_nearby(self, metric: Metric, point: np.ndarray) -> float:
        """The largest curvature that a run from `point` would soon meet, along its way or beside it."""
        rows = self.everyone_at(metric, point)
        ahead = self.largest_curvature(metric, rows)
        self.gradients += curvature.SIDEWAYS_COST
        return max(ahead, float(self.maximum(curvature.sideways(self.placement, metric, rows, self.dtype.type(ahead)))))

    def own_extremes(
        self, metric: Metric, rows: np.ndarray, typical: Any, outlined: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each node's least and largest curvature as far as a few products show them, in multiples of `typical`.

        That is one curvature, or one for each node and parameter.
        """
        self.gradients += curvature.EXTREMES_COST
        placement, units = self.outlined if outlined else self.placement, np.broadcast_to(typical**-0.5, rows.shape)
        diagonals = curvature.tridiagonal(placement, metric, rows, private=(units.astype(self.dtype),)).astype(float)
        along, across = np.nan_to_num(diagonals, posinf=0, neginf=0).transpose(2, 0, 1)
        lower = sum(part[:, None, :] * np.eye(along.shape[1], k=k) for k, part in ((0, along), (-1, across)))
        spectra = np.linalg.eigvalsh(lower)
        return spectra[:, 0], spectra[:, -1]

    def own_curvatures(self, metric: Metric, rows: np.ndarray, sweeps: int) -> np.ndarray:
        """Each node's curvature for each parameter."""
        self.gradients += 1 + sweeps * curvature.SWEEP_COST
        return np.nan_to_num(curvature.by_parameter(self.outlined, metric, rows, np.int32(sweeps)), posinf=0)
