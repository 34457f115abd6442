"""Check when the kernels run, and that JAX's transformations and the install still work around them."""

import ctypes
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from jax.sharding import NamedSharding, PartitionSpec
from scipy import sparse
from sklearn import linear_model

import cold_jax as cj
from cold_jax._kernels import library
from tests.problems import CACHE_EVERYTHING, RING, ROOT, Ridge, after, relative_error
from tests.programs import MESH, as_on_an_accelerator, steps_of

pytestmark = pytest.mark.skipif(not cj.kernels.in_use(), reason="the kernels are not in use")

FEATURES, LABELS = np.float32(Ridge().a.reshape(72, 8)), Ridge().b.ravel() > 0


def logistic(storage=np.asarray, nodes=6):
    return cj.objectives.logistic(storage(FEATURES), LABELS, np.split(np.arange(72), nodes), 0.1)


@pytest.mark.parametrize("mesh", [None, MESH], ids=["one", "mesh"])
def test_a_run_uses_them_unless_they_are_disabled(mesh):
    def lowered():
        return steps_of(cj.solve, logistic(), RING, cj.NIDS(0.3), mesh=mesh).traced().lower().as_text()

    assert "@cold_jax_dense" in lowered() and "CPU kernels" in cj.kernels.status()
    with cj.kernels.disabled():
        assert "@cold_jax_" not in lowered() and "disabled()" in cj.kernels.status()
    with as_on_an_accelerator():
        assert not cj.kernels.in_use() and "backend is gpu" in cj.kernels.status()


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array], ids=["dense", "sparse"])
def test_pure_jax_reaches_the_answer(storage):
    model = linear_model.LogisticRegression(fit_intercept=False, tol=1e-8)
    model.fit(FEATURES.astype(float), LABELS, np.full(72, 10 / 72))
    with cj.kernels.disabled():
        assert relative_error(after(300, logistic(storage), RING, cj.NIDS(1.0)).node_params, model.coef_) < 1e-4


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array], ids=["dense", "sparse"])
def test_a_run_is_differentiable_by_its_step_and_its_data(storage):
    problem = logistic(storage)

    def size(gamma, scale):
        scaled = jax.tree.map(
            lambda leaf: leaf * scale if leaf.dtype == np.float32 and leaf.ndim == 3 else leaf, problem
        )
        return jnp.sum(cj.run(scaled, RING, cj.NIDS(gamma), steps=5).params ** 2)

    values = jax.jit(jax.vmap(size))(*np.float32([[0.51, 0.49, 0.5, 0.5], [1, 1, 1.01, 0.99]]))
    np.testing.assert_allclose(
        jax.jit(jax.grad(size, (0, 1)))(0.5, 1.0), (values[::2] - values[1::2]) / 0.02, rtol=2e-3
    )


def test_programs_that_are_exported_or_split_by_xla_are_pure_jax():
    problem, x = logistic(nodes=4), np.ones((4, 8), np.float32)
    leaves, structure = jax.tree.flatten(problem.data)
    gradients = jax.jit(lambda x, *leaves: jax.vmap(jax.grad(problem.loss))(x, structure.unflatten(leaves)))
    expected, split = gradients(x, *leaves), jax.device_put((x, *leaves), NamedSharding(MESH, PartitionSpec("nodes")))
    assert "all-gather" not in gradients.lower(*split).compile().as_text()
    for found in (gradients(*split), export.export(gradients)(x, *leaves).call(x, *leaves)):
        np.testing.assert_allclose(found, expected, atol=1e-6)


def test_a_users_own_shard_map_and_explicit_mesh_keep_their_types():
    problem, x, split = logistic(nodes=4), np.ones((4, 8), np.float32), PartitionSpec("nodes")

    def descend(x, data):
        return jax.lax.scan(lambda x, _: (jax.vmap(jax.grad(problem.loss))(x, data), None), x, length=2)[0]

    def compress(x, _):
        return jax.lax.scan(lambda x, _: (cj.compressors.Rotated(4)(jax.random.key(0), x), None), x[0], length=2)[0]

    mapped = (jax.jit(jax.shard_map(f, mesh=MESH, in_specs=split, out_specs=split)) for f in (descend, compress))
    (descended, compressed), expected = (f(x, problem.data) for f in mapped), jax.jit(descend)(x, problem.data)
    np.testing.assert_allclose(compressed, x.ravel(), atol=0.5)
    explicit = jax.make_mesh((4,), ("nodes",), axis_types=(jax.sharding.AxisType.Explicit,))
    with jax.set_mesh(explicit):
        typed = jax.jit(descend)(*jax.device_put((x, problem.data), NamedSharding(explicit, split)))
    np.testing.assert_allclose([descended, typed], [expected, expected], atol=1e-6)


