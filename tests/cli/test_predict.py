"""Test the scores of a fit, its model file and predictions, and files as nodes."""

import json
import os
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn import compose, datasets, linear_model, metrics, pipeline, preprocessing

from cold_jax._cli import baseline, setting
from cold_jax._cli.main import _parser, main
from cold_jax._cli.model import LinearModel
from cold_jax._cli.pool import OneProcess
from cold_jax._cli.preprocessing import prepare
from cold_jax.data._dataset import ReadOptions
from cold_jax.data._read import read_files
from tests.problems import ROOT

OLD = ROOT / "tests" / "stored" / "0.1" / "fit"
L2 = 0.05
SPECTRA = "y,900,902,904,906,908,910\n9,1,2,3,4,5,6\n"


@pytest.fixture(autouse=True)
def homes(tmp_path, monkeypatch):
    """Only the third site has huts and flats."""
    monkeypatch.chdir(tmp_path)
    rng, site = np.random.default_rng(0), np.repeat([0, 1, 2], 30)
    area, wall = rng.uniform(30, 200, 90), np.where(site == 2, "straw", rng.choice(["brick", "=1+1"], 90))
    price = 2 * area + 80 * (wall == "brick") + rng.normal(0, 30, 90)
    kind = np.where((site == 2) & (area < 100), "@hut", np.where(price > 280, "villa", "house"))
    frame = pd.DataFrame({"-area": area, "wall": wall, "price": price, "kind": kind})
    frame.to_csv("homes.csv", index=False)
    frame[:30].to_csv("a.csv")
    frame[30:60].iloc[:, ::-1].to_csv("b.csv", index=False, sep=";", decimal=",")
    frame[60:].to_parquet("c.parquet")
    return frame


def by_scikit_learn(frame, target):
    encoder = compose.make_column_transformer(
        (preprocessing.OneHotEncoder(sparse_output=False, handle_unknown="ignore"), ["wall"]),
        ("passthrough", ["-area"]),
    )
    last = linear_model.Ridge(L2 * len(frame))
    if target == "kind":
        last = linear_model.LogisticRegression(C=1 / (L2 * len(frame)), solver="newton-cg", tol=1e-12)
    return pipeline.make_pipeline(encoder, preprocessing.StandardScaler(), last).fit(frame, frame[target])


def run(capsys, command, status=0):
    assert main(command.split()) == status
    return capsys.readouterr()


@pytest.mark.slow
def test_sites_together_are_one_pipeline_and_beat_a_site_alone(capsys, homes):
    options = f"--target price --drop kind --l2 {L2} --test b.csv --out model.json"
    printed = run(capsys, f"fit a.csv b.csv c.parquet {options}")
    assert "RMSE" in printed.out and "test rows, a node alone" in printed.out and "--loss huber" in printed.err
    with open("model.json") as file:
        report, expected = json.load(file), by_scikit_learn(homes, "price").predict(homes)
    assert (report["nodes"], report["version"]) == (3, 4)
    assert report["r2"] == pytest.approx(metrics.r2_score(homes["price"], expected))
    assert report["test"]["rmse"] == pytest.approx(
        metrics.root_mean_squared_error(homes["price"][30:60], expected[30:60])
    )
    each = [by_scikit_learn(homes[k : k + 30], "price").score(homes, homes["price"]) for k in (0, 30, 60)]
    assert report["r2"] > report["alone"]["r2"] == pytest.approx(np.median(each), abs=1e-5)

    homes[["wall", "-area"]].to_csv("new.csv", index=False)
    run(capsys, "predict model.json new.csv --out out.csv")
    np.testing.assert_allclose(pd.read_csv("out.csv")["prediction"], expected, rtol=1e-7)


