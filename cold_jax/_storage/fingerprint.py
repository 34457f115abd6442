"""A fingerprint identifies a run, so that a checkpoint is never resumed by another.

Only values count, not code or compiled text, which change between releases and with the mesh.
"""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cold_jax._comm.backend import Backend, Local
from cold_jax._comm.channel import Fault
from cold_jax._problem import features, oracle
from cold_jax._problem.pytrees import flatten, only_parameters
from cold_jax._problem.shards import is_from_samples, most_samples
from cold_jax._storage import method_json
from cold_jax._utils import platforms, prng
from cold_jax._utils.module import StaticCount
from cold_jax.faults import Schedule
from cold_jax.networks._internal import kind_of, weights_by_round

# A release that stored no such entry could run only with these values.
_IF_ABSENT = {"network's kind": "undirected", "faults": "none"}


def _digest(*arrays: Any) -> str:
    hasher = hashlib.sha256()
    for array in arrays:
        hasher.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return hasher.hexdigest()[:16]


def _checksums(local: Local, padding: tuple[int, ...]) -> jax.Array:
    """Return wrapping sums, which depend neither on a node's device nor on how its samples are laid out."""

    def at_node(node: jax.Array, data: Any) -> jax.Array:
        leaves = features.checksum_leaves(data, *map(int, padding)) if padding else jax.tree.leaves(data)
        return jnp.stack([prng.checksum(leaf, node) for leaf in leaves])

    problem, exchange = local.problem, local.exchange
    return exchange.total(oracle.over_nodes(problem, at_node, exchange.ids[: exchange.rows], problem.data), jnp.uint32)


def _probe(local: Local, _: None, point: jax.Array, pattern: jax.Array, padding: tuple[int, ...]) -> tuple[None, Any]:
    """Return checksums of the data, and how loss and regulariser behave at a few distances from the start."""
    problem, exchange = local.problem, local.exchange

    def at(distance: jax.Array) -> tuple[jax.Array, jax.Array]:
        x = point + distance * pattern
        losses, gradients = oracle.losses_and_gradients(problem, x)
        moved = jnp.zeros_like(x) if problem.prox is None else oracle.proximal(problem, x, distance) - x
        sizes = [exchange.mean(abs(losses)), exchange.mean(abs(gradients) @ (2 + pattern))]
        return jnp.stack(sizes), abs(moved) @ (2 + pattern)

    behaviour = lax.map(at, jnp.array([1e-2, 1, 1e2], point.dtype))
    return None, (_checksums(local, padding), *behaviour)


def _described(fault: Fault, backend: Backend) -> str:
    if isinstance(fault, Schedule) and backend.channel is not None:
        return f"Schedule {_digest(backend.channel.schedule)}"
    return f"{type(fault).__name__}({', '.join(f'{float(number):.9g}' for number in jax.tree.leaves(fault))})"


def fingerprint(backend: Backend, params: Any, method: Any, warm_start: Any = None) -> dict[str, Any]:
    """Return the fingerprint of a run from `params` by `method`, or by None. Both are as the user gave them."""
    problem, network = backend.problem, backend.network
    platforms.refuse_float64_on_tpu(problem.dtype, "checkpoint=", "no checkpoint")
    point = flatten(params)
    pattern = np.sin(np.arange(1, point.size + 1) ** 2 % 1009).astype(point.dtype)
    # Samples are padded to a common size for their checksum.
    sizes = (most_samples(problem.data), features.most_entries(problem.data)) if is_from_samples(problem.data) else ()
    _, probed = backend.call(_probe, None, point, pattern, tuple(map(StaticCount, sizes)))
    checksums, loss, prox = jax.device_get(probed)
    floats = jax.tree.leaves_with_path(only_parameters(problem.params))
    shapes = [f"{jax.tree_util.keystr(path)}{leaf.shape}" for path, leaf in floats]
    bounds = [None if bound is None else float(bound) for bound in (problem.smoothness, problem.strong_convexity)]
    batch = oracle.minibatch(problem)
    rounds = [weights.pulled.tocoo() for weights in weights_by_round(network)]
    arcs = [(edges.row.astype(np.int64), edges.col.astype(np.int64), edges.data.astype(np.float32)) for edges in rounds]
    return {
        "problem's dtype": str(problem.dtype),
        "problem's parameter shapes": " ".join(shapes),
        "problem's starting point": _digest(point if warm_start is None else warm_start),
        "problem's data": _digest(np.array(checksums)),
        "problem's loss": loss.ravel().tolist(),
        "problem's regulariser": prox.tolist(),
        "problem's stated curvature": str(bounds),
        "problem's minibatches": f"{batch.size}, variance reduction {batch.variance_reduction}" if batch else "none",
        "network's kind": kind_of(network),
        "network's size": network.size,
        "network's weights": " ".join(_digest(*arrays) for arrays in arcs),
        "faults": ", ".join(_described(fault, backend) for fault in backend.faults) or "none",
        "method": method_json.describe(method),
        "key": _digest(jax.random.key_data(backend.key)),
    }


def differences(stored: dict[str, Any], current: dict[str, Any]) -> list[str]:
    found = []
    for name, theirs in (_IF_ABSENT | stored).items():
        ours = current[name]
        if name == "method":
            if not method_json.matches(theirs, ours):
                found.append(f"the method ({method_json.label(theirs)} there, {method_json.label(ours)} here)")
        elif isinstance(theirs, list):
            # Measured values differ by round-off between machines and meshes.
            tolerance = 2e-5 if current["problem's dtype"] == "float32" else 1e-11
            if not np.allclose(theirs, ours, rtol=tolerance, atol=0, equal_nan=True):
                found.append(f"the {name}")
        elif theirs != ours:
            readable = name.endswith(("dtype", "shapes", "kind", "size", "minibatches", "curvature", "faults"))
            found.append(f"the {name} ({theirs} there, {ours} here)" if readable else f"the {name}")
    return found
