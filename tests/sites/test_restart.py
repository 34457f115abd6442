"""A site that is started again gets its earlier answers back, but only for the data that they were for."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import cold_jax as cj
from cold_jax._api.site import calls_of
from tests.problems import distance
from tests.sites.harness import Study

pytestmark = pytest.mark.usefixtures("little_waiting")
START, ONCE = np.zeros(2, np.float32), {"method": cj.NIDS(0.5), "steps": 1, "tol": 0}


def by_average(site, value):
    return site.average(value).params


def by_data(site, value):
    return site.solve(cj.Problem(distance, START, np.full((1, 2), value)), **ONCE).params[0]


def by_closure(site, value):
    return site.solve(cj.Problem(lambda x, _: distance(x, value), START, np.zeros(1)), **ONCE).params[0]


def with_a_crash(study, first_call, value_after):
    """What each site gets from its first call, or the error, if west crashes after that call and is started again."""
    answered = threading.Barrier(3, timeout=60)

    def program(name, value, waits=True):
        try:
            with study.site(name) as site:
                first = first_call(site, value)
                if waits:
                    answered.wait()
                site.average(0.0)
            return float(first)
        except ValueError as error:
            return str(error)

    with ThreadPoolExecutor() as threads:
        others = [threads.submit(program, name, 3.0) for name in ("north", "east")]
        west = study.site("west").__enter__()
        first_call(west, 6.0)
        answered.wait()
        session = calls_of(west).session
        session._closed.set()
        session._thread.join()
        with contextlib.suppress(OSError):
            session.links.close()
        return [program("west", value_after, waits=False), *(other.result() for other in others)]


@pytest.mark.parametrize(
    "first_call", [by_average, *(pytest.param(call, marks=pytest.mark.slow) for call in (by_data, by_closure))]
)
def test_changed_data_under_an_answered_call_is_an_error_at_every_site(tmp_path, first_call):
    study = Study(tmp_path)
    assert len(set(with_a_crash(study, first_call, 6.0))) == 1
    assert all("west has other data than when this call" in found for found in with_a_crash(study, first_call, 6.5))
