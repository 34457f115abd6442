"""python -m experiments.benchmarks.masks [--mnist FOLDER] [--edges FILE]: what masked sums change and cost."""

import argparse
import itertools
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
from sklearn import datasets

import cold_jax as cj
from cold_jax._comm.cost import masked_bits
from cold_jax._comm.modular_mean import SKETCH
from cold_jax._sites.keys import read_key
from cold_jax._sites.masks import Masks, fresh_nonce
from cold_jax._sites.study import read_study
from cold_jax._utils.csv_output import write_csv
from cold_jax._utils.formatting import format_table
from cold_jax.compressors._rotation import padded_length
from cold_jax.data._graphs import read_edges
from experiments.accelerator.timing import seconds_of, seconds_of_a_step
from experiments.paper.plan import L2, NODES, TOL
from experiments.studies import on_loopback, write_study

_KEYS = 5
_MANY_SITES = 50
_ROWS = 60_000  # As many as MNIST has.
_COLUMNS = 1000
_CLASSES = 10


def difference_from_the_unmasked_fit() -> float:
    """Return the largest relative difference of an estimate or a standard error, for a raw table at four sites."""
    cancer = datasets.load_breast_cancer()
    rows = np.column_stack([cancer.data[:, :10], cancer.target])
    names = ["north", "east", "west", "south"]
    with tempfile.TemporaryDirectory() as folder:
        write_study(Path(folder), on_loopback(names), list(itertools.pairwise(names)), target="y", summary=True, l2=0)
        for name, part in zip(names, np.array_split(rows, len(names)), strict=True):
            write_csv(Path(folder, f"{name}.csv"), [*cancer.feature_names[:10], "y"], part.tolist())
        commands = [["site", "study.toml", name, f"{name}.csv", "--key", f"{name}.key"] for name in names]
        commands.append(["fit", *(f"{name}.csv" for name in names), "--target", "y", "--summary", "--l2", "0"])
        processes = [
            subprocess.Popen([sys.executable, "-m", "cold_jax", *command, "--json"], cwd=folder, stdout=subprocess.PIPE)
            for command in commands
        ]
        *masked, plain = (json.loads(process.communicate()[0]) for process in processes)
    fields = ("coefficients", "intercept", "standard_errors", "intercept_standard_error")
    return max(float(abs(np.divide(report[field], plain[field]) - 1).max()) for report in masked for field in fields)


def cost_on_mnist(mnist: str | None, network: cj.Network) -> str:
    features, labels = cj.data.load_mnist(mnist)
    problem = cj.objectives.softmax(features, labels, cj.data.split_by_label(labels, NODES), L2)
    rows = []
    for masked, seed in itertools.product((False, True), range(_KEYS)):
        found = cj.solve(problem, network, cj.TreeNewton(masked=masked), tol=TOL, key=jax.random.key(seed))
        costs = [f"{found.bits / 1e6:.2f}", f"{found.max_bits / 1e6:.2f}", found.gradient_evaluations, found.rounds]
        rows.append([str(cell) for cell in (masked, seed, found.status, *costs)])
    return format_table(["masked", "key", "status", "Mbit", "at the busiest", "passes", "rounds"], rows)


def seconds_of_masks() -> float:
    """Return the time that one of many sites takes to make the masks of a step's three messages."""
    names = [str(number) for number in range(_MANY_SITES)]
    with tempfile.TemporaryDirectory() as folder:
        study = read_study(write_study(Path(folder), on_loopback(names), list(itertools.pairwise(names))))
        masks = Masks(study, "0", read_key(Path(folder, "0.key")), {name: fresh_nonce(study) for name in names})
    exact_numbers = (2 + SKETCH, 2 * cj.TreeNewton().memory)
    sizes = [padded_length(_COLUMNS * _CLASSES), *(masked_bits(count, np.float32) // 8 for count in exact_numbers)]
    numbers = itertools.count()
    return seconds_of(lambda: [masks.digits(next(numbers), size) for size in sizes], calls=200)


def seconds_of_one_sites_step() -> tuple[float, float]:
    """Return what a step takes one of those sites to compute, and what its messages take on links of 1 Gbit/s."""
    random = np.random.default_rng(0)
    features = random.normal(size=(_ROWS // _MANY_SITES, _COLUMNS)).astype(np.float32)
    labels = np.arange(len(features)) % _CLASSES
    method = cj.TreeNewton(precondition=False, masked=True)
    alone = cj.objectives.softmax(features, labels, cj.data.split_randomly(len(labels), 1), 1e-3)
    computing = seconds_of_a_step(alone, cj.networks.path(1), method, 50)
    spread = cj.objectives.softmax(features, labels, cj.data.split_randomly(len(labels), _MANY_SITES), 1e-3)
    one_step = cj.solve(spread, cj.networks.erdos_renyi(_MANY_SITES), method, steps=1, tol=0)
    return computing, one_step.seconds(bandwidth=1e9, latency=1e-3)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmarks.masks", description=__doc__)
    parser.add_argument("--mnist", metavar="FOLDER", help="MNIST's IDX files (default: download them)")
    parser.add_argument("--edges", type=Path, metavar="FILE", help="a 20-node graph (default: a random one)")
    arguments = parser.parse_args()
    masks = seconds_of_masks()
    computing, sending = seconds_of_one_sites_step()
    print(f"A step's masks take {1000 * masks:.2f} ms, its arithmetic {1000 * computing:.2f} ms.")
    print(f"Its messages take {1000 * sending:.1f} ms on links of 1 Gbit/s and 1 ms.")
    print(f"The masks are {masks / computing:.1%} of the first, and {masks / (computing + sending):.1%} of both.")
    print(f"Four sites differ from the unmasked fit by {difference_from_the_unmasked_fit():.0e}.", flush=True)
    edges = arguments.edges
    network = cj.Network.from_graph(read_edges(edges)) if edges else cj.networks.erdos_renyi(NODES, seed=1)
    print(cost_on_mnist(arguments.mnist, network))


if __name__ == "__main__":
    main()
