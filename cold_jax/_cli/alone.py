"""What a node would reach with its own rows and no network."""

import argparse
from typing import Any

import numpy as np
from scipy import special

from cold_jax._cli.model import Model, Units, standardised

MOST_NODES = 20  # that are tried
_MOST_ITERATIONS = 300


def _loss(loss: str, scores: np.ndarray, targets: np.ndarray, delta: float) -> tuple[float, np.ndarray]:
    """Its sum over the rows, and its derivative in the scores."""
    if loss == "softmax":
        logs = special.log_softmax(scores, axis=1)
        chosen = targets[:, None] == np.arange(scores.shape[1])
        return -logs[chosen].sum(), np.exp(logs) - chosen
    if loss == "logistic":
        return np.sum(np.logaddexp(0, scores) - targets * scores), special.expit(scores) - targets
    residuals = scores - targets
    if loss == "huber":
        return special.huber(delta, residuals).sum(), np.clip(residuals, -delta, delta)
    return residuals @ residuals / 2, residuals


def params(model: Model, features: Any, rows: np.ndarray, arguments: argparse.Namespace) -> np.ndarray:
    """In the file's units. The node standardises by its own rows, and minimises the same objective on them."""
    from scipy import optimize  # slow to import, and `predict` and --help do without

    own, targets = features[rows].astype(float), model.targets[rows]
    used = np.unique(own.indices) if hasattr(own, "tocsr") else np.arange(own.shape[1])
    used = used if len(used) else np.arange(1)
    own, centre, spread, _ = standardised(own[:, used], arguments.standardise, model.units.intercept)
    each = (len(model.classes or ()),) if model.loss == "softmax" else ()
    shape, size = (len(used) + model.units.intercept, *each), len(used) * int(np.prod(each))
    # Quantities are taken in units of their spread, for which SciPy's tolerances are made.
    scale = 1.0 if model.classes else float(np.sqrt(np.mean(targets**2))) or 1.0
    l1, count = arguments.l1 / scale, int(np.prod(shape))
    targets = targets if model.classes else targets / scale

    def joined(x: np.ndarray) -> np.ndarray:
        """With an L1 term, each slope is the difference of two that are not negative."""
        return (x[:count] - np.pad(x[count:], (0, count - len(x[count:])))).reshape(shape)

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        slopes, bias = np.split(joined(x), [len(used)])
        value, pull = _loss(model.loss, own @ slopes + bias.sum(axis=0), targets, arguments.delta / scale)
        on_slopes = np.ravel(own.T @ pull / len(rows) + arguments.l2 * slopes)
        on_bias = np.ravel(pull.mean(axis=0))[: bias.size]
        value = value / len(rows) + arguments.l2 / 2 * np.sum(slopes**2) + l1 * (x[:size].sum() + x[count:].sum())
        return value, np.concatenate([on_slopes + l1, on_bias, *[l1 - on_slopes] * bool(l1)])

    lowest = np.concatenate([np.zeros(size), np.full(count - size, -np.inf), np.zeros(size)])
    bounds, start = (optimize.Bounds(lowest, np.inf), np.zeros(count + size)) if l1 else (None, np.zeros(count))
    options = {"maxiter": _MOST_ITERATIONS, "gtol": 1e-6, "ftol": 1e-12}
    found = scale * joined(
        optimize.minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    )
    found = Units(centre, spread, model.units.offset, model.units.intercept).of_the_file(found)
    whole = np.zeros((features.shape[1] + model.units.intercept, *each))
    whole[[*used, *[-1] * model.units.intercept]] = found
    return whole
