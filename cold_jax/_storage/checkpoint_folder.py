"""A folder of numbered Orbax saves, each written whole or not at all."""

import hashlib
import json
import os
import re
import secrets
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from cold_jax._devices.placement import Placement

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
    def __init__(self, folder: str | os.PathLike[str], placement: Placement) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a folder, found {folder!r}.")
        if "://" in str(folder):
            raise ValueError(f"checkpoint must be a local or mounted folder, found {folder}.")
        self.path = Path(folder).expanduser().resolve()
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"checkpoint must be a folder, but {self.path} is a file.")
        ocp, me = _orbax(), jax.process_index()
        if me and not placement.spans_processes:  # Orbax would leave this process's arrays out
            raise ValueError(f"checkpoint= on process {me} needs a mesh that spans all processes.")
        self.path.mkdir(parents=True, exist_ok=True)
        alone = ocp.options.MultiprocessingOptions(me, {me}, f"cold-jax-{me}")
        handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
        self._reader = self._writer = ocp.Checkpointer(handler, multiprocessing_options=alone)
        self._placement = placement
        self._trusted: Path | None = None
        if placement.spans_processes:
            self._check_shared()
            self._writer = ocp.Checkpointer(ocp.PyTreeCheckpointHandler())

    def _check_shared(self) -> None:
        """Or each save would lack the other processes' shards."""
        (number,), is_first = self._placement.agree(secrets.randbits(62)), jax.process_index() == 0
        token = self.path / f".token-{number}"
        if is_first:
            token.touch()
        self._placement.agree(0)  # all wait for it
        seen = self._placement.from_each(token.exists())
        if is_first:
            token.unlink()
        if not seen.all():
            raise ValueError(f"Process {seen.argmin()} sees another {self.path}; it must be a folder that all share.")

    def newest_first(self) -> list[Path]:
        return sorted((path for path in self.path.iterdir() if _FINISHED.fullmatch(path.name)), reverse=True)

    def open(self, entry: Path) -> tuple[list[str], Callable[[list[str]], dict[str, np.ndarray]]]:
        """The names of its arrays, and a function that reads some of them."""
        # Checked first: a read that fails inside Orbax leaves its other reads to fail noisily in the background.
        for name, expected in json.loads((entry / _CHECKSUMS).read_text()).items():
            if _checksum(entry / name) != expected:
                raise ValueError(f"{entry / name} does not match its checksum.")

        def read(names: list[str]) -> dict[str, np.ndarray]:
            on_the_host = dict.fromkeys(names, _orbax().RestoreArgs(restore_type=np.ndarray))
            wanted = _orbax().args.PyTreeRestore(dict.fromkeys(names, 0), on_the_host, partial_restore=True)
            return {name: np.asarray(array) for name, array in self._reader.restore(entry, args=wanted).items()}

        metadata = self._reader.metadata(entry)
        return list(getattr(metadata, "item_metadata", metadata).tree), read  # Orbax 0.11.20 has no wrapper

    def trust(self, entry: Path) -> None:
        """Keep `entry` as the fallback of the next save."""
        self._trusted = entry

    def write(self, arrays: dict[str, Any]) -> None:
        """Every process calls this. Each writes its own shards, and the first also what is on the host."""
        serial = max((int(path.name.removeprefix("save-")) for path in self.newest_first()), default=0) + 1
        entry = self.path / f"save-{self._placement.agree(serial)[0]:08d}"
        draft = entry.with_suffix(".draft")
        self._writer.save(draft, arrays, force=True)
        if jax.process_index():
            return
        sums = {path.relative_to(draft).as_posix(): _checksum(path) for path in draft.rglob("*") if path.is_file()}
        (draft / _CHECKSUMS).write_text(json.dumps(sums))
        draft.rename(entry)
        for path in list(self.path.iterdir()):
            if _OURS.fullmatch(path.name) and path not in (entry, self._trusted):
                # Renamed first, so that a kill never leaves half a save under a finished name.
                shutil.rmtree(path.rename(path.with_suffix(".old")) if _FINISHED.fullmatch(path.name) else path, True)
        self._trusted = entry
