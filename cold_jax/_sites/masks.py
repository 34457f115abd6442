"""Derive the masks that a site adds to its numbers, and that cancel in the sum over all members of an attempt.

Each pair of members draws one stream from a secret that only they have. The one that the study lists first adds it,
and the other subtracts it. All cryptography is that of the `cryptography` package.

References:
    Bonawitz et al., "Practical Secure Aggregation for Privacy-Preserving Machine Learning", 2017.
"""

import hashlib
import secrets
from collections.abc import Mapping

import numpy as np
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, CipherContext, algorithms
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from zmq.utils import z85

from cold_jax._sites import messages
from cold_jax._sites.keys import KeyPair
from cold_jax._sites.study import Study

_LABEL = "cold-jax masks 1"  # ZeroMQ uses the same keys, so the label keeps these secrets apart from its own.
_KEY_BYTES = 32


def fresh_nonce(study: Study) -> str:
    """Return a member's share of what the masks are bound to: new random bytes, and its digest of the study."""
    return secrets.token_hex(_KEY_BYTES) + hashlib.sha256(messages.to_json(study.terms())).hexdigest()


class Masks:
    """One site's masks in one attempt. `nonces` has each member's `fresh_nonce`, in the study's order."""

    def __init__(self, study: Study, name: str, key: KeyPair, nonces: Mapping[str, str]) -> None:
        # The keys of ZeroMQ's CURVE are X25519 keys, so any two sites share a secret without a message.
        own_key = X25519PrivateKey.from_private_bytes(z85.decode(key.secret))
        salt = hashlib.sha256(messages.to_json(list(nonces.items()))).digest()

        def stream_with(other: str) -> CipherContext:
            shared = own_key.exchange(X25519PublicKey.from_public_bytes(z85.decode(study.keys[other])))
            info = messages.to_json([_LABEL, *sorted([study.keys[name], study.keys[other]])])
            secret = HKDF(hashes.SHA256(), _KEY_BYTES, salt, info).derive(shared)
            return Cipher(algorithms.ChaCha20(secret, _start_of_stream(0)), mode=None).encryptor()

        members = list(nonces)
        place = members.index(name)
        self._subtracted = [stream_with(other) for other in members[:place]]
        self._added = [stream_with(other) for other in members[place + 1 :]]
        self._last_number = -1

    def digits(self, number: int, count: int) -> np.ndarray:
        """Return this many digits in base 256, not yet carried, as the mask of the message with this number."""
        if number <= self._last_number:
            raise RuntimeError(f"The mask of message {number} has been used, so nothing more is sent.")
        self._last_number = number
        zeros = bytes(count)
        mask = np.zeros(count, np.int32)
        for streams, combine in ((self._added, np.add), (self._subtracted, np.subtract)):
            for stream in streams:
                stream.reset_nonce(_start_of_stream(number))
                combine(mask, np.frombuffer(stream.update(zeros), np.uint8), out=mask)
        return mask


def _start_of_stream(number: int) -> bytes:
    """Return ChaCha20's 64-bit counter of blocks, which starts at zero, followed by its 64-bit nonce."""
    return bytes(8) + number.to_bytes(8, "little")
