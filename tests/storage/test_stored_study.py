"""Stored keys, studies and sets of rows still open, and mean the same."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

import cold_jax as cj
from cold_jax._cli.main import main
from cold_jax._sites.keys import read_key
from cold_jax._sites.study import Address, read_study
from tests.problems import ROOT
from tests.sites.harness import free_port


@pytest.fixture
def folder(tmp_path):
    """A copy, since git does not keep a key file private to its owner."""
    copy = shutil.copytree(ROOT / "tests" / "stored" / "0.3" / "sites", tmp_path / "sites")
    for key in copy.glob("*.key"):
        key.chmod(0o600)
    return copy


def test_a_stored_study_has_its_sites_links_and_options(folder):
    study = read_study(folder / "study.toml")
    assert list(study.keys) == ["north", "east"]
    assert study.addresses == {"north": Address("127.0.0.1", 7101)}
    assert list(study.links.edges) == [("north", "east")]
    assert (study.patience, study.on_lost_site) == (30, "continue")
    assert study.options == {
        "target": "outcome",
        "drop": ["id", 3],
        "missing": "mean",
        "l2": 0.5,
        "intercept": False,
        "summary": True,
    }


@pytest.mark.parametrize("name", ["north", "east"])
def test_a_stored_key_is_the_one_that_the_study_lists(folder, name):
    assert read_key(folder / f"{name}.key").public.decode() == read_study(folder / "study.toml").keys[name]


def test_sites_connect_with_the_stored_keys_and_study(folder):
    study = folder / "study.toml"
    study.write_text(study.read_text().replace("127.0.0.1:7101", f"127.0.0.1:{free_port()}"))

    def mean(name, value):
        with cj.Site(study, name, key=folder / f"{name}.key") as site:
            return float(site.average(value).params)

    with ThreadPoolExecutor(2) as threads:
        assert list(threads.map(mean, ["north", "east"], [1.0, 2.0])) == [1.5, 1.5]


def test_a_stored_set_of_rows_still_knows_its_rows(folder, monkeypatch, capsys):
    """It was noted under north's key, for the table beside it."""
    monkeypatch.chdir(shutil.copytree(ROOT / "tests" / "stored" / "row-set-1", folder, dirs_exist_ok=True))
    command = ["site", "study.toml", "north", "north.csv", "--key", "north.key", "--check"]
    assert main(command) == 0
    table = folder / "north.csv"
    table.write_text("".join(table.read_text().splitlines(keepends=True)[:-1]))
    assert main(command) == 2 and "differ in just 1" in capsys.readouterr().err
