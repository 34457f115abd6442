"""Sites as real processes, which crash, lose their links and are interrupted."""

import csv
import io
import json
import os
import pickle
import re
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn import linear_model

import cold_jax as cj
from cold_jax._cli.main import main
from tests import pages
from tests.sites import program
from tests.sites.harness import Cable, Processes, Study, free_port, is_uniform, masked_bytes, transcript, until

pytestmark = pytest.mark.slow
TRIANGLE = [["north", "east"], ["east", "west"], ["west", "north"]]


def write_tables(folder):
    """Raw columns in unlike orders, with missing values, and a category that only the last site has."""
    random = np.random.default_rng(0)
    for name, rows, wards in (("north", 60, "ab"), ("east", 200, "bc"), ("west", 90, ["b", "=1+\x1b[2J"])):
        table = pd.DataFrame({"age": random.normal(60, 12, rows), "ward": random.choice(list(wards), rows)})
        table["dose"] = np.where(random.random(rows) < 0.1, np.nan, random.gamma(2, 300, rows))
        table["outcome"] = np.where(random.logistic(size=rows) < (table.age - 60) / 12, "relapse", "well")
        table[table.columns[:: -1 if name == "east" else 1]].to_csv(folder / f"{name}.csv", index=False)


def pooled(study, capsys, names, *flags):
    files = [str(study.folder / f"{name}.csv") for name in names]
    assert main(["fit", *files, "--target", "outcome", "--missing", "mean", "--json", *flags]) == 0
    return json.loads(capsys.readouterr().out)


def assert_same_model(study, name, expected, *more):
    found = json.loads(study.read(f"{name}.json"))
    assert found == json.loads(study.read(f"{name}.out"))
    assert all(found[field] == expected[field] for field in ("status", "loss", "classes", "features"))
    for field in ("coefficients", "intercept", *more):
        np.testing.assert_allclose(found[field], expected[field], rtol=1e-9)
    return found


def has_solved_a_while(study, name):
    return lambda: study.read(f"{name}.log").count("solve,broadcast") > 200


def test_sites_reach_the_model_of_fit_through_a_crash_and_a_cut_link(tmp_path, capsys):
    write_tables(tmp_path)
    with Study(tmp_path, target="outcome", missing="mean", summary=True) as study, Cable(study.ports["north"]) as cable:
        west = study.start("west")
        until(lambda: "Waiting for east: no answer" in study.read("west.err"))
        north, east = (
            study.start("north"),
            study.start("east", path=study.write("east.toml", ports={"north": cable.port})),
        )
        until(lambda: study.read("west.log").count("solve,masked sum") > 8)
        west.kill()
        until(lambda: "Waiting for west: no answer" in study.read("east.err"))
        west = study.start("west")
        until(lambda: "summary" in study.read("north.log"))
        cable.is_cut = True
        until(lambda: "Waiting for north" in study.read("east.err") or "Waiting for east" in study.read("north.err"))
        cable.is_cut = False
        expected = pooled(study, capsys, study.names, "--summary")
        assert [process.wait(120) for process in (north, east, west)] == [0, 0, 0]
    reports = [assert_same_model(study, name, expected, "standard_errors") for name in study.names]
    assert all(report["lost_sites"] == [] and report["rounds"] > report["steps"] for report in reports)
    counts = ("rows", "class_counts", "rows_dropped", "cells_filled")
    assert expected["rows"] == 350 and all(report[name] == expected[name] for report in reports for name in counts)
    assert f"Listening at 127.0.0.1:{study.ports['north']}" in study.read("north.err")
    log = list(csv.DictReader(io.StringIO(study.read("north.log"))))
    assert {row["to"] for row in log} == {"east"} and b"ward" not in cable.passed[0] + cable.passed[1]
    assert 8 * sum(int(row["payload_bytes"]) for row in log) == reports[0]["bits"]
    assert sum(int(row["wire_bytes"]) for row in log) == reports[0]["wire_bytes"]
    assert all(report["masked"] and "not masked" not in study.read(f"{report['site']}.err") for report in reports)
    # Masks that came again after a break would leave the same bytes for the same sums.
    from_north = transcript(tmp_path / "north.jsonl")
    long_sums = [line["payload"] for line in from_north if line["kind"] == "masked sum" and len(line["payload"]) > 8]
    assert len({line["attempt"] for line in from_north}) >= 3 and len(set(long_sums)) == len(long_sums)
    assert is_uniform(masked_bytes(from_north)) and is_uniform(masked_bytes(transcript(tmp_path / "west.jsonl")))
    assert 8 * sum(len(line["payload"]) for line in from_north) >= reports[0]["bits"]
    assert main(["predict", str(tmp_path / "north.json"), str(tmp_path / "west.csv")]) == 0


