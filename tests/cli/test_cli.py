import json
import os
import subprocess
import sys

import numpy as np
import pytest
from sklearn import datasets, linear_model

import cold_jax as cj
from cold_jax._cli.main import main
from cold_jax._utils.formatting import format_bits


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    features, targets = datasets.load_diabetes(return_X_y=True, scaled=False)
    table = np.column_stack([targets, features * np.geomspace(1e-4, 1e4, 10), np.full(442, 0.1)])
    np.savetxt("diabetes.csv", table, delimiter=",", header=",".join(["y", *"abcdefghijk"]), comments="")
    iris = datasets.load_iris()
    rows = (
        f"{';'.join(map(str, row)).replace('.', ',')};{iris.target_names[k]}\n"
        for row, k in zip(iris.data, iris.target, strict=True)
    )
    (tmp_path / "iris.csv").write_text("".join(rows))
    (tmp_path / "line.edges").write_text("0 1\n1 2\n")
    return table


def as_json(capsys, command):
    assert main([*command.split(), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_coefficients_are_in_the_files_units(capsys, files):
    report = as_json(
        capsys, "fit diabetes.csv --target Y --l2 0.1 --graph line.edges --split label --out run.npz --plot run.png"
    )
    features, spread = files[:, 1:-1], files[:, 1:-1].std(0)
    model = linear_model.Ridge(0.1 * 442).fit(features / spread, files[:, 0])
    np.testing.assert_allclose(report["coefficients"], [*model.coef_ / spread, 0], rtol=1e-7)
    assert (report["loss"], report["nodes"], report["intercept"]) == (
        "least_squares",
        3,
        pytest.approx(model.intercept_),
    )
    assert cj.load_solution("run.npz").params.tolist() == [*report["coefficients"], report["intercept"]]
    assert os.path.getsize("run.png") > 1000


@pytest.fixture
def instant_runs(monkeypatch):
    """Replace the solver by one that takes no time, and whose k-th run costs k thousand bits."""
    runs = []

    def solve(problem, network, method, **options):
        runs.append(problem)
        bits, zeros = 1000 * len(runs), np.zeros(2)
        history = {"step": np.arange(2), "bits": np.array([0, bits])}
        history |= dict.fromkeys(["loss", "grad_norm", "consensus_error"], zeros)
        return cj.Solution(problem.params, problem.params[None], "converged", "", 1, 1, bits, method, history)

    def compare(problem, network, methods, **options):
        return cj.Comparison({str(method): solve(problem, network, method) for method in methods})

    monkeypatch.setattr(cj, "solve", solve)
    monkeypatch.setattr(cj, "compare", compare)


@pytest.mark.parametrize(
    ("options", "number_bits", "all_reduces"),
    [
        ("diabetes.csv --target y", (2 * 11 + 1) * 64, 3),
        ("diabetes.csv --target y --float32", (2 * 11 + 1) * 32, 3),
        ("diabetes.csv --target y --no-intercept", 11 * 64, 1),
        ("diabetes.csv --target y --no-standardise", 64, 1),
        ("diabetes.csv --target y --no-standardise --no-intercept", 0, 0),
        ("iris.csv", 2 * 4 * 64, 2),
        ("flags.svm", 3 * 64, 1),
        ("steps.csv --loss huber --no-standardise", (2 + 3) * 64, 4),
    ],
)
def test_standardising_is_counted(capsys, instant_runs, tmp_path, options, number_bits, all_reduces):
    (tmp_path / "flags.svm").write_text("1 1:2 3:1\n0 2:5\n1 1:1\n0 3:2\n")
    (tmp_path / "steps.csv").write_text("x,y\n1,0\n2,1\n3,3\n4,8\n")
    # On a path of four, three nodes send upwards and two downwards, over two hops each way.
    options, bits = f"{options} --graph path --nodes 4", number_bits * 5 // 4
    report = as_json(capsys, f"fit {options} --out run.npz")
    assert (report["bits"], report["max_bits"]) == (1000 + bits, 1000 + 2 * number_bits)
    assert report["rounds"] == report["steps"] + 4 * all_reduces
    saved = cj.load_solution("run.npz")
    assert [*saved.history["bits"], saved.bits] == [bits, 1000 + bits, 1000 + bits]
    first, second = as_json(capsys, f"compare {options} --methods nids,auto --bandwidth 2")
    assert first["seconds"] == (2000 + 4 * number_bits) / 2
    assert (first["bits"], second["bits"]) == (2000 + bits, 3000 + bits)
    assert second["saving"] == first["bits"] / second["bits"]
    assert main(["fit", *options.split()]) == 0 and format_bits(4000 + bits) in capsys.readouterr().out


@pytest.mark.slow
def test_an_outlier_does_not_drag_hubers_start(capsys):
    x = np.linspace(-1, 1, 101)
    np.savetxt("wild.csv", np.column_stack([x, np.where(np.arange(101) == 50, 1e12, 500 + 2 * x)]), delimiter=",")
    report = as_json(capsys, "fit wild.csv --loss huber --l2 0 --nodes 3 --method nids --steps 2000 --tol 1e-8")
    assert [*report["coefficients"], report["intercept"]] == pytest.approx([2, 500.01])


@pytest.mark.slow
def test_categories_as_classes(capsys):
    assert main(["fit", "iris.csv", "--out", "model.csv"]) == 0
    assert "virginica" in capsys.readouterr().out
    weights, iris = np.loadtxt("model.csv", delimiter=",", skiprows=1, usecols=(1, 2, 3)), datasets.load_iris()
    assert np.mean(np.argmax(iris.data @ weights[:4] + weights[4], axis=1) == iris.target) > 0.96


@pytest.mark.slow
def test_a_sparse_file_with_a_lasso(capsys):
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    datasets.dump_svmlight_file(features, 2 * labels + 2, "cancer.svm", zero_based=False)
    report = as_json(
        capsys, "fit cancer.svm --l1 0.005 --graph torus --nodes 6 --compressor rotated:2 --tol 1e-4 --float32"
    )
    assert (report["loss"], report["classes"]) == ("logistic", [2, 4]) and 0 in report["coefficients"]
    assert np.mean((features @ report["coefficients"] + report["intercept"] > 0) == labels) > 0.9


@pytest.mark.slow
def test_compare_and_the_exit_status(capsys):
    table = as_json(capsys, "compare iris.csv --methods nids,auto --tol 1e-4")
    assert [row["method"] for row in table] == ["NIDS", "AutoCOLD"] and table[1]["saving"] > 5
    assert main(["fit", "iris.csv", "--steps", "3"]) == 1
    assert "Raise steps" in capsys.readouterr().err


@pytest.mark.slow
def test_faults_cost_bits_and_rounds_and_leave_the_answer(capsys, tmp_path):
    (tmp_path / "left.edges").write_text("0 1\n")
    (tmp_path / "right.edges").write_text("2 1\n")
    command = "fit diabetes.csv --target y --l2 0.1 --graph line.edges --split label"
    flags = "--message-loss 0.2 --outages 0.1:5 --sleep 0.1 --schedule left.edges right.edges line.edges"
    perfect, faulty = as_json(capsys, command), as_json(capsys, f"{command} {flags} --out b.npz")
    np.testing.assert_allclose(faulty["coefficients"], perfect["coefficients"], rtol=1e-6)
    assert faulty["rounds"] > faulty["steps"] and faulty["rounds"] > perfect["rounds"]
    assert faulty["bits"] > perfect["bits"] and cj.load_solution("b.npz").history["bits"][0] > 23 * 64


@pytest.mark.parametrize(
    ("flag", "message"),
    [("--sleep 1", "below 1"), ("--outages 20%", "RATE:BURST"), ("--message-loss 0.2:0.5", "burst")],
)
def test_a_bad_fault_is_refused(capsys, flag, message):
    with pytest.raises(SystemExit, match="2"):
        main(["compare", "iris.csv", *flag.split()])
    assert message in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit absent.csv", "does not exist"),
        ("fit diabetes.csv --target price", "not a column"),
        ("fit iris.csv --loss logistic", "two classes"),
        ("fit iris.csv --loss huber", "categories"),
        ("fit diabetes.csv --target c --loss softmax", "not classes"),
        ("fit iris.csv --nodes 500", "--nodes"),
        ("fit iris.csv --graph line.edges --nodes 5", "3 nodes"),
        ("fit iris.csv --graph blob", "--graph"),
        ("fit iris.csv --method adam", "--method"),
        ("fit iris.csv --compressor zip", "--compressor"),
        ("fit iris.csv --method nids --compressor c1", "no use"),
        ("fit iris.csv --method cold --compressor topk:99", "k = 99"),
        ("fit iris.csv --l2 -1", "l2"),
        ("fit iris.csv --out iris.csv", "overwritten"),
        ("fit iris.csv --graph star --schedule line.edges", "(1, 2), which the network lacks"),
        ("compare iris.csv --graph ring --nodes 4 --schedule line.edges", "node 3 is cut off"),
        ("fit iris.csv --schedule absent.edges", "absent.edges"),
        ("fit iris.csv --graph path --nodes 3 --schedule line.edges --out line.edges", "overwritten"),
        ("demo --mnist absent", "not a folder"),
    ],
)
def test_mistakes_are_one_line(capsys, command, message):
    assert main(command.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


@pytest.mark.slow
def test_the_demo_runs_from_a_wheel_outside_the_checkout(tmp_path, source):
    """The wheel is built from a source archive. Optimising its kernels would take most of the time."""
    pip = [sys.executable, "-m", "pip", "--quiet"]
    (source / "setup.py").write_text((source / "setup.py").read_text().replace("-O3", "-O0"))
    subprocess.run([sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, source], check=True)
    subprocess.run(
        [*pip, "install", "--no-deps", "--no-index", "--target", "site", *tmp_path.glob("*.whl")], check=True
    )
    assert (tmp_path / "site" / "cold_jax" / "py.typed").exists()
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    status = [sys.executable, "-c", "import cold_jax; print(cold_jax.__file__, cold_jax.kernels.status())"]
    assert subprocess.check_output(status, env=environment, text=True).split(maxsplit=1) == [
        str(tmp_path / "site" / "cold_jax" / "__init__.py"),
        cj.kernels.status() + "\n",
    ]
    demo = subprocess.run(
        [sys.executable, "site/bin/cold-jax", "demo"], env=environment, capture_output=True, text=True, check=True
    )
    rows = [line.split() for line in demo.stdout.splitlines() if " converged " in line]
    assert len(rows) == 4 and all(float(row[-1]) < 2e-3 for row in rows) and demo.stderr == ""
    assert (tmp_path / "cold-jax-demo.png").exists()


@pytest.mark.parametrize(
    ("flags", "name"),
    [
        ("", "TreeNewton"),
        ("--method tree-newton --sleep 0.1", "TreeNewton"),
        ("--method l-bfgs", "LBFGS"),
        ("--method auto", "AutoCOLD"),
        ("--l1 0.1", "TreeNewton"),
        ("--message-loss 0.1", "AutoCOLD"),
        ("--compressor c2", "DynaCOLD"),
    ],
)
def test_fit_takes_tree_newton_unless_a_flag_asks_for_another(monkeypatch, flags, name):
    def solve(problem, network, method, **options):
        raise SystemExit(type(method).__name__)

    monkeypatch.setattr(cj, "solve", solve)
    with pytest.raises(SystemExit, match=name):
        main(["fit", "iris.csv", *flags.split()])
