"""Real processes: two over loopback, and kills."""

import contextlib
import random
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

import cold_jax as cj
from experiments.two_processes import free_port
from tests import worker
from tests.problems import RING, ROOT, after, assert_identical, relative_error

pytestmark = pytest.mark.slow


@contextlib.contextmanager
def started(task, folder, count=1):
    port = free_port()
    ranks = [[]] if count == 1 else [[str(rank), str(port)] for rank in range(count)]
    processes = [
        subprocess.Popen([sys.executable, "-m", "tests.worker", str(task), folder, *rank], cwd=ROOT) for rank in ranks
    ]
    try:
        yield processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


def finish(*arguments):
    with started(*arguments) as processes:
        assert not any(process.wait(timeout=300) for process in processes)


def await_new(folder, pattern, processes):
    known, deadline = set(folder.glob(pattern)), time.monotonic() + 120
    while not set(folder.glob(pattern)) - known:
        assert time.monotonic() < deadline and all(process.poll() is None for process in processes)
        time.sleep(0.002)


def test_two_processes_with_their_own_data_equal_one(tmp_path):
    finish("own data", tmp_path, 2)
    whole = worker.from_shards(range(6))
    short, expected = cj.load_solution(tmp_path / "short"), after(8, whole, RING, worker.METHOD)
    np.testing.assert_allclose(short.node_params, expected.node_params, atol=2e-5)
    assert short.bits == expected.bits
    long = cj.load_solution(tmp_path / "long")
    assert long.status == "converged"
    assert relative_error(long.node_params, cj.solve(whole, RING, cj.NIDS(0.1)).params) < 2e-5


def test_killed_at_random_moments_it_ends_as_an_unbroken_run(tmp_path):
    moments = random.Random(0)
    for pattern in ("saves/save-????????", "saves/*draft*", "saves/save-????????"):
        with started(400_000, tmp_path) as processes:
            await_new(tmp_path, pattern, processes)
            time.sleep(0 if "draft" in pattern else moments.uniform(0, 0.3))
    assert not (tmp_path / "resumed").exists()
    finish(400_000, tmp_path)
    assert_identical(cj.load_solution(tmp_path / "resumed"), worker.long_run(400_000))


def test_a_survivor_ends_with_an_error_and_a_restart_resumes(tmp_path):
    with started(600, tmp_path, 2) as processes:
        await_new(tmp_path, "saves/save-????????", processes)
        processes[1].kill()
        assert processes[0].wait(timeout=90) != 0
    first_save = min((tmp_path / "saves").glob("save-????????"))
    finish(600, tmp_path, 2)
    assert not first_save.exists()
    unbroken = worker.long_run(600, mesh=jax.make_mesh((4,), ("nodes",)))
    np.testing.assert_array_equal(cj.load_solution(tmp_path / "resumed").node_params, unbroken.node_params)
