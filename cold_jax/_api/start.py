"""Check the argument `start=`, and keep what a later run can use of a finished one."""

import jax
import numpy as np

from cold_jax._adapt.parameters import Inherited
from cold_jax._adapt.warm_start import WarmStart, own_values
from cold_jax._comm.backend import Backend
from cold_jax._comm.host_nodes import HostNodes
from cold_jax._monitor.stopping import Limits
from cold_jax._problem import inputs, pytrees
from cold_jax._problem.problem import Problem
from cold_jax._runtime.host_loop import Outcome
from cold_jax._solution import Solution, warm_start_of
from cold_jax._utils import checks
from cold_jax._utils.module import Array, PyTree, with_fields
from cold_jax.methods._base import reusable, traits

_SLACK = 2  # At their floor, the diagnostics hover within this factor.


def checked_start(
    start: PyTree, problem: Problem, averages: bool
) -> tuple[Problem, np.ndarray | None, WarmStart | None]:
    """Return the problem to run, and for a warm start its point and what an earlier run has left."""
    if start is None:
        return problem, None, None
    earlier = warm_start_of(start) if isinstance(start, Solution) else None
    if earlier is not None and earlier.method.averages != averages:  # type: ignore[attr-defined]
        earlier = None
    point = checked_point("start", start.params if isinstance(start, Solution) else start, problem)
    if isinstance(start, Solution) or averages:
        return problem, point, earlier
    leaves = jax.device_put(pytrees.unflatten(point, pytrees.parameters(problem.params)))
    return with_fields(problem, params=pytrees.replace_leaves(problem.params, leaves)), None, None


def checked_point(what: str, point: PyTree, problem: Problem) -> np.ndarray:
    """Return the floats of `point` as one vector. Only their names and shapes count, as a file keeps no classes."""
    if isinstance(point, list) and isinstance(problem.params, jax.Array):
        point = inputs.as_array(point, what)
    point = jax.tree.map(lambda leaf: inputs.as_array(leaf, what) if hasattr(leaf, "iloc") else leaf, point)
    found, wanted = (_by_name(tree) for tree in (point, pytrees.only_parameters(problem.params)))
    # An integer counts where the problem has a float, as in start=0.
    found = {name: leaf for name, leaf in found.items() if pytrees.is_parameter(leaf) or name in wanted}
    if {name: np.shape(leaf) for name, leaf in found.items()} != {name: leaf.shape for name, leaf in wanted.items()}:
        ours = pytrees.named_shapes("params", pytrees.only_parameters(problem.params))
        theirs = pytrees.named_shapes(what, point)
        raise ValueError(f"{what} must be a Solution or parameters shaped as the problem's, {ours}; found {theirs}.")
    leaves = [np.asarray(checks.unmasked(what, found[name])) for name in wanted]
    if odd := [leaf.dtype for leaf in leaves if not (inputs.is_float(leaf) or leaf.dtype.kind in "iu")]:
        raise TypeError(f"{what} must hold real numbers, found dtype {odd[0]}.")
    with np.errstate(over="ignore"):
        vector = pytrees.flatten([leaf.astype(problem.dtype) for leaf in leaves])
    if not np.isfinite(vector).all():
        raise ValueError(f"{what} holds NaN or infinity, as the answer of a run that diverged may.")
    return vector


def _by_name(tree: PyTree) -> dict[str, Array]:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in leaves}


def with_floor(limits: Limits, earlier: WarmStart) -> Limits:
    """Let a run without a tolerance estimate its error as soon as it is as far as the earlier one could get."""
    return limits._replace(round_offs=_SLACK * earlier.floor)


def left_by(backend: Backend, outcome: Outcome, limits: Limits, preconditioned: bool) -> WarmStart:
    """Return what a warm start can use of a run. After a failure that is only its preconditioner."""
    stage = outcome.run.stage
    carry = outcome.run.carry
    method = stage.method
    parts = reusable(stage.method)
    duals = None
    inherited = Inherited()
    if outcome.ending.status in ("converged", "max_steps"):
        with np.errstate(all="ignore"):
            duals = _duals(backend, outcome)
            if parts.estimate and not method.averages:
                total = backend.sum(backend.own_rows(getattr(carry.state, parts.estimate)))
                inherited = Inherited(total / backend.size)
        inherited = inherited._replace(learned=parts.learned and jax.tree.map(np.array, parts.learned(carry.state)))
    floor = 1.0
    if limits.tol is None and outcome.ending.status == "converged":
        # A run that reached the floor that it was given passes that on, or it would creep up over a series of starts.
        reached = float(outcome.run.history.latest.round_offs)
        floor = max(1.0, reached if reached > limits.round_offs else limits.round_offs / _SLACK)
    return WarmStart(
        type(method), preconditioned, traits(method).on_tree, stage.preconditioner, duals, inherited, floor
    )


def _duals(backend: Backend, outcome: Outcome) -> np.ndarray | None:
    """Return the method's duals, with those of a warm start. In an average they are how far each node has moved."""
    method = outcome.run.stage.method
    carry = outcome.run.carry
    if method.averages:
        return backend.gather(outcome.snapshot.rows - own_values(HostNodes(backend)))
    if (select := reusable(method).duals) is None:
        return None
    rows, factor = select(carry.state)
    duals = backend.gather(backend.own_rows(rows))
    duals *= float(factor)
    if traits(method).on_tree:
        # A node's own gradient is the sum over its subtree, less the sums over those of its children.
        sums = duals
        duals = -duals
        np.add.at(duals, backend.tree.parents, sums)
    return duals if carry.warm_duals is None else duals + backend.gather(backend.own_rows(carry.warm_duals))
