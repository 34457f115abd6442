"""When a metric pays, and the nodes' agreement on one.

Each node tests its own curvature, and a majority decides. The rule for a costly metric is that of renting skis: the
nodes pay for it only once their rounds have cost as much. So where it does not help, it at most doubles the bits.
"""

from collections.abc import Callable
from typing import cast

import jax
import numpy as np

from cold_jax._defaults import centring, curvature
from cold_jax._defaults.conference import Conference
from cold_jax._driver.mean_objective import MeanObjective
from cold_jax._exchange.nodes import agreement_bits
from cold_jax._module import with_fields
from cold_jax._problem import linear
from cold_jax._problem.metric import DiagonalMetric, FullMetric, Metric, takes_entry_steps
from cold_jax._stopping.newton import hessian_product

_UNEVEN = 30  # a ratio of curvatures from which evening them out pays
_WORTH_A_LOOK = 10  # the same after one sweep, which shows only the root of a ratio among correlated parameters
_BEYOND_DOUBT = 1e4  # the same, where no test is needed; with few samples a node overrates the ratio tenfold
_LEAST_GAIN = 2 / 3  # of one node from a diagonal. The mean loss has more samples, and gains more.
_MOVED = 4  # a change in such a ratio since the metric was agreed
_SWEEPS = 6
_CREDIBLE = 100  # the largest curvature of any node, in a metric that puts it at 1
_FLOORS = 6
_MOST_FOR_HESSIAN = 512  # parameters; beyond, multiplying by the metric outweighs most gradients
_UNEVEN_LEAVES = 16  # a ratio of sizes, by which the smaller leaf would lose a digit


def _spread(rows: np.ndarray) -> np.ndarray:
    """For each row, its largest entry over its least that is not zero."""
    return rows.max(axis=1) / np.where(rows > 0, rows, np.inf).min(axis=1).astype(float)


def _is_convex(least: np.ndarray, largest: np.ndarray) -> np.ndarray:
    """Where a loss is not, as a neural network's, its curvature at one point says little of the way ahead."""
    return least >= -largest / curvature.RESOLVED


