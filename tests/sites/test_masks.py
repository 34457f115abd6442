"""Masks cancel over all members and over no fewer, and none comes twice."""

import itertools

import numpy as np
import pytest

from cold_jax._sites.keys import read_key
from cold_jax._sites.masks import Masks, fresh_nonce
from cold_jax._sites.study import read_study
from tests.sites.harness import Study, is_uniform

NAMES = ["north", "east", "west", "south"]


@pytest.fixture
def study(tmp_path):
    return read_study(Study(tmp_path, list(map(list, itertools.pairwise(NAMES)))).path)


@pytest.fixture
def masks_of(study, tmp_path):
    return lambda name, nonces: Masks(study, name, read_key(tmp_path / f"{name}.key"), nonces)


def test_only_the_masks_of_all_members_cancel(study, masks_of):
    nonces = {name: fresh_nonce(study) for name in NAMES}
    masks = [masks_of(name, nonces).digits(3, 5000) for name in NAMES]
    assert not sum(masks).any()
    assert all(is_uniform(sum(some)) for count in (1, 2, 3) for some in itertools.combinations(masks, count))


def test_two_members_that_are_no_neighbours_share_a_secret(study, masks_of):
    nonces = {name: fresh_nonce(study) for name in ("north", "south")}
    north, south = (masks_of(name, nonces).digits(0, 5000) for name in nonces)
    assert is_uniform(north) and np.array_equal(north, -south)


def test_another_message_nonce_or_set_of_members_gives_another_mask(study, masks_of):
    nonces = {name: fresh_nonce(study) for name in NAMES}
    masks = masks_of("north", nonces)
    first = masks.digits(0, 5000)
    others = [masks.digits(1, 5000), masks_of("north", dict(list(nonces.items())[:3])).digits(0, 5000)]
    others += [masks_of("north", nonces | {name: fresh_nonce(study)}).digits(0, 5000) for name in NAMES]
    assert all(is_uniform(first - other) for other in others)
    # The message's number must be the cipher's nonce. As its counter, it would only shift the stream by a block.
    assert is_uniform(first[64:] - others[0][:-64])


def test_no_message_is_masked_twice(study, masks_of):
    masks = masks_of("east", {name: fresh_nonce(study) for name in NAMES})
    masks.digits(4, 10)
    with pytest.raises(RuntimeError, match="has been used"):
        masks.digits(4, 10)
