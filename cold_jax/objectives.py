"""Linear models as ready problems: the mean loss over all listed samples plus (l2/2)‖coefficients‖².

Each takes `features` of shape (samples, columns), dense or SciPy sparse (which stays sparse), `targets`
of shape (samples,), and `shards`, one index array a node. The working precision is the features' dtype.
With `intercept=True`, params has one more row, the last, which neither `l2` nor `prox` touches.
Further keywords are those of `Problem.from_samples`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from cold_jax import _checks
from cold_jax._problem import groups, inputs, score_losses
from cold_jax._problem.features import deal_dense, deal_sparse
from cold_jax._problem.linear import LinearLoss, SparingIntercept
from cold_jax._problem.problem import Problem
from cold_jax._problem.sample_loss import Minibatch
from cold_jax._problem.shards import checked_shards, deal

__all__ = ["huber", "least_squares", "logistic", "softmax"]


def least_squares(
    features: Any, targets: Any, shards: Sequence[Any], l2: float = 0.0, *, intercept: bool = False, **options: Any
) -> Problem:
    """½(a·x − b)² a sample: ridge regression, and with `prox=` the lasso and the elastic net."""
    return _linear(score_losses.squared, features, _numbers(targets, shards), shards, l2, intercept, **options)


def huber(
    features: Any,
    targets: Any,
    shards: Sequence[Any],
    l2: float = 0.0,
    *,
    delta: float = 1.0,
    intercept: bool = False,
    **options: Any,
) -> Problem:
    """½r² for a residual |r| ≤ `delta`, and delta · (|r| − delta/2) beyond."""
    values = _numbers(targets, shards)
    thresholds = np.full(values.shape, _checks.number("delta", delta))
    return _linear(score_losses.huber, features, (values, thresholds), shards, l2, intercept, **options)


def logistic(
    features: Any, targets: Any, shards: Sequence[Any], l2: float = 0.0, *, intercept: bool = False, **options: Any
) -> Problem:
    """log(1 + exp(∓a·x)) a sample. Labels are 0/1, ±1 or booleans."""
    labels = _numbers(targets, shards)
    found = set(np.unique(labels).tolist())
    if not (found <= {0, 1} or found <= {-1, 1}):
        raise ValueError(
            f"Logistic labels must be 0/1, ±1 or booleans, but targets holds {sorted(found)[:6]}; "
            "recode them, or use softmax for more than two classes."
        )
    return _linear(score_losses.logistic, features, np.where(labels > 0, 1.0, -1.0), shards, l2, intercept, **options)


def softmax(
    features: Any,
    targets: Any,
    shards: Sequence[Any],
    l2: float = 0.0,
    *,
    classes: int | None = None,
    intercept: bool = False,
    **options: Any,
) -> Problem:
    """Cross-entropy, with params of shape (columns, classes). Labels run from 0 to `classes` − 1.

    `classes` is by default the largest label plus one.
    """
    labels = _numbers(targets, shards)
    if classes is None:
        classes = max(2, int(labels[np.isfinite(labels)].max(initial=0)) + 1)
        if classes > max(1000, labels.size):
            raise ValueError(f"targets holds the label {classes - 1}; number the classes 0, 1, 2, … or give classes=.")
    classes = _checks.count("classes", classes, at_least=2)
    outside = np.flatnonzero(~((labels >= 0) & (labels < classes) & (labels == np.round(labels))))
    if len(outside):
        raise ValueError(
            f"Labels must be whole numbers from 0 to {classes - 1} for {classes} classes, "
            f"but targets[{outside[0]}] is {labels[outside[0]]:g}."
        )
    codes = labels.astype(np.int32)
    return _linear(score_losses.cross_entropy, features, codes, shards, l2, intercept, (classes,), **options)


def _numbers(targets: Any, shards: Sequence[Any]) -> np.ndarray:
    values = np.asarray(inputs.as_array(targets, "targets", shards))
    if values.dtype.kind not in "fiub":
        raise TypeError(
            f"targets must be numbers, found dtype {values.dtype}; "
            "numpy.unique(targets, return_inverse=True) numbers words."
        )
    if values.ndim != 1:
        raise ValueError(f"targets must hold one number a sample, found shape {values.shape}.")
    return values.astype(float)


def _linear(
    of_scores: Callable[..., Any],
    features: Any,
    targets: Any,
    shards: Sequence[Any],
    l2: float,
    intercept: bool,
    outputs: tuple[int, ...] = (),
    *,
    batch_size: int | None = None,
    variance_reduction: bool = False,
    **options: Any,
) -> Problem:
    is_sparse = hasattr(features, "tocsr")
    features = features.tocsr() if is_sparse else inputs.as_array(features, "features", shards)
    if features.dtype.kind not in "fiub":
        raise TypeError(f"features must be numbers, found dtype {features.dtype}.")
    count = len(jax.tree.leaves(targets)[0])
    if features.ndim != 2 or features.shape[0] != count:
        raise ValueError(f"features must have shape ({count}, columns) for {count} targets, found {features.shape}.")
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(np.float32 if features.dtype == np.float32 else float))
    indices = checked_shards(shards, count)
    l2 = _checks.number("l2", l2, zero=True)
    # A sparse entry is two numbers, and each row has a few of its own.
    row_sizes = 2 + (2 * np.diff(features.indptr) if is_sparse else np.full(count, features.shape[1]))

    def samples_of(some: list[np.ndarray]) -> tuple[Any, Any]:
        return (deal_sparse if is_sparse else deal_dense)(features, some, dtype), deal(targets, some, dtype)

    data = groups.dealt(samples_of, indices, np.array([row_sizes[shard].sum() for shard in indices]), l2, dtype)
    if intercept and callable(options.get("prox")):
        options["prox"] = SparingIntercept(options["prox"])
    loss = LinearLoss(Minibatch.checked(batch_size, variance_reduction), of_scores, bool(intercept))
    return Problem(loss, np.zeros((features.shape[1] + bool(intercept), *outputs), dtype), data, **options)
