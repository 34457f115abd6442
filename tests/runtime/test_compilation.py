"""Programs that run only a few times are compiled with options that any version of JAX may have dropped."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cold_jax as cj
from cold_jax._runtime import compilation
from cold_jax._runtime.compilation import Effort
from cold_jax._runtime.device import DeviceBackend
from cold_jax._runtime.simulation import Simulation
from cold_jax._utils.jax_versions import knows_compiler_option
from tests.problems import RING, distance
from tests.programs import as_on_an_accelerator


def test_an_option_that_the_compiler_does_not_know_fails_no_solve(monkeypatch):
    assert knows_compiler_option("xla_backend_optimization_level", 0) and not knows_compiler_option("xla_gone", True)
    monkeypatch.setitem(compilation._OPTIONS[Effort.LEAST], "xla_gone", True)
    monkeypatch.setattr(compilation, "compiled", functools.cache(compilation.compiled.__wrapped__))
    centres = np.arange(18, dtype=np.float32).reshape(6, 3)
    solution = cj.solve(cj.Problem(distance, jnp.zeros(3), centres), RING, cj.NIDS())
    np.testing.assert_allclose(solution.params, centres.mean(axis=0), rtol=1e-5)


def simulation_of(d):
    problem = cj.Problem(distance, jnp.zeros(d), np.zeros((6, d), np.float32))
    return Simulation.on(DeviceBackend(problem, RING, jax.random.key(0)), cj.NIDS(0.5))


@pytest.mark.parametrize(
    ("platform", "d", "effort"),
    [
        ("cpu", 1000, Effort.LEAST),
        ("cpu", 100_000, Effort.FULL),
        ("gpu", 100_000, Effort.UNTUNED),
        ("gpu", 1_000_000, Effort.FULL),
        ("tpu", 1000, Effort.FULL),
    ],
)
def test_only_a_problem_that_is_small_for_its_device_gets_less_effort(platform, d, effort):
    simulation = simulation_of(d)
    with as_on_an_accelerator(platform):
        assert compilation.effort_for(simulation, Effort.LEAST) is effort


def test_a_callers_trace_keeps_its_own_options():
    simulation = simulation_of(10)
    found = []
    with as_on_an_accelerator():
        jax.jit(lambda: found.append(compilation.effort_for(simulation, Effort.LEAST)))()
    assert found == [Effort.FULL]
