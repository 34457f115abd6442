"""An accelerator's shards are padded to a round length, which nothing but its compiler may notice."""

import jax
import numpy as np
import pytest
from scipy import sparse

import cold_jax as cj
from cold_jax._problem import oracle
from cold_jax._problem.shards import longest_shard
from cold_jax._sites.disclosure import Thresholds
from cold_jax._sites.samples import check_limits
from tests.problems import after, distance
from tests.programs import MESH, as_on_an_accelerator

ROWS = 900
_random = np.random.default_rng(0)
FEATURES = _random.normal(size=(ROWS, 3)).astype(np.float32)
NUMBERS = _random.gamma(2.0, size=ROWS).astype(np.float32)
LABELS = _random.integers(3, size=ROWS)
SHARDS = np.split(np.arange(ROWS), [200, 713])  # The longest has 513 rows.
NETWORK = cj.networks.ring(3)

BUILDERS = {
    "softmax": lambda: cj.objectives.softmax(FEATURES, LABELS, SHARDS, 0.1, sample_weight=NUMBERS),
    "cox": lambda: cj.objectives.cox(FEATURES, NUMBERS.round(1), LABELS > 0, SHARDS, 0.1, sample_weight=NUMBERS),
    "samples": lambda: cj.Problem.from_samples(distance, FEATURES[0], FEATURES, SHARDS),
}


def for_an_accelerator(build):
    with as_on_an_accelerator():
        return build()


@pytest.mark.parametrize(("rows", "padded"), [(1, 1), (63, 63), (3000, 3008), (15_625, 15_872), (2**17, 2**17)])
def test_the_length_is_round_and_little_longer(rows, padded):
    problem = for_an_accelerator(lambda: cj.Problem.from_samples(distance, 0.0, np.ones(rows), [np.arange(rows)]))
    assert longest_shard(problem.data) == padded


@pytest.mark.parametrize("name", BUILDERS)
def test_the_padding_counts_for_nothing(name):
    plain = BUILDERS[name]()
    rounded = for_an_accelerator(BUILDERS[name])
    assert longest_shard(rounded.data) > longest_shard(plain.data)
    x = np.cos(np.arange(plain.dimension, dtype=np.float32))
    found, expected = (jax.jit(oracle.losses_and_gradients)(problem, x) for problem in (rounded, plain))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-6), found, expected)


@pytest.mark.parametrize(
    "build",
    [
        lambda: cj.objectives.least_squares(sparse.csr_array(FEATURES), NUMBERS, SHARDS),
        lambda: cj.objectives.least_squares(FEATURES, NUMBERS, SHARDS, batch_size=4, variance_reduction=True),
        lambda: cj.Problem.from_samples(distance, FEATURES[0], FEATURES, SHARDS, batch_size=4),
    ],
)
def test_sparse_rows_and_minibatches_get_none(build):
    assert longest_shard(for_an_accelerator(build).data) == 513


@pytest.mark.slow
@pytest.mark.parametrize("mesh", [None, MESH], ids=["one", "mesh"])
def test_a_checkpoint_moves_between_a_cpu_and_an_accelerator(tmp_path, mesh):
    build, method = BUILDERS["softmax"], cj.NIDS(0.1)
    after(10, build(), NETWORK, method, checkpoint=tmp_path, record_every=5)
    resumed = after(20, for_an_accelerator(build), NETWORK, method, checkpoint=tmp_path, record_every=10, mesh=mesh)
    assert list(resumed.history["step"]) == [0, 5, 10, 20]


def test_padding_does_not_make_a_rare_class_seem_common():
    labels = np.arange(513) == 512
    problem = for_an_accelerator(lambda: cj.objectives.logistic(FEATURES[:513], labels, [np.arange(513)]))
    with pytest.raises(ValueError, match="occurs in 1 of this site's rows"):
        check_limits(problem, Thresholds(min_rows=10, min_count=5))
