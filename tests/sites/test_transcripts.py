"""What a site's transcript shows its parent: all of its sums without masks, and nothing with them."""

import contextlib
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest

import cold_jax as cj
from cold_jax._sites import collectives, fixed_point
from cold_jax._sites.fixed_point import Window
from cold_jax._sites.masks import Masks
from cold_jax._utils.jax_versions import enable_x64
from tests.sites.harness import Study, is_uniform, masked_bytes, transcript

pytestmark = pytest.mark.slow
D, ROWS = 4, {"north": 30, "east": 50, "west": 41}
RANDOM = np.random.default_rng(0)
FEATURES = {name: RANDOM.normal(size=(rows, D)) * [1, 10, 0.1, 3] + 1 for name, rows in ROWS.items()}
TARGETS = {name: features.sum(axis=1) + RANDOM.normal(size=len(features)) for name, features in FEATURES.items()}


class Run(NamedTuple):
    params: np.ndarray
    sent: dict  # The lines of each site's transcript, less those that only keep a link going.


def least_squares(folder, label):
    """East is the root, and so the parent of the leaf west."""

    def work(site, name):
        with enable_x64():
            site.average(FEATURES[name].mean(axis=0))
            problem = cj.objectives.least_squares(FEATURES[name], TARGETS[name], [np.arange(ROWS[name])])
            return np.asarray(site.solve(problem, cj.LBFGS(), tol=1e-12).params)

    study = Study(folder)
    found = study.in_threads(work, **{name: study.site(name, transcript=folder / f"{name}.{label}") for name in ROWS})
    assert not any(isinstance(result, Exception) for result in found.values()), found
    return Run(found["west"], {name: transcript(folder / f"{name}.{label}") for name in ROWS})


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """One study with the same keys: as if three sites were too few to mask, with masks of zero, and twice as it is."""
    folder = tmp_path_factory.mktemp("study")
    changes = {
        "floats": mock.patch.object(collectives, "FEWEST_TO_MASK", 4),
        "zero masks": mock.patch.object(Masks, "digits", lambda _, number, count: np.zeros(count, np.int32)),
        "masked": contextlib.nullcontext(),
        "masked again": contextlib.nullcontext(),
    }
    found = {}
    for label, change in changes.items():
        with change:
            found[label] = least_squares(folder, label)
    return found


def last_before(lines, step, size=None):
    return [line["payload"] for line in lines if line["step"] < step and size in (None, len(line["payload"]))][-1]


def gradient_as_the_parent_reads_it(run, step):
    """It ends the leaf's last message. The parent has told the leaf its window itself."""
    message = last_before(run.sent["west"], step)
    if not any(line["kind"] == "masked sum" for line in run.sent["west"]):
        return np.frombuffer(message)[-D:]
    window = Window(*np.frombuffer(last_before(run.sent["east"], step, size=10), np.int16)[-2:].tolist())
    zeros = fixed_point.zeros(D, window, len(ROWS))
    return fixed_point.decode(zeros.plus(np.frombuffer(message[-zeros.packed_size :], np.uint8)), window)


def reconstructed_gram(run):
    """Fit the leaf's gradients to the points that its parent sent it. Their slope is AᵀA, times a public weight."""
    to_leaf = [line for line in run.sent["east"] if line["to"] == "west"]
    moves = [line for line in to_leaf if len(line["payload"]) == 1 + 8 * D][: D + 2]
    points = [np.zeros(D)]
    accepted_point = points[0]
    for line in moves[:-1]:
        accepted_point = points[-1] if line["payload"][0] else accepted_point
        points.append(accepted_point + np.frombuffer(line["payload"][1:]))
    gradients = [gradient_as_the_parent_reads_it(run, line["step"]) for line in moves]
    slope = np.linalg.lstsq(np.column_stack([points, np.ones(len(points))]), gradients)[0][:D]
    return slope * sum(ROWS.values()) / len(ROWS)


def test_only_the_masks_keep_a_parent_from_working_out_a_leafs_gram_matrix(runs):
    gram = FEATURES["west"].T @ FEATURES["west"]
    for label in ("floats", "zero masks"):
        np.testing.assert_allclose(reconstructed_gram(runs[label]), gram, rtol=1e-6)
    assert not np.isclose(reconstructed_gram(runs["masked"]), gram, rtol=0.01).any()


def test_a_leafs_messages_are_uniform_and_new_in_each_run(runs):
    first, second = (masked_bytes(runs[label].sent["west"]) for label in ("masked", "masked again"))
    assert is_uniform(first) and is_uniform(second) and is_uniform(first - second)
    assert not is_uniform(masked_bytes(runs["zero masks"].sent["west"]))


def test_no_sites_own_figure_is_in_any_message(runs):
    def appearances(run, name):
        figures = [np.float64(ROWS[name]), *FEATURES[name].mean(axis=0) / len(ROWS)]
        everything = b"".join(line["payload"] for lines in run.sent.values() for line in lines)
        return [figure.tobytes() in everything for figure in figures]

    assert all(appearances(runs["floats"], "west"))
    assert not any(any(appearances(runs["masked"], name)) for name in ROWS)


def test_masks_change_no_bit_of_the_answer(runs):
    assert np.array_equal(runs["masked"].params, runs["zero masks"].params)
    exact = np.linalg.lstsq(np.vstack(list(FEATURES.values())), np.hstack(list(TARGETS.values())))[0]
    for label in ("floats", "masked"):
        np.testing.assert_allclose(runs[label].params, exact, rtol=1e-9)
