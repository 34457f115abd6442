"""Lay out the messages between sites, and refuse any that is not what it should be.

A message is a header and a body. A long one travels in pieces, each with the header, so a slow link shows progress.
"""

import enum
import json
import math
import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

_HEADER = struct.Struct("<BIII")
_PIECE = 2**14
MOST_BYTES = 2**18  # ZeroMQ drops a connection at a longer frame, before it allocates any of it.


class Kind(enum.IntEnum):
    """The first four kinds keep a link going, and are never cut into pieces. The others carry a run."""

    HELLO = 1  # It has the sender's version and study, and when it was started.
    STATUS = 2  # It has the links that were given up, and whether all sites have finished.
    REPLACED = 3  # It says when the copy of the receiver was started that has taken over the link.
    HEARTBEAT = 4  # It has the kind that the sender is at, and no body if the sender is outside any call.
    BROADCAST = 5
    SUM = 6
    COMPRESSED_SUM = 7
    MAXIMUM = 8
    DESCRIPTION = 9
    RESULT = 10

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")


class Refused(ValueError):
    """This says what is wrong with a message. Its text completes the words "the message"."""


class Header(NamedTuple):
    kind: Kind
    attempt: int  # The sites begin a new attempt whenever a link breaks.
    step: int  # The sender has finished this many exchanges in that attempt.
    size: int  # The whole body has this many bytes.


class Piece(NamedTuple):
    header: Header
    body: bytes


def frames(kind: Kind, attempt: int, step: int, body: bytes) -> Iterator[bytes]:
    header, length = _HEADER.pack(kind, attempt, step, len(body)), _PIECE if kind > Kind.HEARTBEAT else MOST_BYTES
    return (header + body[start : start + length] for start in range(0, max(1, len(body)), length))


def parse_frame(frame: bytes) -> Piece:
    if len(frame) < _HEADER.size:
        raise Refused(f"has the wrong size: {len(frame)} bytes are too few for a header")
    (code, attempt, step, size), body = _HEADER.unpack_from(frame), frame[_HEADER.size :]
    if code not in range(1, len(Kind) + 1):
        raise Refused(f"has the unknown type {code}")
    if attempt >= 2**31:
        raise Refused(f"has the wrong step: there was no attempt {attempt:,}")
    is_whole = len(body) == size
    if not (is_whole or (code > Kind.HEARTBEAT and 0 < len(body) < size)):
        raise Refused(f"has the wrong size: it states {size:,} bytes, and holds {len(body):,}")
    return Piece(Header(Kind(code), attempt, step, size), body)


def check_header(found: Header, kind: Kind, step: int, sizes: range) -> None:
    if found.step != step:
        raise Refused(f"has the wrong step: it is number {found.step:,}, where {step:,} is due")
    if found.kind is not kind:
        raise Refused(f"has the wrong type: it is a {found.kind}, where a {kind} is due")
    if found.size not in sizes:
        due = f"{'at most ' * (len(sizes) > 1)}{sizes[-1]:,}"
        raise Refused(f"has the wrong size: it is a {kind} of {found.size:,} bytes, where {due} are due")


def to_json(value: Any) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode()


def from_json(body: bytes, shape: Any) -> Any:
    """Parse JSON of a `shape`, which is a type, `[shape]`, `{name: shape}`, or a tuple of shapes to choose from."""
    try:
        value = json.loads(body)
        json.dumps(value, ensure_ascii=False).encode()  # Half of a surrogate pair could be written to no file.
    except (ValueError, RecursionError):
        raise Refused("has the wrong type: it is not JSON") from None
    if not _has_shape(value, shape):
        raise Refused("has the wrong type: its JSON has other fields than are due")
    return value


def _has_shape(value: Any, shape: Any) -> bool:
    if isinstance(shape, tuple):
        return any(_has_shape(value, one) for one in shape)
    if isinstance(shape, list):
        return isinstance(value, list) and all(_has_shape(entry, shape[0]) for entry in value)
    if isinstance(shape, dict):
        return isinstance(value, dict) and all(k in value and _has_shape(value[k], shape[k]) for k in shape)
    return type(value) is shape and (shape is not float or math.isfinite(value))
