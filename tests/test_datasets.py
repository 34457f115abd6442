"""Splits, MNIST from a folder, and tensorflow-datasets against a server on loopback."""

import functools
import gzip
import http.server
import importlib.util
import struct
import sys
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cold_jax as cj
from cold_jax.data import _tfds
from experiments.two_processes import free_port

IMAGES, LABELS = np.random.default_rng(0).integers(0, 256, (50, 28, 28), np.uint8), np.uint8(np.arange(50) % 10)
needs_tfds = pytest.mark.skipif(
    not importlib.util.find_spec("tensorflow_datasets"), reason="the tfds extra is not installed"
)


@given(count=st.integers(12, 200), nodes=st.integers(1, 12), alpha=st.floats(0.001, 100), seed=st.integers(0, 99))
def test_splits_deal_every_sample_once(count, nodes, alpha, seed):
    labels = np.random.default_rng(seed).integers(0, 3, count)
    by_label, randomly = cj.data.split_by_label(labels, nodes), cj.data.split_randomly(count, nodes, seed)
    for shards in (by_label, randomly, cj.data.split_dirichlet(labels, nodes, alpha, seed)):
        assert len(shards) == nodes and all(map(len, shards)) and sorted(np.concatenate(shards)) == list(range(count))
    assert np.concatenate(by_label).tolist() == sorted(range(count), key=lambda k: labels[k])
    assert np.ptp([len(shard) for shard in by_label + randomly]) <= 1


def test_alpha_sets_the_skew():
    labels = np.arange(5000) % 5

    def purity(alpha):
        return np.mean(
            [np.bincount(labels[shard]).max() / len(shard) for shard in cj.data.split_dirichlet(labels, 8, alpha)]
        )

    assert purity(1000) < 0.3 and purity(0.05) > 0.6
    with pytest.raises(ValueError, match="empty"):
        cj.data.split_randomly(3, 4)


def write_idx(folder, packed=True):
    for name, array in (("images-idx3", IMAGES), ("labels-idx1", LABELS)):
        content = struct.pack(f">{array.ndim + 1}I", 0x800 + array.ndim, *array.shape) + array.tobytes()
        (folder / f"train-{name}-ubyte{'.gz' * packed}").write_bytes(gzip.compress(content) if packed else content)


def assert_is_our_mnist(features, labels):
    assert features.dtype == np.float32 and labels.tolist() == LABELS.tolist()
    np.testing.assert_allclose(features * 255, IMAGES.reshape(50, 784), atol=1e-4)


@pytest.mark.parametrize("packed", [True, False])
def test_mnist_from_a_folder(tmp_path, packed):
    with pytest.raises(FileNotFoundError, match="train-images-idx3-ubyte"):
        cj.data.load_mnist(tmp_path)
    write_idx(tmp_path, packed)
    assert_is_our_mnist(*cj.data.load_mnist(tmp_path))
    images = next(tmp_path.glob("*images*"))
    images.write_bytes(images.read_bytes()[:-50])
    with pytest.raises(ValueError, match="truncated"):
        cj.data.load_mnist(tmp_path)


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    write_idx(tmp_path)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("COLD_JAX_MNIST_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path / "prepared"))
        yield
        server.shutdown()


@needs_tfds
def test_mnist_through_tfds(mirror, monkeypatch):
    with monkeypatch.context() as offline:
        offline.setenv("COLD_JAX_MNIST_URL", f"http://127.0.0.1:{free_port()}")
        with pytest.raises(ConnectionError, match="local folder"):
            cj.data.load_mnist()
    assert_is_our_mnist(*cj.data.load_mnist())
    monkeypatch.setenv("COLD_JAX_MNIST_URL", f"http://127.0.0.1:{free_port()}")
    assert_is_our_mnist(*cj.data.load_tfds("mnist"))
    assert "tensorflow" not in sys.modules


@needs_tfds
def test_another_set_by_name(mirror, tmp_path):
    _tfds._mnist_builder()  # which enters the catalogue under a name of its own
    assert_is_our_mnist(*cj.data.load_tfds("cold_jax_mnist", data_dir=tmp_path / "other"))
    with pytest.raises(ValueError, match="catalogue"):
        cj.data.load_tfds("no_such_set")


def test_without_the_extra(mirror, monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorflow_datasets", None)
    _tfds._mnist_builder.cache_clear()
    with pytest.raises(ImportError, match="tfds extra.*local folder"):
        cj.data.load_mnist()
