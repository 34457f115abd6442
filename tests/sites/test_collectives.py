"""Masked sums, maxima and votes between three sites, each a thread on real sockets."""

import math
from unittest import mock

import jax.numpy as jnp
import numpy as np
import pytest

import cold_jax as cj
from cold_jax._api.site import calls_of, new_call
from cold_jax._sites import fixed_point
from cold_jax._sites.cox import count_sites_with_events
from tests.sites.harness import Study

pytestmark = pytest.mark.usefixtures("little_waiting")
INF, NAN = math.inf, math.nan


def at_all_sites(folder, work):
    """The result of `work(collectives)`, which must have the same bits at every site."""
    found = Study(folder).in_threads(
        lambda site, _: calls_of(site).make(new_call(site, lambda call: work(call.collectives)))
    )
    for result in found.values():
        assert not isinstance(result, Exception), result
        np.testing.assert_equal(result, found["north"])
    return found["north"]


def test_sums_are_exact_while_their_units_jump(tmp_path):
    random = np.random.default_rng(0)
    units = [1, 1.5, 1e300, 1e-300, 0, 1, [1e-200, 1, 1e200], 1, [[1e-30], [1], [1e30]]]
    series = [random.normal(size=(3, 3)) * unit for unit in units]
    found = at_all_sites(tmp_path, lambda sites: [sites.sum(rows[sites.node]) for rows in series])
    assert np.array_equal(found, [list(map(math.fsum, rows.T)) for rows in series])


def test_a_sum_like_the_last_takes_one_trip(tmp_path):
    def trips(sites, value):
        before = sites.totals.all_reduces
        sites.sum(np.float32(value))
        return sites.totals.all_reduces - before

    values = [1, 3, 1e5, 1, 1e5, 1e30]
    assert at_all_sites(tmp_path, lambda sites: [trips(sites, value) for value in values]) == [2, 1, 3, 1, 1, 3]


def test_what_is_not_finite_sums_as_floats_do(tmp_path):
    rows = np.float32([[1, INF, 1, INF, NAN, 3e38], [2, 2, -INF, -INF, 2, 3e38], [4, 4, 4, 4, 4, 0]])
    found = at_all_sites(tmp_path, lambda sites: [sites.sum(own) for own in (np.ones(6, "f"), rows[sites.node])])
    np.testing.assert_equal(found[1], np.float32([7, INF, -INF, NAN, NAN, INF]))


@pytest.mark.parametrize("odd_one", [1e9, INF], ids=["too large", "not finite"])
def test_the_root_cannot_open_a_sum_that_lacks_one_sites_share(tmp_path, odd_one):
    opened = []

    def work(sites):
        masked = sites._masked
        sites.sum(np.ones(1))
        (window,) = masked._windows[(1, np.dtype(float)),]
        summed = masked._of_residues

        def spying(blocks):
            totals = summed(blocks)
            if sites.parent is None:
                opened.extend(fixed_point.decode(total, window)[0] for total in totals if total.bits > 32)
            return totals

        with mock.patch.object(masked, "_of_residues", spying):
            return sites.sum(np.array([[1.25, 2.5, odd_one][sites.node]]))

    assert at_all_sites(tmp_path, work) == odd_one + 3.75
    assert len(opened) == 2 and 3.75 not in opened


def test_integers_flags_and_maxima(tmp_path):
    floats = np.float32([[-8, -16, 1, -0.0, -INF], [-24, 8, NAN, -1, -INF], [-16, 0, INF, -2, -INF]])
    integers = np.int16([[-5, 3, -(2**15)], [-7, 2**15 - 1, -(2**15)], [-6, -1, -(2**15)]])

    def work(sites):
        node = sites.node
        maxima = [sites.maximum(own) for own in (floats[node], integers[node], [node == 1, False], 2.5, node - 7)]
        shared = [sites.maximum_of_shared(own) for own in (0.1, 0.1 * node)]
        return [*maxima, *shared, *sites.sums([np.array(-(2**60) + node), np.float32([0.5, -1.5])])]

    expected = [floats.max(axis=0), integers.max(axis=0), [True, False], 2.5, -5, 0.1, 0.2, -3 * 2**60 + 3, [1.5, -4.5]]
    np.testing.assert_equal(at_all_sites(tmp_path, work), expected)


def test_digests_are_compared_among_the_sites_that_give_one(tmp_path):
    def work(sites):
        node = sites.node
        return sites.are_same(2**56 - 1, 4 + node, [5, 5, None][node], [5, 6, None][node], None)

    assert at_all_sites(tmp_path, work) == [True, False, True, False, None]


@pytest.mark.parametrize(("with_events", "is_masked"), [(3, True), (2, False), (1, False)])
def test_sites_without_events_hide_nobody(tmp_path, with_events, is_masked):
    def work(sites):
        return count_sites_with_events(sites, sites.node < with_events), not sites.exposure.notices

    assert at_all_sites(tmp_path, work) == (with_events, is_masked)


@pytest.mark.slow
def test_a_loss_that_is_not_finite_at_one_site_shortens_the_step(tmp_path):
    """The sum of the losses is least at x = (9 − √17) / 6, and Newton's first step goes beyond west's edge at 1."""

    def work(site, name):
        edge = np.float32([1 if name == "west" else 1e30])
        weight = np.float32([name == "west"]) * 4 / 3
        problem = cj.Problem(lambda x, own: (x - 2) ** 2 - own[1] * jnp.log(own[0] - x), 0.0, (edge, weight))
        return site.solve(problem)

    for solution in Study(tmp_path).in_threads(work).values():
        assert solution.status == "converged" and solution.params == pytest.approx((9 - 17**0.5) / 6, rel=1e-5)
