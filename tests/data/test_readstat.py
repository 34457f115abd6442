"""Test the files of Stata, SPSS and SAS, as pandas and pyreadstat write them."""

import datetime
import gzip
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from sklearn.datasets import load_iris

import cold_jax as cj
from cold_jax.data._dataset import ReadOptions
from cold_jax.data._read import read_files
from tests.data.test_tables import written

TRIAL = pd.DataFrame(
    {
        "age": [61.5, np.nan, 48, 70],
        "arm": ["drug", "placebo", "", "drug"],
        "seen": [datetime.date(2024, 3, 1)] * 4,
        "y": [1.0, 0, 0, 1],
    }
)


@pytest.fixture
def save(tmp_path):
    def save(frame, kind, **options):
        getattr(pyreadstat, f"write_{kind}")(frame, tmp_path / "table", **options)
        return tmp_path / "table"

    return save


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("dta", {}),
        ("dta", {"version": 12}),
        ("sav", {}),
        ("sav", {"compress": True}),
        ("xport", {"file_format_version": 5}),
        ("xport", {"file_format_version": 8}),
    ],
)
def test_each_format_gives_what_a_csv_does(save, saved, kind, options):
    expected = cj.data.read(saved(TRIAL.to_csv(index=False)), missing="mean")
    path = save(TRIAL, kind, **options)
    found = cj.data.read(saved(gzip.compress(path.read_bytes())), missing="mean")
    assert (found.columns, found.notes) == (expected.columns, expected.notes)
    assert (found.features.tolist(), found.labels.tolist()) == (expected.features.tolist(), [1, 0, 0, 1])
    for cut in (9, 80):
        with pytest.raises(ValueError, match="truncated"):
            cj.data.read(saved(path.read_bytes()[:-cut]))


@pytest.mark.parametrize("version", [114, 117, 118])
def test_the_labels_of_stata_are_categories(saved, version):
    frame = pd.DataFrame({"sex": pd.Categorical(["male", "female", None]), "y": pd.Categorical(["no", "yes", "no"])})
    dataset = cj.data.read(saved(written(frame, "to_stata", write_index=False, version=version)), missing="drop")
    assert (dataset.columns, dataset.classes) == (("sex=female", "sex=male"), ("no", "yes"))
    assert (dataset.features.tolist(), dataset.labels.tolist()) == ([[0, 1], [1, 0]], [0, 1])


def test_values_that_spss_declares_missing_are_missing(save):
    frame = pd.DataFrame({"age": [30, 999, 50, 40], "pain": [1, 2, 3, -1], "y": 1})
    labels = {"age": {999: "refused"}, "pain": {1: "some", 3: "some", -1: "not asked"}}
    missing = {"age": [999], "pain": [{"lo": -9, "hi": -1}]}
    dataset = cj.data.read(save(frame, "sav", variable_value_labels=labels, missing_ranges=missing), missing="mean")
    assert dataset.columns == ("age", "pain=2", "pain=some (1)", "pain=some (3)")
    np.testing.assert_allclose(dataset.features[:, :2], [[30, 0], [40, 1], [50, 0], [40, 1 / 3]])


def test_a_quantity_with_one_label_stays_a_quantity(save):
    frame = pd.DataFrame({"x": 0.5, "age": np.arange(60.0, 91) ** 2, "y": 1})
    dataset = cj.data.read(save(frame, "sav", variable_value_labels={"age": {8100: "or more"}}))
    assert dataset.features[:, 1].tolist() == frame["age"].tolist() and "8100.0: or more" in dataset.notes[0]


@pytest.mark.parametrize(
    ("labels", "events"),
    [({1: "Yes", 2: "No"}, [1, 0]), ({0: "well", 1: "relapsed"}, [0, 1]), ({1: "relapsed", 2: "well"}, None)],
)
def test_labelled_events_are_not_turned_round(save, labels, events):
    path = save(pd.DataFrame({"x": [1, 2], "e": [*labels], "t": [5, 6]}), "sav", variable_value_labels={"e": labels})
    if events is None:
        with pytest.raises(ValueError, match="holds 'relapsed', but censored times and events"):
            read_files([path], ReadOptions(roles={"event": "e"}))
    else:
        assert read_files([path], ReadOptions(roles={"event": "e"})).roles["event"].tolist() == events


def test_the_iris_of_spss_is_that_of_scikit_learn(public_tables):
    found, iris = cj.data.read(public_tables / "iris.sav"), load_iris()
    np.testing.assert_allclose(found.features, iris.data)
    assert (list(found.classes), found.labels.tolist()) == (iris.target_names.tolist(), iris.target.tolist())


@pytest.mark.parametrize("start", [b"X\n\0\0\0\3\0\4", b"RDX3\nX\n\0\0\0\3", b"A\n3\n263169\n197888\n"])
def test_the_formats_of_r_are_named(saved, start):
    with pytest.raises(ValueError, match=r"R's own formats, \.rds or \.RData"):
        cj.data.read(saved(gzip.compress(start)))


def test_the_missing_package_is_named(saved, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ValueError, match="pip install pyreadstat"):
        cj.data.read(saved(bytes(12) + b"\xc2\xea\x81\x60"))
