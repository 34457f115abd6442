"""Finished runs on disk, one file each, so that a killed evaluation loses none."""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any


def write_whole(path: Path, text: str) -> None:
    """Replace a file in one move, so that a kill leaves either the old text or the new."""
    draft = path.with_suffix(".draft")
    draft.write_text(text)
    draft.replace(path)


class Store:
    def __init__(self, folder: Path, settings: Any) -> None:
        """`settings` is whatever the runs depend on; a folder filled under other settings is refused."""
        self._folder = folder / "finished"
        self._folder.mkdir(parents=True, exist_ok=True)
        if self.cached("settings", lambda: settings) != json.loads(json.dumps(settings)):
            raise SystemExit(f"{folder} holds runs made with other settings or code; choose another --out.")

    def _path(self, name: str) -> Path:
        return self._folder / (re.sub(r"[^\w.=+]+", "-", name) + ".json")

    def __contains__(self, name: str) -> bool:
        return self._path(name).exists()

    def __getitem__(self, name: str) -> Any:
        return json.loads(self._path(name).read_text())

    def __setitem__(self, name: str, value: Any) -> None:
        write_whole(self._path(name), json.dumps(value))

    def cached(self, name: str, compute: Callable[[], Any]) -> Any:
        if name not in self:
            self[name] = compute()
        return self[name]
