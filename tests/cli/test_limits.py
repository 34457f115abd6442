"""A site keeps to its owner's limits, whatever way a column is written."""

import dataclasses
import json
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from cold_jax._cli.main import main
from cold_jax._sites import messages, session
from cold_jax._sites.study import read_study
from tests.cli.tables import ROWS, Y, prepared, table
from tests.sites.harness import Study, all_that_is_sent

pytestmark = pytest.mark.usefixtures("little_waiting")
COMMAND = ["site", "study.toml", "east", "east.csv", "--key", "east.key", "--log", "log", "--out", "out.json"]
MEAN, COX = {"missing": "mean"}, {"event": "e"}


def but(usual, *odd):
    return [*[usual] * 30, *odd, *[usual] * (30 - len(odd))]


def libsvm(rare):
    return "".join(f"{k % 2} 1:{k + 1}{' 4:1 7:2' * (k < rare)}\n" for k in range(60))


# Each has the file, the study's options, a part of the refusal, and the flag that lifts it.
REFUSED = {
    "few rows": (table("east")[:9], {}, "has 9 rows that count", "--min-rows 9"),
    "category": (table("east", a=but("x", "y", "y")), {}, "'y', a category of 'a', occurs in 2", "--min-count 2"),
    "boolean": (table("east", a=but(False, True)), {}, "'True', a category of 'a', occurs in 1", "--min-count 1"),
    "class": (table("east", y=but("well", "ill")), {}, "'ill', a class of 'y'", "--min-count 1"),
    "numbered class": (table("east", y=but(0, 1)), {}, "1, a class of the target", "--min-count 1"),
    "flag as a number": (
        table("east", a=but(0, 1)),
        {},
        "All but 1 of this site's rows are alike in 'a'",
        "--min-count 1",
    ),
    "flag the other way": (table("east", a=[0, 0, *[1] * 58]), {}, "All but 2 of this site's rows", "--min-count 2"),
    "two odd amounts": (table("east", a=but(7.5, 3, 9)), {}, "alike in 'a'", "--min-count 2"),
    "two filled cells": (table("east", a=but("", 3, 9)), MEAN, "in 'a', or have no value there", "--min-count 2"),
    "one gap in a constant": (table("east", a=but(5, "")), MEAN, "alike in 'a'", "--min-count 1"),
    "one gap in one category": (table("east", a=but("x", "")), MEAN, "alike in 'a=x'", "--min-count 1"),
    "after dropped rows": (
        table("east", a=but(0, 1, 1, 1), b=[*range(32), "", *range(27)]),
        {"missing": "drop"},
        "All but 2",
        "--min-count 2",
    ),
    "among rows with weight": (
        table("east", a=but(0, 1, 1, 1, 1), w=[0, 1]),
        {"weights": "w"},
        "All but 2 of this site's rows are alike in 'a'",
        "--min-count 2",
    ),
    "target": (table("east", y=but(0, 4, 9)), {"loss": "poisson"}, "alike in 'y'", "--min-count 2"),
    "weight": (table("east", w=but(1, 0)), {"weights": "w"}, "alike in 'w'", "--min-count 1"),
    "offset": (table("east", o=but(0, 2)), {"offset": "o"}, "alike in 'o'", "--min-count 1"),
    "events": (
        table("east", e=but("no", "yes", "yes")),
        COX,
        "All but 2 of this site's rows are alike in 'e'",
        "--min-count 2",
    ),
    "events as censoring": (table("east", c=but(1, 0)), {"censored": "c"}, "alike in 'c'", "--min-count 1"),
    "sparse": (
        libsvm(rare=2),
        {},
        "alike in '4', or have no value there, and fewer than 3 could be singled out. So it is with 2 columns",
        "--min-count 2",
    ),
    "names": (table("east", a=[f"p{k}x" for k in range(20)]), {}, "'a' has 20 levels in 60", "--min-rows 3"),
    "names as the target": (table("east", y=list("abcdefg")), {}, "'y' has 7 levels in 60", "--min-rows 8"),
    "many levels": (
        "a,y\n" + "".join(f"town {k % 41},{k / 7}\n" for k in range(820)),
        {},
        "'a' has 41 levels in 820",
        "--max-levels 41",
    ),
    "hessian": (
        table("east", **{f"x{k}": np.random.default_rng(k).normal(size=60) for k in range(19)}),
        {"summary": True},
        "for 21 parameters would show too much of its 60 rows",
        "--min-count 2",
    ),
}
ALLOWED = {
    "three rows": (table("east", a=but(0, 1, 1, 2), e=but(0, 1, 1, 1)), COX),
    "constant or empty": (table("east", a=[1], b=[""]), MEAN),
    "five small levels": (table("east", a=list("abcde"))[:15], {}),
    "six levels of ten": (table("east", a=list("abcdef")), {}),
    "a third as many parameters": (REFUSED["hessian"][0], {"summary": True, "drop": "x0"}),
    "more without a summary": (REFUSED["hessian"][0], {}),
    "dropped": (table("east", a=but(0, 1)), {"drop": "a"}),
    "dropped indices": (libsvm(rare=2), {"drop": [4, "7,99"]}),
}