def test_sites_agree_with_fit_on_sampling_weights_a_positive_class_and_a_constant_column(tmp_path, capsys):
    write_tables(tmp_path)
    for name, fraction in (("north", 0), ("east", 0), ("west", 0.5)):
        table = pd.read_csv(tmp_path / f"{name}.csv")
        table.assign(w=100 + table.index % 7 * 50 + fraction, one=1).to_csv(tmp_path / f"{name}.csv", index=False)
    with Study(tmp_path, target="outcome", missing="mean", summary=True, weights="w", positive="relapse") as study:
        processes = list(map(study.start, study.names))
        expected = pooled(study, capsys, study.names, "--summary", "--weights", "w", "--positive", "relapse")
        assert [process.wait(120) for process in processes] == [0, 0, 0]
    assert expected["classes"] == ["well", "relapse"] and "one" not in expected["features"]
    assert all(
        assert_same_model(study, name, expected, "standard_errors")["weights_are"] == "sampling" for name in study.names
    )


def test_sites_start_a_poisson_model_at_their_common_rate(tmp_path):
    counts = {"north": [0] * 12, "east": [1, 2, 6] * 4, "west": [3] * 12}

    def solve(site, name):
        offset = np.full(12, 100.0 + (name == "west"))
        problem = cj.objectives.poisson(
            np.zeros((12, 1)), counts[name], [range(12)], 1.0, intercept=True, offset=offset
        )
        return site.solve(problem, cj.NIDS(1e-9), steps=1, tol=0).params[-1]

    found = Study(tmp_path).in_threads(solve)
    assert list(found.values()) == pytest.approx([np.log(6 / (2 + np.e)) - 100] * 3)


def test_survivors_stop_and_keep_their_last_iterate(tmp_path):
    write_tables(tmp_path)
    with Study(tmp_path, target="outcome", missing="mean", method="nids", tol=0, patience=4) as study:
        north, east, west = map(study.start, study.names)
        until(has_solved_a_while(study, "west"))
        west.send_signal(signal.SIGSTOP)  # Its connection stays open.
        assert north.wait(60) == east.wait(60) == 1
    for name in ("north", "east"):
        report = json.loads(study.read(f"{name}.json"))
        assert report["status"] == "stalled" and report["lost_sites"] == ["west"] and report["steps"] > 100
        assert not report["masked"] and "not masked. NIDS" in study.read(f"{name}.err").splitlines()[0]
        assert "Lost the site west" in study.read(f"{name}.err") and report["coefficients"][0] < -0.01


