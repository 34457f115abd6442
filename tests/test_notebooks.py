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


def pip(folder, *arguments):
    return subprocess.check_output([sys.executable, "-m", "pip", *arguments], cwd=folder, text=True).splitlines()


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.name)
def test_notebook(path, tmp_path, monkeypatch):
    notebook, source = nbformat.read(path, as_version=4), tmp_path / "source"
    assert not any(cell.get("outputs") for cell in notebook.cells)
    shutil.copytree(ROOT / "cold_jax", source / "cold_jax")
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    (install,) = (cell for cell in notebook.cells if 'SOURCE = ""' in cell.source)
    install.source = install.source.replace('SOURCE = ""', f"SOURCE = {str(source)!r}")
    notebook.cells.insert(0, nbformat.v4.new_code_cell("import numpy  # as Colab has before the first cell"))
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"])
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.delenv("PYTHONPATH", raising=False)

    before = pip(tmp_path, "list", "--format=freeze")
    try:
        nbclient.execute(notebook, cwd=tmp_path, timeout=600)
        assert set(before) <= set(pip(tmp_path, "list", "--format=freeze"))
    finally:
        if not any(line.startswith(("cold-jax=", "cold_jax=")) for line in before):
            pip(tmp_path, "uninstall", "--yes", "cold-jax")
    assert "converged" in json.dumps([cell.get("outputs") for cell in notebook.cells])
