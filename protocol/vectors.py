"""Vectors and bitmaps as raw little-endian bytes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cbdsbl.errors import MalformedError
from cbdsbl.protocol.messages import Roster

Vector = NDArray[Any]
Mask = NDArray[np.bool_]

_DOUBLE, _SHORT = np.dtype("<f8"), np.dtype("<i2")
_LARGEST = 1e100
# Arrays, since NumPy takes longer to convert a Python number than to multiply a short vector.
_LEAST, _MOST = np.array(-32767.0), np.array(32767.0)
_BITS = [bytes(byte >> place & 1 for place in range(8)) for byte in range(256)]


class _Plain:
    def total(self, rows: Sequence[Vector]) -> Vector:
        total: Vector = np.add.reduce(np.array(rows, float))
        return total


class Doubles(_Plain):
    """8 bytes a value, exact: the paper's method."""

    width = 8
    steps = 1

    def pack(self, vector: Vector) -> bytes:
        return np.clip(vector, -_LARGEST, _LARGEST).astype(_DOUBLE, copy=False).tobytes()

    def unpack(self, data: bytes) -> Vector:
        vector = _view(data, _DOUBLE)
        if not np.abs(vector).max() <= _LARGEST:
            raise MalformedError("a value is not finite, or is beyond 1e100")
        return vector

    view = unpack


class Logs(_Plain):
    """2 bytes a value, in steps of 1/512: logarithms to 0.1%, which is all that γ needs."""

    width = 2
    steps = 512
    _steps = np.array(float(steps))

    def pack(self, vector: Vector) -> bytes:
        scaled: Vector = np.minimum(np.maximum(np.rint(vector * self._steps), _LEAST), _MOST)
        return scaled.astype(_SHORT).tobytes()

    def unpack(self, data: bytes) -> Vector:
        vector: Vector = _view(data, _SHORT).astype(float) / self._steps
        return vector

    def view(self, data: bytes) -> Vector:
        """The values in steps, as they were sent."""
        return _view(data, _SHORT)


def format_for(scale: str) -> Doubles | Logs:
    return Logs() if scale == "log" else Doubles()


def pack_mask(mask: Mask) -> bytes:
    return np.packbits(mask, bitorder="little").tobytes()


def unpack_mask(data: bytes, size: int, then_set: int = 0) -> Mask:
    """`size` entries from the bitmap, and `then_set` more that are true."""
    if len(data) != (size + 7) // 8:
        raise MalformedError(f"a bitmap of {len(data)} bytes, for {size} indices")
    entries = b"".join(map(_BITS.__getitem__, data))
    return np.frombuffer(entries[:size] + b"\1" * then_set, np.bool_)


def pack_roster(epoch: int, members: int) -> Roster:
    return Roster(epoch, members.to_bytes((members.bit_length() + 7) // 8, "little"))


def unpack_roster(roster: Roster, nodes: int) -> tuple[int, int]:
    """The epoch, and the members as the bits of an integer."""
    members = int.from_bytes(roster.bits, "little")
    if members.bit_length() > nodes:
        raise MalformedError("a roster names nodes that are not in the plan")
    return roster.epoch, members


def _view(data: bytes, dtype: np.dtype[Any]) -> Vector:
    width = dtype.itemsize
    if not data or len(data) % width:
        raise MalformedError(f"{len(data)} bytes are not a vector of {width}-byte values")
    return np.frombuffer(data, dtype)
