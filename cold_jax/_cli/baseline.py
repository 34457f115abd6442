"""Measure what a node would reach with only its own rows, which is the baseline that cooperation must beat."""

import argparse
import dataclasses
from typing import Any

import jax
import numpy as np
from scipy import sparse

import cold_jax as cj
from cold_jax._cli.model import LinearModel
from cold_jax._cli.pool import OneProcess
from cold_jax._cli.preprocessing import TrainingData, column_statistics
from cold_jax._cli.scaling import Scaling
from cold_jax._cli.setting import Setting
from cold_jax._utils.jax_versions import enable_x64
from cold_jax.data._dataset import ReadResult

_MAX_NODES = 20  # In a larger network, only this many evenly spaced nodes are fitted.
_LBFGS_OPTIONS = {"maxiter": 300, "gtol": 1e-6, "ftol": 1e-12}


def compare_with_nodes_alone(setting: Setting, together: LinearModel, arguments: argparse.Namespace) -> dict[str, Any]:
    """Score a model on all the training rows and on any test file, beside the median score of the nodes alone."""
    # A node can fit nothing alone if its rows have no weight, or no event.
    roles = setting.rows.roles
    counted = np.ones(len(setting.training.targets)) * roles.get("weights", 1) * roles.get("event", 1)
    shards = [shard for shard in setting.shards if counted[shard].any()]
    picks = np.unique(np.linspace(0, len(shards) - 1, _MAX_NODES).round().astype(int))
    fits = fit_alone(setting.training, setting.rows.dataset.features, [shards[k] for k in picks], arguments)

    def scores(rows: ReadResult) -> dict[str, Any]:
        each = [setting.training.model(params).quality(rows) for params in fits]
        medians = {name: float(np.median([node[name] for node in each])) for name in each[0]}
        return {**together.quality(rows), "alone": medians}

    return scores(setting.rows) | ({"test": scores(setting.test)} if setting.test else {})


def fit_alone(
    training: TrainingData, features: Any, shards: list[np.ndarray], arguments: argparse.Namespace
) -> list[Any]:
    """Return each node's parameters in the file's units, when it standardises and fits only its own rows."""
    is_sparse, intercept = sparse.issparse(features), training.scaling.intercept
    # A sparse shard may use few of the columns, so each node is fitted on only those that it uses.
    used = [np.unique(features[rows].indices) if is_sparse else np.arange(features.shape[1]) for rows in shards]
    width, blocks, scalings = max(1, *map(len, used)), [], []
    weights = training.roles.get("weights", np.ones(len(training.targets)))
    for rows, columns in zip(shards, used, strict=True):
        block = features[rows][:, columns].astype(float, copy=False)
        if is_sparse:
            block.resize(len(rows), width)
        centre, spread, _ = column_statistics(block, weights[rows], training.schema, arguments, OneProcess())
        scaling = Scaling(centre, spread, intercept, training.scaling.shift)
        blocks.append(scaling.applied(block))
        scalings.append(scaling)
    order = np.concatenate(shards)
    matrix, fits = sparse.vstack(blocks, "csr") if is_sparse else np.vstack(blocks), []
    del blocks
    roles = {role: values[order] for role, values in training.roles.items()}
    stacked = dataclasses.replace(training, features=matrix, targets=training.targets[order], roles=roles)
    with enable_x64():
        # One problem pads the shards to a common shape, so that one compiled gradient serves all the nodes.
        problem = stacked.problem(np.split(np.arange(len(order)), np.cumsum([*map(len, shards)])[:-1]), arguments)
        for node, (rows, columns, scaling) in enumerate(zip(shards, used, scalings, strict=True)):
            # The problem weights each node by its share of the rows. Undoing that gives the mean over the node's own.
            weight = weights[order].sum() / (len(shards) * weights[rows].sum())
            has_unit = training.loss in ("least_squares", "huber") and training.targets[rows].any()
            scale = float(np.sqrt(np.mean(training.targets[rows] ** 2))) if has_unit else 1.0
            found = scaling.to_file_units(_minimise(problem, node, weight, scale, arguments))
            fits.append(params := np.zeros((features.shape[1] + intercept, *found.shape[1:])))
            params[columns], params[features.shape[1] :] = found[: len(columns)], found[width:]
    return fits


@jax.jit
def _loss_and_gradient(loss: Any, params: Any, data: Any) -> tuple[jax.Array, jax.Array]:
    return jax.value_and_grad(loss)(params, data)


def _minimise(problem: cj.Problem, node: int, weight: float, scale: float, arguments: argparse.Namespace) -> np.ndarray:
    """Minimise `weight` times one node's loss, plus the L2 and L1 penalties, with L-BFGS.

    The variables are the parameters divided by `scale`, the size of the targets, since SciPy's tolerances suit numbers
    near 1. An L1 penalty is made smooth by writing each slope as the difference of two non-negative variables.
    """
    from scipy import optimize  # This import is slow, and `predict` and --help do not need it.

    loss, data = jax.device_put((problem.loss, jax.tree.map(lambda leaf: np.asarray(leaf)[node], problem.data)))
    shape, size, l1, l2 = problem.params.shape, problem.dimension, arguments.l1 / scale, arguments.l2
    slopes = size - arguments.intercept * size // shape[0]  # The slopes come first, and only they are penalised.

    def joined(x: np.ndarray) -> np.ndarray:
        return x[:size] - np.pad(x[size:], (0, size - len(x[size:])))

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        flat = joined(x)
        value, gradient = jax.device_get(_loss_and_gradient(loss, scale * flat.reshape(shape), data))
        if gradient.ndim == 2:  # The softmax loss pins the intercepts' sum, and a large weight would make that stiff.
            gradient = gradient - gradient.mean(axis=1, keepdims=True)
        on_slopes, on_intercept = np.split(weight * gradient.ravel() / scale, [slopes])
        on_slopes = on_slopes + l2 * flat[:slopes]
        penalty = l2 / 2 * np.sum(flat[:slopes] ** 2) + l1 * (x[:slopes].sum() + x[size:].sum())
        parts = [on_slopes + l1, on_intercept, l1 - on_slopes] if l1 else [on_slopes, on_intercept]
        return weight * value / scale**2 + penalty, np.concatenate(parts)

    lower = np.concatenate([np.zeros(slopes), np.full(size - slopes, -np.inf), np.zeros(slopes)])
    bounds, start = (optimize.Bounds(lower, np.inf), np.zeros(len(lower))) if l1 else (None, np.zeros(size))
    result = optimize.minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=_LBFGS_OPTIONS)
    return scale * joined(result.x).reshape(shape)
