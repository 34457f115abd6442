"""A program written against a release keeps working: its names, arguments, flags and keys are all still there."""

import configparser
import dataclasses
import json
import pkgutil
import re

import jax.numpy as jnp
import numpy as np
import pytest

import cold_jax as cj
from cold_jax._cli.main import _parser, main
from tests import surface
from tests.problems import RING, ROOT, Ridge

RECORDS = sorted((ROOT / "tests" / "stored").glob("*/surface.json"))
each_release = pytest.mark.parametrize("record", RECORDS, ids=lambda path: path.parent.name)
# These promise the answer and not the way there, so a release may tune what their arguments default to.
SELF_TUNING = ("cold_jax.AutoCOLD", "cold_jax.FastGossip")
FREE_DEFAULT = "cold-jax fit --method"  # So does `fit` when it is given no method.
# Release 0.4 removed these, and the changelog says what to write instead.
REMOVED_NAMES = {
    "cold_jax.AutoCOLD.metric",
    *("cold_jax.Facts.boldness", "cold_jax.Facts.load", "cold_jax.Facts.steadiness"),
    *("cold_jax.Nodes.steadiness", "cold_jax.Nodes.tension", "cold_jax.Nodes.zero_view"),
}
REMOVED_FLAGS = {
    *(f"cold-jax fit {flag}" for flag in ("--c", "--co", "--e", "--me", "--o", "--ou")),
    *(f"cold-jax compare {flag}" for flag in ("--c", "--co", "--e", "--o", "--ou")),
    "cold-jax predict --n",
}
# These abbreviations now fit a second flag.
AMBIGUOUS = {"--w", "--we", "--wei", "--weig", "--weigh", "--weight", "--p"}
CHANGELOG = (ROOT / "CHANGELOG.md").read_text("utf-8")
TABLE = str(ROOT / "tests" / "stored" / "0.1" / "fit" / "prices.csv")


def is_present(path):
    owner, _, name = path.rpartition(".")
    try:
        pkgutil.resolve_name(path)
    except (ImportError, AttributeError):
        return is_present(owner) and name in getattr(pkgutil.resolve_name(owner), "__dataclass_fields__", ())
    return True


def with_precondition_for_metric(released):
    """Release 0.3 had both arguments, and the one that stays has taken the other's position."""
    assert released[-3:] == ["metric=None", "*", "precondition=None"]
    return [*released[:-3], "precondition=None"]


@each_release
def test_every_name_is_there_and_takes_its_arguments(record):
    current, broken = surface.names(), {}
    for path, released in json.loads(record.read_text())["names"].items():
        if path in REMOVED_NAMES:
            continue
        if path == "cold_jax.AutoCOLD" and "metric=None" in released:
            released = with_precondition_for_metric(released)
        if released is not None:  # No program passes a private field.
            released = [argument for argument in released if not argument.startswith("_")]
        if not is_present(path):
            broken[path] = "it is gone"
        elif released is not None and (
            why := surface.broken_call(released, current.get(path), same_defaults=path not in SELF_TUNING)
        ):
            broken[path] = why
    assert broken == {}


@pytest.mark.parametrize("path", sorted(REMOVED_NAMES))
def test_a_removed_name_was_released_is_gone_and_is_in_the_changelog(path):
    assert any(path in json.loads(record.read_text())["names"] for record in RECORDS)
    assert not is_present(path)
    assert f"`{path.removeprefix('cold_jax.')}`" in CHANGELOG


@pytest.mark.parametrize(
    ("function", "why"),
    [
        (lambda a, b=1, *, c=2, **more: 0, None),
        (lambda a=0, b=1, new=0, *, newer=0, c=2, **more: 0, None),
        (lambda a, b=1, c=2, **more: 0, None),
        (lambda b, a=1, *, c=2, **more: 0, "began"),
        (lambda a, new=0, b=1, *, c=2, **more: 0, "began"),
        (lambda a, renamed=1, *, c=2, **more: 0, "began"),
        (lambda a, *, b=1, c=2, **more: 0, "began"),
        (lambda a, /, b=1, *, c=2, **more: 0, "began"),
        (lambda a, b=1, **more: 0, "c is gone"),
        (lambda a, b=1, *, c=2: 0, "**more is gone"),
        (lambda a, b=5, *, c=2, **more: 0, "default of b"),
        (lambda a, b=1, *, c, **more: 0, "c has lost its default"),
        (lambda a, b=1, *, c=2, new, **more: 0, "new is new"),
    ],
)
def test_a_changed_signature_is_judged_rightly(function, why):
    found = surface.broken_call(["a", "b=1", "*", "c=2", "**more"], surface.arguments(function))
    assert found is None if why is None else why in found


