"""Measure time and memory, each as a ratio to a bare JAX program on the same device in the same process."""

import functools

import jax
import jax.numpy as jnp

import cold_jax as cj
from cold_jax.compressors import C2
from experiments.accelerator import bare, samples
from experiments.accelerator.case import Case, Figures, require
from experiments.accelerator.samples import Samples
from experiments.accelerator.timing import seconds_of, seconds_of_a_step

_CLASSES = 10
_L2 = 1e-3
COLD = cj.COLD(C2, gamma=0.1, tau=1.5)
_CORRELATION = 0.9
_TOL = 1e-4
_MOST_EVALUATIONS = 1000


class Softmax(samples.Split):
    """This is the size of a softmax regression, whose rows are sorted by label."""

    def data(self, correlation: float = 0.0) -> Samples:
        return samples.for_classification(jax.random.key(0), self.rows, self.columns, _CLASSES, correlation)

    def by_node(self, data: Samples) -> Samples:
        return jax.tree.map(lambda leaf: leaf.reshape(self.nodes, -1, *leaf.shape[1:]), data)

    def zeros(self, *leading: int) -> jax.Array:
        return jnp.zeros((*leading, self.columns, _CLASSES))

    def built_in(self, data: Samples) -> cj.Problem:
        return cj.objectives.softmax(*data, self.shards, _L2, classes=_CLASSES)

    def from_a_samples_loss(self, data: Samples) -> cj.Problem:
        return cj.Problem.from_samples(bare.sample_loss, self.zeros(), data, self.shards, _L2)

    def from_a_nodes_loss(self, by_node: Samples) -> cj.Problem:
        return cj.Problem(functools.partial(bare.mean_loss, l2=_L2), self.zeros(), by_node)


LARGE = Softmax(rows=1_000_000, columns=1024, nodes=64)
MNIST = Softmax(rows=60_000, columns=784, nodes=20)
SMALL = Softmax(rows=2000, columns=16, nodes=4)
TORUS = (250, 400)


def _seconds_to_read_and_write(like: list[jax.ShapeDtypeStruct]) -> float:
    arrays = [jnp.zeros(array.shape, array.dtype) for array in like]

    def once() -> list[jax.Array]:
        arrays[:] = bare.read_and_write(arrays)
        return arrays

    return seconds_of(once, calls=20)


def large_step(quick: bool) -> Figures:
    size = SMALL if quick else LARGE
    data = size.data()
    step = functools.partial(seconds_of_a_step, network=size.network, method=COLD, steps=100)
    ours = {"built in": step(size.built_in(data))}
    ours["a sample's loss"] = step(size.from_a_samples_loss(data))
    # A node's own loss takes the user's arrays as they are, so the user holds only these.
    data = size.by_node(data)
    ours["a node's loss"] = step(size.from_a_nodes_loss(data))
    # The peak is read before the bare programs add to it. A CPU reports none.
    memory = jax.devices()[0].memory_stats()
    figures = {"peak memory over data": memory["peak_bytes_in_use"] / data.features.nbytes} if memory else {}

    gradients = functools.partial(bare.gradients, size.zeros(size.nodes), data, _L2)
    theirs = seconds_of(gradients, calls=20)
    figures["ms for vmap(grad)"] = 1e3 * theirs
    with jax.default_matmul_precision("highest"):
        figures["ms for vmap(grad) at full precision"] = 1e3 * seconds_of(gradients, calls=20)
    del gradients
    # A gradient reads the features twice, which moves as many bytes as reading and writing them once.
    least = _seconds_to_read_and_write([jax.ShapeDtypeStruct(data.features.shape, data.features.dtype)])
    figures["bandwidth in GB/s"] = 2 * data.features.nbytes / least / 1e9
    for name, seconds in ours.items():
        figures[f"{name}: ms"] = 1e3 * seconds
        figures[f"{name}: ratio"] = seconds / theirs
        figures[f"{name}: share of the bandwidth"] = least / seconds
    return figures


