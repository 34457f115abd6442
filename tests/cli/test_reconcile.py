"""Sites must encode and standardise their files as `fit` does all of them."""

import numpy as np
import pytest
from scipy import sparse

from cold_jax._sites.agreement import digest
from cold_jax.data._text import caseless
from tests.cli.tables import ROWS, Y, prepared, table
from tests.sites.harness import all_that_is_sent

pytestmark = pytest.mark.usefixtures("little_waiting")


def libsvm(rows, first, last):
    return "".join(f"{k % 2} {first}:{k + 1} {last}:{rows - k}\n" for k in range(rows))


CASES = {
    "categories": (
        [table("north", ward=list("ab")), table("east", Ward=list("cb")).iloc[:, ::-1], table("west", ward=["d"])],
        *Y,
        "--summary",
    ),
    "numbers at one site": (
        [table("north", stage=[1, 2]), table("east", stage=[1, "3+"]), table("west", stage=["3+"])],
        *Y,
    ),
    "codes, dates and spellings": (
        [
            table("north", post=["01067"], ward=[1, 2], day=["2024-03-01"], town=["New\u00a0York", "NA"]),
            table("east", post=[80331], ward=[2, 7], day=["2024-03-02"], town=["New York", "none"]),
            table("west", post=["04109", 80331], ward=[1], day=["2024-03-02"], town=["new york"]),
        ],
        *[*Y, "--categorical", "ward", "--na-values", "none", "--missing", "mean"],
    ),
    "booleans": ([table("north", ill=[True]), table("east", ill=["true", "false"]), table("west", ill=[False])], *Y),
    "one value in several spellings": (
        [
            table("north", s=["1.0", "2.0"], ill=[True, False], y=["TRUE", "FALSE"]),
            table("east", s=[1, 2, 3], ill=[1, 0], y=[1, 0]),
            table("west", s=["02", "03"], ill=["1.0"], y=["True"]),
        ],
        *[*Y, "--categorical", "s"],
    ),
    "levels that are meant to differ": (
        [
            table("north", a=list("pq"), y=["no", "yes"]),
            table("east", a=list("rs"), y=["No"]),
            table("west", a=["p"], y=["no"]),
        ],
        *[*Y, "--categorical", "a", "y"],
    ),
    "missing": (
        [
            table("north", kg=[""], a=["x", "", "y"]),
            table("east", kg=["5 kg", "7 kg", "9 kg", "NA"], a=["z"]),
            table("west", kg=[8], a=[""]),
        ],
        *Y,
        "--missing",
        "mean",
    ),
    "dropped rows": (
        [table("north", a=["x", "y"], b=[1, ""]), table("east", a=["z"], b=[2]), table("west", a=["x"], b=[3])],
        *Y,
        "--missing",
        "drop",
    ),
    "identifiers": ([table(name, id=[f"{name}{k}" for k in range(60)], none=[""]) for name in ROWS], *Y),
    "a column at one site": ([table("north"), table("east", extra=[1]), table("west")], *Y, "--drop", "extra"),
    "classes": ([table("north", y=["b"]), table("east", y=["c", "b"]), table("west", y=["a"])], *Y),
    "numbered classes": ([table("north", y=[5]), table("east", y=[9, 5]), table("west", y=[-1])], *Y),
    "counts": (
        [table(name, y=range(9), w=[1, 2, 0], t=[0.5, ROWS[name]]) for name in ROWS],
        *Y,
        "--loss",
        "poisson",
        "--weights",
        "w",
        "--offset",
        "t",
    ),
    "fractions at one site": (
        [table("north", w=[2]), table("east", w=[1, 2]), table("west", w=[1.5])],
        *Y,
        "--weights",
        "w",
    ),
    "a class without weight": (
        [
            table("north", y=list("ab"), w=[0, 1]),
            table("east", y=list("bc"), w=[2]),
            table("west", y=list("ac"), w=[0, 1]),
        ],
        *[*Y, "--weights", "w", "--loss", "logistic", "--positive", "b"],
    ),
    "many indicators": (
        [
            table(
                name, **{f"c{k}": [*(f"{name}{level}" for level in range(ROWS[name] // 4 - 1)), ""] for k in range(9)}
            )
            for name in ROWS
        ],
        *[*Y, "--missing", "mean", "--categorical", *(f"c{k}" for k in range(9))],
    ),
    "constant columns": (
        [table(name, one=[1], own=[ROWS[name]], ward=list("abc"), w=[0, 1, 1]) for name in ROWS],
        *[*Y, "--summary", "--weights", "w"],
    ),
    "huber": ([table(name) for name in ROWS], *Y, "--loss", "huber"),
    "events": ([table("north", e=[1]), table("east", e=[1, 2]), table("west", e=[2])], *Y, "--event", "e"),
    "censoring": ([table("north", c=[1]), table("east", c=[0, 1]), table("west", c=[0])], *Y, "--censored", "c"),
    "no header": ([table(name).to_csv(index=False, header=False) for name in ROWS], "--target", "0"),
    "libsvm": ([libsvm(24, 1, 3), libsvm(60, 0, 2), libsvm(36, 2, 7)], "--drop", "5"),
}


@pytest.mark.parametrize("case", CASES)
def test_sites_prepare_their_rows_as_fit_does(tmp_path, case):
    sites, pooled = prepared(tmp_path, *CASES[case], min_count=1 if case == "libsvm" else 3)
    expected = pooled()
    for own in sites:
        assert not isinstance(own, Exception), own
        assert (own.loss, own.classes, own.names) == (expected.loss, expected.classes, expected.names)
        assert sparse.issparse(own.features) == (case in ("libsvm", "many indicators"))
        assert own.weights_are == expected.weights_are
        np.testing.assert_allclose(np.hstack(own.scaling), np.hstack(expected.scaling), rtol=1e-12)
        for ours, theirs in zip(*(getattr(one.schema, "columns", ()) for one in (own, expected)), strict=True):
            assert vars(ours) == vars(theirs) | {"means": theirs.means and pytest.approx(theirs.means)}
    features = sparse.vstack([sparse.csr_array(own.features) for own in sites]).toarray()
    np.testing.assert_allclose(features, sparse.csr_array(expected.features).toarray(), atol=1e-12)
    np.testing.assert_allclose(np.concatenate([own.targets for own in sites]), expected.targets, atol=1e-12)
    for role, values in expected.roles.items():
        np.testing.assert_allclose(np.concatenate([own.roles[role] for own in sites]), values)


def test_no_rows_own_value_scales_a_libsvm_column_by_default(tmp_path):
    sites, pooled = prepared(tmp_path, *CASES["libsvm"])
    assert pooled().scaling.spread.tolist() == [60, 24, 60, 24, 1, 1, 36]
    assert all(own.scaling.spread.tolist() == [64, 32, 64, 32, 1, 1, 64] for own in sites)


@pytest.mark.parametrize(
    ("columns", "flags", "message"),
    [
        (
            [{"x": ["5 kg", "6 kg", "7 kg"]}, {"x": ["5 lb", "6 lb", "7 lb"]}, {"x": [1]}],
            [],
            "in 'kg' at north and in 'lb' at east",
        ),
        ([{"x": [f"{k} seconds" for k in range(4)]}, {"x": [1]}, {"x": [2]}], [], "and in no unit at west"),
        ([{"y": ["no", "yes"]}, {"y": ["no"]}, {"y": ["No", "Yes"]}], [], "'y' holds 'no', 'yes' in the file of north"),
        (
            [{"sex": ["M"]}, {"sex": ["M", "F"]}, {"sex": ["male", "female"]}],
            [],
            "'female', 'male' in the file of west",
        ),
        ([{}, {}, {}], ["--drop", "x"], "a column at no site"),
        ([{"e": [0, 1]}, {"e": [1, 2]}, {"e": [1]}], ["--event", "e"], "others as 1 and 2"),
    ],
)
def test_files_that_do_not_fit_are_an_error_at_every_site(tmp_path, columns, flags, message):
    sites, _ = prepared(tmp_path, [table(name, **own) for name, own in zip(ROWS, columns, strict=True)], *Y, *flags)
    assert all(isinstance(error, ValueError) and message in str(error) for error in sites)


@pytest.mark.parametrize(
    ("columns", "messages"),
    [
        (
            [{}, {"x\x1b": [1]}, {}],
            [
                "east has a column that north lacks",
                "east has the column 'x\\x1b', which north lacks",
                "east has a column that west lacks",
            ],
        ),
        (
            [{"x": [1]}, {"x": [1]}, {}],
            [
                "north has the column 'x', which west lacks",
                "east has the column 'x', which west lacks",
                "north has a column that west lacks",
            ],
        ),
    ],
)
def test_a_column_that_some_files_lack_is_an_error_at_every_site(tmp_path, columns, messages):
    sites, _ = prepared(tmp_path, [table(name, **own) for name, own in zip(ROWS, columns, strict=True)], *Y)
    for error, message in zip(sites, messages, strict=True):
        assert isinstance(error, ValueError) and message in str(error)


def test_a_site_does_not_name_its_numbers_because_another_has_categories(tmp_path):
    (north, east, _), _ = prepared(
        tmp_path, [table("north"), table("east", age=["old"]), table("west", age=["young"])], *Y
    )
    assert "Another site reads that column as categories" in str(north) and "Lost the site north" in str(east)


def test_each_site_names_a_mismatch_from_its_own_columns_and_sends_none(tmp_path):
    tables = [table("north", kg=[1]), table("east", kg=[1], **{"hiv\x1b": [1]}), table("west", kilos=[1])]
    with all_that_is_sent() as sent:
        north, east, west = map(str, prepared(tmp_path, tables, *Y)[0])
    assert "north has the column 'kg', which west lacks" in north
    assert "east has the column 'hiv\\x1b', which north lacks" in east
    assert "west has the column 'kilos', which north lacks" in west
    assert not any(name in b"".join(sent.values()) for name in (b"hiv", b"kilos", b"age"))


@pytest.mark.parametrize("y", [[1.5, 2.5], ["well", "relapse"]])
def test_a_row_that_is_taken_for_the_header_stays_at_its_site(tmp_path, y):
    tables = [
        table(name, who=[f"Jo Bloggs{k}x" for k in range(60)], ward=["burns", "psychiatry"], y=y) for name in ROWS
    ]
    tables = [
        one[["who", "ward", "y"]].to_csv(index=False, header=name != "east")
        for name, one in zip(ROWS, tables, strict=True)
    ]
    with all_that_is_sent() as sent:
        north, east, west = map(str, prepared(tmp_path, tables, "--header")[0])
    assert "its header looks like a row of data" in east and "'Jo Bloggs0x', 'burns'" in east
    assert all("The header of east looks like a row" in said and "Bloggs" not in said for said in (north, west))
    for cell in ("Jo Bloggs0x", "burns"):
        assert cell.encode() not in sent["east"] and str(digest(caseless(cell))).encode() not in sent["east"]


def test_the_rows_of_all_sites_are_counted(tmp_path):
    tables = [table(name, kg=["", 1, 2], e=[1, 0], y=[*range(1, 12), ""], w=[1, 1, 0, 1]) for name in ROWS]
    flags = [*Y, "--missing", "mean", "--event", "e", "--weights", "w"]
    sites, pooled = prepared(tmp_path, tables, *flags)
    assert [own.counts for own in (*sites, pooled())] == [(80, 30, None, 10, 40)] * 4
    described = "The fit used 80 rows, with 30 events. For missing values, it dropped 10 rows and filled 40 cells."
    assert sites[0].counts.describe(None) == described
    sites, _ = prepared(tmp_path, [table(name, y=["b", "a", "b"]) for name in ROWS], *Y, "--positive", "a")
    assert sites[0].counts.describe(sites[0].classes) == "The fit used 120 rows: 80 in class 'b', 40 in class 'a'."


def test_a_site_is_told_what_became_of_a_column_that_it_lacks(tmp_path, capsys):
    tables = [table(name, kg=[""] if name == "north" else [5, 6, 7], none=[""]) for name in ROWS]
    prepared(tmp_path, tables, *Y, "--missing", "mean")
    said = capsys.readouterr().err
    assert "'kg' has no value at this site" in said and "Filled 24 cells with the column's mean: 'kg' (24)" in said
    assert said.count("Left out 'none', which is empty") == 3 and "Left out 'kg'" not in said