@pytest.mark.slow
def test_classes_of_one_site_and_text_that_stays_text(capsys, homes, saved):
    saved("c a\na b\n", "sites.edges")
    command = f"fit a.csv b.csv c.parquet --target kind --drop price --l2 {L2} --graph sites.edges"
    printed = run(capsys, f"{command} --json --out table.csv")
    saved(printed.out, "model.json")
    expected = by_scikit_learn(homes, "kind")
    assert (
        json.loads(printed.out)["accuracy"] == expected.score(homes, homes["kind"]) and "c has c.parquet" in printed.err
    )
    table = pd.read_csv("table.csv")
    assert (table.columns[1], table["feature"][0], table["feature"][1]) == ("'@hut", "'-area", "wall==1+1")

    run(capsys, "predict model.json homes.csv --out out.csv")
    found = pd.read_csv("out.csv")
    assert list(found) == ["prediction", "probability_@hut", "probability_house", "probability_villa"]
    assert found["prediction"].tolist() == [kind.replace("@", "'@") for kind in expected.predict(homes)]
    np.testing.assert_allclose(found.iloc[:, 1:], expected.predict_proba(homes), atol=1e-6)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("--l2 0 --l1 9", linear_model.Lasso(9, tol=1e-12)),
        ("--l2 0.1 --no-intercept --no-standardise", linear_model.Ridge(9, fit_intercept=False)),
        ("--l2 0.1 --loss huber --delta 1000", linear_model.Ridge(9)),
        ("--l2 0.1 --loss logistic", linear_model.LogisticRegression(C=1 / 9, tol=1e-10)),
    ],
)
def test_a_node_alone_minimises_the_same_objective(homes, options, expected):
    homes = homes.assign(price=homes["price"] > 280) if "logistic" in options else homes
    homes.drop(columns="kind").to_csv("homes.csv", index=False)
    arguments = _parser().parse_args(["fit", "homes.csv", *options.split()])
    result = read_files(arguments.file, ReadOptions())
    linear, features = (
        prepare(result, np.unique(result.dataset.labels), arguments.loss or "least_squares", arguments, OneProcess()),
        result.dataset.features,
    )
    (found,) = baseline.fit_alone(linear, features, [np.arange(90)], arguments)
    scaled = preprocessing.scale(features) if arguments.standardise else features
    expected.fit(scaled, homes["price"])
    scores = getattr(expected, "decision_function", expected.predict)(scaled)
    np.testing.assert_allclose(features @ found[:4] + found[4:].sum(), scores, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("grouped", [False, True])
def test_shards_of_unlike_sizes_share_one_compilation(monkeypatch, is_sparse, grouped):
    if grouped:
        monkeypatch.setattr("cold_jax._problem.shards._LEAST_SAVING", 1)
    rng, shards = np.random.default_rng(0), np.split(np.arange(400), [8, 40])
    features = rng.normal(size=(400, 5)) * (rng.random((400, 5)) < 0.7)
    features[:8, 1] = 0
    targets = features @ [30, -20, 0, 5, 1] + rng.normal(size=400)
    datasets.dump_svmlight_file(features, targets, "sparse", zero_based=False)
    np.savez("dense.npz", X=features, y=targets)
    flags = ["sparse" if is_sparse else "dense.npz", "--no-standardise", "--l2", "0.25", "--l1", "0.75"]
    arguments = _parser().parse_args(["fit", *flags])
    result = read_files(arguments.file, ReadOptions())
    baseline._loss_and_gradient.clear_cache()
    fits = baseline.fit_alone(
        prepare(result, None, "least_squares", arguments, OneProcess()), result.dataset.features, shards, arguments
    )
    assert baseline._loss_and_gradient._cache_size() == 1
    for rows, found in zip(shards, fits, strict=True):
        expected = linear_model.ElasticNet(1, l1_ratio=0.75, tol=1e-12).fit(features[rows], targets[rows])
        np.testing.assert_allclose(found, [*expected.coef_, expected.intercept_], rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", ["prices.csv", "sizes.csv", "flags.svm"])
def test_the_models_of_0_1_predict(capsys, name):
    path = (OLD / name).with_suffix(".json")
    stored, features = json.loads(path.read_text()), read_files([OLD / name], ReadOptions())
    scores = features.dataset.features @ np.array(stored["coefficients"]) + stored["intercept"]
    run(capsys, f"predict {path} {OLD / name} --out out.csv")
    found = pd.read_csv("out.csv")["prediction"]
    if stored["classes"] is None:
        np.testing.assert_allclose(found, scores)
    else:
        chosen = scores.argmax(axis=1) if scores.ndim == 2 else 1 * (scores > 0)
        assert found.tolist() == [stored["classes"][k] for k in chosen]


def model_of(saved, content, coefficients, drop=(), **options):
    """Save a least-squares model with the intercept 100 and the schema of `content`."""
    schema = read_files([saved(content)], ReadOptions(**options), drop=drop).dataset.schema
    linear = LinearModel("least_squares", None, np.array(coefficients), np.array(100.0), schema)
    return saved(json.dumps(linear.to_json()), "model.json")


@pytest.mark.parametrize(
    ("training", "options", "coefficients", "new", "flags", "expected"),
    [
        ("x,y\n1,2\n", {}, [2], "x\n1,5\n3\n", "", [103, 106]),
        ("x,y\n1,2\n", {}, [2], ",x\n0,4\n", "", [108]),
        ("x,y\n1,2\n", {}, [2], "y,X\n?,4\n", "", [108]),
        ("0,1,2\n0.5,1,1\n", {}, [1, 10], "1,0\n2,3\n", "", [123]),
        (SPECTRA, {"target": "y"}, [1] * 6, SPECTRA, "", [121]),
        (SPECTRA, {"target": "y"}, [1] * 6, "910,908,906,904,902,900\n1,1,1,1,1,1\n", "", [106]),
        ("r,y\nEU,1\nNA,2\n", {"na_values": ("none",)}, [1, 10], "r\nEU\nNA\n", "", [101, 110]),
        ("a,y\n1,1\n3,2\n", {}, [1], "a,y\n-9,0\n", "--na-values -9 --missing mean", [102]),
        ("ward,y\n1,1\n7,2\n", {"categorical": ["ward"]}, [1, 10], "ward\n7\n", "", [110]),
        ("day,x,y\n2024-03-01,1,1\n2024-03-01,2,2\n", {}, [2], "day,x\n2024-03-02,4\n", "", [108]),
        ("0.5,y\n1,2\n", {"target": "y"}, [2], "0.5\n3\n", "", [106]),
        ("a,b,y\nu,v,1\n", {}, [1, 10], "b,a\nv,u\n", "", [111]),
        ("9,5,6,7\n", {"target": 0, "drop": [1]}, [1, 10], "0,1,2,4\n", "", [142]),
        ("9,5,6,7\n", {"target": 0, "drop": [1]}, [1, 10], "1,2,4\n", "", [142]),
        ("x,z,y\n1,1,2\n3,1,2\n", {"missing": "mean"}, [2, 0], "x,z\n,1\n", "", [104]),
        ("x,z,y\n1,1,2\n3,1,2\n", {"missing": "drop"}, [2, 0], "x,z\n,1\n5,1\n", "", [np.nan, 110]),
        ("w,y\nu,1\nv,2\n", {}, [2, 4], "w,y\nnew,1\n", "--missing mean", [103]),
        ("1 0:1 2:1\n", {}, [1, 2, 4], "0 1:1\n", "", [102]),
    ],
)
def test_the_same_encoding_is_applied(capsys, saved, training, options, coefficients, new, flags, expected):
    model_of(saved, training, coefficients, **options)
    header, *rows = run(capsys, f"predict model.json {saved(new)} {flags}").out.splitlines()
    assert header == "prediction"
    np.testing.assert_array_equal([float(row.strip('"') or "nan") for row in rows], expected)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("predict model.json {} --out out.csv|area,other\n1,2\n", "lacks the column 'wall'"),
        ("predict model.json {}|area,wall\n1,glass\n", "'glass', which the fit never saw"),
        ("predict model.json {}|area,wall\n,brick\n", "--missing drop|mean"),
        ("predict model.json {}|1,brick\n2,brick\n", "no header"),
        ("predict model.json {}|1 1:1\n", "is LIBSVM"),
        ("predict {} homes.csv|[1, 2]", "no model"),
        ('predict {} homes.csv|{"loss": "huber"}', "lacks 'features'"),
        ('predict {} homes.csv|{"version": 999}', "newer"),
        ("predict homes.csv model.json|", "no model"),
        ("predict model.json homes.csv --out homes.csv|", "overwritten"),
        ("fit a.csv {}|-area,price,kind\n1,2,house\n", "lacks the column 'wall', which a.csv has"),
        ("fit a.csv {}|-area,wall,age,price,kind\n1,brick,1,2,house\n", "'age', which a.csv lacks"),
        ("fit a.csv {}|-area,wall,price,kind\nbig,brick,2,house\n", "file: row 2, column 1 ('-area')"),
        ("fit a.csv {} --missing drop|-area,wall,price,kind\n,brick,2,house\n", "left with none"),
        ("fit a.csv b.csv --nodes 3|", "leave out --nodes"),
        ("fit a.csv b.csv --graph {}|0 1\n1 2\n", "2 files"),
        ("fit a.csv --test b.csv --out b.csv|", "overwritten"),
        ("fit a.csv --out p.png --plot p.png|", "two outputs"),
    ],
)
def test_mistakes_are_named(capsys, saved, command, message):
    model_of(saved, "area,wall,y\n1,brick,2\n", [1, 1])
    command, content = command.split("|")
    assert message in run(capsys, command.replace("{}", str(saved(content))), status=2).err.splitlines()[-1]
    assert not os.path.exists("out.csv")


