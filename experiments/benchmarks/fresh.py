"""Figures that need a fresh interpreter: `python -m experiments.benchmarks.fresh NAME [ARGUMENTS]` prints one line."""

import re
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any


def in_fresh_process(*arguments: Any) -> str:
    command = [sys.executable, "-m", "experiments.benchmarks.fresh", *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


def _peak_megabytes() -> float:
    # Not getrusage, whose peak is inherited from the parent process.
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) * 1024 / 1e6 if found else float("nan")


def _seconds(action: Callable[[], Any]) -> float:
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def first_call() -> str:
    import jax.numpy as jnp
    import numpy as np
    import optax  # noqa: F401

    importing = _seconds(lambda: __import__("cold_jax"))
    import cold_jax as cj

    generator, network = np.random.default_rng(0), cj.networks.erdos_renyi(20)

    def loss(x: Any, batch: Any) -> Any:
        return jnp.mean((batch[0] @ x - batch[1]) ** 2) + 0.05 * x @ x

    def problem() -> cj.Problem:
        return cj.Problem(
            loss, np.zeros(100, np.float32), (generator.normal(size=(20, 50, 100)), generator.normal(size=(20, 50)))
        )

    one, other = problem(), problem()
    first = _seconds(lambda: cj.solve(one, network))
    second = min(_seconds(lambda: cj.solve(other, network, steps=1, tol=0)) for _ in range(3))
    tiny = cj.Problem(
        loss, np.zeros(10, np.float32), (generator.normal(size=(20, 5, 10)), generator.normal(size=(20, 5)))
    )
    short, long = (
        min(_seconds(lambda: cj.solve(tiny, network, cj.NIDS(0.01), steps=steps, tol=0)) for _ in range(2))  # noqa: B023
        for steps in (1000, 1_000_000)
    )
    return (
        f"import adds {importing:.2f} s; first solve {first:.2f} s; a second adds {1e3 * second:.1f} ms to its steps; "
        f"a million steps take {long / short:.0f} times a thousand"
    )


def mnist_memory(folder: str) -> str:
    import jax.numpy as jnp

    jnp.zeros(1).block_until_ready()
    bare = _peak_megabytes()
    import cold_jax as cj

    features, labels = cj.data.load_mnist(folder)
    problem = cj.objectives.softmax(features, labels, cj.data.split_by_label(labels, 20), 0.1)
    cj.solve(problem, cj.networks.erdos_renyi(20), cj.COLD(cj.compressors.C1, 0.1, 1.5), steps=20, tol=0)
    above = _peak_megabytes() - bare
    return f"peak memory on MNIST {above:.0f} MB above JAX alone, {above / (features.nbytes / 1e6):.2f} times the data"


def growth(graph: str, nodes: str, d: str) -> str:
    import jax.numpy as jnp
    import numpy as np

    import cold_jax as cj
    from cold_jax.networks._internal import squarest_torus

    began, n = time.perf_counter(), int(nodes)
    network = cj.networks.star(n) if graph == "star" else squarest_torus(n)
    centres = np.random.default_rng(0).standard_normal((n, int(d)), np.float32)
    problem = cj.Problem(lambda x, centre: jnp.sum((x - centre) ** 2) / 2, jnp.zeros(int(d)), centres)
    method = cj.COLD(cj.compressors.C2, 0.5, 0.5)
    cj.solve(problem, network, method, steps=100, tol=0)
    whole = time.perf_counter() - began
    step = _seconds(lambda: cj.solve(problem, network, method, steps=40, tol=0)) / 40
    return (
        f"{graph}, {n:,} nodes, d = {int(d):,}: built and 100 steps in {whole:.1f} s; {1e3 * step:.1f} ms a step; "
        f"peak {_peak_megabytes():,.0f} MB"
    )


if __name__ == "__main__":
    figures: dict[str, Callable[..., str]] = {"first_call": first_call, "mnist_memory": mnist_memory, "growth": growth}
    print(figures[sys.argv[1]](*sys.argv[2:]))
