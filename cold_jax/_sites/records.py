"""Keep for a site's owner what has left the site: a log of its messages, and a transcript of their contents."""

import contextlib
import csv
import datetime
import json
from pathlib import Path
from typing import NamedTuple, TextIO

from cold_jax._utils.output_file import failure_naming


class RecordFiles(NamedTuple):
    log: Path | None
    transcript: Path | None


class Records:
    """Both files are appended to a line at a time, so that they outlast a crash and go on after a restart."""

    def __init__(self, files: RecordFiles) -> None:
        with contextlib.ExitStack() as opened:
            self._log = _appended(files.log, opened)
            self._transcript = _appended(files.transcript, opened)
            if self._log and not (self._log.seekable() and self._log.tell() > 0):
                self._add_row(["time", "to", "purpose", "kind", "payload_bytes", "wire_bytes"])
            self._opened = opened.pop_all()

    def log(self, to: str, purpose: str, kind: str, payload_bytes: int, wire_bytes: int) -> None:
        self._add_row([_now(), to, purpose, kind, payload_bytes, wire_bytes])

    def transcribe(self, to: str, purpose: str, kind: str, attempt: int, step: int, body: bytes) -> None:
        if self._transcript:
            line = {"time": _now(), "to": to, "purpose": purpose, "kind": kind, "attempt": attempt, "step": step}
            with failure_naming(self._transcript.name):
                self._transcript.write(json.dumps(line | {"payload": body.hex()}) + "\n")

    def close(self) -> None:
        self._opened.close()

    def _add_row(self, row: list[str | int]) -> None:
        if self._log:
            with failure_naming(self._log.name):
                csv.writer(self._log).writerow(row)


def _appended(path: Path | None, opened: contextlib.ExitStack) -> TextIO | None:
    if path is None:
        return None
    file = path.open("a", buffering=1, newline="", encoding="utf-8")
    opened.callback(failure_naming(path)(file.close))
    return file


def _now() -> str:
    return datetime.datetime.now(datetime.UTC).isoformat(timespec="milliseconds")
