"""Start a run from an earlier one's answer, with all that still helps.

Node i adds ⟨Ψᵢ, x⟩ to its loss, where Ψ are the earlier duals. As they sum to zero, the mean loss stays as it is, but
each node's own loss is now least near the earlier answer. So any method, on any network, may start with no duals.

The nodes are handed the answer as they are a problem's own parameters. They test what helps by counted all-reduces.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from cold_jax._adapt import probes
from cold_jax._adapt.parameters import Inherited, Stage, first_stage
from cold_jax._adapt.preconditioning import suits_the_prox
from cold_jax._comm.host_nodes import HostNodes
from cold_jax._kernels.norms import row_lengths
from cold_jax._problem.preconditioner import Preconditioner
from cold_jax._problem.pytrees import flatten, parameters, unflatten
from cold_jax._utils.module import Array, cast_floats
from cold_jax._utils.tolerances import round_off
from cold_jax.methods._base import Method, traits

_HARM = 1.1  # Duals are dropped if they lengthen the gradients by this factor.
_BAD_GUESS = 3  # A guess of a mean is dropped if it is this many times as far from the values as zero is.
_PROJECTIONS = 4
_WORTH_NEW_DUALS = 8  # They pay if the nodes' own gradients are this many times as long as their mean.
_LEVELS_FOR_EACH = 4  # The largest entry of a gradient is about this many times a typical one.


class WarmStart(NamedTuple):
    """A solution keeps this of its run. The arrays are in the preconditioner's coordinates, or an average's own."""

    method: type
    preconditioned: bool  # Whether the run could precondition.
    on_tree: bool
    preconditioner: Preconditioner
    duals: np.ndarray | None  # There is a row for every node.
    inherited: Inherited
    floor: float  # The run converged at about this multiple of round-off, which a later one need not get below.


def warm_stage(
    method: Method, nodes: HostNodes, point: np.ndarray, earlier: WarmStart | None, *, preconditioned: bool
) -> Stage | None:
    """Return the first stage of a run from `point`, or None if that is a worse start than the problem's own."""
    with np.errstate(all="ignore"):
        if method.averages:
            return _for_an_average(method, nodes, point, earlier, preconditioned)
        (loss, gradients), (cold_loss, _) = (
            probes.feasible_loss_and_gradient(nodes, Preconditioner(), probes.everyone_at(nodes, Preconditioner(), x))
            for x in (point, flatten(nodes.problem.params))
        )
        bound = np.nan_to_num(cold_loss + round_off(nodes.dtype) * abs(cold_loss), nan=np.inf, posinf=np.inf)
        if _exceeds(nodes, loss, bound):
            return None
        on_tree = traits(method).on_tree
        earlier = earlier if earlier and _has_usable_coordinates(earlier, nodes, preconditioned, on_tree) else None
        kept = earlier and cast_floats(earlier.preconditioner, nodes.dtype)
        stage = first_stage(method, nodes, preconditioned=preconditioned, point=point, kept=kept)
        gradients = stage.preconditioner.gradient_in_u(gradients)
        warm_duals = _own_duals(nodes, earlier)
        if warm_duals is None or _exceeds(nodes, row_lengths(gradients + warm_duals), _HARM * row_lengths(gradients)):
            # On a tree the method's own innovations find the duals for no more bits.
            warm_duals = None if on_tree else _new_duals(nodes, gradients)
    inherited = earlier.inherited if earlier and earlier.method is type(method) else Inherited()
    inherited = inherited._replace(estimate=stage.start if inherited.estimate is None else inherited.estimate)
    return dataclasses.replace(stage, warm_duals=warm_duals, inherited=cast_floats(inherited, nodes.dtype))


def _has_usable_coordinates(earlier: WarmStart, nodes: HostNodes, preconditioned: bool, on_tree: bool) -> bool:
    if not preconditioned:
        return earlier.preconditioner.is_identity
    is_alike = earlier.preconditioned and earlier.on_tree == on_tree
    return is_alike and suits_the_prox(earlier.preconditioner, nodes.problem)


def _own_duals(nodes: HostNodes, earlier: WarmStart | None) -> Array | None:
    """Return the earlier duals of this process's nodes. Further nodes have none, and with fewer none sum to zero."""
    if earlier is None or earlier.duals is None or len(earlier.duals) > nodes.size:
        return None
    # Only round-off is taken out here, which would otherwise gather over a long series of starts.
    centred = (earlier.duals - earlier.duals.mean(axis=0, dtype=float)).astype(nodes.dtype)
    return np.pad(centred, [(0, nodes.size - len(centred)), (0, 0)])[nodes.ids]


def _new_duals(nodes: HostNodes, gradients: np.ndarray) -> Array | None:
    """Return the duals that cancel the gradients' differences, rounded as finely as the start is near the minimiser."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (gradients.shape[1], _PROJECTIONS))
    own, *projections = nodes.mean(np.column_stack([row_lengths(gradients), gradients @ signs])).astype(float)
    ratio = np.minimum(own / (np.hypot.reduce(projections) / _PROJECTIONS**0.5), 1 / round_off(nodes.dtype))
    if not ratio >= _WORTH_NEW_DUALS:
        return None
    rounded, mean = nodes.rounded_with_mean(gradients, int(_LEVELS_FOR_EACH * ratio))
    return (mean - rounded).astype(nodes.dtype)


def _for_an_average(
    method: Method, nodes: HostNodes, guess: np.ndarray, earlier: WarmStart | None, preconditioned: bool
) -> Stage | None:
    """Estimates start at the guess, and each node moves its value as far as it had moved in the earlier run."""
    values = own_values(nodes)
    warm_duals = _own_duals(nodes, earlier)

    def by_leaf(rows: Array) -> np.ndarray:
        leaves = unflatten(rows, parameters(nodes.problem.params))
        return np.column_stack([row_lengths(leaf.reshape(len(rows), -1)) for leaf in leaves])

    if _exceeds(nodes, by_leaf(values - guess), _BAD_GUESS * by_leaf(values)):
        return None
    if warm_duals is not None and _exceeds(
        nodes, by_leaf(values + warm_duals - guess), _HARM * by_leaf(values - guess)
    ):
        warm_duals = None
    stage = first_stage(method, nodes, preconditioned=preconditioned)
    return dataclasses.replace(
        stage, warm_duals=warm_duals, inherited=Inherited(stage.preconditioner.from_params(guess))
    )


def own_values(nodes: HostNodes) -> np.ndarray:
    """Return the values of an average at this process's nodes, as flat rows."""
    leaves = jax.tree.map(nodes.own_rows, nodes.problem.data)
    return flatten(leaves, jax.tree.leaves(leaves)[0].shape[:1])


def _exceeds(nodes: HostNodes, found: Array, bound: Array) -> bool:
    """Tell whether the nodes' mean of some column exceeds that of its bound. If no node's does, that costs no bits."""
    margin = np.nan_to_num(found - bound, nan=np.inf, posinf=np.inf, neginf=-np.inf)
    return nodes.any(margin > 0) and bool((nodes.mean(margin) > 0).any())