def test_a_missing_name_is_noticed():
    assert is_present("cold_jax.Solution.params") and is_present("cold_jax.prox.Prox")
    assert not any(map(is_present, ["cold_jax.minimise", "cold_jax.Solution.x", "cold_jax.methods.adam.Adam"]))


@each_release
def test_every_flag_is_there_and_means_the_same(record):
    current = surface.flags()
    for flag, released in json.loads(record.read_text())["flags"].items():
        if flag in REMOVED_FLAGS:
            continue
        assert flag in current
        assert current[flag]["values"] == released["values"], flag
        assert current[flag]["default"] == released["default"] or flag == FREE_DEFAULT, flag
        assert current[flag]["choices"] is None or set(released["choices"]) <= set(current[flag]["choices"]), flag


@pytest.mark.parametrize("name", sorted(REMOVED_FLAGS))
def test_a_removed_flag_was_released_is_refused_and_is_in_the_changelog(capsys, name):
    _, command, flag = name.split()
    assert any(name in json.loads(record.read_text())["flags"] for record in RECORDS)
    with pytest.raises(SystemExit):
        main([command, TABLE, flag, "value"])
    assert f"ambiguous option: {flag} " in capsys.readouterr().err
    assert f"`{flag}`" in CHANGELOG


@each_release
def test_every_abbreviation_of_a_flag_means_the_same(record):
    released = json.loads(record.read_text())["flags"]
    commands = next(action for action in _parser()._actions if action.choices).choices
    for name in (name for name in released if name.count(" --") == 1 and name.count(" ") == 2):
        _, command, flag = name.split()
        current = commands[command]._option_string_actions
        for short in (flag[:length] for length in range(3, len(flag))):
            if short in AMBIGUOUS:
                assert f"`{flag}` in full" in CHANGELOG
            elif [other for other in released if other.startswith(f"cold-jax {command} {short}")] == [name]:
                (meant,) = [short] if short in current else [other for other in current if other.startswith(short)]
                assert current[meant].dest == current[flag].dest, (command, short)


@pytest.mark.parametrize(
    ("flag", "words"),
    [
        ("--graph", "ring path star complete torus exponential random_regular geometric erdos_renyi Erdos-Renyi"),
        ("--split", "random label dirichlet by-label"),
        ("--loss", "least_squares least-squares ridge huber"),
        ("--method", "auto default cold dyna_cold dynacold nids lead dqoa choco_sgd chocosgd dgd extra diging"),
        ("--method", "admm prox_skip proxskip opapc push_pull pushpull"),
        ("--compressor", "c1 c2 c3 C4 identity float16 bfloat16 rotated rotated:2 topk top-k:2 randomk randomk:2"),
    ],
)
def test_every_word_of_a_flag_leads_to_a_run(monkeypatch, flag, words):
    class Reached(Exception):
        pass

    def reached(*arguments, **options):
        raise Reached

    monkeypatch.setattr(cj, "solve", reached)
    for word in words.split():
        with pytest.raises(Reached):
            main(["fit", TABLE, flag, word])


COMPARISON_KEYS = {
    "method",
    "status",
    "steps",
    "gradient_evaluations",
    "bits",
    "saving",
    "grad_norm",
    "consensus_error",
}


def test_what_the_command_prints_and_writes(tmp_path, capsys):
    def printed(command, *more):
        assert main([command, TABLE, "--nodes", "3", "--method", "nids", "--json", *map(str, more)]) == 0
        return json.loads(capsys.readouterr().out)

    report = printed("fit", "--out", tmp_path / "model.csv")
    assert set(report) >= {
        *("status", "message", "steps", "bits", "gradient_evaluations", "method", "loss", "objective"),
        *("nodes", "target", "classes", "features", "coefficients", "intercept"),
    }
    lines = (tmp_path / "model.csv").read_text().splitlines()
    assert (lines[0], lines[-1]) == ("feature,coefficient", f"(intercept),{report['intercept']}")
    table = printed("compare", "--out", tmp_path / "table.json")
    assert set(table[0]) >= COMPARISON_KEYS and json.loads((tmp_path / "table.json").read_text()) == table


