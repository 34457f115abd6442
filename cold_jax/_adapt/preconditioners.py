"""Let the nodes build a preconditioner that they all share.

There are three kinds, in rising cost. A linear model's columns can be centred, which removes the one steep direction
of their means. Each parameter can get a scale. And the whole Hessian can be shared. Everything here takes NumPy's
arrays and JAX's tracers alike, but for the scales of an average.
"""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from cold_jax._adapt import probes
from cold_jax._adapt.probes import everyone_at
from cold_jax._comm.cost import HostCost
from cold_jax._comm.host_nodes import HostNodes
from cold_jax._problem import linear_hessian
from cold_jax._problem.linear import LinearLoss
from cold_jax._problem.preconditioner import DensePreconditioner, DiagonalPreconditioner, Preconditioner
from cold_jax._problem.problem import Problem
from cold_jax._utils.control_flow import select
from cold_jax._utils.module import Array, Scalar, array_module, cast_floats, with_fields
from cold_jax._whitening import Matrices, column_by_column, whiten

SWEEPS = 6  # This many sweeps of equilibration resolve any ratio of units.
_POWER_STEPS = 6  # A method with a line search takes so few passes in all that half of these must do.
_CREDIBLE = 100  # A preconditioner that puts the curvature at 1 is believed if no node finds more than this.
_FLOORS = 6  # Up to this many floors under the curvatures are tried until it is believed.
_UNEVEN_LEAVES = 16  # At this ratio of sizes the smaller leaf of an average would lose a digit.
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
    sizes = np.asarray(nodes.magnitude(sizes))
    if not sizes.any() or (sizes.all() and spread(sizes[None]) <= _UNEVEN_LEAVES):
        return Preconditioner()
    # Dividing by a power of two is exact.
    units = 2 ** np.floor(np.log2(np.where(sizes > 0, sizes, sizes[sizes > 0].min())))
    return DiagonalPreconditioner(np.repeat(units, [leaf.size // len(leaf) for leaf in leaves]).astype(nodes.dtype))


def has_intercept(problem: Problem) -> bool:
    return isinstance(problem.loss, LinearLoss) and problem.loss.intercept


def spread(rows: Array) -> Array:
    """Return each row's largest entry divided by its least that is not zero."""
    return rows.max(axis=1) / array_module(rows).where(rows > 0, rows, np.inf).min(axis=1).astype(float)


@dataclasses.dataclass(frozen=True)
class PreconditionerBuilder:
    """Each method returns a preconditioner that is built at `point`, in place of the `current` one.

    A method with a `line_search` survives a preconditioner that promises too little curvature, so none is checked.
    Nor need the Hessian be exact for it, which then travels in float32.
    """

    nodes: HostNodes
    line_search: bool

    @property
    def hessian_dtype(self) -> np.dtype:
        return np.dtype(np.float32) if self.line_search else self.nodes.dtype

    @property
    def has_exact_diagonal(self) -> bool:
        """Tell whether one pass gives the `curvatures`. Without a line search, scales must heed whole rows instead."""
        return self.line_search and isinstance(self.nodes.problem.loss, LinearLoss)

    def curvatures(self, current: Preconditioner, rows: Array) -> Array:
        """Return each node's curvature for each parameter, in coordinates that are not dense."""
        if self.has_exact_diagonal:
            return probes.linear_diagonals(self.nodes, current, rows)
        return probes.parameter_curvatures(self.nodes, current, rows, SWEEPS)

    def centred(self, current: Preconditioner, point: Array) -> Preconditioner:
        """Let the intercept take up the score at the columns' means."""
        nodes = self.nodes
        means = nodes.mean(probes.column_moments_at(nodes, point).sums)
        intercept = np.eye(1, len(means) + 1, len(means), means.dtype)[0]
        scale = np.ones(len(point), nodes.dtype)
        return current.with_diagonal(DiagonalPreconditioner(scale, nodes.xp.pad(means, (0, 1)), intercept))

    def damped_if_it_pays(self, current: Preconditioner, point: Array) -> Preconditioner:
        """Shorten the direction of the columns' means, for a linear model that has no intercept to centre them with."""
        nodes = self.nodes
        xp = nodes.xp
        scale = current.as_diagonal(point).scale
        of_columns = scale.reshape(len(nodes.problem.params), -1)[:, 0]
        steps = _POWER_STEPS // 2 if self.line_search else _POWER_STEPS
        rows = everyone_at(nodes, current, point)
        sums, weight, along, across = probes.curvature_along_means(
            nodes, current, rows, of_columns, np.int32(steps), for_preconditioner=True, gradients=1 + 2 * steps
        )

        def damped(current: Preconditioner) -> Preconditioner:
            means = nodes.rough_mean(sums)
            own_squares = xp.sum((sums.astype(float) / weight[:, None]) ** 2, axis=1)
            # A node's own means may be far from the mean, so it sends the curvature for a unit of their square.
            for_each_square = xp.nan_to_num(xp.maximum(along - across, 0) / own_squares, posinf=0)
            rest, rise = nodes.mean(xp.stack([across, for_each_square], axis=1))
            ratio = xp.minimum(1 + rise * (means @ means) / rest, _MOST_DAMPING)
            direction = (1 - ratio**-0.5) * of_columns * means / (means @ means)
            diagonal = DiagonalPreconditioner(scale, means / of_columns, direction, spares_the_shift=np.True_)
            diagonal = cast_floats(diagonal, nodes.dtype)
            return select(ratio > _WORTH_DAMPING**0.5, current.with_diagonal(diagonal), current)

        return nodes.when(nodes.majority(along > _WORTH_DAMPING * across), damped, current)

    def scaled(self, current: Preconditioner, point: Array) -> Preconditioner:
        """Give each parameter the unit in which the nodes' curvatures for it have a magnitude of about 1."""
        nodes = self.nodes
        xp = nodes.xp
        if has_intercept(nodes.problem):
            current = nodes.when(~current.as_diagonal(point).has_means, lambda old: self.centred(old, point), current)
        before = current.as_diagonal(point)
        own = self.curvatures(before, everyone_at(nodes, before, point))
        # The classes of a softmax share a column's scale, which is cheaper and keeps their sum where it is.
        columns = len(nodes.problem.params) if isinstance(nodes.problem.loss, LinearLoss) else len(point)
        found = nodes.magnitude(own.reshape(len(own), columns, -1).max(axis=2)).repeat(len(point) // columns)
        # A parameter without curvature is given the median of the others.
        found = xp.where(found.any(), found, 1)
        found = xp.where(found > 0, found, xp.nanmedian(xp.where(found > 0, found, np.nan)))

        def with_curvatures(values: Array) -> Preconditioner:
            scale = before.scale / xp.sqrt(values)
            return current.with_diagonal(with_fields(before, scale=scale.astype(nodes.dtype)))

        if self.line_search:
            return with_curvatures(found)
        return self._credible(found, with_curvatures, point)

    def whitened(self, current: Preconditioner, point: Array, typical: Scalar) -> Preconditioner:
        """Take T = H^(−1/2). The curvature in the current coordinates is about `typical`."""
        nodes = self.nodes
        xp = nodes.xp
        resolution = 16 * float(np.finfo(self.hessian_dtype).eps)
        first = current.as_matrix(len(point), float if xp is np else nodes.dtype)
        first = DensePreconditioner(first.matrix / typical**0.5, first.inverse * typical**0.5)

        def with_curvatures(values: Array, matrix: Array, inverse: Array) -> Preconditioner:
            dense = DensePreconditioner(matrix / xp.sqrt(values), xp.sqrt(values)[:, None] * inverse)
            return current.with_dense(cast_floats(dense, nodes.dtype))

        white = whiten(nodes, self._hessians_at(point), first.matrix, first.inverse, resolution, self.hessian_dtype)
        # Magnifying a direction that is flat even so would only magnify round-off.
        curvatures = xp.where(xp.abs(white.curvatures) >= resolution, xp.abs(white.curvatures), 1 / resolution)
        if self.line_search:
            return current.with_dense(self._on_principal_axes(white.matrix / xp.sqrt(curvatures)))
        axes, lengths = nodes.identical(*xp.linalg.svd(first.inverse @ white.matrix / xp.sqrt(curvatures))[:2])
        matrix = first.matrix @ axes
        inverse = axes.T @ first.inverse
        return self._credible(lengths**-2, lambda values: with_curvatures(values, matrix, inverse), point)

    def _hessians_at(self, point: Array) -> Matrices:
        """Return the function that gives the nodes' Hessians, with zero for entries that are not finite."""
        nodes = self.nodes
        problem = probes.as_seen_for_preconditioner(nodes.problem)

        def at_once(coordinates: DensePreconditioner) -> Array:
            return nodes.xp.nan_to_num(probes.linear_hessians(nodes, problem, point, coordinates), posinf=0, neginf=0)

        def products(coordinates: DensePreconditioner, axes: Array, count: Scalar) -> Array:
            rows = everyone_at(nodes, coordinates, point)
            return probes.hessian_products(nodes, coordinates, rows, axes, for_preconditioner=True, gradients=count)

        if linear_hessian.takes_one_pass(problem, nodes.size):
            return at_once
        nodes.include(HostCost(gradients=1))  # The products share the gradient at the point.
        return column_by_column(nodes, products)

    def _on_principal_axes(self, matrix: Array) -> DensePreconditioner:
        """Return the same preconditioner but for a rotation of u, such that no column mixes steep and flat directions.

        Otherwise x = Tu would be a sum of large terms that cancel, and would lose most of its digits.
        """
        xp = self.nodes.xp
        units = xp.linalg.norm(matrix, axis=1)
        axes, lengths = self.nodes.identical(*xp.linalg.svd(matrix / units[:, None])[:2])
        lengths = xp.maximum(lengths, np.finfo(lengths.dtype).eps * lengths.max())
        dense = DensePreconditioner(units[:, None] * axes * lengths, (axes / lengths).T / units)
        return cast_floats(dense, self.nodes.dtype)

    def _credible(self, values: Array, built_from: Callable[[Array], Preconditioner], point: Array) -> Preconditioner:
        """Build the preconditioner for these curvatures, but raise the least of them while a short descent finds more.

        A Huber or Poisson loss can be flat at a point, and steep a step away.
        """
        nodes = self.nodes
        xp = nodes.xp
        floors = xp.geomspace(values.min(), values.max(), _FLOORS)

        def is_doubtful(so_far: tuple[Scalar, Scalar, Scalar]) -> Scalar:
            tried, kept, steepest = so_far
            return (tried == kept + 1) & (tried < _FLOORS) & (steepest > _CREDIBLE)

        def with_next_floor(so_far: tuple[Scalar, Scalar, Scalar]) -> tuple[Scalar, Scalar, Scalar]:
            tried, kept, steepest = so_far
            found = self._steepest_nearby(built_from(xp.maximum(values, floors[tried])), point)
            # If a higher floor helps little, the loss is steeper in all directions, which no preconditioner changes.
            is_useless = (steepest < probes.OUT_OF_SIGHT) & (found > steepest / xp.sqrt(floors[1] / floors[0]))
            return tried + 1, select(is_useless, kept, tried), found

        untried = (np.int32(0), np.int32(-1), xp.full_like(floors[0], np.inf))
        _, kept, _ = nodes.while_loop(is_doubtful, with_next_floor, untried)
        return built_from(xp.maximum(values, floors[kept]))

    def _steepest_nearby(self, preconditioner: Preconditioner, point: Array) -> Scalar:
        nodes = self.nodes
        rows = everyone_at(nodes, preconditioner, point)
        ahead = probes.smoothness(nodes, preconditioner, rows)
        aside = probes.sideways_curvature(nodes, preconditioner, rows, nodes.xp.asarray(ahead, nodes.dtype))
        return nodes.xp.maximum(ahead, nodes.maximum(aside))
