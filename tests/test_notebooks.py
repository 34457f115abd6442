"""Each notebook from its first cell. Where cold-jax is not installed, as in Colab, its own cell installs it."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

ROOT = Path(__file__).parent.parent
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def pip(folder, *arguments):
    return subprocess.check_output([sys.executable, "-m", "pip", *arguments], cwd=folder, text=True).splitlines()


def install_cell(notebook):
    (cell,) = (cell for cell in notebook.cells if 'SOURCE = ""' in cell.source)
    return cell


@pytest.fixture(scope="module")
def packages(tmp_path_factory):
    """Those that are there before any notebook has run."""
    folder = tmp_path_factory.mktemp("pip")
    before = pip(folder, "list", "--format=freeze")
    yield set(before)
    if not any(line.startswith(("cold-jax=", "cold_jax=")) for line in before):
        pip(folder, "uninstall", "--yes", "cold-jax")


def test_all_install_alike():
    """So it is enough that the first to run finds cold-jax missing."""
    cells = [install_cell(nbformat.read(path, as_version=4)).source for path in NOTEBOOKS]
    assert len({cell[: cell.index("else path)")] for cell in cells}) == 1


def test_pip_gets_a_folder_by_its_whole_path_and_never_a_bare_name(tmp_path, monkeypatch):
    cell, installed = install_cell(nbformat.read(ROOT / "notebooks" / "scale.ipynb", as_version=4)).source, []
    cell = cell.replace('SOURCE = ""', 'SOURCE = "cold-jax"')
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("importlib.util.find_spec", lambda _: None)
    monkeypatch.setattr("subprocess.run", lambda command, check: installed.append(command[-1]))
    with pytest.raises(RuntimeError, match="Set SOURCE"):
        exec(cell, {})
    (tmp_path / "cold-jax").mkdir()
    exec(cell, {})
    assert installed == [str(tmp_path / "cold-jax"), "orbax-checkpoint"]


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebook(path, tmp_path, source, packages, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    install = install_cell(notebook)
    install.source = install.source.replace('SOURCE = ""', f"SOURCE = {str(source)!r}")
    notebook.cells.insert(0, nbformat.v4.new_code_cell("import numpy  # as Colab has before the first cell"))
    notebook.cells.append(nbformat.v4.new_code_cell("print(cj.kernels.status())"))
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"])
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.delenv("PYTHONPATH", raising=False)

    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    assert packages <= set(pip(tmp_path, "list", "--format=freeze"))
    printed = json.dumps([cell.get("outputs") for cell in notebook.cells])
    assert ("accuracy" if path.stem == "neural_network" else "converged") in printed
    assert "CPU kernels with" in printed or not shutil.which("c++")
