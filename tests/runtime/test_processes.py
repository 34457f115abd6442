"""Real processes: two over loopback, and kills."""

import contextlib
import json
import os
import platform
import random
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

import cold_jax as cj
from experiments.studies import free_port
from tests import worker
from tests.problems import RING, ROOT, after, assert_identical, by_auto_cold, relative_error
from tests.stored.calls import correlated_columns

pytestmark = pytest.mark.slow


@contextlib.contextmanager
def started(task, folder, count=1, last_environment=()):
    port = free_port()
    ranks = [[]] if count == 1 else [[str(rank), str(port)] for rank in range(count)]
    command = [sys.executable, "-m", "tests.worker", str(task), folder]
    processes = [
        subprocess.Popen(command + rank, cwd=ROOT, env=os.environ | dict(last_environment if rank is ranks[-1] else ()))
        for rank in ranks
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
    """With the persistent compilation cache on, as it is for all tests."""
    finish("with_own_data", tmp_path, 2)
    found = {path.name: cj.load_solution(path) for path in tmp_path.iterdir() if path.is_file()}
    for name, faults, weights in (
        ("short", None, None),
        ("weighted", None, worker.WEIGHTS),
        ("faults", worker.FAULTS, None),
    ):
        expected = after(8, worker.from_shards(range(6), sample_weight=weights), RING, worker.METHOD, faults=faults)
        np.testing.assert_allclose(found[name].node_params, expected.node_params, atol=2e-5)
        assert found[name].bits == expected.bits

    assert_identical(found["resumed"], found["unbroken"])
    save = max((tmp_path / "part-way").glob("save-*"))
    assert all(any((save / f"ocdbt.process_{process}").rglob("d/*")) for process in (0, 1))
    whole = worker.raw_table(range(6))
    alone, taken_over = by_auto_cold(whole, RING, record_every=10), by_auto_cold(whole, RING, checkpoint=save.parent)
    assert found["unbroken"].history["bits"][0] == alone.history["bits"][0] > 0
    for solution in (found["unbroken"], taken_over):
        assert solution.status == "converged" and relative_error(solution.node_params, alone.params) < 1e-4
    on_a_tree = found["on a tree"]
    assert on_a_tree.status == "converged" and relative_error(on_a_tree.node_params, alone.params) < 1e-3
    np.testing.assert_array_equal(taken_over.history["loss"][:3], found["unbroken"].history["loss"][:3])

    for name, leaf in worker.uneven_leaves(np.arange(6)).items():
        assert (
            relative_error(found["leaves"].node_params[name], leaf.mean(axis=0))
            < 1.5 * found["leaves"].estimated_error
            < 1e-4
        )
    for name, nodes in (("sharded", 4), ("fewer nodes", 2)):
        assert relative_error(found[name].node_params, worker.centres(9)[:nodes].mean(axis=0)) < 1e-5


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the instruction sets are x86's")
def test_unlike_processors_do_not_drift_apart(tmp_path):
    old = {"XLA_FLAGS": "--xla_cpu_max_isa=SSE4_2", "OPENBLAS_CORETYPE": "Nehalem", "COLD_JAX_KERNELS": "plain"}
    finish("on_unlike_processors", tmp_path, 2, old)
    for name in ("default", "lead", "tree"):
        assert relative_error(cj.load_solution(tmp_path / name).node_params, worker.centres(1009).mean(axis=0)) < 3e-6
    preconditioned = cj.load_solution(tmp_path / "hessian")
    assert (
        "Hessian" in preconditioned.message
        and relative_error(preconditioned.node_params, correlated_columns()[1]) < 2e-5
    )


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts a process's bytes")
def test_diagnostics_and_adaptation_send_less_than_the_steps(tmp_path):
    """One process has no kernels, which must not leave the other waiting."""
    finish("counting_bytes", tmp_path, 2, {"COLD_JAX_KERNELS": "off"})
    sent, solution = json.loads((tmp_path / "bytes.json").read_text()), cj.load_solution(tmp_path / "default")
    # Each of a process's two devices sends a payload to either side.
    assert sent["step"] == pytest.approx(4 * 50_000 / 8, rel=0.15)
    assert sent["step on a tree"] < 4 * 50_000 / 2  # That is half of one uncompressed vector.
    assert sent["reading"] < solution.history["step"][1] * sent["step"]
    assert solution.status == "converged" and sent["whole"] < sent["ends"] + 2 * solution.steps * sent["step"]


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
    with started(60, tmp_path, 2) as processes:
        await_new(tmp_path, "saves/save-????????", processes)
        processes[1].kill()
        assert processes[0].wait(timeout=90) != 0
    first_save = min((tmp_path / "saves").glob("save-????????"))
    finish(60, tmp_path, 2)
    assert not first_save.exists()
    unbroken = worker.long_run(60, mesh=jax.make_mesh((4,), ("nodes",)))
    np.testing.assert_array_equal(cj.load_solution(tmp_path / "resumed").node_params, unbroken.node_params)
