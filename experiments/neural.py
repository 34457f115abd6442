"""python -m experiments.neural [--mnist FOLDER] [--steps N] [--seeds N] [--only MODEL]"""

import argparse
import itertools
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import cold_jax as cj
from cold_jax._utils.formatting import format_table

NODES, BATCH, HELD_OUT = 10, 32, 10_000
NETWORK = cj.networks.ring(NODES)
OPTIMISERS = {"Adam": (optax.adam, 3e-3), "momentum": (lambda rate: optax.sgd(rate, 0.9), 0.1)}
MOST_POINTS_LOST, LEAST_SAVING = 0.5, 12


def dense(keys: jax.Array) -> list[Any]:
    return [jnp.ravel, eqx.nn.Linear(196, 64, key=keys[0]), jax.nn.relu, eqx.nn.Linear(64, 32, key=keys[1])]


def convolutional(keys: jax.Array) -> list[Any]:
    first, second = eqx.nn.Conv2d(1, 8, 4, 2, 1, key=keys[0]), eqx.nn.Conv2d(8, 16, 3, 2, 1, key=keys[1])
    return [first, jax.nn.relu, second, jax.nn.relu, jnp.ravel, eqx.nn.Linear(256, 32, key=keys[2])]


MODELS = {"dense": dense, "convolutional": convolutional}


def build(name: str, key: jax.Array) -> Any:
    keys = jax.random.split(key, 4)
    layers = [*MODELS[name](keys), jax.nn.relu, eqx.nn.Linear(32, 10, key=keys[3])]
    return eqx.nn.Sequential([layer if hasattr(layer, "weight") else eqx.nn.Lambda(layer) for layer in layers])


def loss(model: Any, images: jax.Array, labels: jax.Array) -> jax.Array:
    return optax.softmax_cross_entropy_with_integer_labels(jax.vmap(model)(images), labels).mean()


@eqx.filter_jit
def train(model: Any, images: Any, labels: Any, batches: Any, name: str, pooled: bool) -> Any:
    """Return the trained model and a node's bits. `batches` has the rows of each step and node."""
    (params, rest), (make, rate) = eqx.partition(model, eqx.is_array), OPTIMISERS[name]
    optimiser, reduce = make(optax.cosine_decay_schedule(rate, len(batches))), cj.all_reduce(NETWORK)

    def step(so_far: Any, rows: jax.Array) -> tuple[Any, None]:
        params, state, links = so_far
        gradient = jax.grad(lambda params, rows: loss(eqx.combine(params, rest), images[rows], labels[rows]))
        if pooled:
            mean = gradient(params, rows.ravel())
        else:
            # All replicas stay equal, so one copy of the model stands for them.
            means, links = reduce.update(jax.lax.map(lambda own: gradient(params, own), rows), links)
            mean = jax.tree.map(lambda leaf: leaf[0], means)
        updates, state = optimiser.update(mean, state)
        return (optax.apply_updates(params, updates), state, links), None

    links = reduce.init(jax.tree.map(lambda leaf: jnp.stack([leaf] * NODES), params))
    params, _, links = jax.lax.scan(step, (params, optimiser.init(params), links), batches)[0]
    return eqx.combine(params, rest), links.bits


def uncompressed_bits(model: Any, steps: int) -> float:
    rows = jax.tree.map(lambda leaf: jnp.stack([leaf] * NODES), eqx.filter(model, eqx.is_array))
    reduce = cj.all_reduce(NETWORK, cj.compressors.Identity())
    return steps * float(reduce.update(rows, reduce.init(rows))[1].bits)


def main() -> None:
    parser = argparse.ArgumentParser(description="Train neural networks with cj.all_reduce and on the pooled data.")
    parser.add_argument("--mnist", type=Path, metavar="FOLDER", help="a folder with the IDX files (default: download)")
    parser.add_argument("--steps", type=int, default=2000)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", choices=MODELS)
    arguments = parser.parse_args()
    features, labels = cj.data.load_mnist(arguments.mnist)
    images = features.reshape(-1, 1, 14, 2, 14, 2).mean(axis=(3, 5))
    shards = [np.flatnonzero(labels[:-HELD_OUT] == node) for node in range(NODES)]

    def accuracy(model: Any) -> float:
        return 100 * float(np.mean(jax.vmap(model)(images[-HELD_OUT:]).argmax(axis=1) == labels[-HELD_OUT:]))

    table, missed = [], []
    for kind, name in itertools.product([arguments.only] if arguments.only else MODELS, OPTIMISERS):
        found = []
        for seed in range(arguments.seeds):
            generator, model = np.random.default_rng(seed), build(kind, jax.random.key(seed))
            batches = np.stack([generator.choice(shard, (arguments.steps, BATCH)) for shard in shards], axis=1)
            (pooled, _), (ours, bits) = (train(model, images, labels, batches, name, way) for way in (True, False))
            found.append((accuracy(pooled), accuracy(ours)))
        (best, reached), saving = np.mean(found, axis=0), uncompressed_bits(model, arguments.steps) / bits
        worst = -np.diff(found).min()
        table.append(
            [kind, name, f"{best:.2f}", f"{reached:.2f}", f"{worst:.2f}", f"{bits / 1e6:.1f}", f"{saving:.1f}"]
        )
        if best - reached > MOST_POINTS_LOST or saving < LEAST_SAVING:
            missed.append(f"{kind} with {name}")
    print(format_table(["model", "optimiser", "pooled", "all_reduce", "most lost", "Mbit", "saving"], table))
    if missed:
        raise SystemExit(f"all_reduce missed its target on: {'; '.join(missed)}.")


if __name__ == "__main__":
    main()
