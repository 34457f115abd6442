"""python -m experiments.benchmarks.sites [--mnist FOLDER]: time and bytes of four real sites on slow links.

It needs root and iproute2, and uses nothing of the network but loopback and namespaces of its own.
"""

import argparse
import contextlib
import json
import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import cold_jax as cj
from cold_jax._sites import collectives
from experiments.benchmarks import slow_links
from experiments.paper.plan import L2, TOL
from experiments.studies import on_loopback, write_study

METHODS = {
    "TreeNewton": cj.TreeNewton(),
    "AutoCOLD": cj.AutoCOLD(),
    "Dyna-COLD": cj.DynaCOLD(cj.compressors.C4),
    "L-BFGS": cj.LBFGS(),
    "TreeNewton, no masks": cj.TreeNewton(),
    "L-BFGS, no masks": cj.LBFGS(),
}
_SITES, _RING = 4, [(0, 1), (1, 2), (2, 3), (3, 0)]
_BANDWIDTH, _DELAYS, _ROUNDS = 1e6, (0.0, 0.02), 3000
_COLUMNS = (
    "              method",
    "delay, ms",
    "   status",
    "steps",
    "seconds",
    "on the wire",
    "modelled",
    "link, kB",
    "/ payload",
)


@contextlib.contextmanager
def _running(
    commands: list[list[str]], addresses: dict[str, str], links: Sequence[tuple[int, int]]
) -> Iterator[Callable[[str], list[Any]]]:
    """Start a process for each site, and yield a function that sets them all a task and returns their answers."""
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as running:
        write_study(Path(folder), addresses, [list(map(str, link)) for link in links])
        workers: list[Any] = []
        for node, command in enumerate(commands):
            pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            workers.append(running.enter_context(subprocess.Popen([*command, "--worker", folder, str(node)], **pipes)))
            running.callback(workers[-1].kill)

        def ask(task: str) -> list[Any]:
            for worker in workers:
                print(task, file=worker.stdin, flush=True)
            return [json.loads(worker.stdout.readline()) for worker in workers]

        yield ask


def _work(folder: str, node: int, arguments: argparse.Namespace) -> None:
    problem = None
    with cj.Site(f"{folder}/study.toml", str(node), key=f"{folder}/{node}.key", min_count=1) as site:
        for task in map(str.strip, sys.stdin):
            if task in METHODS and problem is None:
                features, labels = cj.data.load_mnist(arguments.mnist)
                shard = cj.data.split_by_label(labels, _SITES)[node]
                problem = cj.objectives.softmax(features, labels, [shard], arguments.l2)
            with _without_masks() if task.endswith("no masks") else contextlib.nullcontext():
                answer = _solve(site, problem, METHODS[task]) if task in METHODS else _round(site, node)
            print(json.dumps(answer), flush=True)


def _without_masks() -> contextlib.AbstractContextManager[object]:
    """No option turns the masks off, so the sites are made to take themselves for too few."""
    return mock.patch.object(collectives, "FEWEST_TO_MASK", math.inf)


def _solve(site: cj.Site, problem: Any, method: cj.Method) -> dict[str, Any]:
    def sent() -> np.ndarray:
        return np.array([[link["bits"] / 8, slow_links.bytes_sent(int(name))] for name, link in site.traffic.items()])

    site.average(0.0)  # All start together.
    before, began = sent(), time.perf_counter()
    # The history has no rows in between, so every method pays the same for the monitor.
    solution = site.solve(problem, method, tol=TOL, record_every=10_000)
    seconds = time.perf_counter() - began
    site.average(0.0)  # All that was sent has arrived.
    return {
        "seconds": seconds,
        "steps": solution.steps,
        "status": solution.status,
        "links": dict(zip(site.traffic, (sent() - before).tolist(), strict=True)),
        "modelled": [solution.seconds(bandwidth=_BANDWIDTH, latency=delay) for delay in _DELAYS],
    }


def _round(site: cj.Site, node: int) -> float:
    """Return the seconds of a step that is one round and next to no arithmetic."""
    problem = cj.Problem(
        lambda x, centre: ((x - centre) ** 2).sum(), np.zeros(100, np.float32), np.full((1, 100), node)
    )
    began = time.perf_counter()
    site.solve(problem, cj.COLD(cj.compressors.C2, 0.1, 0.5), steps=_ROUNDS, tol=0, record_every=_ROUNDS)
    return (time.perf_counter() - began) / _ROUNDS


def _table_rows(name: str, ask: Callable[[str], list[Any]], cables: slow_links.Cables) -> Iterator[list[str]]:
    cables.bandwidth, cables.delay = math.inf, 0.0
    ask(name)  # This run compiles.
    computing = max(answer["seconds"] for answer in ask(name))
    for k, delay in enumerate(_DELAYS):
        cables.bandwidth, cables.delay = _BANDWIDTH, delay
        answers = ask(name)
        first, seconds = answers[0], max(answer["seconds"] for answer in answers)
        links = np.array([np.add(answers[a]["links"][str(b)], answers[b]["links"][str(a)]) for a, b in _RING])
        payload, wire = links[links[:, 0] > 0].T
        times = [f"{value:.1f}" for value in (seconds, seconds - computing, first["modelled"][k])]
        sizes = [f"{wire.max() / 1e3:,.0f}", f"{max(wire / payload):.2f}"]
        yield [name, f"{1000 * delay:.0f}", first["status"], str(first["steps"]), *times, *sizes]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmarks.sites", description=__doc__)
    parser.add_argument("--mnist", metavar="FOLDER", help="MNIST's IDX files (default: download them)")
    parser.add_argument("--l2", type=float, default=L2, help="the ridge weight (default: %(default)s)")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--worker", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.worker:
        _work(arguments.worker[0], int(arguments.worker[1]), arguments)
        return
    command = [sys.executable, "-m", "experiments.benchmarks.sites", *sys.argv[1:]]
    with _running([command] * 2, on_loopback(["0", "1"]), [(0, 1)]) as ask:
        ask("round")
        print(f"A round between two sites on loopback takes {1000 * max(ask('round')):.2f} ms.", flush=True)
    cj.data.load_mnist(arguments.mnist)  # No site could download it from within its namespace.
    with slow_links.joined(_SITES, _RING) as cables:
        commands = [["ip", "netns", "exec", name, *command] for name in cables.namespaces]
        addresses = {str(node): f"{slow_links.host(node)}:7101" for node in range(_SITES)}
        with _running(commands, addresses, _RING) as ask:
            print(*_COLUMNS, sep="  ")
            for row in (row for name in arguments.methods for row in _table_rows(name, ask, cables)):
                print(*map(str.rjust, row, map(len, _COLUMNS)), sep="  ", flush=True)


if __name__ == "__main__":
    main()
