"""The programs that `solve` and `average` run, caught as they are traced, for compilers other than the CPU's."""

import contextlib
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import cold_jax as cj
from cold_jax import compressors as cc
from cold_jax._runtime import compilation, host_loop
from cold_jax._utils.module import with_fields
from tests.problems import distance

NODES = 8
RING, MESH = cj.networks.ring(NODES), Mesh(np.array(jax.devices()), ("nodes",))


def each_method(d):
    """With all parameters given, and between them every compressor."""
    return [
        cj.AutoCOLD(1, 2, 1.0, 1.0, 0.3, 3),
        cj.COLD(cc.TopK(d // 10), 0.5, 0.1, local_steps=3),
        cj.COLD(cc.Rotated(5), 0.5, 0.5),
        cj.DynaCOLD(cc.C4, 0.5, 0.3),
        cj.DynaCOLD(cc.C3, 0.5, 0.3, cj.geometric_scale(0.9)),
        cj.LEAD(cc.C1, 0.5, 0.2, 0.2),
        cj.DQOA(cc.RandomK(d // 2), 0.5, 0.1, 0.3),
        cj.ChocoSGD(cc.BlockDCT((d // 10, 10) if d % 10 == 0 else (1, d)), 0.1, 0.5),
        cj.NIDS(0.5),
        cj.DGD(0.1),
        cj.EXTRA(0.1),
        cj.DIGing(0.1),
        cj.FastGossip(1, 0.3, 0.5),
        cj.Gossip(),
        cj.ChocoGossip(cc.Cast(), 0.5),
        cj.CCS(cc.C2, 0.5),
        cj.ADMM(1.0, 0.3, 3),
        cj.ProxSkip(0.5, 0.3),
        cj.OPAPC(2.0, 1.0, 0.2, 1.4, 3),
        cj.PushPull(cc.C2, 0.1, 0.3, 0.5),
        cj.TreeNewton(2),
        cj.TreeNewton(6, precondition=False, masked=True),
        cj.LBFGS(),
    ]


def drive(method, d, dtype=np.float32, **options):
    centres = np.random.default_rng(0).normal(size=(NODES, d)).astype(dtype)
    if method.averages:
        return cj.average(centres, RING, method, **options)
    return cj.solve(cj.Problem(distance, np.zeros(d, dtype), centres), RING, method, **options)


def as_on_an_accelerator(platform="gpu"):
    return mock.patch("jax.default_backend", lambda: platform)


class Call(NamedTuple):
    program: Any
    mesh: Mesh | None
    arguments: tuple  # as shapes

    def traced(self, devices=None):
        """For the first of `devices`, or for all if the call had a mesh."""
        mesh, arguments = self.mesh, self.arguments
        if devices is not None and mesh is None:
            arguments = _placed(arguments, NamedSharding(Mesh(np.array(devices[:1]), ("chip",)), PartitionSpec()))
        elif devices is not None:
            mesh = Mesh(np.array(devices), mesh.axis_names)
            split, whole = (NamedSharding(mesh, PartitionSpec(*axes)) for axes in (mesh.axis_names, ()))
            simulation, carry, *shared = _placed(arguments, whole)
            rows, rest = compilation.split_rows(carry)
            problem = with_fields(simulation.problem, data=_placed(simulation.problem.data, split))
            simulation = with_fields(simulation, problem=problem, exchange=_placed(simulation.exchange, split))
            arguments = (simulation, compilation.join_rows(_placed(rows, split), rest), *shared)
        return compilation.compiled.__wrapped__(self.program).trace(mesh, *arguments)


def _placed(tree, sharding):
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding), tree)


class _Enough(Exception):
    pass


@contextlib.contextmanager
def recording(until_steps=False):
    """Yields the calls that are traced anew. With `until_steps`, the run is given up before its first step."""
    calls, traced = [], compilation.traced

    def record(program, mesh, *arguments):
        calls.append(Call(program, mesh, _placed(arguments, None)))
        if until_steps and program.__name__ == "run_chunk":
            raise _Enough
        return traced(program, mesh, *arguments)

    with mock.patch.object(compilation, "traced", record), contextlib.suppress(_Enough):
        yield calls


def steps_of(function, *arguments, **options):
    """The call that takes a run's steps and diagnostics."""
    anew = compilation.compiled.__wrapped__  # Otherwise a program that an earlier test ran would not be traced.
    with mock.patch.object(host_loop, "compiled", anew), recording(until_steps=True) as calls:
        function(*arguments, **options)
    assert calls[-1].program.__name__ == "run_chunk"
    return calls[-1]


def steps_on_one_peer(compressor, mesh):
    problem = cj.Problem(distance, np.zeros(100, np.float32), np.ones((NODES, 100)))
    return steps_of(cj.solve, problem, cj.networks.one_peer_exponential(NODES), cj.PushPull(compressor, 0.1), mesh=mesh)
