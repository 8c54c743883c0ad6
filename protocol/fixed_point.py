"""Offers as words whose sums wrap around, so that masks cancel exactly.

A value is a row of limbs. Each limb leaves room for the sum of `MAX_SITES` of them.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from cbdsbl.errors import MalformedError, SetupError
from cbdsbl.protocol.vectors import Logs, Vector


class Words(ABC):
    dtype: str
    places: tuple[float, ...]  # what one unit of each limb is worth, in the method's steps
    largest: int  # of one limb, either way

    @abstractmethod
    def encode(self, vector: Vector) -> Vector:
        """Entries × limbs, in two's complement."""

    def view(self, data: bytes) -> Vector:
        if len(data) % (len(self.places) * np.dtype(self.dtype).itemsize):
            raise MalformedError(f"{len(data)} bytes are not a masked vector")
        return np.frombuffer(data, self.dtype).reshape(-1, len(self.places))

    def total(self, rows: Sequence[Vector]) -> Vector:
        """A sum that no honest rows could have is refused, whether overflow or masks made it."""
        wrapped = np.add.reduce(np.array(rows), dtype=np.dtype(self.dtype).type)
        limbs = wrapped.view(f"i{wrapped.itemsize}").astype(float)
        if np.abs(limbs).max() > len(rows) * self.largest:
            raise MalformedError("the masked offers overflow, or their masks do not cancel")
        total: Vector = limbs @ self.places
        return total


class LogWords(Words):
    """The fast method's own 16-bit steps in 32 bits, so the mean is the same to the last bit."""

    dtype, places, largest = "<u4", (1.0,), 32767

    def encode(self, vector: Vector) -> Vector:
        logs = Logs()
        return logs.view(logs.pack(vector)).astype(self.dtype)[:, None]


class LinearWords(Words):
    """The paper's γ spans many decades: 48 bits before the point, and 48 after it."""

    dtype, places, largest = "<u8", (1.0, 2.0**-48), 2**48

    def encode(self, vector: Vector) -> Vector:
        if not np.abs(vector).max() <= self.largest:
            raise SetupError(
                f"γ has reached {np.abs(vector).max():.3g}, and would overflow a masked sum. "
                "Leave --no-precondition out, or use smaller units."
            )
        fraction, whole = np.modf(vector)
        limbs = np.array([whole, np.rint(fraction * self.largest)]).T
        return limbs.astype(np.int64).astype(self.dtype, order="C")


def words_for(scale: str) -> Words:
    return LogWords() if scale == "log" else LinearWords()
