"""The runs that tests start in processes of their own: `python -m tests.worker TASK FOLDER [RANK PORT]`."""

import sys
from pathlib import Path

import jax
import numpy as np

import cold_jax as cj
from cold_jax._driver import checkpointing, host_loop
from experiments.two_processes import join
from tests.problems import RING, Ridge, after

METHOD = cj.COLD(cj.compressors.C1, 0.1, 1.5)
SHARDS = np.split(np.arange(72), [1, 3, 30, 34, 60])


def long_run(steps, **options):
    return after(steps, Ridge().problem(), RING, METHOD, record_every=100, **options)


def from_shards(nodes):
    ridge = Ridge()
    return cj.objectives.least_squares(ridge.a.reshape(72, 8), ridge.b.ravel(), [SHARDS[node] for node in nodes], 0.5)


if __name__ == "__main__":
    task, folder = sys.argv[1], Path(sys.argv[2])
    mesh = None
    if sys.argv[3:]:
        jax.config.update("jax_num_cpu_devices", 2)
        mesh = join(*map(int, sys.argv[3:]))
    if task == "own data":
        problem = from_shards(cj.local_nodes(6, mesh))
        solutions = {"short": after(8, problem, RING, METHOD, mesh=mesh), "long": cj.solve(problem, RING, mesh=mesh)}
    else:
        # Saving all the time, so that a kill is likely to fall in a save.
        checkpointing._LEAST_SECONDS_APART = checkpointing._WORK_PER_SAVE = 0
        host_loop._SECONDS_PER_CHUNK = 0.02
        solutions = {"resumed": long_run(int(task), mesh=mesh, checkpoint=folder / "saves")}
    if jax.process_index() == 0:
        for name, solution in solutions.items():
            solution.save(folder / name)