@pytest.mark.parametrize(
    "arguments",
    ["../homes.csv --graph ../g.csv --out ../g.csv", "~/homes.csv --out ../homes.csv", "../homes.csv --out link.csv"],
)
def test_no_name_of_an_input_is_overwritten(capsys, saved, tmp_path, monkeypatch, arguments):
    saved("0,1\n", "g.csv")
    monkeypatch.setenv("HOME", str(tmp_path))
    os.mkdir("below")
    os.link("homes.csv", "below/link.csv")
    monkeypatch.chdir("below")
    assert "overwritten" in run(capsys, f"fit {arguments}", status=2).err


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
def test_what_cannot_fit_in_memory_is_refused_at_once(saved):
    path = saved("1 1:1 90000000:1\n-1 2:1\n")
    command = f'ulimit -v 8000000; "{sys.executable}" -m cold_jax fit "{path}"'
    found = subprocess.run(command, shell=True, cwd=ROOT, capture_output=True, text=True)
    assert found.returncode == 2 and "GB of memory" in found.stderr and "Traceback" not in found.stderr


@pytest.mark.slow
def test_round_off_is_no_signal_and_prices_are_no_classes(capsys, saved):
    rows = "".join(f"{(0.3, 0.1 + 0.2)[k % 2]!r},{k % 3},${10 + 10 * (k % 3)}\n" for k in range(12))
    path = saved("c,x,y\n" + rows)
    printed = run(capsys, f"fit {path} --l2 1e-9 --nodes 2 --json")
    report = json.loads(printed.out)
    assert report["loss"] == "least_squares" and report["coefficients"] == [0, pytest.approx(10)]
    assert "amounts in $" in printed.err and "coefficient 0: 'c'" in printed.err