@pytest.fixture
def ctrl_c_is_heard():
    """A shell's background job ignores it, and so would the processes that it starts."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_tells_the_neighbours_who_go_on_to_their_own_minimiser(tmp_path, capsys, ctrl_c_is_heard):
    write_tables(tmp_path)
    with Study(tmp_path, TRIANGLE, target="outcome", missing="mean", patience=600, on_lost_site="continue") as study:
        north, east, west = map(study.start, study.names)
        until(lambda: study.read("west.log").count("solve,masked sum") > 6)
        west.send_signal(signal.SIGINT)
        expected = pooled(study, capsys, ["north", "east"])
        assert [process.wait(120) for process in (north, east, west)] == [1, 1, 130]
    assert all(assert_same_model(study, name, expected)["lost_sites"] == ["west"] for name in ("north", "east"))
    assert "not masked. Two sites" in study.read("north.err") and not json.loads(study.read("north.out"))["masked"]
    assert "Traceback" not in study.read("west.err") and not study.read("west.json")


def test_methods_take_the_steps_of_a_simulation_and_a_restarted_program_catches_up(tmp_path):
    with Study(tmp_path, program.LINKS) as study:
        others = [study.python(name, "-m", "tests.sites.program", name) for name in study.names[1:]]
        assert study.python("north", "-m", "tests.sites.program", "north", "--crash").wait(120) == -signal.SIGKILL
        everyone = [study.python("north", "-m", "tests.sites.program", "north"), *others]
        assert [process.wait(300) for process in everyone] == [0] * 4, study.read("north.err")
    results = [pickle.loads((tmp_path / f"{name}.pickle").read_bytes())[0] for name in study.names]
    gram, network = program.FEATURES.T @ program.FEATURES / 150, cj.networks.path(4)
    exact = np.linalg.solve(gram + np.eye(70), program.FEATURES.T @ program.TARGETS / 150)
    assert all(found["mean"]["params"] == {"rows": 37.5} for found in results)
    assert results[1]["TreeNewton"]["steps"] < 30  # The sketch has called for diagnostics long before they were due.
    for label, (method, options) in program.RUNS.items():
        first, rows = results[0][label], np.concatenate([found[label]["node_params"]["w"] for found in results])
        assert all(np.array_equal(found[label]["params"]["w"], first["params"]["w"]) for found in results)
        if options.get("tol") == 0:
            simulated = cj.solve(program.problem(program.SHARDS), network, method, **options)
            np.testing.assert_allclose(rows, simulated.node_params["w"], atol=2e-3)
            assert simulated.bits < first["bits"] < simulated.bits + 30_000
        else:
            assert first["status"] == "converged" and abs(rows - exact).max() < 2e-3
    from_leaf = transcript(tmp_path / "south.jsonl")
    first_in_the_clear = [line["kind"] in ("broadcast", "maximum") for line in from_leaf].index(True)
    assert is_uniform(masked_bytes(from_leaf[:first_in_the_clear]))
    lasso, *others = (found["lasso"]["params"]["w"] for found in results)
    assert results[0]["lasso"]["status"] == "converged" and all(np.array_equal(lasso, other) for other in others)
    model = linear_model.ElasticNet(1.5, l1_ratio=1 / 3, fit_intercept=False, tol=1e-6)
    expected = model.fit(program.FEATURES * (abs(program.FEATURES) > 0.3), program.TARGETS).coef_
    np.testing.assert_allclose(lasso, expected, atol=1e-3)
    assert np.array_equal(lasso == 0, expected == 0)


@pytest.mark.parametrize("page", list(filter(pages.is_between_sites, pages.to_run())), ids=pages.label)
def test_the_guide(page, tmp_path, capfd, monkeypatch):
    monkeypatch.chdir(tmp_path)
    demo, keygen, text, *checks, sites, code = (block.code for block in pages.blocks(page))
    assert main(demo.splitlines()[1].split()[1:]) == 0
    rows = [line.split() for line in capfd.readouterr().out.splitlines() if " converged " in line]
    assert len(rows) == 3 and all(float(row[-1]) < 1e-6 for row in rows)
    for line in keygen.splitlines():
        assert main(line.split()[1:]) == 0
        text = re.sub("<.*'s public key>", lambda _: capfd.readouterr().out.strip(), text, count=1)
    Path("study.toml").write_text(re.sub(r":710\d", lambda _: f":{free_port()}", text))
    write_tables(tmp_path)
    for check in checks:  # The guide of release 0.3 has none.
        assert main(check.split()[1:]) == 0 and "'ward': categories 'a', 'b'" in capfd.readouterr().out
    with Processes(tmp_path) as running:
        commands = [running.python(line.split()[3], "-m", "cold_jax", *line.split()[1:]) for line in sites.splitlines()]
        assert [process.wait(120) for process in commands] == [0, 0, 0]
        assert (
            "odds ratio" in (shown := running.read("north.out")) and "ward==1+\\x1b[2J" in shown and "\x1b" not in shown
        )
        programs = [running.python(name, "-c", code, name) for name in ("north", "east", "west")]
        assert [process.wait(120) for process in programs] == [0, 0, 0] and "converged" in running.read("west.out")


ON_ONE_CORE = """
import os, sys
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
import jax, numpy as np, cold_jax as cj
jax.config.update("jax_enable_x64", True)
name, centre = sys.argv[1], np.arange(14_001.0)
problem = cj.Problem(lambda x, own: (1 + centre % 7) @ (x - own) ** 2, 0 * centre, len(name) * centre[None])
with cj.Site("study.toml", name, key=f"{name}.key") as site:
    solution = site.solve(problem, cj.TreeNewton(), steps=100, tol=0, record_every=1)
np.testing.assert_allclose(solution.params, 4.5 * centre, atol=1e-6)
"""


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="it holds a process to one core")
def test_sites_on_one_core_pass_long_messages(tmp_path):
    with Study(tmp_path, [["north", "east"]]) as study:
        processes = [study.python(name, "-c", ON_ONE_CORE, name) for name in study.names]
        assert [process.wait(120) for process in processes] == [0, 0], study.read("north.err")


def test_a_site_that_refuses_its_file_withdraws_without_the_reason(tmp_path):
    write_tables(tmp_path)
    table = pd.read_csv(tmp_path / "north.csv")
    table.assign(ward=["secret", *table.ward[1:]]).to_csv(tmp_path / "north.csv", index=False)
    with Study(tmp_path, target="outcome", missing="mean", patience=600) as study:
        others = [study.start(name) for name in ("east", "west")]
        until(lambda: "Waiting for north" in study.read("east.err"))
        assert [process.wait(60) for process in (study.start("north"), *others)] == [2, 1, 1]
    assert "secret" in study.read("north.err").splitlines()[-1]
    assert {row["purpose"] for row in csv.DictReader(io.StringIO(study.read("north.log")))} == {"link"}
    for name in ("east", "west"):
        assert "north, which has withdrawn" in (said := study.read(f"{name}.err")) and "secret" not in said
