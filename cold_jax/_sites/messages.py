"""Lay out the messages between sites, and refuse any that is not what it should be.

A message is a header and a body. A long one travels in pieces, each with the header, so a slow link shows progress.
"""

import enum
import json
import math
import struct
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

_HEADER = struct.Struct("<BIII")
_PIECE = 2**14
MOST_BYTES = 2**18  # ZeroMQ drops a connection at a longer frame, before it allocates any of it.

# The shape of a JSON value is a type, `[shape]`, `{name: shape}`, or a tuple of shapes to choose from.
JsonShape: TypeAlias = "type | Sequence[JsonShape] | Mapping[str, JsonShape]"


class Kind(enum.IntEnum):
    """The first four kinds keep a link going, and are never cut into pieces. The others carry a run."""

    HELLO = 1  # A hello gives the sender's version and study, and when it was started.
    STATUS = 2  # A status lists the links that were given up, and says whether all sites have finished.
    REPLACED = 3  # Another copy of the receiver has taken over the link, and the body says when that was started.
    HEARTBEAT = 4  # A heartbeat gives the kind that the sender waits for, or nothing if it is outside any call.
    BROADCAST = 5
    SUM = 6
    COMPRESSED_SUM = 7
    MAXIMUM = 8
    DESCRIPTION = 9
    RESULT = 10
    MASKED_SUM = 11

    @property
    def carries_a_run(self) -> bool:
        return self > Kind.HEARTBEAT

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")


class Refused(ValueError):
    """A message is not what it should be. The error's text completes the words "the message"."""


class Header(NamedTuple):
    kind: Kind
    attempt: int  # The sites begin a new attempt whenever a link breaks.
    step: int  # The sender has finished this many exchanges in that attempt.
    size: int  # The whole body has this many bytes.


class Piece(NamedTuple):
    header: Header
    body: bytes


def frames(kind: Kind, attempt: int, step: int, body: bytes) -> Iterator[bytes]:
    """Yield the pieces of a message, each with the header. An empty body takes one piece."""
    header = _HEADER.pack(kind, attempt, step, len(body))
    length = _PIECE if kind.carries_a_run else MOST_BYTES
    for start in range(0, max(1, len(body)), length):
        yield header + body[start : start + length]


def parse_frame(frame: bytes) -> Piece:
    if len(frame) < _HEADER.size:
        raise Refused(f"has the wrong size: {len(frame)} bytes are too few for a header")
    code, attempt, step, size = _HEADER.unpack_from(frame)
    body = frame[_HEADER.size :]
    if not 1 <= code <= len(Kind):
        raise Refused(f"has the unknown type {code}")
    if attempt >= 2**31:
        raise Refused(f"has the wrong step: there was no attempt {attempt:,}")
    kind = Kind(code)
    is_whole = len(body) == size
    is_part = kind.carries_a_run and 0 < len(body) < size
    if not (is_whole or is_part):
        raise Refused(f"has the wrong size: it states {size:,} bytes, and holds {len(body):,}")
    return Piece(Header(kind, attempt, step, size), body)


def check_header(found: Header, kind: Kind, step: int, sizes: range) -> None:
    if found.step != step:
        raise Refused(f"has the wrong step: it is number {found.step:,}, where {step:,} is due")
    if found.kind is not kind:
        raise Refused(f"has the wrong type: it is a {found.kind}, where a {kind} is due")
    if found.size not in sizes:
        due = f"at most {sizes[-1]:,}" if len(sizes) > 1 else f"{sizes[-1]:,}"
        raise Refused(f"has the wrong size: it is a {kind} of {found.size:,} bytes, where {due} are due")


def from_arrays(arrays: Sequence[np.ndarray]) -> bytes:
    return b"".join(array.tobytes() for array in arrays)


def to_arrays(body: bytes, likes: Sequence[np.ndarray | jax.ShapeDtypeStruct]) -> list[np.ndarray]:
    """Undo `from_arrays`, given the shapes and dtypes."""
    arrays = []
    start = 0
    for like in likes:
        arrays.append(np.frombuffer(body, like.dtype, like.size, start).reshape(like.shape).copy())
        start += arrays[-1].nbytes
    return arrays


def to_json(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode()


def from_json(body: bytes, shape: JsonShape) -> Any:
    """Parse JSON, and refuse it unless it has this `shape`."""
    try:
        value = json.loads(body)
        json.dumps(value, ensure_ascii=False).encode()  # Half of a surrogate pair could be written to no file.
    except (ValueError, RecursionError):
        raise Refused("has the wrong type: it is not JSON") from None
    if not _has_shape(value, shape):
        raise Refused("has the wrong type: its JSON has other fields than are due")
    return value


def _has_shape(value: object, shape: JsonShape) -> bool:
    if isinstance(shape, tuple):
        return any(_has_shape(value, one) for one in shape)
    if isinstance(shape, list):
        return isinstance(value, list) and all(_has_shape(entry, shape[0]) for entry in value)
    if isinstance(shape, dict):
        return isinstance(value, dict) and all(name in value and _has_shape(value[name], shape[name]) for name in shape)
    if isinstance(value, float) and not math.isfinite(value):
        return False
    return type(value) is shape
