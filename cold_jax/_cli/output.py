"""Print notes and write the command's results, without overwriting an input."""

import json
import math
import os
import re
import sys
from collections.abc import Callable, Iterable
from pathlib import Path

# Each pattern matches advice that the library gives about a keyword argument, and is replaced by the flag.
_FLAGS = {
    r"header=True": "--header",
    r"weights_are='(\w+)'": r"--weights-are \1",
    r"robust=True": "--robust",
    r"header=False": "--no-header",
    r"missing='drop' or 'mean'": "--missing drop|mean",
    r"(decimal|drop|missing|target|listen|categorical)=(?=[.;,]?( |$))": r"--\1",
    r"min_(rows|count)=(?=\.)": r"--min-\1",
    r"max_levels=(?=\.)": "--max-levels",
    r"na_values=(?=[.;,]?( |$))": "--na-values",
    r"(decimal|drop|missing|categorical)=(?=['\d])": r"--\1 ",
}


def with_flags(text: str) -> str:
    """Reword any advice about keyword arguments as flags."""
    for option, flag in _FLAGS.items():
        text = re.sub(rf"(?<=[ (]){option}", flag, text)
    return text


def note(*texts: str) -> None:
    for text in texts:
        print(f"cold-jax: {with_flags(text)}", file=sys.stderr)


def print_and_save(text: str, save: Callable[[], None]) -> None:
    """Give a result in both ways, so that it is not lost if one of them fails."""
    try:
        print(text, flush=True)
    finally:
        save()


def file_identity(path: Path) -> tuple[int, int]:
    """Return a file's device and inode, which are the same under all of its names."""
    found = path.expanduser().stat()
    return found.st_dev, found.st_ino


def check_no_overwrite(inputs: Iterable[Path | None], outputs: Iterable[Path | None]) -> None:
    sources = [path.expanduser() for path in inputs if path is not None]
    written = [path for path in outputs if path is not None]
    for source in sources:
        for output in written:
            if source.exists() and output.exists() and file_identity(output) == file_identity(source):
                raise ValueError(f"{output} is the input {source} and would be overwritten; choose another name.")
    targets = [os.path.realpath(path) for path in written]
    for output, target in zip(written, targets, strict=True):
        if targets.count(target) > 1:
            raise ValueError(f"{output} is named for two outputs, and one would be overwritten; choose another name.")


def as_json(value: object) -> str:
    """Return JSON text, with null for NaN and infinity, which JSON lacks."""

    def finite(item: object) -> object:
        if isinstance(item, dict):
            return {key: finite(entry) for key, entry in item.items()}
        if isinstance(item, list | tuple):
            return [finite(entry) for entry in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(finite(value), indent=1)
