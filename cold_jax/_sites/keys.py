"""Make and read a site's key file, whose key serves both the links and the masks."""

import contextlib
import hashlib
import os
import tomllib
import warnings
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from cold_jax._sites.study import PUBLIC_KEY
from cold_jax._utils.output_file import write_text

FORMAT_VERSION = 1


class KeyPair(NamedTuple):
    public: bytes
    secret: bytes

    def __repr__(self) -> str:
        return f"KeyPair(public={self.public!r})"

    def digest(self, purpose: bytes, content: bytes) -> int:
        """Return a positive int64 that stands for `content`. Without the secret key, no guess can be checked by it."""
        hasher = hashlib.blake2b(content, digest_size=7, key=self.secret, person=purpose)
        return 1 + int.from_bytes(hasher.digest())


def import_zmq() -> ModuleType:
    try:
        import zmq.utils.monitor
        import zmq.utils.z85
    except ImportError as error:
        raise ImportError("Sites need ZeroMQ: install cold-jax with its sites extra, or pip install pyzmq.") from error
    if not zmq.has("curve"):
        raise ImportError("This ZeroMQ was built without CURVE, and sites never talk in plain text; use pyzmq's wheel.")
    return zmq


def check_cryptography() -> None:
    try:
        from cryptography.hazmat.primitives.ciphers import CipherContext

        CipherContext.reset_nonce  # noqa: B018 (It came with version 43.)
    except (ImportError, AttributeError) as error:
        raise ImportError(
            "Masked sums need cryptography 43 or later: install cold-jax with its sites extra, or pip install -U "
            "cryptography."
        ) from error


def write_key(path: Path) -> str:
    """Write a new secret key that only its owner can read, and return the public one."""
    public, secret = (key.decode() for key in import_zmq().curve_keypair())
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise FileExistsError(f"{path} exists, and a key is never overwritten; choose another name.") from None
    os.close(descriptor)
    text = f'# Keep this file to yourself.\nversion = {FORMAT_VERSION}\npublic = "{public}"\nsecret = "{secret}"\n'
    try:
        write_text(path, text)
    except OSError:
        path.unlink()  # The empty file would block the next attempt.
        raise
    return public


def read_key(path: str | os.PathLike[str]) -> KeyPair:
    zmq = import_zmq()
    path = Path(path).expanduser()
    with path.open("rb") as file:
        content = file.read(4096)
    pair = None
    with contextlib.suppress(ValueError, KeyError, TypeError, RecursionError, zmq.ZMQError):
        stored = tomllib.loads(content.decode())
        if stored["version"] == FORMAT_VERSION and PUBLIC_KEY.fullmatch(stored["secret"]):
            secret = stored["secret"].encode()
            pair = KeyPair(zmq.curve_public(secret), secret)
    if pair is None:  # The message quotes nothing, since the file may hold a secret.
        raise ValueError(f"{path} is no key file as this release's `cold-jax keygen` writes one.")
    if os.name == "posix" and path.stat().st_mode & 0o077:
        warnings.warn(f"Other users can read the secret key {path}; run chmod 600 on it.", stacklevel=2)
    return pair
