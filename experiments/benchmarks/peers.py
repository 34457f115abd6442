"""NIDS on a ridge problem in other libraries.

Run as a script, this is the decent-bench side. That library is AGPL and needs Python 3.13, so it stays in an
environment and a process of its own, which reads a step count from each line of input.
"""

import io
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

Run = Callable[[int], np.ndarray]


def _quadratics(a: np.ndarray, b: np.ndarray, l2: float) -> list[tuple[np.ndarray, np.ndarray]]:
    rows, d = a.shape[1:]
    return [
        (x.T @ x / rows + l2 * np.eye(d), -x.T @ y / rows)
        for x, y in zip(a.astype(float), b.astype(float), strict=True)
    ]


def tvopt_nids(a: np.ndarray, b: np.ndarray, l2: float, weights: np.ndarray, gamma: float) -> Run:
    from tvopt import costs, distributed_solvers, networks

    cost = costs.SeparableCost([costs.Quadratic(hessian, linear[:, None]) for hessian, linear in _quadratics(a, b, l2)])
    problem = {"f": cost, "network": networks.Network((weights - np.diag(np.diag(weights)) != 0) * 1.0, weights)}
    return lambda steps: distributed_solvers.nids(problem, gamma, num_iter=steps + 1)[:, 0, :].T


def _send(stream: Any, *arrays: Any) -> None:
    buffer = io.BytesIO()
    np.savez(buffer, *arrays)
    stream.write(b"%d\n" % buffer.tell() + buffer.getvalue())
    stream.flush()


def _receive(stream: Any) -> list[np.ndarray]:
    size = stream.readline()
    return list(np.load(io.BytesIO(stream.read(int(size)))).values()) if size else []


def decent_bench_nids(python: str, a: np.ndarray, b: np.ndarray, l2: float, weights: np.ndarray, gamma: float) -> Run:
    worker = subprocess.Popen([python, "-I", __file__], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    _send(worker.stdin, a, b, l2, weights, gamma)

    def run(steps: int) -> np.ndarray:
        _send(worker.stdin, steps)
        return _receive(worker.stdout)[0]

    return run


def _serve() -> None:
    import networkx
    from decent_array import interoperability
    from decent_bench.agents import Agent
    from decent_bench.algorithms.p2p import NIDS
    from decent_bench.costs import QuadraticCost
    from decent_bench.networks import P2PNetwork

    interoperability.set_backend("numpy", "cpu")
    a, b, l2, weights, gamma = _receive(sys.stdin.buffer)
    graph = networkx.Graph(weights - np.diag(np.diag(weights)))
    costs = [QuadraticCost(*map(interoperability.from_numpy, pair)) for pair in _quadratics(a, b, float(l2))]
    while request := _receive(sys.stdin.buffer):
        agents = [Agent(cost, state_snapshot_period=20) for cost in costs]
        NIDS(step_size=float(gamma)).run(P2PNetwork(graph, agents), iterations=int(request[0]) + 1)
        _send(sys.stdout.buffer, np.stack([interoperability.to_numpy(agent.x) for agent in agents]))


if __name__ == "__main__":
    _serve()
