"""A folder of numbered Orbax saves, each written whole or not at all."""

import hashlib
import json
import os
import re
import shutil
from pathlib import Path
from typing import Any

import jax
import numpy as np

_FINISHED = re.compile(r"save-(\d+)")
_OURS = re.compile(r"save-\d+(\.draft.*|\.old)?")
_CHECKSUMS = "checksums.json"


def _orbax() -> Any:
    try:
        import orbax.checkpoint
    except ImportError as error:
        raise ImportError(
            "checkpoint= needs Orbax: install cold-jax with its checkpoint extra, or pip install orbax-checkpoint."
        ) from error
    return orbax.checkpoint


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class CheckpointFolder:
    def __init__(self, folder: str | os.PathLike[str]) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a folder, found {folder!r}.")
        if "://" in str(folder):
            raise ValueError(f"checkpoint must be a local or mounted folder, found {folder}.")
        self.path = Path(folder).expanduser().resolve()
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"checkpoint must be a folder, but {self.path} is a file.")
        ocp, me = _orbax(), jax.process_index()
        self.path.mkdir(parents=True, exist_ok=True)
        # Each process reads and writes on its own; the arrays are already gathered.
        alone = ocp.options.MultiprocessingOptions(me, {me}, f"cold-jax-{me}")
        handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
        self._checkpointer = ocp.Checkpointer(handler, multiprocessing_options=alone)
        self._trusted: Path | None = None

    def newest_first(self) -> list[Path]:
        return sorted((path for path in self.path.iterdir() if _FINISHED.fullmatch(path.name)), reverse=True)

    def read(self, entry: Path) -> tuple[str, dict[str, np.ndarray]]:
        # Checked first: a read that fails inside Orbax leaves its other reads to fail noisily in the background.
        for name, expected in json.loads((entry / _CHECKSUMS).read_text()).items():
            if _checksum(entry / name) != expected:
                raise ValueError(f"{entry / name} does not match its checksum.")
        arrays = {name: np.asarray(array) for name, array in self._checkpointer.restore(entry).items()}
        return arrays.pop("notes").tobytes().decode(), arrays

    def trust(self, entry: Path) -> None:
        """Keep `entry` as the fallback of the next save."""
        self._trusted = entry

    def write(self, notes: str, arrays: dict[str, np.ndarray]) -> None:
        arrays = {**arrays, "notes": np.frombuffer(notes.encode(), np.uint8)}
        serial = max((int(path.name.removeprefix("save-")) for path in self.newest_first()), default=0) + 1
        entry = self.path / f"save-{serial:08d}"
        draft = entry.with_suffix(".draft")
        self._checkpointer.save(draft, arrays, force=True)
        sums = {path.relative_to(draft).as_posix(): _checksum(path) for path in draft.rglob("*") if path.is_file()}
        (draft / _CHECKSUMS).write_text(json.dumps(sums))
        draft.rename(entry)
        for path in list(self.path.iterdir()):
            if _OURS.fullmatch(path.name) and path not in (entry, self._trusted):
                # Renamed first, so that a kill never leaves half a save under a finished name.
                shutil.rmtree(path.rename(path.with_suffix(".old")) if _FINISHED.fullmatch(path.name) else path, True)
        self._trusted = entry
