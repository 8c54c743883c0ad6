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
_LEVEL_BYTES, _NARROW_HEAD = 6, 8  # the three levels; and those with the base
_NARROW_STEP = 32  # of the wide steps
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

    view, pack_narrow = unpack, pack


class Logs(_Plain):
    """2 bytes a value, in steps of 1/512: logarithms to 0.1%, which is all that γ needs."""

    width = 2
    steps = 512
    _steps = np.array(float(steps))

    def pack(self, vector: Vector) -> bytes:
        scaled: Vector = np.minimum(np.maximum(np.rint(vector * self._steps), _LEAST), _MOST)
        return scaled.astype(_SHORT).tobytes()

    def unpack(self, data: bytes) -> Vector:
        vector: Vector = self.view(data).astype(float) / self._steps
        return vector

    def view(self, data: bytes) -> Vector:
        """The values in steps, as they were sent."""
        if len(data) % 2 == 0:
            return _view(data, _SHORT)
        if data[-1] not in (1, 2) or len(data) < _NARROW_HEAD + data[-1]:
            raise MalformedError(f"{len(data)} bytes are not a vector, narrow or wide")
        head = np.frombuffer(data[:_NARROW_HEAD], _SHORT)
        codes = np.frombuffer(data[_NARROW_HEAD : -data[-1]], np.uint8).astype(int)
        return np.concatenate((head[-1] + _NARROW_STEP * codes, head[:-1]))

    def pack_narrow(self, vector: Vector) -> bytes:
        """A shared vector at a byte for each index, if that loses nothing and is shorter."""
        wide = self.pack(vector)
        values, levels = np.frombuffer(wide[:-_LEVEL_BYTES], _SHORT), wide[-_LEVEL_BYTES:]
        if len(values) <= 4:
            return wide
        base = values.min()
        codes, rest = np.divmod(values - np.int64(base), _NARROW_STEP)
        if rest.any() or codes.max() > 255:
            return wide
        end = b"\2\2" if len(values) % 2 else b"\1"
        return levels + np.array(base, _SHORT).tobytes() + codes.astype(np.uint8).tobytes() + end


def narrow_size(indices: Vector) -> Vector:
    """The bytes of a narrow vector."""
    return np.asarray(_NARROW_HEAD + indices + 1 + indices % 2)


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
