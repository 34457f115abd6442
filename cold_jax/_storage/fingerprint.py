"""What identifies a run, so that a checkpoint is never resumed by another.

Only values count, not code or compiled text, which change between releases and with the mesh.
"""

import hashlib
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cold_jax import _noise, _platforms
from cold_jax._devices.compilation import compiled_for_one_call
from cold_jax._devices.placement import Placement
from cold_jax._module import Module
from cold_jax._problem import layouts, oracle
from cold_jax._problem.flat import flatten
from cold_jax._problem.groups import is_dealt, longest
from cold_jax._problem.leaves import only_parameters
from cold_jax._simulation import Simulation
from cold_jax._storage import method_json
from cold_jax.faults import Schedule
from cold_jax.faults._internal import Fault
from cold_jax.networks import DirectedNetwork, Network
from cold_jax.networks._internal import edge_weights

_IF_ABSENT = {"network's kind": "undirected", "faults": "none"}  # all that the release which stored it could run


def _digest(*arrays: Any) -> str:
    hasher = hashlib.sha256()
    for array in arrays:
        hasher.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return hasher.hexdigest()[:16]


class _Padding(Module):
    """Of the largest node's samples."""

    rows: int
    entries: int


def _checksum(leaf: jax.Array, node: jax.Array) -> jax.Array:
    wide = leaf.dtype.itemsize >= 4
    words = (lax.bitcast_convert_type(leaf, jnp.uint32) if wide else leaf.astype(jnp.uint32)).ravel()
    place = _noise.scramble(_noise.scramble(node.astype(jnp.uint32) + 1) + jnp.arange(len(words), dtype=jnp.uint32))
    return jnp.sum(_noise.scramble(words ^ place), dtype=jnp.uint32)


def _checksums(simulation: Simulation, padding: _Padding | None) -> jax.Array:
    """Wrapping sums, which depend neither on the device that holds a node nor on how its samples are laid out."""

    def at_node(node: jax.Array, data: Any) -> jax.Array:
        leaves = jax.tree.leaves(data) if padding is None else layouts.as_first_released(data, **vars(padding))
        return jnp.stack([_checksum(leaf, node) for leaf in leaves])

    problem, exchange = simulation.problem, simulation.exchange
    return exchange.total(oracle.over_nodes(problem, at_node, exchange.ids[: exchange.rows], problem.data), jnp.uint32)


@compiled_for_one_call
def _probe(
    simulation: Simulation, _: None, point: jax.Array, pattern: jax.Array, padding: _Padding | None
) -> tuple[None, Any]:
    """Checksums of the data, and how loss and regulariser behave at a few distances from the start."""
    problem, exchange = simulation.problem, simulation.exchange

    def at(distance: jax.Array) -> tuple[jax.Array, jax.Array]:
        x = point + distance * pattern
        losses, gradients = oracle.losses_and_gradients(problem, x)
        moved = jnp.zeros_like(x) if problem.prox is None else oracle.proximal(problem, x, distance) - x
        sizes = [exchange.mean(abs(losses)), exchange.mean(abs(gradients) @ (2 + pattern))]
        return jnp.stack(sizes), abs(moved) @ (2 + pattern)

    behaviour = lax.map(at, jnp.array([1e-2, 1, 1e2], point.dtype))
    return None, (_checksums(simulation, padding), *behaviour)


def _described(fault: Fault, placement: Placement) -> str:
    if isinstance(fault, Schedule) and placement.medium is not None:
        return f"Schedule {_digest(placement.medium.schedule)}"
    return f"{type(fault).__name__}({', '.join(f'{float(number):.9g}' for number in jax.tree.leaves(fault))})"


def fingerprint(placement: Placement, network: Network, method: Any, faults: Sequence[Fault] = ()) -> dict[str, Any]:
    """`method` is as the user gave it, or None."""
    problem, edges = placement.problem, edge_weights(network).tocoo()
    _platforms.refuse_float64_on_tpu(problem.dtype, "checkpoint=", "no checkpoint")
    point = flatten(problem.params)
    pattern = np.sin(np.arange(1, point.size + 1) ** 2 % 1009).astype(point.dtype)
    padding = _Padding(longest(problem.data), layouts.most_entries(problem.data)) if is_dealt(problem.data) else None
    _, probed = _probe(placement.mesh, placement.simulation(None), None, point, pattern, padding)
    checksums, loss, prox = jax.device_get(probed)
    floats = jax.tree.leaves_with_path(only_parameters(problem.params))
    shapes = [f"{jax.tree_util.keystr(path)}{leaf.shape}" for path, leaf in floats]
    batch = oracle.minibatch(problem)
    return {
        "problem's dtype": str(problem.dtype),
        "problem's parameter shapes": " ".join(shapes),
        "problem's starting point": _digest(point),
        "problem's data": _digest(np.array(checksums)),
        "problem's loss": loss.ravel().tolist(),
        "problem's regulariser": prox.tolist(),
        "problem's stated curvature": str(
            [None if b is None else float(b) for b in (problem.smoothness, problem.strong_convexity)]
        ),
        "problem's minibatches": "none"
        if batch is None
        else f"{batch.size}, variance reduction {batch.variance_reduction}",
        "network's kind": "directed" if isinstance(network, DirectedNetwork) else "undirected",
        "network's size": network.size,
        "network's weights": _digest(
            edges.row.astype(np.int64), edges.col.astype(np.int64), edges.data.astype(np.float32)
        ),
        "faults": ", ".join(_described(fault, placement) for fault in faults) or "none",
        "method": method_json.describe(method),
        "key": _digest(jax.random.key_data(placement.key)),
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
