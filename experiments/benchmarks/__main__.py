"""python -m experiments.benchmarks [--mnist FOLDER] [--decent-bench PYTHON] [--only TEXT]"""

import argparse
import itertools
import os
import time
from collections.abc import Iterable

import jax
import numpy as np

from experiments.benchmarks import cases
from experiments.benchmarks.cases import Case
from experiments.benchmarks.fresh import in_fresh_process
from experiments.benchmarks.rotation import report_rotation

_CHECKED_STEPS = 3
_SIZES = [
    ("torus", 1000, 100),
    ("torus", 10_000, 100),
    ("torus", 100_000, 100),
    ("torus", 10_000, 1000),
    ("star", 100_000, 100),
]


def check(case: Case) -> None:
    """All but one entry in a hundred must agree: round-off sends a few to the next level of a quantizer."""
    ours, *others = case.contenders.items()
    expected = np.asarray(ours[1].run(_CHECKED_STEPS)).ravel()
    for name, contender in others:
        if contender.same_iterates:
            gaps = np.abs(np.asarray((contender.check or contender.run)(_CHECKED_STEPS)).ravel() - expected)
            if not np.quantile(gaps, 0.99) <= 1e-4 * np.abs(expected).mean():
                raise SystemExit(f"{case.name}: {name} computes other iterates, off by {np.quantile(gaps, 0.99):.1e}.")


def report(case: Case, rounds: int) -> None:
    """Contenders take turns, so that a machine whose speed drifts treats all alike."""
    seconds: dict[str, list[float]] = {name: [] for name in case.contenders}
    for _ in range(rounds + 1):
        for name, contender in case.contenders.items():
            time.sleep(0.15)  # for the last one's threads to stop spinning
            began = time.perf_counter()
            jax.block_until_ready(contender.run(contender.steps))
            seconds[name].append((time.perf_counter() - began) / contender.steps)
    ours = np.array(seconds.pop("cold-jax")[1:])  # the first round compiles
    print(f"{case.name}: {1e6 * np.median(ours):,.1f} us a step")
    for name, theirs in seconds.items():
        ratios = theirs[1:] / ours
        print(
            f"    {name} takes {np.median(ratios):.2f} times as long ({ratios.min():.2f} to {ratios.max():.2f})",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.benchmarks", description="Time cold-jax beside others."
    )
    parser.add_argument("--mnist", metavar="FOLDER", help="MNIST's IDX files; without them those cases are left out")
    parser.add_argument("--decent-bench", metavar="PYTHON", help="the interpreter of an environment with decent-bench")
    parser.add_argument(
        "--only", default="", metavar="TEXT", help="cases whose name contains this, 'fresh', 'growth' or 'rotation'"
    )
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    device = jax.devices()[0]
    print(
        f"JAX {jax.__version__} on {device.platform} ({device.device_kind}), "
        f"{os.cpu_count()} CPU cores, NumPy {np.__version__}"
    )
    groups: list[Iterable[Case]] = [
        (cases.ridge(nodes, arguments.decent_bench) for nodes in (20, 200)),
        cases.averaging(),
    ]
    for case in itertools.chain(*groups, cases.mnist(arguments.mnist, 100) if arguments.mnist else ()):
        if arguments.only in case.name:
            check(case)
            report(case, arguments.rounds)
    if arguments.only in ("", "fresh"):
        print(in_fresh_process("first_call"))
        if arguments.mnist:
            print(in_fresh_process("mnist_memory", arguments.mnist))
    if arguments.only == "rotation":
        report_rotation(arguments.rounds)
    if arguments.only == "growth":
        for size in _SIZES:
            print(in_fresh_process("growth", *size), flush=True)


if __name__ == "__main__":
    main()
