"""Measure what a node would reach with only its own rows, which is the baseline that cooperation must beat."""

import argparse
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

import cold_jax as cj
from cold_jax._cli.model import LinearModel
from cold_jax._cli.pool import Matrix, OneProcess
from cold_jax._cli.preprocessing import TrainingData, column_statistics
from cold_jax._cli.scaling import Scaling
from cold_jax._cli.setting import Setting
from cold_jax._utils.jax_versions import enable_x64
from cold_jax._utils.module import PyTree
from cold_jax.data._dataset import ReadResult

_MAX_NODES = 20  # In a larger network, only this many evenly spaced nodes are fitted.
_LBFGS_OPTIONS = {"maxiter": 300, "gtol": 1e-6, "ftol": 1e-12}


def compare_with_nodes_alone(setting: Setting, together: LinearModel, arguments: argparse.Namespace) -> dict[str, Any]:
    """Score a model on all the training rows and on any test file, beside the median score of the nodes alone."""
    training = setting.training
    roles = setting.rows.roles
    # A node can fit nothing alone if its rows have no weight, or no event.
    counted = np.ones(len(training.targets)) * roles.get("weights", 1) * roles.get("event", 1)
    usable = [shard for shard in setting.shards if counted[shard].any()]
    picks = np.unique(np.linspace(0, len(usable) - 1, _MAX_NODES).round().astype(int))
    fits = fit_alone(training, setting.rows.dataset.features, [usable[pick] for pick in picks], arguments)

    def scores(rows: ReadResult) -> dict[str, Any]:
        by_node = [training.model(params).quality(rows) for params in fits]
        medians = {name: float(np.median([quality[name] for quality in by_node])) for name in by_node[0]}
        return {**together.quality(rows), "alone": medians}

    report = scores(setting.rows)
    if setting.test is not None:
        report["test"] = scores(setting.test)
    return report


class _Node(NamedTuple):
    """The rows of a node that fits alone, the columns that it uses, and how it standardises them."""

    rows: np.ndarray
    columns: np.ndarray
    scaling: Scaling


def fit_alone(
    training: TrainingData, features: Matrix, shards: list[np.ndarray], arguments: argparse.Namespace
) -> list[np.ndarray]:
    """Return each node's parameters in the file's units, when it standardises and fits only its own rows."""
    weights = training.roles.get("weights", np.ones(len(training.targets)))
    nodes, matrix = _standardised_by_node(training, features, weights, shards, arguments)
    order = np.concatenate(shards)
    roles = {role: values[order] for role, values in training.roles.items()}
    stacked = dataclasses.replace(training, features=matrix, targets=training.targets[order], roles=roles)
    ends = np.cumsum([len(shard) for shard in shards])
    stacked_shards = np.split(np.arange(len(order)), ends[:-1])

    slopes = features.shape[1]
    fits = []
    with enable_x64():
        # One problem pads the shards to a common shape, so that one compiled gradient serves all the nodes.
        problem = stacked.problem(stacked_shards, arguments)
        for number, node in enumerate(nodes):
            # The problem weights each node by its share of the rows. Undoing that gives the mean over the node's own.
            weight = weights[order].sum() / (len(nodes) * weights[node.rows].sum())
            scale = _size_of_targets(training.loss, training.targets[node.rows])
            found = node.scaling.to_file_units(_minimise(problem, number, weight, scale, arguments))
            params = np.zeros((slopes + int(node.scaling.intercept), *found.shape[1:]))
            params[node.columns] = found[: len(node.columns)]
            params[slopes:] = found[matrix.shape[1] :]
            fits.append(params)
    return fits