def test_the_keys_and_order_of_results():
    problem, method = Ridge().problem(), cj.NIDS(0.1)
    options = dict.fromkeys(["key", "record_every", "progress", "mesh", "checkpoint"]) | {"steps": 1000, "tol": 1e-2}
    comparison = cj.compare(problem, RING, {"mine": method}, **options)
    assert set(comparison.table[0]) >= COMPARISON_KEYS
    assert set(comparison.solutions["mine"].history) >= {"step", "bits", "loss", "grad_norm", "consensus_error"}
    tuning = cj.tune(problem, RING, method, {"gamma": [0.1]})
    assert set(tuning.table[0]) >= {"gamma", "method", "status", "steps", "bits", "error"}
    params, node_params = iterates = cj.run(problem, RING, method, steps=1)
    assert params is iterates.params and node_params is iterates.node_params
    assert all(cj.Status[name] == name for name in ("converged", "max_steps", "stalled", "diverged"))
    assert issubclass(cj.ConvergenceWarning, RuntimeWarning) and issubclass(cj.theory.NotCovered, ValueError)


def test_keywords_that_are_passed_on():
    options = {"smoothness": 9.0, "strong_convexity": 1.0, "prox": cj.prox.l1(1), "nodes_at_once": 1}
    arguments = (np.eye(4, dtype=np.float32), np.arange(4) % 2, [[0, 1], [2, 3]])
    for name in ("least_squares", "huber", "logistic", "softmax"):
        problem = getattr(cj.objectives, name)(*arguments, batch_size=1, variance_reduction=True, **options)
        assert {name: getattr(problem, name) for name in options} == options
    problem = cj.Problem.from_samples(jnp.dot, jnp.zeros(4), arguments[0], arguments[2], **options)
    assert {name: getattr(problem, name) for name in options} == options
    features, _ = cj.data.load(TABLE, header=True, decimal=".", encoding="utf-8")
    assert features.shape == (24, 3)


def test_a_subclass_keeps_every_plain_name_that_a_release_left_free():
    """A new plain attribute on a base class would clash with users' own fields of that name."""
    released = json.loads(RECORDS[-1].read_text())["names"]
    for path in ("cold_jax.Method", "cold_jax.compressors.Compressor"):
        plain = {f"{path}.{name}" for name in dir(pkgutil.resolve_name(path)) if not name.startswith("_")}
        assert plain <= set(released) and not dataclasses.fields(pkgutil.resolve_name(path))


def test_the_extras_the_command_and_the_version():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    assert {"checkpoint", "tfds", "dev"} <= set(setup["options.extras_require"])
    name, _, target = setup["options.entry_points"]["console_scripts"].strip().partition(" = ")
    assert (name, pkgutil.resolve_name(target)) == ("cold-jax", main)
    assert tuple(map(int, cj.__version__.split(".")[:2])) >= (0, 4)
    assert re.findall(r"^## (.*)", CHANGELOG, re.MULTILINE)[0] == cj.__version__


@pytest.mark.parametrize("setting", [False, True, None])
def test_precondition_is_a_field_in_the_position_that_metric_had(setting):
    method = cj.AutoCOLD(precondition=setting)
    assert method == cj.AutoCOLD(*[None] * 6, setting) == dataclasses.replace(cj.AutoCOLD(), precondition=setting)
    assert method.precondition is type("Mine", (cj.AutoCOLD,), {})(precondition=setting).precondition is setting
    with pytest.raises(TypeError, match="unexpected keyword argument 'metric'"):
        cj.AutoCOLD(metric=setting)


def test_tune_takes_the_fields_of_a_method_with_a_constructor_of_its_own():
    class Mine(cj.NIDS):
        def __init__(self, **given):
            super().__init__(**given)

    assert cj.tune(Ridge().problem(), RING, Mine(), {"gamma": [1e-4, 0.1]}).best.gamma == 0.1
