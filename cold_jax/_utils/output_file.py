"""Write an output file such that a failure, such as a full disk, leaves the older file whole."""

import contextlib
import errno
import os
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

_STANDARD_OUTPUT = 1


@contextlib.contextmanager
def open_output(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` once it is complete. A pipe or a device is written into."""
    path = Path(path).expanduser()
    with failure_naming(path), path.open("ab") if is_stream(path) else _replacement(path) as file:
        yield file


@contextlib.contextmanager
def failure_naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Name the file in the error of a failed write, which the system's own does not."""
    try:
        yield
    except OSError as error:
        cause = f"{error.strerror or error}, so this file was not written"
        raise OSError(error.errno, cause, str(path)) from error


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with open_output(path) as file:
        file.write(text.encode())


def is_stream(path: Path) -> bool:
    """Tell whether a path is a pipe, a device or the standard output, whose reader would never see a new file."""
    try:
        found = path.stat()
        return not stat.S_ISREG(found.st_mode) or os.path.samestat(found, os.fstat(_STANDARD_OUTPUT))
    except OSError:
        return False


@contextlib.contextmanager
def _replacement(path: Path) -> Iterator[BinaryIO]:
    """Write a draft beside the target, and then move it there."""
    target = Path(os.path.realpath(path))  # A symbolic link stays, and leads to the new file.
    older = target.stat() if target.exists() else None
    if older and not os.access(target, os.W_OK):  # Moving a file over it would pass by its protection.
        raise OSError(errno.EACCES, os.strerror(errno.EACCES))
    draft = target.with_name(f".cold-jax-{uuid.uuid4().hex}")
    # Nobody else may open the draft before it has the older file's permissions.
    mode = 0o600 if older else 0o666
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if older:
            _copy_permissions(older, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _copy_permissions(older: os.stat_result, draft: Path) -> None:
    if hasattr(os, "chown"):
        # A member may give a file to its group, but only the superuser to another owner.
        with contextlib.suppress(OSError):
            os.chown(draft, -1, older.st_gid)
            os.chown(draft, older.st_uid, -1)
    draft.chmod(stat.S_IMODE(older.st_mode))
