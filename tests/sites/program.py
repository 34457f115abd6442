"""python -m tests.sites.program NAME: one site's part in several calls, whose results it saves."""

import collections
import os
import pickle
import signal
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from scipy import sparse

import cold_jax as cj

LINKS = [["north", "east"], ["east", "west"], ["west", "south"]]
NAMES = ["north", "east", "west", "south"]
_random = np.random.default_rng(0)
FEATURES = _random.normal(size=(150, 70)).astype(np.float32)
TARGETS = FEATURES @ _random.normal(size=70).astype(np.float32)
SHARDS = np.split(np.arange(150), [15, 50, 110])
State = collections.namedtuple("State", "x estimate")


class Own(cj.Method):
    """It uses every way of talking."""

    def init(self, x, nodes):
        return State(x, nodes.zeros_with_halo(x))

    def step(self, state, nodes):
        gradient, estimate = nodes.compressed_mean(nodes.gradient(state.x), cj.compressors.Rotated(8), state.estimate)
        x = state.x - 0.1 * gradient / jnp.maximum(1, nodes.maximum(state.x[:, 0] + nodes.mean(state.x[:, 1])))
        x = nodes.when(gradient[0] < 1e9, lambda x: x - nodes.disagreement(nodes.broadcast(x)), x)
        return State(x, estimate)

    def step_size(self, state):
        return 0.1


def loss(params, sample):
    return (sample[0] @ params["w"] - sample[1]) ** 2 / 2


def problem(shards):
    return cj.Problem.from_samples(loss, {"w": jnp.zeros(70)}, (FEATURES, TARGETS), shards, l2=1.0)


def sparse_lasso(shards):
    samples = (sparse.csr_array(FEATURES * (abs(FEATURES) > 0.3)), TARGETS)
    return cj.Problem.from_samples(loss, {"w": jnp.zeros(70)}, samples, shards, l2=1.0, prox=cj.prox.l1(0.5))


RUNS = {
    "TreeNewton": (cj.TreeNewton(), {"tol": 1e-4, "record_every": 1000}),
    "TreeNewton's first steps": (cj.TreeNewton(masked=True), {"tol": 0, "steps": 3, "record_every": 1000}),
    "COLD": (cj.COLD(cj.compressors.C2, 0.05, 1.0), {"tol": 0, "steps": 30}),
    "Dyna-COLD": (cj.DynaCOLD(cj.compressors.C4), {"tol": 1e-3}),
    "default": (cj.AutoCOLD(), {}),
    "own": (Own(), {"tol": 0, "steps": 5}),
}

if __name__ == "__main__":
    name = sys.argv[1]
    own = problem([SHARDS[NAMES.index(name)]])
    with cj.Site("study.toml", name, key=f"{name}.key", transcript=f"{name}.jsonl") as site:
        found = {"mean": site.average({"rows": len(SHARDS[NAMES.index(name)])})}
        for label, (method, options) in RUNS.items():
            found[label] = site.solve(own, method, **options)
            assert site.masked == ("TreeNewton" in label)
            if label == "TreeNewton" and "--crash" in sys.argv:
                os.kill(os.getpid(), signal.SIGKILL)
        found["lasso"] = site.solve(sparse_lasso([SHARDS[NAMES.index(name)]]), cj.TreeNewton())
        fields = ("params", "node_params", "status", "steps", "bits", "history")
        plain = {label: {field: getattr(one, field) for field in fields} for label, one in found.items()}
        Path(f"{name}.pickle").write_bytes(pickle.dumps((plain, site.traffic)))
