"""Two fits whose rows differ by one or two would give those rows away, so a site refuses the second."""

import numpy as np
import pytest
from scipy import sparse

import cold_jax as cj
from cold_jax._sites.keys import read_key
from cold_jax._sites.row_sets import RowSet, RowSets
from tests.cli.tables import ROWS, Y, prepared, table
from tests.sites.harness import Study

pytestmark = pytest.mark.usefixtures("little_waiting")
DROP = [*Y, "--missing", "drop"]


def tables(gaps=0, **columns):
    """At east, the column kg lacks this many values."""
    kg = {name: [*[""] * gaps * (name == "east"), *range(60)] for name in ROWS}
    return [table(name, kg=kg[name], **columns) for name in ROWS]


def at_east(folder, files, *flags):
    return prepared(folder, files, *flags)[0][1]


@pytest.mark.parametrize(("gaps", "is_refused"), [(0, False), (1, True), (2, True), (3, False)])
@pytest.mark.parametrize("order", [1, -1])
def test_nested_fits_may_not_differ_by_one_or_two_dropped_rows(tmp_path, gaps, is_refused, order):
    first, second = [["--columns", "age"], ["--columns", "age,kg"]][::order]
    assert not isinstance(at_east(tmp_path, tables(gaps), *DROP, *first), Exception)
    found = at_east(tmp_path, tables(gaps), *DROP, *second)
    assert isinstance(found, Exception) == is_refused
    assert (f"differ in just {gaps} from" in str(found) and "min_count=" in str(found)) == is_refused
    assert len(list((tmp_path / "east.key.rows").iterdir())) == 1 + (gaps == 3)


def test_rows_are_known_again_in_another_order_and_by_their_weights(tmp_path):
    north, east, west = tables(w=[1, 2], v=[1, 2])
    east.loc[5, "v"] = 0
    at_east(tmp_path, [north, east, west], *Y, "--weights", "w", "--drop", "v")
    shuffled = east.iloc[::-1, ::-1]
    assert not isinstance(at_east(tmp_path, [north, shuffled, west], *Y, "--columns", "age"), Exception)
    assert "differ in just 1" in str(at_east(tmp_path, [north, shuffled[1:], west], *Y, "--columns", "age"))
    assert "differ in just 1" in str(at_east(tmp_path, [north, east, west], *Y, "--weights", "v", "--drop", "w"))


def test_rows_that_are_alike_count_each_time(tmp_path):
    files = ["0 1:1\n1 1:2\n1 1:1\n" * 5] * 3
    at_east(tmp_path, files)
    assert "differ in just 2" in str(at_east(tmp_path, [files[0], files[0] + "0 1:1\n" * 2, files[0]]))


def test_a_study_that_sends_no_sum_uses_no_rows(tmp_path):
    north, east, west = tables()
    assert "lacks" in str(at_east(tmp_path, [north, east, west.drop(columns="kg")], *Y))
    assert not isinstance(at_east(tmp_path, [north, east[1:], west], *Y), Exception)


@pytest.mark.slow
@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
def test_a_program_may_not_leave_one_sample_out(tmp_path, layout):
    study, features = Study(tmp_path, [["north", "east"]]), np.random.default_rng(0).normal(size=(20, 3)).astype("f")

    def solve(site, first):
        problem = cj.objectives.least_squares(layout(features[:, 1:]), features[:, 0], [np.arange(first, 20)[::-1]])
        return site.solve(problem, cj.NIDS(0.1), steps=1, tol=0).steps

    assert study.in_threads(lambda site, _: solve(site, 0)) == {"north": 1, "east": 1}
    assert all("differ in just 1" in str(error) for error in study.in_threads(lambda site, _: solve(site, 1)).values())
    lenient = {name: study.site(name, min_count=1) for name in study.names}
    assert study.in_threads(lambda site, _: solve(site, 1), **lenient) == {"north": 1, "east": 1}


@pytest.fixture
def used(tmp_path):
    return RowSets(tmp_path / "north.key", read_key(Study(tmp_path).folder / "north.key"), min_count=3)


def test_a_folder_that_cannot_be_written_or_read_is_named(tmp_path, used):
    rows, folder = RowSet(np.arange(9), np.arange(9)), tmp_path / "north.key.rows"
    folder.touch()
    with pytest.raises(ValueError, match="Cannot note this site's rows in .*north.key.rows"):
        used.admit(rows)
    folder.unlink()
    used.admit(rows)
    (file,) = folder.iterdir()
    for content in (b"", b"noise", file.read_bytes()[:-9]):
        file.write_bytes(content)
        with pytest.raises(ValueError, match=f"{file.name} is damaged"):
            used.check(rows)