@pytest.fixture
def east(tmp_path, monkeypatch, capsys):
    """It runs the site, whose neighbours are all absent, and returns its exit status and what it said."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(session, "_LEAVING", 0)
    monkeypatch.setattr(session, "_FOR_LATECOMERS", 0)
    monkeypatch.setattr(
        "cold_jax._api.site.read_study", lambda path: dataclasses.replace(read_study(path), patience=0.05)
    )

    def run(content, options, *flags):
        if not Path("study.toml").exists():
            Study(tmp_path, patience=1, **({} if isinstance(content, str) else {"target": "y"}) | options)
        Path("east.csv").write_text(content if isinstance(content, str) else content.to_csv(index=False))
        return main([*COMMAND, *flags]), capsys.readouterr()

    return run


@pytest.mark.parametrize("case", REFUSED)
def test_a_site_refuses_what_could_single_out_a_row_unless_its_owner_agrees(east, case):
    content, options, message, way_out = REFUSED[case]
    status, said = east(content, options)
    assert status == 2 and message in said.err and way_out.split()[0] in said.err.splitlines()[-1]
    assert len(Path("log").read_text().splitlines()) == 1 and not Path("out.json").exists()
    assert east(content, options, *way_out.split())[0] == 1


@pytest.mark.parametrize("case", ALLOWED)
def test_a_site_takes_part_at_the_limits(east, case):
    assert east(*ALLOWED[case])[0] == 1


def test_no_study_lowers_a_limit(east):
    status, said = east(table("east"), {"min_count": 1})
    assert status == 2 and "'min_count' is no option of a study" in said.err


def test_another_sites_category_may_not_set_apart_the_one_row_that_lacks_any(tmp_path):
    levels = {"north": list("abc"), "east": ["", *"ab" * 30][:60], "west": list("ab")}
    (north, east, _), _ = prepared(tmp_path, [table(name, a=levels[name]) for name in ROWS], *Y, "--missing", "mean")
    assert "All but 1 of this site's rows are alike in 'a=c'" in str(east) and "Lost the site east" in str(north)


@pytest.mark.parametrize("case", REFUSED)
def test_a_check_applies_every_limit(east, case):
    content, options, message, way_out = REFUSED[case]
    status, said = east(content, options, "--check")
    assert status == 2 and message in said.err
    assert east(content, options, "--check", *way_out.split())[0] == 0


def test_a_check_opens_nothing_and_prints_all_the_text_that_a_run_then_sends(east, tmp_path):
    columns = {"ward": ["burns", "\x1b[2J"], "kg": ["5 kg", "6 kg", "7 kg"], "who": [f"Jo {k}x" for k in range(60)]}
    files = [table(name, **columns, stage=[1, "3+"] if name == "north" else [1, 2], y=["well", "ill"]) for name in ROWS]
    with mock.patch("cold_jax._sites.links.Links", side_effect=AssertionError):
        status, said = east(files[1], {"summary": True}, "--check")
        described = json.loads(east(files[1], {}, "--check", "--json")[1].out)
    assert status == 0 and not any(Path(name).exists() for name in ("log", "out.json", "east.key.rows"))
    assert "'ward': categories '\\x1b[2J', 'burns'" in said.out and "'kg': numbers in 'kg'" in said.out
    assert "The whole Hessian and" in said.out and "Jo " not in said.out and "\x1b" not in said.out
    with all_that_is_sent() as sent:
        prepared(tmp_path, files, *Y)
    each = {column["name"]: column["categories"] for column in described["columns"]}
    assert described["masked"] and "would leave the site masked" in said.out
    assert each["stage"] == ["1", "2"] and each["who"] == each["age"] == []
    categories = [[], each["ward"], [], [], each["stage"], each["y"]]
    assert messages.to_json({"site": "east", "says": {"categories": categories, "classes": None}}) in sent["east"]


def test_a_check_compares_the_rows_with_those_of_earlier_fits(east, tmp_path):
    assert east(table("east"), {}, "--check")[0] == 0
    prepared(tmp_path, list(map(table, ROWS)), *Y)
    status, said = east(table("east")[1:], {}, "--check")
    assert status == 2 and "differ in just 1" in said.err


def test_a_site_whose_study_has_ended_does_not_deny_the_model_on_its_disk(east):
    assert "there is no model" in east(table("east"), {})[1].err
    Path("out.json").write_text("{}")
    status, said = east(table("east"), {})
    assert status == 1 and "no model" not in said.err and "out.json is as an earlier run left it" in said.err
    assert Path("out.json").read_text() == "{}"
