"""Sites that do not mean the same model get an error, and those that do get that of the pooled rows."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest

import cold_jax as cj
from cold_jax._sites import agreement
from cold_jax._sites.cox import is_all_censored
from tests.problems import distance
from tests.sites.harness import Study, all_that_is_sent

pytestmark = pytest.mark.usefixtures("little_waiting")
ROWS = 30
SHARD = [np.arange(ROWS)]
TABLE = pd.DataFrame(np.random.default_rng(0).normal(size=(ROWS, 2)), columns=["age", "dose"]).astype(np.float32)
Y = 2 * TABLE.age.to_numpy()
TIMES, EVENTS = np.arange(ROWS) // 2, np.arange(ROWS) % 3 > 0


def plain(size=3, start=0.0, prox=None):
    return cj.Problem(distance, np.full(size, start, np.float32), np.ones((1, size)), prox=prox)


def cox(events=EVENTS, shards=SHARD, copies=1, **options):
    return cj.objectives.cox(pd.concat([TABLE] * copies), np.tile(TIMES, copies), events, shards, 0.01, **options)


def own_loss(table):
    return cj.Problem.from_samples(
        lambda w, row: (row[0] @ w - row[1]) ** 2, np.zeros(2, np.float32), (table, Y), SHARD
    )


def low_bounds(last):
    return np.append(np.full(999, -1e4), last)


# Each makes a site's problem from the usual value, or from the one that differs.
DIFFERENCES = {
    "the shape of params is [4] here and [3] there": (plain, 3, 4),
    "the starting params": (lambda start: plain(start=start), 0.0, 1.0),
    "the kind of loss": (lambda prox: plain(prox=prox), None, cj.prox.l1(0.1)),
    "the effect of the prox": (lambda low: plain(1, prox=cj.prox.box(low, 1)), -1, -2),
    "effect of the prox": (lambda low: plain(prox=lambda x, _: x.clip(min=low)), -5e3, -6e3),
    "the prox's numbers": (lambda last: plain(1000, prox=cj.prox.box(low_bounds(last), 1)), -1, -1.001),
    "delta is 2.0 here and 1.0 there": (lambda delta: cj.objectives.huber(TABLE, Y, SHARD, delta=delta), 1, 2),
    'ties is "breslow" here': (lambda ties: cox(ties=ties), "efron", "breslow"),
    "the same weights_are=": (lambda weight: cox(sample_weight=weight), 2, 2.5),
    "others as 1 and 2": (lambda first: cox(EVENTS + first), 0, 1),
    "Here they are 'dose', 'age'": (lambda t: cj.objectives.least_squares(t, Y, SHARD), TABLE, TABLE.iloc[:, ::-1]),
    "they are 'dose', 'age'": (own_loss, TABLE, TABLE.iloc[:, ::-1]),
}
# An all-reduce finds these differences, so the other sites learn what differs, but not at which site.
FOUND_TOGETHER = {
    "the same weights_are=": "the same weights_are=",
    "others as 1 and 2": "others as 1 and 2",
    "Here they are 'dose', 'age'": "Here they are 'age', 'dose'",
    "they are 'dose', 'age'": "Here they are 'age', 'dose'",
}


@pytest.mark.parametrize("message", DIFFERENCES)
def test_another_problem_is_an_error_at_every_site(tmp_path, message):
    make, usual, other = DIFFERENCES[message]
    found = Study(tmp_path).in_threads(lambda site, name: site.solve(make(other if name == "west" else usual)))
    assert all(isinstance(error, ValueError) for error in found.values()), found
    assert message in str(found["west"])
    at_the_others = FOUND_TOGETHER.get(message, "west does not solve the same problem")
    assert all(at_the_others in str(found[name]) for name in ("north", "east")), found


def test_another_method_is_blamed_on_its_site(tmp_path):
    found = Study(tmp_path).in_threads(lambda site, name: site.solve(plain(), cj.NIDS(0.5) if name == "west" else None))
    assert all("west does not solve the same problem: the method is " in str(found[name]) for name in ("north", "east"))


def test_labelled_values_are_averaged_only_in_one_order_and_no_label_is_sent(tmp_path):
    study, means = Study(tmp_path), pd.Series({"age": 60.0, "dose": 2.0}, dtype=np.float32)
    with all_that_is_sent() as sent:
        found = study.in_threads(lambda site, name: site.average(means[::-1] if name == "west" else means))
    assert all("differ in their names or in their order" in str(error) for error in found.values())
    whole_digest = np.int64(agreement.digest(["dose", "age"])).tobytes()
    assert b"dose" not in sent["west"] and whole_digest not in sent["west"]
    found = study.in_threads(lambda site, name: site.average(means.to_numpy() if name == "west" else means))
    assert all(solution.params.tolist() == [60, 2] for solution in found.values())


def test_names_whose_first_byte_agrees_by_chance_still_differ(tmp_path):
    twin = next(str(k) for k in range(10_000) if (agreement.digest([str(k)]) - agreement.digest(["age"])) % 256 == 0)
    values = {"north": pd.Series({"age": 1.0}), "east": pd.Series({twin: 1.0})}
    study = Study(tmp_path, [["north", "east"]])
    found = study.in_threads(lambda site, name: site.average(values[name].astype(np.float32)))
    assert all(isinstance(error, agreement.OtherNames) for error in found.values())


@pytest.mark.slow
def test_a_site_whose_only_code_is_1_is_censored_beside_one_that_has_a_2(tmp_path):
    codes = {"north": 1 + EVENTS, "east": np.ones(ROWS)}
    found = Study(tmp_path, [list(codes)]).in_threads(lambda site, name: site.solve(cox(codes[name]), cj.TreeNewton()))
    pooled = cox(np.concatenate(list(codes.values())), np.arange(2 * ROWS).reshape(2, -1), copies=2)
    expected = cj.solve(pooled, cj.networks.path(2), cj.TreeNewton()).params
    np.testing.assert_allclose([solution.params for solution in found.values()], [expected] * 2, rtol=1e-3)


@pytest.mark.slow
def test_a_lost_site_does_not_turn_censored_times_into_events(tmp_path):
    """West, which never connects, may be the only site with a 2."""
    study = Study(tmp_path, patience=2, on_lost_site="continue")
    problem = cox(np.ones(ROWS))
    found = study.in_threads(lambda site, name: site.solve(problem, cj.TreeNewton()), west=None)
    assert all(isinstance(error, ValueError) and "without west" in str(error) for error in found.values()), found


@pytest.mark.parametrize(
    ("own", "others", "present", "censored"),
    [
        ({1}, {1}, "abc", False),
        ({1}, {0, 1}, "ab", False),
        ({1}, {1, 2}, "ab", True),
        ({2}, {2}, "ab", False),
        ({1}, {1}, "ab", None),
    ],
)
def test_the_code_1_is_refused_only_where_a_lost_site_could_change_its_meaning(own, others, present, censored):
    sites = mock.Mock(sites=list(present), maximum=lambda has: np.maximum(has, [0 in others, 2 in others]))
    sites.session.study.keys = dict.fromkeys("abc")
    if censored is None:
        with pytest.raises(ValueError, match="without c no site shows"):
            is_all_censored(sites, own)
    else:
        assert is_all_censored(sites, own) is censored