def _standardised_by_node(
    training: TrainingData,
    features: Matrix,
    weights: np.ndarray,
    shards: list[np.ndarray],
    arguments: argparse.Namespace,
) -> tuple[list[_Node], Matrix]:
    """Standardise each node's rows by their own statistics, and stack them in the order of the nodes."""
    is_sparse = sparse.issparse(features)
    if isinstance(features, np.ndarray):
        columns_by_node = [np.arange(features.shape[1])] * len(shards)
    else:
        # A sparse shard may use few of the columns, so each node is fitted on only those that it uses.
        columns_by_node = [np.unique(features[rows].indices) for rows in shards]
    width = max(1, *(len(columns) for columns in columns_by_node))
    nodes = []
    blocks = []
    for rows, columns in zip(shards, columns_by_node, strict=True):
        block = features[rows][:, columns].astype(float, copy=False)
        if is_sparse:
            block.resize(len(rows), width)
        statistics = column_statistics(block, weights[rows], training.schema, arguments, OneProcess())
        scaling = training.scaling._replace(centre=statistics.centre, spread=statistics.spread)
        nodes.append(_Node(rows, columns, scaling))
        blocks.append(scaling.applied(block))
    return nodes, sparse.vstack(blocks, "csr") if is_sparse else np.vstack(blocks)


def _size_of_targets(loss: str, targets: np.ndarray) -> float:
    """Return the root mean square of the targets if the parameters grow with them, and otherwise 1."""
    if loss in ("least_squares", "huber") and targets.any():
        return float(np.sqrt(np.mean(targets**2)))
    return 1.0


@jax.jit
def _loss_and_gradient(loss: Callable[..., jax.Array], params: jax.Array, data: PyTree) -> tuple[jax.Array, jax.Array]:
    return jax.value_and_grad(loss)(params, data)


def _minimise(problem: cj.Problem, node: int, weight: float, scale: float, arguments: argparse.Namespace) -> np.ndarray:
    """Minimise `weight` times one node's loss, plus the L2 and L1 penalties, with L-BFGS.

    The variables are the parameters divided by `scale`, the size of the targets, since SciPy's tolerances suit numbers
    near 1. An L1 penalty is made smooth by writing each slope as the difference of two non-negative variables, the
    second of which come after all the parameters.
    """
    from scipy import optimize  # This import is slow, and `predict` and --help do not need it.

    own_data = jax.tree.map(lambda leaf: np.asarray(leaf)[node], problem.data)
    loss, data = jax.device_put((problem.loss, own_data))
    shape = problem.params.shape
    size = problem.dimension
    intercepts = size // shape[0] if arguments.intercept else 0
    slopes = size - intercepts  # The slopes come first, and only they are penalised.
    l1 = arguments.l1 / scale
    l2 = arguments.l2

    def joined(x: np.ndarray) -> np.ndarray:
        negative_parts = x[size:]
        return x[:size] - np.pad(negative_parts, (0, size - len(negative_parts)))

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        flat = joined(x)
        value, gradient = jax.device_get(_loss_and_gradient(loss, scale * flat.reshape(shape), data))
        if gradient.ndim == 2:  # The softmax loss pins the intercepts' sum, and a large weight would make that stiff.
            gradient = gradient - gradient.mean(axis=1, keepdims=True)
        on_slopes, on_intercepts = np.split(weight * gradient.ravel() / scale, [slopes])
        on_slopes = on_slopes + l2 * flat[:slopes]
        ridge = l2 / 2 * np.sum(flat[:slopes] ** 2)
        lasso = l1 * (x[:slopes].sum() + x[size:].sum())
        parts = [on_slopes + l1, on_intercepts, l1 - on_slopes] if l1 else [on_slopes, on_intercepts]
        return weight * value / scale**2 + (ridge + lasso), np.concatenate(parts)

    if l1:
        lower = np.concatenate([np.zeros(slopes), np.full(intercepts, -np.inf), np.zeros(slopes)])
        bounds = optimize.Bounds(lower, np.inf)
        start = np.zeros(size + slopes)
    else:
        bounds = None
        start = np.zeros(size)
    result = optimize.minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=_LBFGS_OPTIONS)
    return scale * joined(result.x).reshape(shape)
