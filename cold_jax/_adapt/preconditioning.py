"""Decide when a preconditioner pays, and build one that all nodes share.

There are three kinds, in rising cost. A linear model's columns can be centred, which removes the one steep direction
of their means. Each parameter can get a scale. And the whole Hessian can be shared. Each node tests its own loss, and
a majority decides.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from cold_jax._adapt import probes
from cold_jax._adapt.probes import everyone_at
from cold_jax._comm.cost import HostCost, all_reduce_bits
from cold_jax._comm.host_nodes import HostNodes
from cold_jax._problem.linear import LinearLoss
from cold_jax._problem.oracle import is_built_in, takes_entry_steps
from cold_jax._problem.preconditioner import DensePreconditioner, DiagonalPreconditioner, Preconditioner
from cold_jax._utils.module import array_module, with_fields

_UNEVEN = 30  # From this ratio of curvatures on, evening them out pays.
_WORTH_A_LOOK = 10  # One sweep shows only the root of a ratio among correlated parameters, so its threshold is lower.
_BEYOND_DOUBT = 1e4  # This ratio needs no further test, though a node with few samples overrates it tenfold.
_LEAST_GAIN = 2 / 3  # Scales must gain one node this much. The mean loss has more samples, and gains more.
_MOVED = 4  # A preconditioner is stale once a ratio of curvatures has changed by this factor.
_SWEEPS = 6
_POWER_STEPS = 6  # A method with a line search takes so few passes in all that half of these must do.
PASSES_FOR_SCALES = 140  # Testing for scales and adopting them takes about this many passes over the data.
_CREDIBLE = 100  # A preconditioner that puts the curvature at 1 is believed if no node finds more than this.
_FLOORS = 6  # Up to this many floors under the curvatures are tried until it is believed.
_MOST_FOR_HESSIAN = 512  # With more parameters, multiplying by a dense preconditioner outweighs most gradients.
_MOST_WITH_LINE_SEARCH = 4096  # Such a method takes far fewer steps. Beyond this, memory and factorising cost too much.
_UNEVEN_LEAVES = 16  # At this ratio of sizes the smaller leaf of an average would lose a digit.
_FAR_FROM_CENTRED = 30  # Centring pays if the means would give standardised columns more curvature than this.
_UNLIKE_COLUMNS = 30  # Columns have unlike units if the largest variance is this many times the median.
_WORTH_DAMPING = 4  # Damping pays if the curvature along the means is this many times the largest across them.
_MOST_DAMPING = 1000  # Rough means miss the steep direction by about the inverse root of this, so more is no use.


def for_leaves(nodes: HostNodes) -> Preconditioner:
    """Return a scale for each leaf of an average, or a rotation would drown a small leaf in a large one's noise."""
    leaves = [leaf for leaf in jax.tree.leaves(nodes.problem.data) if leaf.size]
    if len(leaves) == 1:
        return Preconditioner()
    sizes = np.stack([abs(own).reshape(len(own), -1).max(axis=1) for own in map(nodes.own_rows, leaves)], axis=1)
    # A node that holds zeros cannot tell whether the sizes differ, so it raises its flag too.
    if not nodes.any((spread(sizes) > _UNEVEN_LEAVES) | (sizes == 0).any(axis=1)):
        return Preconditioner()
    sizes = nodes.rough_maximum(sizes)
    if not sizes.any() or (sizes.all() and spread(sizes[None]) <= _UNEVEN_LEAVES):
        return Preconditioner()
    # Dividing by a power of two is exact.
    units = 2 ** np.floor(np.log2(np.where(sizes > 0, sizes, sizes[sizes > 0].min())))
    return DiagonalPreconditioner(np.repeat(units, [leaf.size // len(leaf) for leaf in leaves]).astype(nodes.dtype))


class Preconditioning:
    """This holds the preconditioner of a loss so far, `current`, which each `adopt` method replaces.

    A method with a `line_search` survives a preconditioner that promises too little curvature, so none is checked.
    Nor need the Hessian be exact for it, which then travels in float32.
    """

    def __init__(self, nodes: HostNodes, current: Preconditioner, line_search: bool = False) -> None:
        self._nodes, self._problem, self.current, self._line_search = nodes, nodes.problem, current, line_search
        self._hessian_dtype = np.dtype(np.float32) if line_search else nodes.dtype
        self._is_linear = isinstance(self._problem.loss, LinearLoss)
        self._has_intercept = self._is_linear and self._problem.loss.intercept

    @property
    def hessian_bits(self) -> float:
        """Return what sharing the Hessian costs, or infinity where it cannot be used."""
        d, most = self._problem.dimension, _MOST_WITH_LINE_SEARCH if self._line_search else _MOST_FOR_HESSIAN
        possible = self._nodes.may_share_hessian and self._problem.prox is None and 1 < d <= most
        return all_reduce_bits(d * (d + 1) // 2, self._hessian_dtype) if possible else np.inf

    @property
    def scales_bits(self) -> float:
        """Return about what sharing scales costs, or infinity where they cannot be used."""
        d = self._problem.dimension
        possible = takes_entry_steps(self._problem) and d > 1 and not self.current.is_dense
        return all_reduce_bits(d, self._problem.dtype) if possible else np.inf

    def can_use(self, other: Preconditioner) -> bool:
        """Tell whether a preconditioner that was built for another problem suits this one's prox."""
        if other.is_identity or self._problem.prox is None:
            return True
        if not (isinstance(other, DiagonalPreconditioner) and takes_entry_steps(self._problem)):
            return False
        return other.means is None or (self._has_intercept and not other.direction[:-1].any())

    def adopt_at_the_start(self, point: np.ndarray, affordable_bits: float) -> None:
        """Adopt all that pays. Means come before scales where they can, since they show in every curvature."""
        nodes, takes_hessian = self._nodes, self.hessian_bits <= affordable_bits
        if self.scales_bits == np.inf:
            return

        def scale_if_it_pays() -> None:
            if self.wants_scales(everyone_at(nodes, self.current, point), _LEAST_GAIN):
                self.adopt_scales(point)

        if self._has_intercept and self._wants_centring(point):
            self._adopt_centring(point)
        if self._has_intercept or takes_hessian or not self._is_linear or self._problem.prox is not None:
            scale_if_it_pays()
        elif self._has_unlike_columns(point):  # Their means point along the largest columns until all are scaled.
            scale_if_it_pays()
            self._damp_means_if_it_pays(point)
        else:
            self._damp_means_if_it_pays(point)
            scale_if_it_pays()
        if takes_hessian:
            rows = everyone_at(nodes, self.current, point)
            typical = np.median(probes.parameter_curvatures(nodes, self.current, rows, 1), axis=1).astype(float)
            typical = np.where(typical > 0, typical, 1)
            if self.wants_hessian(rows, typical[:, None]):
                self.adopt_hessian(point, float(np.exp2(nodes.mean(np.log2(typical)))))

    def adopt_means_if_they_pay(self, point: np.ndarray) -> None:
        """Centre a linear model's columns, or without an intercept damp the direction of their means."""
        if self._has_intercept and self._wants_centring(point):
            self._adopt_centring(point)
        elif self._is_linear and not self._has_intercept:
            self._damp_means_if_it_pays(point)

    def wants_scales(self, rows: np.ndarray, least_gain: float) -> bool:
        """Tell whether most nodes find that their parameters differ in curvature, and gain enough from scales."""
        nodes, current = self._nodes, self.current

        def condition_number(typical: np.ndarray) -> np.ndarray:
            least, largest = probes.extreme_curvatures(nodes, current, rows, typical, for_preconditioner=True)
            return np.where(_is_convex(least, largest), largest / np.maximum(least, largest / probes.RESOLVED), np.nan)

        if not nodes.any(spread(probes.parameter_curvatures(nodes, current, rows, 1)) > _WORTH_A_LOOK):
            return False
        found = probes.parameter_curvatures(nodes, current, rows, _SWEEPS)
        ratio, steepest = spread(found), found.max(axis=1, keepdims=True)
        flags = ratio > _UNEVEN
        if nodes.any(flags & (ratio < _BEYOND_DOUBT)):
            gain = condition_number(steepest) / condition_number(np.where(found > 0, found, steepest))
            flags &= (gain > least_gain) | (ratio >= _BEYOND_DOUBT)
        return nodes.majority(flags)

    def has_unlike_units(self, rows: np.ndarray) -> bool:
        """Tell whether one sweep leaves most nodes in no doubt that their parameters need scales."""
        ratio = spread(probes.parameter_curvatures(self._nodes, self.current, rows, 1))
        return self._nodes.majority(ratio > _BEYOND_DOUBT)

    def wants_hessian(self, rows: np.ndarray, typical: np.ndarray | float) -> bool:
        """Tell whether most nodes find their loss convex and ill-conditioned."""
        least, largest = probes.extreme_curvatures(self._nodes, self.current, rows, typical, for_preconditioner=True)
        return self._nodes.majority(_is_convex(least, largest) & (largest >= _UNEVEN * least))

    def is_convex(self, point: np.ndarray) -> bool:
        """Tell whether most nodes find their loss convex at a point."""
        if is_built_in(self._problem):
            return True
        rows = everyone_at(self._nodes, self.current, point)
        extremes = probes.extreme_curvatures(self._nodes, self.current, rows, 1.0, for_preconditioner=True)
        return not self._nodes.majority(~_is_convex(*extremes))

    def is_stale(self, rows: np.ndarray, adopted_at: np.ndarray) -> bool:
        """Tell whether most nodes find other curvatures at `rows` than at the point where they adopted `current`."""
        points = (rows, everyone_at(self._nodes, self.current, adopted_at))
        now, then = (probes.parameter_curvatures(self._nodes, self.current, at, 1) for at in points)
        negligible = np.maximum(now, then).max(axis=1, keepdims=True) / _UNEVEN**2 + np.finfo(now.dtype).tiny
        return self._nodes.majority(spread((now + negligible) / (then + negligible)) > _MOVED)

    def adopt_scales(self, point: np.ndarray) -> None:
        """Give each parameter the unit in which its largest curvature at any node is about 1."""
        nodes = self._nodes
        if self._has_intercept and self.current.is_identity:
            self._adopt_centring(point)
        before = self.current.as_diagonal(point)
        own = probes.parameter_curvatures(nodes, before, everyone_at(nodes, before, point), _SWEEPS)
        # The classes of a softmax share a column's scale, which is cheaper and keeps their sum where it is.
        columns = len(self._problem.params) if self._is_linear else len(point)
        found = nodes.rough_maximum(own.reshape(len(own), columns, -1).max(axis=2)).repeat(len(point) // columns)
        # A parameter without curvature is given the median of the others.
        found = np.where(found > 0, found, np.median(found[found > 0]) if found.any() else 1)

        def with_curvatures(values: np.ndarray) -> Preconditioner:
            return with_fields(before, scale=(before.scale / np.sqrt(values)).astype(nodes.dtype))

        self._adopt(found, with_curvatures, point)

    def adopt_scales_and_hessian(self, point: np.ndarray) -> None:
        """Adopt or renew the Hessian. In raw units, it could not be resolved without scales."""
        if not self.current.is_dense:
            self.adopt_scales(point)
        self.adopt_hessian(point, 1.0)

    def adopt_hessian(self, point: np.ndarray, typical: float) -> None:
        """Take T = H^(−1/2). What one all-reduce of H cannot resolve, a second does, in the first's coordinates."""
        resolution = 16 * float(np.finfo(self._hessian_dtype).eps)
        first = self._rounded(self.current.to_params(np.eye(len(point))).T / np.sqrt(typical))
        values, vectors = self._mean_hessian(point, first)
        matrix = first @ vectors / np.sqrt(np.maximum(values, resolution * values.max()))
        if values.min() < resolution * values.max():
            values, vectors = self._mean_hessian(point, matrix := self._rounded(matrix))
            # Magnifying a direction that is flat even so would only magnify round-off.
            matrix = matrix @ vectors / np.sqrt(np.where(values < resolution, 1 / resolution, values))
        if self._line_search:
            self.current = self._dense(self._rounded(matrix))
            return
        axes, lengths = self._nodes.identical(*np.linalg.svd(np.linalg.solve(first, matrix))[:2])
        self._adopt(lengths**-2, lambda values: self._dense(self._rounded(first @ axes / np.sqrt(values))), point)

    def _rounded(self, matrix: np.ndarray) -> np.ndarray:
        return matrix.astype(self._nodes.dtype).astype(float)

    def _dense(self, matrix: np.ndarray) -> Preconditioner:
        return DensePreconditioner(matrix.astype(self._nodes.dtype), np.linalg.inv(matrix).astype(self._nodes.dtype))

    def _mean_hessian(self, point: np.ndarray, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All-reduce the Hessian in the coordinates that `matrix` gives, and return its eigenvalues and vectors."""
        nodes, preconditioner = self._nodes, self._dense(matrix)
        nodes.include(HostCost(gradients=1))  # The products share the gradient at the point.
        columns = probes.hessian_columns(nodes, preconditioner, everyone_at(nodes, preconditioner, point))
        values, vectors = nodes.identical(*np.linalg.eigh(nodes.symmetric_mean(columns, self._hessian_dtype)))
        return (abs(values) if values.any() else np.ones(len(point))), vectors

    def _adopt(self, values: np.ndarray, built_from: Callable[[np.ndarray], Preconditioner], point: np.ndarray) -> None:
        """Adopt the preconditioner for these curvatures, but raise the least of them while a short descent finds more.

        A Huber or Poisson loss can be flat at a point, and steep a step away.
        """
        nodes = self._nodes
        if self._line_search:
            self.current = built_from(values)
            return

        def tried(floor: float) -> tuple[Preconditioner, float]:
            preconditioner = built_from(np.maximum(values, floor))
            ahead = probes.smoothness(nodes, preconditioner, rows := everyone_at(nodes, preconditioner, point))
            aside = nodes.maximum(probes.sideways_curvature(nodes, preconditioner, rows, nodes.dtype.type(ahead)))
            return preconditioner, max(ahead, float(aside))

        floors = np.geomspace(values.min(), values.max(), _FLOORS)
        self.current, steepest = tried(floors[0])
        for floor in floors[1:]:
            if steepest <= _CREDIBLE:
                return
            preconditioner, found = tried(floor)
            if steepest < probes.OUT_OF_SIGHT and found > steepest / np.sqrt(floors[1] / floors[0]):
                return  # The loss is steeper in all directions, which no preconditioner changes.
            self.current, steepest = preconditioner, found

    def _column_moments(self, point: np.ndarray) -> tuple[np.ndarray, ...]:
        return probes.column_moments(self._nodes, Preconditioner(), everyone_at(self._nodes, Preconditioner(), point))

    def _column_statistics(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moments, weight, l2 = self._column_moments(point)
        return column_statistics(moments.astype(float), weight, l2)

    def _wants_centring(self, point: np.ndarray) -> bool:
        return self._nodes.majority(are_far_from_centred(*self._column_statistics(point)))

    def _has_unlike_columns(self, point: np.ndarray) -> bool:
        _, variances = self._column_statistics(point)
        return self._nodes.majority(variances.max(axis=1) > _UNLIKE_COLUMNS * np.median(variances, axis=1))

    def _adopt_centring(self, point: np.ndarray) -> None:
        self.current = centring(self._nodes.mean(self._column_moments(point)[0][:, 0]), np.ones_like(point))

    def _damp_means_if_it_pays(self, point: np.ndarray) -> None:
        """Shorten the direction of the columns' means, for a linear model that has no intercept to centre them with."""
        nodes, current, scale = self._nodes, self.current, self.current.as_diagonal(point).scale
        of_columns = scale.reshape(len(self._problem.params), -1)[:, 0]
        rows, steps = everyone_at(nodes, current, point), _POWER_STEPS // (2 if self._line_search else 1)
        sums, weight, along, across = probes.curvature_along_means(
            nodes, current, rows, of_columns, np.int32(steps), for_preconditioner=True, gradients=1 + 2 * steps
        )
        if not nodes.majority(along > _WORTH_DAMPING * across):
            return
        means, own_squares = nodes.rough_mean(sums), np.sum((sums.astype(float) / weight[:, None]) ** 2, axis=1)
        # A node's own means may be far from the mean, so it sends what each unit of their square adds to its curvature.
        for_each_square = np.nan_to_num(np.maximum(along - across, 0) / own_squares, posinf=0)
        rest, rise = nodes.mean(np.stack([across, for_each_square], axis=1))
        ratio = np.minimum(1 + rise * (means @ means) / rest, _MOST_DAMPING)
        if ratio > _WORTH_DAMPING**0.5:
            direction = (1 - ratio**-0.5) * of_columns * means / (means @ means)
            self.current = DiagonalPreconditioner(scale, *np.array([means / of_columns, direction], scale.dtype))


# The next four functions take NumPy's arrays and JAX's tracers alike.


def column_statistics(moments: Any, weight: Any, l2: Any) -> tuple[Any, Any]:
    """Return each node's means of its columns, and their variances with l2 added."""
    means, squares = moments.transpose(1, 0, 2) / (weight + (weight == 0))[:, None]
    return means, (squares - means**2).clip(min=np.finfo(weight.dtype).eps * squares) + l2[:, None]


def are_far_from_centred(means: Any, variances: Any) -> Any:
    return (means**2 / (variances + (variances == 0))).sum(axis=1) > _FAR_FROM_CENTRED


def centring(means: Any, scale: Any) -> DiagonalPreconditioner:
    """Return the preconditioner that lets the intercept take up the score at the columns' means."""
    intercept = np.eye(1, len(means) + 1, len(means), means.dtype)[0]
    return DiagonalPreconditioner(scale, array_module(means).pad(means, (0, 1)), intercept)


def spread(rows: Any) -> Any:
    """Return each row's largest entry divided by its least that is not zero."""
    return rows.max(axis=1) / array_module(rows).where(rows > 0, rows, np.inf).min(axis=1).astype(float)


def _is_convex(least: np.ndarray, largest: np.ndarray) -> np.ndarray:
    """Tell which losses are convex here. Any other's curvature, as a neural network's, says little of the way ahead."""
    return least >= -largest / probes.RESOLVED