def test_predictions_are_not_written_under_the_name_of_another_format(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["predict", "model.json", "homes.csv", "--out", "out.xlsx"])
    assert "must end in .csv" in capsys.readouterr().err


def test_dates_that_all_sites_share_are_left_out(saved):
    rows = "day,x,y\n" + "".join(f"2024-05-{day:02},{day % 7},{day % 2}\n" for day in range(1, 31))
    dataset = read_files([saved(rows, name) for name in "abc"], ReadOptions()).dataset
    assert dataset.columns == ("x",) and "Left out 'day'" in dataset.notes[0]


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ("a.csv c.parquet --test b.csv", []),
        ("a.csv b.csv linked.csv", ["linked.csv is given again"]),
        ("a.csv b.csv --test linked.csv", ["The test file linked.csv is also fitted"]),
    ],
)
def test_a_file_that_comes_twice_is_noted(capsys, files, expected):
    os.link("a.csv", "linked.csv")
    setting.set_up(_parser().parse_args(f"fit {files} --target price".split()))
    assert re.findall(r"cold-jax: (.*(?:given again|also fitted))", capsys.readouterr().err) == expected


def test_the_memory_that_a_method_needs_does_not_depend_on_its_spelling(monkeypatch, saved):
    path, sizes = saved("x,y\n" + "".join(f"{k},{k * k / 7}\n" for k in range(30))), []

    def refuse(size, what, advice):
        if "nodes" in what:
            sizes.append(size)
            raise ValueError(what)

    monkeypatch.setattr("cold_jax._utils.checks.fits_in_memory", refuse)
    assert [main(["fit", str(path), "--method", name]) for name in ("auto", "default", "AUTO", "nids")] == [2] * 4
    assert sizes[0] == sizes[1] == sizes[2] > sizes[3]


def test_a_model_of_0_2_keeps_its_dates_its_two_spellings_and_its_postcode_as_a_number(capsys):
    folder = ROOT / "tests" / "stored" / "0.2" / "fit"
    run(capsys, f"predict {folder / 'shops.json'} {folder / 'shops.csv'} --out out.csv")
    np.testing.assert_allclose(pd.read_csv("out.csv"), pd.read_csv(folder / "predictions.csv"), rtol=1e-12)
