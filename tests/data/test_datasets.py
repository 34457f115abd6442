"""Test the splits, and the loaders of MNIST and tensorflow-datasets against a server on loopback."""

import errno
import functools
import gzip
import hashlib
import http.server
import json
import pathlib
import struct
import sys
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cold_jax as cj
from cold_jax.data import _downloads
from experiments.studies import free_port

IMAGES, LABELS = np.random.default_rng(0).integers(0, 256, (50, 28, 28), np.uint8), np.uint8(np.arange(50) % 10)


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
    """Serve our small files, which stand in for MNIST's."""
    write_idx(tmp_path)
    for name in _downloads._CHECKSUMS:
        content = gzip.decompress((tmp_path / f"{name}.gz").read_bytes())
        monkeypatch.setitem(_downloads._CHECKSUMS, name, hashlib.sha256(content).hexdigest())
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("COLD_JAX_MNIST_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path / "kept"))
        yield
        server.shutdown()


def go_offline(monkeypatch):
    monkeypatch.setenv("COLD_JAX_MNIST_URL", f"http://127.0.0.1:{free_port()}")


def test_mnist_is_downloaded_once_with_no_extra(mirror, monkeypatch, tmp_path):
    for package in ("tensorflow_datasets", "array_record"):
        monkeypatch.setitem(sys.modules, package, None)
    with monkeypatch.context() as offline, pytest.raises(ConnectionError, match="local folder"):
        go_offline(offline)
        cj.data.load_mnist()
    assert_is_our_mnist(*cj.data.load_mnist())
    go_offline(monkeypatch)
    assert_is_our_mnist(*cj.data.load_mnist())
    for path in list((tmp_path / "kept").rglob("*-ubyte")):  # Release 0.1 left them packed, under such names.
        path.with_name(f"host_{path.name}SDmKk01na.gz").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()
    assert_is_our_mnist(*cj.data.load_tfds("mnist"))
    with pytest.raises(ImportError, match="tfds extra.*local folder"):
        cj.data.load_tfds("iris")


def test_a_changed_pixel_is_refused_from_a_mirror_and_mended_in_the_kept_copy(mirror, tmp_path):
    served = next(tmp_path.glob("*images*"))
    sound = served.read_bytes()
    changed = gzip.compress(gzip.decompress(sound)[:-1] + bytes([IMAGES[-1, -1, -1] ^ 1]))
    served.write_bytes(changed)
    with pytest.raises(ValueError, match="not MNIST's train-images.*checksum"):
        cj.data.load_mnist()
    assert not any(path.is_file() for path in (tmp_path / "kept").rglob("*"))
    served.write_bytes(sound)
    cj.data.load_mnist()
    next((tmp_path / "kept").rglob("*images*")).write_bytes(changed)
    assert_is_our_mnist(*cj.data.load_mnist())


def test_the_checksums_are_those_of_mnist(mnist_folder):
    for name, checksum in _downloads._CHECKSUMS.items():
        content = _downloads._gunzip(next(mnist_folder.glob(f"{name}*")).read_bytes(), name)
        assert hashlib.sha256(content).hexdigest() == checksum


def disk_full(*arguments, **options):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_a_full_disk_is_no_failed_download(mirror, monkeypatch):
    monkeypatch.setattr(pathlib.Path, "write_bytes", disk_full)
    with pytest.raises(OSError, match="Cannot write to .*kept.*No space left") as caught:
        cj.data.load_mnist()
    assert caught.value.errno == errno.ENOSPC


@functools.cache
def _our_builder(tfds):
    class ColdJaxSample(tfds.core.GeneratorBasedBuilder):
        VERSION = tfds.core.Version("1.0.0")

        def _info(self):
            image = tfds.features.Tensor(shape=(28, 28), dtype=np.uint8, encoding="bytes")
            features = tfds.features.FeaturesDict({"image": image, "label": np.int64})
            return tfds.core.DatasetInfo(
                builder=self, features=features, supervised_keys=("image", "label"), disable_shuffling=True
            )

        def _split_generators(self, downloads):
            return {"train": self._generate_examples()}

        def _generate_examples(self):
            yield from enumerate({"image": image, "label": int(k)} for image, k in zip(IMAGES, LABELS, strict=True))

    return ColdJaxSample


@pytest.fixture
def builder(monkeypatch):
    """Register a data set of our own in the catalogue."""
    tfds = pytest.importorskip("tensorflow_datasets")
    monkeypatch.setattr("tensorflow_datasets.core.utils.gcs_utils._is_gcs_disabled", True)
    return _our_builder(tfds)


def test_a_set_by_name(builder, tmp_path, monkeypatch):
    load = functools.partial(cj.data.load_tfds, "cold_jax_sample", data_dir=tmp_path)
    with monkeypatch.context() as patch, pytest.raises(ImportError, match="array_record.*Linux only"):
        patch.setitem(sys.modules, "array_record", None)
        load()
    with monkeypatch.context() as patch, pytest.raises(OSError, match="Cannot write to .*No space left"):
        patch.setattr(builder, "_split_generators", disk_full)
        load()
    assert_is_our_mnist(*load())
    assert "tensorflow" not in sys.modules
    with pytest.raises(ValueError, match="catalogue"):
        cj.data.load_tfds("no_such_set")


def test_a_set_prepared_as_tfrecord(builder, tmp_path):
    load = functools.partial(cj.data.load_tfds, "cold_jax_sample", data_dir=tmp_path)
    load()
    stored, notes = next(tmp_path.rglob("*.array_record-*")), next(tmp_path.rglob("dataset_info.json"))
    source = builder(data_dir=tmp_path).as_data_source("train").data_source
    records = b"".join(struct.pack("<QI", len(source[k]), 0) + source[k] + bytes(4) for k in range(50))
    converted = stored.rename(stored.with_name(stored.name.replace("array_record", "tfrecord")))
    notes.write_text(json.dumps(json.loads(notes.read_text()) | {"fileFormat": "tfrecord"}))
    converted.write_bytes(records)
    assert_is_our_mnist(*load())
    assert load(split="train[13:16]")[1].tolist() == [3, 4, 5]
    converted.write_bytes(records[:-9])
    with pytest.raises(ValueError, match="truncated"):
        load()
