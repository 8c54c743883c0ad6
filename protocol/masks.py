"""Pairwise masks. Two nodes derive one keystream: the first adds it, and the second subtracts."""

import struct
from collections.abc import Sequence

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher
from cryptography.hazmat.primitives.ciphers.algorithms import ChaCha20
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from cbdsbl.errors import MalformedError
from cbdsbl.protocol.messages import MemberKey, Position
from cbdsbl.protocol.vectors import Vector

_LABEL = b"cbdsbl mask 1"
_NONCE = struct.Struct("<4xQI")  # a block counter of zero, the frame and the exchange


class Identity:
    """A node's key towards one bridge. It lives in memory, for one process."""

    def __init__(self, member: int, secret: bytes | None = None) -> None:
        self._secret = (
            X25519PrivateKey.from_private_bytes(secret) if secret else X25519PrivateKey.generate()
        )
        self.public = MemberKey(member, self._secret.public_key().public_bytes_raw())

    def agree(self, key: bytes) -> bytes:
        try:
            return self._secret.exchange(X25519PublicKey.from_public_bytes(key))
        except ValueError:
            raise MalformedError("a member's key is not a usable X25519 key") from None


class Masks:
    """One node's masks in one group. Those of all its members add up to zero."""

    def __init__(
        self, identity: Identity, run: int, group: int, members: Sequence[MemberKey]
    ) -> None:
        own, self._streams = identity.public, []
        for other in members:
            if other.member != own.member:
                low, high = sorted([own, other])
                info = _LABEL + struct.pack("<II", run, group) + low.key + high.key
                key = HKDF(SHA256(), 32, None, info).derive(identity.agree(other.key))
                stream = Cipher(ChaCha20(key, bytes(_NONCE.size)), None).encryptor()
                self._streams.append((stream, np.add if own is low else np.subtract))

    def at(self, position: Position, words: int, dtype: str) -> Vector:
        nonce, mask = _NONCE.pack(*position), np.zeros(words, dtype)
        zeros = mask.tobytes()
        for stream, combine in self._streams:
            stream.reset_nonce(nonce)
            combine(mask, np.frombuffer(stream.update(zeros), dtype), out=mask)
        return mask
