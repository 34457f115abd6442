"""Write and read the numbered Orbax saves in a checkpoint's folder, each of which is written whole or not at all."""

import contextlib
import hashlib
import json
import logging
import os
import re
import secrets
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from cold_jax._comm.backend import Backend

_FINISHED = re.compile(r"save-(\d+)")
_OURS = re.compile(r"save-\d+(\.draft.*|\.old)?")
_MISREAD_BY_ORBAX = re.compile(r"[][\\*?]")  # Orbax takes a path for a pattern.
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


@contextlib.contextmanager
def open_folder(folder: str | os.PathLike[str], backend: Backend) -> Iterator["CheckpointFolder"]:
    """Make the folder if need be, and keep other runs out of it for the length of the block."""
    if not isinstance(folder, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a folder, found {folder!r}.")
    if "://" in str(folder):
        raise ValueError(f"checkpoint must be a local or mounted folder, found {folder}.")
    if (path := Path(folder).expanduser().resolve()).exists() and not path.is_dir():
        raise ValueError(f"checkpoint must be a folder, but {path} is a file.")
    _orbax()
    if (me := jax.process_index()) and not backend.spans_processes:  # Orbax would leave this process's arrays out.
        raise ValueError(f"checkpoint= on process {me} needs a mesh that spans all processes.")
    path.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        if backend.from_each(me == 0 and not stack.enter_context(_locked(path))).any():
            raise ValueError(f"Another run is using the checkpoint in {path}; let it end, or use another folder.")
        yield CheckpointFolder(path, stack.enter_context(_plain_path_to(path)), backend)


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[bool]:
    """Lock a folder until the block or the process ends. Yield False if another holds it."""
    is_free = True
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            stack.callback(os.close, descriptor := os.open(path, os.O_RDONLY))
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:  # Some network drives have no locks, and may still be used.
                is_free = not isinstance(error, BlockingIOError)
        yield is_free


@contextlib.contextmanager
def _plain_path_to(path: Path) -> Iterator[Path]:
    """Yield the path itself, or a link to it if Orbax would misread it."""
    if not _MISREAD_BY_ORBAX.search(path.as_posix()):
        yield path
        return
    with tempfile.TemporaryDirectory() as scratch:
        (link := Path(scratch, "checkpoint")).symlink_to(path, target_is_directory=True)
        yield link


@contextlib.contextmanager
def _without_logged_errors() -> Iterator[None]:
    """Orbax logs a traceback from each thread of a failed save, and then raises the same error."""

    def is_no_error(record: logging.LogRecord) -> bool:
        return record.levelno < logging.ERROR

    logging.getLogger("absl").addFilter(is_no_error)
    try:
        yield
    finally:
        logging.getLogger("absl").removeFilter(is_no_error)


class CheckpointFolder:
    def __init__(self, path: Path, for_orbax: Path, backend: Backend) -> None:
        self.path, self._for_orbax, ocp, me = path, for_orbax, _orbax(), jax.process_index()
        alone = ocp.options.MultiprocessingOptions(me, {me}, f"cold-jax-{me}")
        handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
        self._reader = self._writer = ocp.Checkpointer(handler, multiprocessing_options=alone)
        self._backend = backend
        self.fallback: Path | None = None  # The next save keeps this earlier one, which is known to be whole.
        if backend.spans_processes:
            self._check_shared()
            self._writer = ocp.Checkpointer(ocp.PyTreeCheckpointHandler())

    def _check_shared(self) -> None:
        """Check that all processes see one folder, or each save would lack the other processes' shards."""
        number, is_first = self._backend.from_each(secrets.randbits(62))[0], jax.process_index() == 0
        token = self.path / f".token-{number}"
        if is_first:
            token.touch()
        self._backend.from_each(0)  # All processes wait here for the token.
        seen = self._backend.from_each(token.exists())
        if is_first:
            token.unlink()
        if not seen.all():
            raise ValueError(f"Process {seen.argmin()} sees another {self.path}; it must be a folder that all share.")

    def newest_first(self) -> list[Path]:
        return sorted((path for path in self.path.iterdir() if _FINISHED.fullmatch(path.name)), reverse=True)

    def open(self, entry: Path) -> tuple[list[str], Callable[[list[str]], dict[str, np.ndarray]]]:
        """Return the names of a save's arrays, and a function that reads some of them."""
        # Checksums come first, since a read that fails inside Orbax leaves others to fail noisily in the background.
        if not isinstance(sums := json.loads((entry / _CHECKSUMS).read_text()), dict) or not sums:
            raise ValueError(f"{entry / _CHECKSUMS} lists no files.")
        for name, expected in sums.items():
            if _checksum(entry / name) != expected:
                raise ValueError(f"{entry / name} does not match its checksum.")

        def read(names: list[str]) -> dict[str, np.ndarray]:
            on_the_host = dict.fromkeys(names, _orbax().RestoreArgs(restore_type=np.ndarray))
            wanted = _orbax().args.PyTreeRestore(dict.fromkeys(names, 0), on_the_host, partial_restore=True)
            return {
                name: np.asarray(array)
                for name, array in self._reader.restore(self._for_orbax / entry.name, args=wanted).items()
            }

        metadata = self._reader.metadata(self._for_orbax / entry.name)
        return list(getattr(metadata, "item_metadata", metadata).tree), read  # Orbax 0.11.20 has no wrapper.

    def write(self, arrays: dict[str, Any]) -> None:
        """Write a save together with all other processes. Each writes its shards, and the first the host's arrays."""
        serial = max((int(path.name.removeprefix("save-")) for path in self.newest_first()), default=0) + 1
        entry = self.path / f"save-{self._backend.from_each(serial)[0]:08d}"
        draft = entry.with_suffix(".draft")
        try:
            with _without_logged_errors():
                self._writer.save(self._for_orbax / draft.name, arrays, force=True)
            if not jax.process_index():
                files = filter(Path.is_file, draft.rglob("*"))
                sums = {path.relative_to(draft).as_posix(): _checksum(path) for path in files}
                (draft / _CHECKSUMS).write_text(json.dumps(sums))
                draft.rename(entry)
        except (OSError, ValueError):
            self._remove(lambda path: not _FINISHED.fullmatch(path.name))  # A draft would keep a full disk full.
            raise
        self._remove(lambda path: path not in (entry, self.fallback))
        self.fallback = entry

    def _remove(self, is_unwanted: Callable[[Path], bool]) -> None:
        for path in [] if jax.process_index() else list(self.path.iterdir()):
            if _OURS.fullmatch(path.name) and is_unwanted(path):
                # It is renamed first, so that a kill never leaves half a save under a finished name.
                shutil.rmtree(path.rename(path.with_suffix(".old")) if _FINISHED.fullmatch(path.name) else path, True)
