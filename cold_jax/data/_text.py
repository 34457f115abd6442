"""The one place where a file's bytes are unpacked and decoded."""

import bz2
import codecs
import gzip
import lzma
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

SIZE_LIMIT = 2**31  # bytes, after unpacking

_PACKED: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def check_size(size: int) -> None:
    if size > SIZE_LIMIT:
        raise ValueError(f"it holds more than the limit of {SIZE_LIMIT / 2**30:g} GiB; load it yourself, as arrays.")


def read_bytes(path: Path) -> bytes:
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give a file.")
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    check_size(path.stat().st_size)
    with path.open("rb") as file:
        opener = next((opener for mark, opener in _PACKED.items() if file.peek(8).startswith(mark)), None)
        stream, pieces, size = file if opener is None else opener(file), list[bytes](), 0
        try:
            while piece := stream.read(2**24 if opener or pieces else max(2**24, path.stat().st_size)):
                pieces.append(piece)
                check_size(size := size + len(piece))
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            raise ValueError(f"it is truncated or damaged ({error}).") from error
    return b"".join(pieces)


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero beside every digit.
    even, odd = content[0:4096:2], content[1:4096:2]
    if max(even.count(0), odd.count(0)) > len(even) / 2 > 10 * min(even.count(0), odd.count(0)):
        return "utf-16-le" if odd.count(0) > even.count(0) else "utf-16-be"
    return None


def as_utf8(content: bytes, encoding: str | None = None) -> tuple[bytes, list[str]]:
    """The text with plain line ends, and a note if its encoding had to be guessed."""
    encoding, notes = encoding or _marked_encoding(content), list[str]()
    if encoding or not content.isascii():
        content, notes = _recoded(content, encoding)
    if b"\0" in content:
        line = content.count(b"\n", 0, content.index(b"\0")) + 1
        raise ValueError(f"row {line} holds a zero byte, so it is binary or damaged; save it as CSV or .xlsx.")
    for end in (b"\r\r\n", b"\r\n", b"\r"):
        content = content.replace(end, b"\n") if b"\r" in content else content
    return content.rstrip(b"\x1a"), notes


def _recoded(content: bytes, encoding: str | None) -> tuple[bytes, list[str]]:
    notes = []
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError as error:
        raise ValueError(f"encoding must name a codec, such as 'cp1251', found {encoding!r}.") from error
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"byte {error.start:,} is not valid {encoding}; it may be truncated.") from error
        # Digits are the same in every legacy code page, so a wrong guess can only misspell words.
        notes.append("The file is not UTF-8 and was read as Windows-1252; give its encoding if names look wrong.")
        text = codecs.charmap_decode(content, "strict", _WINDOWS)[0]
    return text.lstrip("\ufeff").encode(), notes


# Windows-1252, with its five unassigned bytes kept distinct.
_WINDOWS = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
