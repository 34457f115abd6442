"""The real compiler of a TPU v5e, which needs libtpu but no TPU. One process at a time may load it."""

import importlib.util
import os
import re
from unittest import mock

import jax
import numpy as np
import pytest
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import cold_jax as cj
from cold_jax._runtime.mesh import without_persistent_cache
from tests.compressors.test_packing import Narrow
from tests.problems import distance
from tests.programs import (
    MESH,
    NODES,
    RING,
    as_on_an_accelerator,
    drive,
    each_method,
    recording,
    steps_of,
    steps_on_one_peer,
)
from tests.sites.harness import Study

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not importlib.util.find_spec("libtpu"), reason="needs jax[tpu]"),
]
# So that libtpu looks for no host and no metadata server.
WITHOUT_A_TPU = {
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
    "TPU_LOG_DIR": "disabled",
    "ENABLE_RUNTIME_UPTIME_TELEMETRY": "0",
}


@pytest.fixture(scope="module")
def chips():
    with mock.patch.dict(os.environ, WITHOUT_A_TPU), as_on_an_accelerator("tpu"), without_persistent_cache():
        yield topologies.get_topology_desc("v5e:2x2", "tpu").devices


def for_each_entry(call, chips, d):
    """The operations and bytes of one device, over the entries of its nodes. A loop's body counts once."""
    program = call.traced(chips).lower().compile()
    entries, memory = NODES * d / (1 if call.mesh is None else len(chips)), program.memory_analysis()
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
    return program.cost_analysis()["flops"] / entries, (held + memory.temp_size_in_bytes) / entries


