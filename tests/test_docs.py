"""Every public function and class is documented in full, and the API page and the map of the source are true."""

import inspect
import operator
import re

import pytest

import cold_jax as cj
from docs.docstrings import with_docstrings
from tests import surface
from tests.problems import ROOT

MODULES = [cj, *(value for name in cj.__all__ if inspect.ismodule(value := getattr(cj, name)))]
PUBLIC = {
    value.__qualname__: value
    for module in MODULES
    for name in module.__all__
    if inspect.isfunction(value := getattr(module, name)) or inspect.isclass(value)
}
API_PAGE = (ROOT / "docs" / "api.md").read_text("utf-8")
API_ROWS = re.findall(r"^\| (`.*)", API_PAGE, re.MULTILINE)


def named(path):
    return operator.attrgetter(path)(cj)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_a_sentence_its_arguments_its_result_and_an_example(name):
    value = PUBLIC[name]
    text = inspect.cleandoc(value.__doc__)
    assert text[0].isupper() and text.partition("\n\n")[0].endswith(".")
    assert ">>> " in text
    is_built_by_users = (
        inspect.isclass(value) and inspect.isfunction(value.__init__) and value not in (cj.Nodes, cj.Facts, cj.Status)
    )
    if inspect.isfunction(value) or is_built_by_users:
        documented = re.findall(r"^    \**(\w+):", text, re.MULTILINE)
        assert {name for name in inspect.signature(value).parameters if not name.startswith("_")} <= set(documented)
    assert "Returns:" in text or not inspect.isfunction(value)
    assert "References:" in text or not (inspect.isclass(value) and cj.Method in value.__mro__[1:])


def test_the_api_page_has_a_row_for_every_public_name():
    shown = set(re.findall(r"`([\w.]+)[`(]", "".join(API_ROWS)))
    paths = {f"{module.__name__}.{name}".removeprefix("cold_jax.") for module in MODULES for name in module.__all__}
    assert {path for path in paths - shown if not inspect.ismodule(named(path))} == {"Network", "DirectedNetwork"}


def test_the_rendered_api_page_has_every_docstring():
    rendered = set(re.findall(r"::: cold_jax\.(\w+)", with_docstrings(API_PAGE)))
    assert rendered | {"Network", "DirectedNetwork"} == set(cj.__all__)


def test_the_api_page_shows_true_arguments_and_attributes():
    for row in API_ROWS:
        for path, text in re.findall(r"`([\w.]+)\((.*?)\)`", row):
            shown = text.replace('"', "'").split(", ") if text else []
            real = surface.arguments(named(path))
            if shown[-1:] == ["..."]:
                shown.pop()
                by_position = shown[: shown.index("*")] if "*" in shown else shown
                assert real[: len(by_position)] == by_position and set(shown) < set(real), path
            else:
                assert shown == real, path
        owner = named(re.match(r"`([\w.]+)", row)[1])
        fields = getattr(owner, "__annotations__", {})
        assert [name for name in re.findall(r"`\.(\w+)`", row) if not hasattr(owner, name) and name not in fields] == []


def test_every_path_on_the_page_for_developers_exists():
    paths = re.findall(r"`(\w+/[\w/.]*)`", (ROOT / "docs" / "developing.md").read_text("utf-8"))
    made_by_commands = {"site/", "runs/", "examples/"}
    assert len(paths) > 50
    assert [
        p for p in set(paths) - made_by_commands if not (ROOT / p).exists() and not (ROOT / "cold_jax" / p).exists()
    ] == []