def large_answer(quick: bool) -> Figures:
    size = SMALL if quick else LARGE
    data = size.data(_CORRELATION)

    @jax.jit
    @jax.default_matmul_precision("highest")
    def gradient_norm(x: jax.Array, data: Samples) -> jax.Array:
        return jnp.linalg.norm(jax.grad(bare.mean_loss)(x, data, _L2))

    solve = functools.partial(cj.solve, size.built_in(data), size.network, cj.TreeNewton(), tol=_TOL, progress=False)
    solution = solve()
    require(solution.status == "converged", solution.message)
    require(gradient_norm(solution.params, data) < 1.1 * _TOL, "TreeNewton's gradient is larger than it says.")
    ours = seconds_of(solve)
    figures = {"TreeNewton: s": ours, "TreeNewton: passes": solution.gradient_evaluations}

    # L-BFGS is timed at whichever precision brings it to the answer sooner.
    lbfgs = functools.partial(bare.lbfgs, size.zeros(), data, _L2, _TOL, _MOST_EVALUATIONS)
    theirs = []
    for precision in ("default", "highest"):
        with jax.default_matmul_precision(precision):
            found = lbfgs()
            if gradient_norm(found.x, data) < 1.1 * _TOL:
                theirs.append(seconds_of(lbfgs))
                figures[f"L-BFGS at {precision} precision: s"] = theirs[-1]
                figures[f"L-BFGS at {precision} precision: passes"] = int(found.evaluations)
    require(theirs, "L-BFGS did not reach the tolerance.")
    return {**figures, "ratio": ours / min(theirs)}


def _half_squared_distance(x: jax.Array, centre: jax.Array) -> jax.Array:
    return jnp.sum((x - centre) ** 2) / 2


def torus_problem(centres: jax.Array) -> cj.Problem:
    return cj.Problem(_half_squared_distance, jnp.zeros(centres.shape[1]), centres)


def torus_step(quick: bool) -> Figures:
    network = cj.networks.torus(10, 10) if quick else cj.networks.torus(*TORUS)
    centres = jax.random.normal(jax.random.key(0), (network.size, 20 if quick else 1000))
    ours = seconds_of_a_step(torus_problem(centres), network, COLD, steps=100)
    # COLD's state is four arrays: the iterates, the estimates, and the duals with their round-off.
    theirs = _seconds_to_read_and_write([jax.ShapeDtypeStruct(centres.shape, centres.dtype)] * 4)
    return {"ms": 1e3 * ours, "ms to read and write the state": 1e3 * theirs, "ratio": ours / theirs}


def mnist_step(quick: bool) -> Figures:
    size = SMALL if quick else MNIST
    steps = 50 if quick else 1000
    data = size.data()
    problem = size.built_in(data)
    laplacian = jnp.eye(size.nodes) - size.network.weights
    scan = functools.partial(
        bare.cold_with_c2, size.zeros(size.nodes), size.by_node(data), _L2, laplacian, COLD.gamma, COLD.tau
    )
    ours = seconds_of_a_step(problem, size.network, COLD, steps)
    theirs = seconds_of(functools.partial(scan, steps)) / steps

    found = cj.solve(problem, size.network, COLD, steps=steps, tol=0, record_every=steps).node_params
    difference = float(jnp.linalg.norm(scan(steps) - found) / jnp.linalg.norm(found))
    require(difference < 1e-2, f"The bare scan computes other iterates, which differ by {difference:.1e}.")
    return {"ms": 1e3 * ours, "ms for the bare scan": 1e3 * theirs, "ratio": ours / theirs}


_LARGE_STEP_TARGETS = {
    "built in: ratio": 1.3,
    "a sample's loss: ratio": 1.3,
    "a node's loss: ratio": 1.3,
    "peak memory over data": 2.3,
}
CASES = [
    Case("speed: large step", large_step, targets=_LARGE_STEP_TARGETS, alone=True),
    Case("speed: large answer", large_answer, targets={"ratio": 2}, alone=True),
    Case("speed: torus step", torus_step, targets={"ratio": 4}, alone=True),
    Case("speed: MNIST step", mnist_step, targets={"ratio": 1.5}, alone=True),
]
