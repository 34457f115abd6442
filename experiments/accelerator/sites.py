"""Check two real sites, which are processes that share the device and talk over loopback."""

import functools
import importlib.util
import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np

import cold_jax as cj
from cold_jax._utils.jax_versions import enable_x64
from experiments.accelerator import answers
from experiments.accelerator.case import Figures, Skipped, require
from experiments.studies import on_loopback, write_study

_NAMES = ("north", "south")
_PATIENCE = 120  # A site gives the other up after this many seconds.


def _at_site(folder: Path, name: str, method: cj.Method, quick: bool, x64: bool) -> tuple[np.ndarray, int]:
    """Return the site's own answer and its steps."""
    with enable_x64(x64):
        size = answers.Size.of(quick)
        own = size._replace(nodes=len(_NAMES)).shards[_NAMES.index(name)]
        problem = answers.own_problem(size.regression(), [own])
        with cj.Site(folder / "study.toml", name, key=folder / f"{name}.key") as site:
            solution = site.solve(problem, method)
    answers.require_converged_on_the_device(solution)
    return np.asarray(solution.node_params), solution.steps


def two_sites(method: cj.Method, quick: bool) -> Figures:
    """Run one site in this process and the other in a new one."""
    if importlib.util.find_spec("zmq") is None:
        raise Skipped("Sites need pyzmq, which the extra `sites` installs.")
    if jax.default_backend() == "tpu":
        raise Skipped("Two processes cannot share a TPU.")
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
    with tempfile.TemporaryDirectory() as name, ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as other:
        folder = Path(name)
        write_study(folder, on_loopback(_NAMES), [_NAMES], patience=_PATIENCE)
        running = other.submit(_at_site, folder, _NAMES[1], method, quick, x64)
        ours, steps = _at_site(folder, _NAMES[0], method, quick, x64)
        theirs, their_steps = running.result()
    require(steps == their_steps, f"One site took {steps} steps, and the other {their_steps}.")
    expected = answers.ridge_minimiser(answers.Size.of(quick).regression())
    return {"error": answers.checked_error(np.concatenate([ours, theirs]), expected), "steps": steps}


CASES = answers.in_both_precisions(
    "sites",
    {
        "AutoCOLD": functools.partial(two_sites, cj.AutoCOLD()),
        "TreeNewton": functools.partial(two_sites, cj.TreeNewton()),
    },
)
