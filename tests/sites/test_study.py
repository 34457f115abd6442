"""The study file, keys, and the parsers of messages."""

import contextlib
import re
import stat
from unittest import mock

import hypothesis
import jax
import pytest
from hypothesis import strategies as st

from cold_jax._cli.main import _parser, main
from cold_jax._sites import messages
from cold_jax._sites.keys import read_key
from cold_jax._sites.messages import Kind, Refused
from cold_jax._sites.study import OPTIONS, differences, parse_study
from tests.sites.harness import Study

STUDY = f"""
target = "outcome"
drop = ["id", 3]
max-steps = 50
links = [["north", "east"]]
[sites.north]
address = "[::1]:7101"
key = "{"a" * 40}"
[sites.east]
key = "{"#" * 40}"
"""
FUZZ = hypothesis.settings(max_examples=300)


def test_a_study_has_defaults_and_says_who_dials():
    study = parse_study(b"\xef\xbb\xbf" + STUDY.encode())
    assert (study.patience, study.on_lost_site) == (600, "stop")
    assert study.options == {"target": "outcome", "drop": ["id", 3], "steps": 50}
    assert study.dials("east", "north") and not study.dials("north", "east")


def test_a_study_takes_every_option_of_fit_that_is_not_about_files_or_the_simulation():
    defaults = vars(_parser().parse_args(["fit", "file"]))
    local = {"file", "out", "plot", "json", "test", "action"}
    simulated = {"site_column", "nodes", "graph", "directed", "split", "message_loss", "outages", "sleep", "schedule"}
    assert set(OPTIONS) == set(defaults) - local - simulated


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("target", "taget", "did you mean target"),
        ("target", "out", "'out' is no option"),
        ("target", "min_rows = 1\ntarget", "'min_rows' is no option"),
        ("target", "version = 2\ntarget", "version 2"),
        ("target", "l2 = true\ntarget", "l2 must be a number"),
        ("target", "l2 = nan\ntarget", "l2 must be a number"),
        ("target", "patience = 0\ntarget", "at least 1"),
        ("target", 'on_lost_site = "wait"\ntarget', '"stop" or "continue"'),
        ('"east"]]', '"eats"]]', "links names 'eats'"),
        ('"east"]]', '"north"]]', "to itself"),
        ('[["north", "east"]]', "[]", "no links lead from north to 'east'"),
        ('address = "[::1]:7101"', "", "neither has an address"),
        ("[::1]:7101", "[:1]:7101", "a host and a port"),
        ("[::1]:7101", "host;ipc://x:1", "a host and a port"),
        ("7101", "71010", "a host and a port"),
        ("#" * 40, "a" * 40, "the same key"),
        ("#" * 40, "<its public key>", "cold-jax keygen"),
        ("[sites.east]", "[sites.east]\nl2 = 1", "options go above it"),
        ("sites.east", 'sites."=cmd()"', "a site's name"),
        ("links =", "links", "not TOML"),
    ],
)
def test_a_mistake_in_a_study_is_named(old, new, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        parse_study(STUDY.replace(old, new, 1).encode())


VALUES = st.sampled_from(
    ["[]", "[[]]", "[[1, 2]]", "[[[], {}]]", "{}", "{a = {}}", "1979-05-27", "inf", "-1", '""', "true", '"\\u001b"']
)


@FUZZ
@hypothesis.given(st.integers(0, 9), VALUES, st.integers(0, len(STUDY)), st.integers(0, 3), st.binary(max_size=3))
def test_a_damaged_study_is_read_or_refused(line, value, start, length, noise):
    lines = STUDY.splitlines()
    lines[line] = re.sub("= .*", lambda _: f"= {value}", lines[line])
    for content in ("\n".join(lines).encode(), STUDY.encode()[:start] + noise + STUDY.encode()[start + length :]):
        try:
            assert messages.from_json(messages.to_json(terms := parse_study(content).terms()), dict) == terms
        except ValueError as error:
            assert str(error).isprintable() and str(error).endswith((".", "?", "address"))


@FUZZ
@hypothesis.given(st.binary(max_size=40), st.integers(0, 12))
def test_any_frame_is_whole_or_refused(noise, place):
    (valid,) = messages.frames(Kind.SUM, 1, 2, b"12345678")
    for frame in (noise, valid[:place] + noise[:1] + valid[place + 1 :], valid + noise):
        with contextlib.suppress(Refused):
            header, body = messages.parse_frame(frame)
            assert len(body) <= header.size and frame.endswith(body) and header.kind in Kind


JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(st.characters(), max_size=3),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["a", "b"]), inner),
    max_leaves=4,
)


@FUZZ
@hypothesis.given(JSON)
def test_any_json_has_its_shape_or_is_refused(value):
    with contextlib.suppress(Refused):
        found = messages.from_json(messages.to_json(value), {"a": [(str, int)]})
        assert all(type(entry) in (str, int) for entry in found["a"])
    assert differences({}, {"\x1b[2J\n": value}).isprintable()


@pytest.mark.parametrize(
    "body", [b"[" * 100_000, b'["\\ud800"]', b"\xff", b"[NaN]", b"[" + b"1" * 5000 + b"]"], ids=range(5)
)
def test_json_that_would_fail_later_is_refused(body):
    with pytest.raises(Refused):
        messages.from_json(body, [(str, float, int)])


def test_keygen_prints_the_public_key_alone_and_never_overwrites(tmp_path, capsys):
    path = tmp_path / "north.key"
    assert main(["keygen", str(path)]) == 0
    key, printed = read_key(path), capsys.readouterr()
    assert printed == (key.public.decode() + "\n", "") and stat.S_IMODE(path.stat().st_mode) == 0o600
    assert main(["keygen", str(path)]) == 2 and "never overwritten" in capsys.readouterr().err
    assert read_key(path) == key and key.secret.decode() not in repr(key)
    path.chmod(0o644)
    with pytest.warns(UserWarning, match="chmod 600"):
        read_key(path)


def test_a_site_needs_its_own_key_and_its_with_block(tmp_path):
    study = Study(tmp_path)
    with pytest.raises(ValueError, match="not the one that .* lists for north"):
        study.site("north", key="east")
    with pytest.raises(ValueError, match="name must be"):
        study.site("south", key="east")
    with pytest.raises(ValueError, match="within its with block"):
        study.site("north").average(1.0)
    (tmp_path / "north.key").write_text(study.keys["north"])
    with pytest.raises(ValueError, match="is no key file"):
        study.site("north")


def test_without_a_cpu_backend_a_site_says_what_to_set_before_it_waits_for_anyone(tmp_path, capsys):
    study = Study(tmp_path)
    command = ["site", str(study.path), "west", str(tmp_path / "west.csv"), "--key", str(tmp_path / "west.key")]
    local_devices = jax.local_devices

    def without_a_cpu(backend=None):
        """As under JAX_PLATFORMS=cuda."""
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu.")
        return local_devices(backend=backend)

    with mock.patch("jax.local_devices", without_a_cpu):
        assert main(command) == 2
        with pytest.raises(ValueError, match="JAX_PLATFORMS=cuda,cpu"):
            study.site("west")
    assert "JAX_PLATFORMS=cuda,cpu" in capsys.readouterr().err