def for_leaves(conference: Conference) -> Metric:
    """For averaging: each leaf in its own units, or the rotation drowns a small one in a large one's noise."""
    placement = conference.placement
    leaves = [leaf for leaf in jax.tree.leaves(placement.problem.data) if leaf.size]
    if len(leaves) == 1:
        return Metric()
    sizes = np.stack([abs(own).reshape(len(own), -1).max(axis=1) for own in map(placement.own_rows, leaves)], axis=1)
    # A node that holds zeros cannot tell, so it asks too.
    if not conference.anyone((_spread(sizes) > _UNEVEN_LEAVES) | (sizes == 0).any(axis=1)):
        return Metric()
    sizes = conference.rough_maximum(sizes)
    if not sizes.any() or (sizes.all() and _spread(sizes[None]) <= _UNEVEN_LEAVES):
        return Metric()
    units = 2 ** np.floor(np.log2(np.where(sizes > 0, sizes, sizes[sizes > 0].min())))  # which divide exactly
    return DiagonalMetric(np.repeat(units, [leaf.size // len(leaf) for leaf in leaves]).astype(conference.dtype))


class MetricChoice:
    """For a loss, starting from `metric`. Its tests are made at the nodes' own `rows`."""

    def __init__(self, conference: Conference, metric: Metric) -> None:
        self._conference, self._problem, self.metric = conference, conference.problem, metric
        self._is_linear = isinstance(self._problem.loss, linear.LinearLoss)
        self._has_intercept = self._is_linear and cast(linear.LinearLoss, self._problem.loss).intercept

    @property
    def hessian_bits(self) -> float:
        d = self._problem.dimension
        possible = self._problem.prox is None and 1 < d <= _MOST_FOR_HESSIAN
        return agreement_bits(d * (d + 1) // 2, self._problem.dtype) if possible else np.inf

    @property
    def diagonal_bits(self) -> float:
        d = self._problem.dimension
        possible = takes_entry_steps(self._problem) and d > 1 and not isinstance(self.metric, FullMetric)
        return agreement_bits(d, self._problem.dtype) if possible else np.inf

    def agree_at_the_start(self, point: np.ndarray, affordable_bits: float) -> None:
        """Means come before scales where they can, since their steep direction shows in every parameter's curvature."""
        conference, takes_hessian = self._conference, self.hessian_bits <= affordable_bits
        if self.diagonal_bits == np.inf:
            return

        def scale_if_it_pays() -> None:
            if self.wants_diagonal(conference.everyone_at(self.metric, point), _LEAST_GAIN):
                self.agree_on_diagonal(point)

        if self._has_intercept and centring.wants_centring(conference, point):
            self.metric = centring.centred(conference, point)
        if self._has_intercept or takes_hessian or not self._is_linear or self._problem.prox is not None:
            scale_if_it_pays()
        elif centring.has_unlike_units(conference, point):
            scale_if_it_pays()
            self.metric = centring.damped(conference, self.metric, point)
        else:
            self.metric = centring.damped(conference, self.metric, point)
            scale_if_it_pays()
        if takes_hessian:
            rows = conference.everyone_at(self.metric, point)
            found = conference.placement.everyones(conference.own_curvatures(self.metric, rows, 1))
            typical = float(np.median(found)) or 1.0
            if self.wants_hessian(rows, typical):
                self.agree_on_hessian(point, typical)

    def wants_diagonal(self, rows: np.ndarray, least_gain: float) -> bool:
        """A node votes for it if its parameters differ in curvature, and its own loss gains enough in their units."""
        conference = self._conference

        def condition(typical: np.ndarray) -> np.ndarray:
            least, largest = conference.own_extremes(self.metric, rows, typical, outlined=True)
            ratio = largest / np.maximum(least, largest / curvature.RESOLVED)
            return np.where(_is_convex(least, largest), ratio, np.nan)

        if not conference.anyone(_spread(conference.own_curvatures(self.metric, rows, 1)) > _WORTH_A_LOOK):
            return False
        found = conference.own_curvatures(self.metric, rows, _SWEEPS)
        spread, steepest = _spread(found), found.max(axis=1, keepdims=True)
        votes = spread > _UNEVEN
        if conference.anyone(votes & (spread < _BEYOND_DOUBT)):
            gain = condition(steepest) / condition(np.where(found > 0, found, steepest))
            votes &= (gain > least_gain) | (spread >= _BEYOND_DOUBT)
        return self._conference.majority(votes)

    def wants_hessian(self, rows: np.ndarray, typical: float) -> bool:
        least, largest = self._conference.own_extremes(self.metric, rows, typical, outlined=True)
        return self._conference.majority(_is_convex(least, largest) & (largest >= _UNEVEN * least))

    def has_moved(self, rows: np.ndarray, agreed_at: np.ndarray) -> bool:
        conference = self._conference
        now, then = (
            conference.own_curvatures(self.metric, at, 1)
            for at in (rows, conference.everyone_at(self.metric, agreed_at))
        )
        negligible = np.maximum(now, then).max(axis=1, keepdims=True) / _UNEVEN**2 + np.finfo(now.dtype).tiny
        return self._conference.majority(_spread((now + negligible) / (then + negligible)) > _MOVED)

    def agree_on_diagonal(self, point: np.ndarray) -> None:
        conference, dtype = self._conference, self._conference.dtype
        if self._has_intercept and not isinstance(self.metric, DiagonalMetric):
            self.metric = centring.centred(conference, point)
        before = self.metric if isinstance(self.metric, DiagonalMetric) else DiagonalMetric(np.ones_like(point))
        own = conference.own_curvatures(before, conference.everyone_at(before, point), _SWEEPS)
        # The classes of a softmax share a column's scale, which is cheaper and keeps their sum where it is.
        columns = len(self._problem.params) if self._is_linear else len(point)
        found = conference.rough_maximum(own.reshape(len(own), columns, -1).max(axis=2)).repeat(len(point) // columns)
        # A parameter without curvature is given a usual one.
        found = np.where(found > 0, found, np.median(found[found > 0]) if found.any() else 1)
        self._adopt(
            found, lambda values: with_fields(before, scale=(before.scale / np.sqrt(values)).astype(dtype)), point
        )

    def agree_on_hessian(self, point: np.ndarray, typical: float) -> None:
        """T = H^(−1/2). What the first agreement cannot resolve, a second does, in the coordinates of the first."""
        dtype = self._conference.dtype
        resolution = 16 * float(np.finfo(dtype).eps)
        first = self.metric.to_params(np.eye(len(point))).T / np.sqrt(typical)
        values, vectors = self._mean_hessian(point, first)
        matrix = first @ vectors / np.sqrt(np.maximum(values, resolution * values.max()))
        if values.min() < resolution * values.max():
            values, vectors = self._mean_hessian(point, matrix)
            # Magnifying a direction that is flat even so would only magnify round-off.
            matrix = matrix @ vectors / np.sqrt(np.where(values < resolution, 1 / resolution, values))
        axes, lengths = self._alike(*np.linalg.svd(np.linalg.solve(first, matrix))[:2])

        def with_values(values: np.ndarray) -> Metric:
            rounded = (first @ axes / np.sqrt(values)).astype(dtype)
            return FullMetric(rounded, np.linalg.inv(rounded.astype(float)).astype(dtype))

        self._adopt(lengths**-2, with_values, point)

    def _adopt(self, values: np.ndarray, metric_of: Callable[[np.ndarray], Metric], point: np.ndarray) -> None:
        """The metric of these curvatures, with the least of them raised while a short descent gives them the lie.

        A Huber or Poisson loss can be flat at a point, and steep a step away.
        """

        def tried(floor: float) -> tuple[Metric, float]:
            metric = metric_of(np.maximum(values, floor))
            return metric, self._conference.steepest_nearby(metric, point)

        floors = np.geomspace(values.min(), values.max(), _FLOORS)
        self.metric, steepest = tried(floors[0])
        for floor in floors[1:]:
            if steepest <= _CREDIBLE:
                return
            metric, found = tried(floor)
            if steepest < curvature.OUT_OF_SIGHT and found > steepest / np.sqrt(floors[1] / floors[0]):
                return  # it is steeper in all directions, which no metric changes
            self.metric, steepest = metric, found

    def _mean_hessian(self, point: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its eigenvalues and vectors. Each node takes its own products with the basis, and they agree on the mean."""
        conference, objective, x = self._conference, MeanObjective(self._conference.outlined), point.astype(float)
        conference.agree(int(self.hessian_bits))
        conference.gradients += 1 + len(x)
        product = hessian_product(
            objective, x, objective.sample(x).local_gradient, FullMetric(basis, np.linalg.inv(basis))
        )
        hessian = np.nan_to_num([product(column) for column in np.eye(len(x))], posinf=0, neginf=0)
        symmetric = ((hessian + hessian.T) / 2).astype(conference.dtype).astype(float)
        values, vectors = self._alike(*np.linalg.eigh(symmetric))
        return (abs(values) if values.any() else np.ones(len(x))), vectors

    def _alike(self, *factors: np.ndarray) -> list[np.ndarray]:
        """The first process's: the libraries of unlike hosts may choose other vectors for nearly equal values."""
        return [self._conference.placement.from_each(factor)[0] for factor in factors]
