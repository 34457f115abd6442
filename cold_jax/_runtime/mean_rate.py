"""Start a Poisson model at the mean rate of all nodes, since at zero a large offset would overflow."""

import jax
import jax.numpy as jnp

from cold_jax._comm.backend import Backend
from cold_jax._comm.host_nodes import HostNodes
from cold_jax._problem import linear, oracle
from cold_jax._problem.problem import Problem
from cold_jax._problem.shards import Shards, frequencies
from cold_jax._utils.module import array_module, is_traced, with_fields

_COARSE = 8  # Offsets are compared in steps of this size, so that no node shows one sample's.


def start_at_mean_rate(backend: Backend) -> None:
    """Give a Poisson problem that starts at zero the intercept log(Σ counts / Σ exp(offset)), and count the cost."""
    problem = backend.problem
    if oracle.score_loss(problem) is not linear.poisson_loss or not problem.loss.intercept:
        return
    nodes = HostNodes(backend)
    nodes.include(backend.set_up_cost)
    rows = nodes.compute(_own_sums, None, gradients=0, problem=problem)
    xp = array_module(rows)
    counts, exposures, scales = rows.T
    scale = nodes.maximum(scales)
    count, exposure = nodes.mean(xp.stack([counts, exposures * xp.exp(scales - scale)], axis=1))
    # Without any count there is no rate, and the offset is only cancelled.
    intercept = xp.log(xp.where(count > 0, count / exposure, 1)) - scale
    given = problem.params if is_traced(problem.params) else jax.device_get(problem.params)
    xp = array_module((given, intercept))
    at_mean_rate = xp.append(given[:-1], intercept).astype(problem.dtype)
    backend.problem = with_fields(problem, params=xp.where(given.any(), given, at_mean_rate))
    backend.set_up_cost = nodes.take_cost()


def _own_sums(problem: Problem, _keys: jax.Array, _rows: None) -> jax.Array:
    """Return each node's sum of counts, its sum of exposures in units of exp(scale), and that scale."""

    def at_node(shard: Shards) -> jax.Array:
        counts, offset = shard.samples[1]
        weights = shard.weight * frequencies(shard)
        offset = jnp.where(weights > 0, offset, jnp.finfo(offset.dtype).min / 4)
        scale = _COARSE * jnp.ceil(offset.max() / _COARSE)
        return jnp.stack([weights @ counts, weights @ jnp.exp(offset - scale), scale])

    return oracle.over_nodes(problem, at_node, problem.data)
