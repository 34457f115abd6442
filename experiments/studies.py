"""Set up studies whose sites run on this machine."""

import atexit
import collections
import json
import socket
from collections.abc import Mapping, Sequence
from pathlib import Path

from cold_jax._sites.keys import write_key

_MOST_RESERVED = 100
_reserved: collections.deque[socket.socket] = collections.deque()


def free_port() -> int:
    """Return a port on loopback. It stays bound for a while, so only a listener that asks for it can have it."""
    if len(_reserved) == _MOST_RESERVED:
        _reserved.popleft().close()
    holder = socket.socket()
    holder.bind(("127.0.0.1", 0))
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    _reserved.append(holder)
    return holder.getsockname()[1]


@atexit.register
def _release_ports() -> None:
    for holder in _reserved:
        holder.close()


def on_loopback(names: Sequence[str]) -> dict[str, str]:
    return {name: f"127.0.0.1:{free_port()}" for name in names}


def write_study(folder: Path, addresses: Mapping[str, str], links: Sequence[Sequence[str]], **options: object) -> Path:
    """Write `study.toml`, and beside it a key `NAME.key` for each site."""
    lines = [f"{name} = {json.dumps(value)}" for name, value in {"links": links, **options}.items()]
    for name, address in addresses.items():
        lines += [f"[sites.{name}]", f'address = "{address}"', f'key = "{write_key(folder / f"{name}.key")}"']
    study = folder / "study.toml"
    study.write_text("\n".join(lines))
    return study
