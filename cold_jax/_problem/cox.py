"""Define Cox's partial likelihood at one node, and sort a shard so that it takes one pass.

A sample is *at risk* until its time. Rows are sorted from the latest time to the earliest, so the sum over those at
risk is a running sum. Among equal times the censored rows come first, and the tied events last.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax

from cold_jax._problem import inputs
from cold_jax._problem.features import product
from cold_jax._problem.shards import ShardLoss, Shards, frequencies, is_real
from cold_jax._utils import checks
from cold_jax._utils.module import array_module
from cold_jax._utils.ties import with_near_ties_merged

_ROWS_FOR_MEDIAN = 100


class RiskSets(NamedTuple):
    """An event's risk set ends at row `last`, and the events tied with it begin at row `first`."""

    first: Any
    last: Any
    tie_fraction: Any  # Efron's rule takes this fraction of the tied events as having left the risk set.
    event: Any
    offset: Any


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class CoxLoss(ShardLoss):
    """Its samples are (features, `RiskSets`). It is no sum over them, since each event's term involves all at risk."""

    columns: tuple[str, ...] | None = dataclasses.field(default=None, compare=False)  # A data frame names them.
    # It is set if the user said so, or if counts have become repeated rows.
    weights_are: str | None = dataclasses.field(default=None, compare=False)
    # These two are built into the samples, and are kept so that sites can compare them.
    ties: str = dataclasses.field(default="efron", compare=False)
    event_codes: tuple[float, ...] = dataclasses.field(default=(), compare=False)

    def __call__(self, params: jax.Array, shard: Shards, key: jax.Array | None = None) -> jax.Array:
        (features, sets), weights = shard.samples, frequencies(shard)
        scores = product(features, params) + sets.offset
        largest, at_risk = _running_sums(scores, weights)
        unit, previous = largest[sets.last], jnp.maximum(sets.first - 1, 0)
        before = jnp.where(sets.first > 0, at_risk[previous] * jnp.exp(largest[previous] - unit), 0)
        # Efron's sum is a blend of those with and without the tied events, so nothing is subtracted.
        total = (1 - sets.tie_fraction) * at_risk[sets.last] + sets.tie_fraction * before
        events = shares = sets.event * weights
        if shard.sample_weight is not None:
            tied = jax.ops.segment_sum(events, sets.last, len(events))[sets.last] / (1 + sets.last - sets.first)
            shares = sets.event * jnp.where(is_real(shard), tied, 0)
        terms = shares * jnp.log(jnp.where(total > 0, total, 1)) + events * (unit - scores)
        return shard.weight * jnp.sum(terms) + self.penalty(params, shard.l2)


def _running_sums(scores: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the largest score so far, and the sum of weight · exp(score − that) so far, which cannot overflow.

    One loop runs within √N blocks at once and another across them, which compiles far faster than `associative_scan`.
    """

    def joined(a: Any, b: Any) -> tuple[jax.Array, jax.Array]:
        largest = jnp.maximum(a[0], b[0])
        return largest, a[1] * jnp.exp(a[0] - largest) + b[1] * jnp.exp(b[0] - largest)

    def scanned(pairs: Any) -> Any:
        """Return what precedes each pair along the first axis, and the total."""
        nothing = jnp.full_like(pairs[0][0], jnp.finfo(scores.dtype).min), jnp.zeros_like(pairs[1][0])
        total, before = lax.scan(lambda so_far, pair: (joined(so_far, pair), so_far), nothing, pairs)
        return before, total

    fixed, side = lax.stop_gradient(scores), math.isqrt(len(scores) - 1) + 1
    own = [
        jnp.pad(part, (0, side**2 - len(part))).reshape(side, side).T
        for part in (fixed, weights * jnp.exp(scores - fixed))
    ]
    within, totals = scanned(own)
    largest, sums = (part.T.ravel()[: len(scores)] for part in joined(joined(scanned(totals)[0], within), own))
    return largest, sums


def sorted_samples(
    features: Any,
    times: np.ndarray,
    events: np.ndarray,
    offset: Any,
    weights: Any,
    shards: list[np.ndarray],
    efron: bool,
) -> tuple[Any, RiskSets, Any, list[np.ndarray]]:
    """Return the features, risk sets, weights and shards, with each node's rows sorted and one after another."""
    shards, ties = list(shards), []
    for node, shard in enumerate(shards):
        own_times = with_near_ties_merged(times[shard])
        latest_first = np.lexsort((events[shard], -own_times))
        shards[node] = shard[latest_first]
        ties.append(_ties(own_times[latest_first], events[shards[node]]))
    order, ends = np.concatenate(shards), np.cumsum([*map(len, shards)])
    first, last, tie_fraction = map(np.concatenate, zip(*ties, strict=True))
    risk_sets = RiskSets(first, last, tie_fraction * efron, events[order].astype(float), offset[order])
    if hasattr(features, "tocsr"):
        features = scipy.sparse.vstack([_centred_where_full(features[own].astype(float)) for own in shards], "csr")
    else:
        features = inputs.module_for_data(features).concatenate([_centred(features[own] * 1.0) for own in shards])
    weights = None if weights is None else weights[order]
    return features, risk_sets, weights, np.split(np.arange(len(order)), ends[:-1])


def _centred(rows: Any) -> Any:
    """Shift a node's rows, which changes no loss. A median keeps the scores small, and makes a constant column zero."""
    return rows - array_module(rows).median(rows[:: 1 + len(rows) // _ROWS_FOR_MEDIAN], axis=0)


def _centred_where_full(rows: Any) -> Any:
    """Shift only those columns of sparse rows that have an entry in every row, by that of the first."""
    rows.sum_duplicates()
    is_full = np.bincount(rows.indices, minlength=rows.shape[1]) == rows.shape[0]
    rows.data -= (is_full * rows[:1].toarray()[0])[rows.indices]
    return rows


def with_repeated_events(
    shards: list[np.ndarray], events: np.ndarray, weights: np.ndarray, columns: int
) -> tuple[list[np.ndarray], np.ndarray]:
    """Repeat the events whose weights are counts, which Efron's rule must see as tied. Fractions cannot be repeated."""
    listed, repeats = np.concatenate(shards), np.zeros(len(weights), bool)
    for shard in shards:
        repeats[shard] = not (weights[shard] % 1).any()
    copies = np.where(repeats & events & (weights > 1), weights, 1)
    what = f"Efron's rule for the {copies[listed].sum():,.0f} rows that sample_weight stands for"
    checks.fits_in_memory(24 * (columns + 8) * copies[listed].sum(), what, "use Breslow's rule for ties")
    return [np.repeat(shard, copies[shard].astype(int)) for shard in shards], weights / copies


def _ties(times: np.ndarray, events: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the first and the last row of each sorted row's ties, and the fraction of them that precede it."""
    begins = np.r_[True, (times[1:] != times[:-1]) | (events[1:] != events[:-1])]
    group, starts = np.cumsum(begins) - 1, np.flatnonzero(begins).astype(np.int32)
    first, end = starts[group], np.append(starts[1:], np.int32(len(times)))[group]
    return first, end - 1, (np.arange(len(times)) - first) / (end - first)
