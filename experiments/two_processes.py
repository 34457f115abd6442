"""python -m experiments.two_processes: one run over two processes on this machine, each with its own data."""

import subprocess
import sys

import jax
import numpy as np

import cold_jax as cj
from experiments.studies import free_port

NODES = 7


def join(rank: int, port: int, coordinator: str = "127.0.0.1") -> jax.sharding.Mesh:
    """Call this before any other use of JAX. The heartbeat bounds how long a process outlives a dead peer."""
    address = f"{coordinator}:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=rank,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        heartbeat_timeout_seconds=20,
        shutdown_timeout_seconds=20,
    )
    return jax.make_mesh((jax.device_count(),), ("nodes",))


def private_data(node: int) -> np.ndarray:
    return np.random.default_rng(node).normal(size=100)


def work(rank: int, port: int) -> None:
    mesh = join(rank, port)
    mine = np.stack([private_data(node) for node in cj.local_nodes(NODES, mesh)])
    problem = cj.Problem(lambda x, centre: ((x - centre) ** 2).sum(), np.zeros(100, np.float32), mine)
    solution = cj.solve(problem, cj.networks.ring(NODES), mesh=mesh, tol=1e-4)
    if jax.process_index() == 0:
        print(solution)


if __name__ == "__main__":
    if sys.argv[1:]:
        work(*map(int, sys.argv[1:]))
    else:
        port = str(free_port())
        workers = [subprocess.Popen([sys.executable, "-m", "experiments.two_processes", rank, port]) for rank in "01"]
        sys.exit(any([worker.wait() for worker in workers]))  # noqa: C419 (wait for both)