@pytest.mark.parametrize(
    ("name", "stand_in", "cause"),
    [
        ("library._running_abi", lambda: (99, 0), "jaxlib's ABI"),
        ("library.zlib.crc32", lambda _: 0, "other sources"),
        ("library._library_path", lambda: None, "not built; .* --force-reinstall"),
        ("library.ctypes.CDLL", lambda _, load=ctypes.CDLL: load(__file__), "could not be loaded"),
    ],
)
def test_a_library_that_does_not_fit_is_left_alone(monkeypatch, name, stand_in, cause):
    with monkeypatch.context() as patch:
        patch.setattr(f"cold_jax._kernels.{name}", stand_in)
        found = library._load.__wrapped__()
    assert found.instructions is None and re.search(cause, found.obstacle)


def test_a_clone_without_a_library_uses_that_of_the_install(monkeypatch, tmp_path):
    built = Path(library._library_path())
    (folder := tmp_path / "cold_jax" / "_kernels").mkdir(parents=True)
    (tmp_path / "cold_jax-0.3.dist-info").mkdir()
    shutil.copy(built, folder)
    monkeypatch.setattr(sys, "path", [str(tmp_path)])
    monkeypatch.setattr(library.importlib.util, "find_spec", lambda _: None)
    assert library._library_path() == str(folder / built.name)


def test_the_environment_turns_them_off(monkeypatch):
    monkeypatch.setenv("COLD_JAX_KERNELS", "Off")
    assert library._load.__wrapped__() == (None, "they are switched off by COLD_JAX_KERNELS=Off")
    monkeypatch.setenv("COLD_JAX_KERNELS", "never")
    with pytest.raises(ValueError, match="must be on, off, avx2 or plain, found 'never'"):
        library._load.__wrapped__()


def python(*arguments, cwd=ROOT, **environment):
    command, environment = [sys.executable, *map(str, arguments)], os.environ | CACHE_EVERYTHING | environment
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


CHECKSUMS = """
import os, zlib, jax, numpy as np
from cold_jax._problem import oracle
from tests.kernels.test_kernels import linear_problem
for density in (None, 0.3):
    problem, *_ = linear_problem("softmax", (30_000, 20_000), 40, 7, np.float32, density)
    x = np.float32(np.sin(np.arange(2 * 280)).reshape(2, -1))
    print(zlib.crc32(np.asarray(jax.jit(oracle.gradients)(problem, x)).tobytes()))
print(sum("XLAEigen" in open(f"/proc/self/task/{task}/comm").read() for task in os.listdir("/proc/self/task")))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it counts threads as Linux shows them")
def test_results_do_not_depend_on_the_number_of_threads():
    (*few, one), (*many, seven) = (python("-c", CHECKSUMS, NPROC=count).split() for count in "17")
    assert few == many and int(one) < int(seven)


@pytest.mark.slow
@pytest.mark.parametrize(("wish", "instructions"), [("plain", "128-bit"), ("avx2", "AVX2")])
def test_narrower_instructions(wish, instructions):
    if wish == "avx2" and "AVX-512" not in cj.kernels.status():
        pytest.skip("this CPU has none wider")
    some = "6-dense or 6-sparse or 9-dense or extreme or hub or float32-ring or 799 or 513 or 2001"
    python("-m", "pytest", "tests/kernels/test_kernels.py", "-k", some, COLD_JAX_KERNELS=wish)
    assert instructions in python("-c", "import cold_jax; print(cold_jax.kernels.status())", COLD_JAX_KERNELS=wish)


@pytest.mark.slow
@pytest.mark.skipif(not os.environ.get("COLD_JAX_LONG_TESTS"), reason="COLD_JAX_LONG_TESTS is not set")
@pytest.mark.parametrize("instructions", ["on", "avx2", "plain"])
def test_under_the_address_sanitizer(source, instructions):
    """This needs GCC's sanitizer."""
    flags = "-fsanitize=address -fno-omit-frame-pointer"
    python("setup.py", "build_ext", "--inplace", cwd=source, CFLAGS=flags, CXXFLAGS=flags, LDFLAGS=flags)
    assert b"__asan_report" in next(source.rglob("_native*.so")).read_bytes()
    shutil.copytree(ROOT / "tests", source / "tests")
    runtimes = [
        subprocess.check_output(["g++", f"-print-file-name={name}.so"], text=True).strip()
        for name in ("libasan", "libstdc++")
    ]
    environment = {"LD_PRELOAD": " ".join(runtimes), "ASAN_OPTIONS": "detect_leaks=0", "COLD_JAX_KERNELS": instructions}
    assert "skipped" not in python(
        "-m", "pytest", "-s", "tests/kernels/test_kernels.py", cwd=source, PYTHONPATH="", **environment
    )


@pytest.mark.slow
def test_without_a_compiler_it_installs_and_solves(source, tmp_path):
    options = ["--no-deps", "--no-build-isolation", "--no-index", "--target", tmp_path / "site"]
    python("-m", "pip", "install", *options, source, CC="no-such-compiler", CXX="no-such-compiler")
    script = "import numpy, cold_jax as cj; print(cj.kernels.status(), cj.average(numpy.eye(3), cj.networks.ring(3)))"
    printed = python("-c", script, cwd=tmp_path / "site", PYTHONPATH="")
    assert "not built" in printed and "converged" in printed