@pytest.mark.parametrize("number", range(len(each_method(10))))
def test_every_method_and_compressor_in_linear_work_and_memory(chips, number):
    d, mesh = (7850, 7919)[number // 2 % 2], (MESH, None)[number % 2]
    method = each_method(d)[number]
    operations, memory = for_each_entry(steps_of(drive, method, d, mesh=mesh), chips, d)
    # The nodes of a device share a basis, which a step turns and so holds twice.
    rows = getattr(method, "memory", 0) / (NODES if mesh is None else NODES / len(chips))
    assert operations < 3000 + 2 * 30 * rows and memory < 300 + 2 * 4 * rows


def test_the_rotation_costs_alike_at_any_d(chips):
    method, lengths = cj.FastGossip(1, 0.3, 0.5), (7840, 7850, 10_007, 101_770)
    operations, memory = np.transpose([for_each_entry(steps_of(drive, method, d), chips, d) for d in lengths])
    assert operations[1] < 1.02 * operations[0] and operations.max() < 1.6 * operations.min() and memory.max() < 100


@pytest.mark.parametrize(
    ("method", "faults"),
    [
        (each_method(10)[0], None),
        (each_method(10)[0], [cj.faults.MessageLoss(0.2, 3), cj.faults.Outages(0.1), cj.faults.Sleep(0.1)]),
        (cj.ChocoGossip(cj.compressors.Rotated(5), 0.5), None),
    ],
    ids=["default", "faults", "5 bits"],
)
def test_a_mesh_at_a_large_d(chips, method, faults):
    operations, memory = for_each_entry(steps_of(drive, method, 101_770, mesh=MESH, faults=faults), chips, 101_770)
    assert operations < 1500 and memory < 150


def test_float64_on_a_mesh(chips, x64):
    assert for_each_entry(steps_of(drive, cj.Gossip(), 7919, np.float64, mesh=MESH), chips, 7919)[1] < 600


@pytest.mark.parametrize("mesh", [None, MESH], ids=["chip", "mesh"])
def test_all_that_the_defaults_run(chips, mesh, tmp_path):
    features = np.random.default_rng(0).normal(3, np.geomspace(1, 50, 67), (80, 67)).astype(np.float32)
    problem = cj.objectives.softmax(features, np.arange(80) % 3, np.split(np.arange(80), NODES), 1.0, intercept=True)
    with recording() as calls:
        assert cj.solve(problem, RING, mesh=mesh, tol=1e-2, checkpoint=tmp_path).status == "converged"
        assert cj.average(features[:NODES], RING, mesh=mesh).status == "converged"
    recorded = {call.program.__name__ for call in calls}
    assert {"_probe", "own_curvatures", "largest_curvature", "begin", "run_chunk", "_gradient_with_scores"} <= recorded
    for call in calls:
        assert call.traced(chips).lower().compile().memory_analysis().temp_size_in_bytes < 2**23


@pytest.mark.parametrize(("mesh", "compressor"), [(None, None), (MESH, Narrow())], ids=["chip", "mesh"])
def test_a_network_that_changes_and_payloads_of_narrow_entries(chips, mesh, compressor):
    steps = steps_on_one_peer(compressor, mesh)
    assert steps.traced(chips).lower().compile().memory_analysis().temp_size_in_bytes < 2**23


def on_chips(chips, shape, *axes):
    mesh = Mesh(np.array(chips if axes else chips[:1]), ("nodes",))
    return jax.ShapeDtypeStruct(shape, np.float32, sharding=NamedSharding(mesh, PartitionSpec(*axes)))


@pytest.mark.parametrize("prox", [None, cj.prox.l1(0.1)], ids=["smooth", "prox"])
def test_argmin_and_its_derivative(chips, prox):
    def total(centres):
        return cj.argmin(cj.Problem(distance, np.zeros(100, np.float32), centres, prox=prox), RING).params.sum()

    program = jax.jit(jax.grad(total)).lower(on_chips(chips, (NODES, 100))).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2**23 and "callback" not in program.as_text()


def test_a_solver_on_a_stream(chips):
    solver = cj.solver(cj.Problem(distance, np.zeros(100, np.float32), np.zeros((NODES, 100))), RING)

    def follow(stream):
        return solver.params(
            jax.lax.scan(lambda state, data: (solver.step(state, data), None), solver.init(), stream)[0]
        )

    assert (
        jax.jit(follow).lower(on_chips(chips, (5, NODES, 100))).compile().memory_analysis().temp_size_in_bytes < 2**23
    )


def test_all_reduce_passes_only_payloads_between_chips(chips):
    reduce, gradients = cj.all_reduce(cj.networks.path(4), axis_name="nodes"), on_chips(chips, (4, 10_240), "nodes")
    spec = gradients.sharding.spec
    update = jax.shard_map(
        lambda own: reduce.update(own, reduce.init(own))[0], mesh=gradients.sharding.mesh, in_specs=spec, out_specs=spec
    )
    text = jax.jit(update).lower(gradients).compile().as_text()
    sent = set(re.findall(r"= \(?(\w+\[[\d,]*\])[^=]* collective-permute(?:-start)?\(", text))
    assert "u8[2560]" in sent and not any(shape.startswith("f32[10") for shape in sent)
    assert not re.search(r" all-(reduce|gather)", text)


def test_a_warm_start(chips):
    first = drive(cj.AutoCOLD(), 100)
    with recording() as calls:
        drive(cj.AutoCOLD(), 100, start=first, mesh=MESH)
    assert {"feasible_loss_and_gradient", "begin", "run_chunk"} <= {call.program.__name__ for call in calls}
    for call in calls:
        assert call.traced(chips).lower().compile().memory_analysis().temp_size_in_bytes < 2**23


@pytest.mark.parametrize("name", ["poisson", "cox"])
def test_a_weighted_likelihood_and_its_standard_errors(chips, name):
    generator, shards = np.random.default_rng(0), np.split(np.arange(80), NODES)
    features, counts = generator.normal(size=(80, 3)).astype(np.float32), generator.poisson(2, 80)
    targets = (counts, counts % 2) if name == "cox" else (counts,)
    problem = getattr(cj.objectives, name)(features, *targets, shards, sample_weight=generator.random(80))
    with recording() as calls:
        cj.inference(problem, RING, cj.solve(problem, RING, cj.LBFGS(), tol=1e-3), robust=True)
    wanted = {"run_chunk", "_sums", "_hessian_products", "_outer_products"}
    for call in map({call.program.__name__: call for call in calls}.__getitem__, wanted):
        assert call.traced(chips).lower().compile().memory_analysis().temp_size_in_bytes < 2**23


@pytest.mark.parametrize("method", [cj.TreeNewton(2), each_method(10)[0]], ids=["tree", "neighbours"])
def test_the_steps_of_a_site(chips, method, tmp_path):
    problem = cj.Problem(distance, np.zeros(100, np.float32), np.ones((1, 100)))
    study = Study(tmp_path, [["north", "east"]])
    with recording(until_steps=True) as calls:
        study.in_threads(lambda site, _: site.solve(problem, method))
    steps = next(call for call in calls if call.program.__name__ == "run_chunk")
    assert "is_host_transfer=true" in steps.traced(chips).lower().compile().as_text()
