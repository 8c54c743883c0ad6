"""Samples that lie in a file as plain bytes, as in WAV, SigMF and raw IQ files."""

from bisect import bisect
from itertools import accumulate
from typing import IO, NamedTuple

import numpy as np

from cbdsbl.formats.recordings.stored import Stored, full_scale
from cbdsbl.formats.sample_times import at_rate
from cbdsbl.formats.storage import Array

Runs = list[tuple[int, int]]  # where each unbroken run of samples starts, and its bytes
_WIDTHS = {"i": range(1, 9), "u": (1, 2, 4), "f": (4, 8), "A-law": (1,), "µ-law": (1,)}


class SampleFormat(NamedTuple):
    order: str
    kind: str  # as in NumPy, or the name of another coding
    channels: int
    rate: int
    width: int  # bytes that a value takes
    unused: int = 0  # bits above a value, as in arecord's S24_LE

    @property
    def block(self) -> int:
        return self.width * self.channels


def is_decodable(form: SampleFormat) -> bool:
    return form.width in _WIDTHS.get(form.kind, ())


def open_packed(file: IO[bytes], form: SampleFormat, runs: Runs) -> Stored:
    """Whole numbers are scaled so that full scale is 1."""
    before = [0, *accumulate(size for _, size in runs)]
    length, spare = divmod(before[-1], form.block)

    def read(start: int, stop: int) -> Array:
        parts, at, end = [], start * form.block, min(stop, length) * form.block
        while at < end:
            run = bisect(before, at) - 1
            file.seek(runs[run][0] + at - before[run])
            parts.append(file.read(min(end, before[run + 1]) - at))
            at = before[run + 1]
        return decode(b"".join(parts), form)

    notes = [f"Sampled at {form.rate} Hz; full scale is 1."] if form.rate else []
    if spare:
        notes.append(f"The file ends within a sample. Read its {length:,} whole samples.")
    times = at_rate(form.rate, length)
    return Stored(None, length, form.channels, read, notes, times, gapless=form.kind != "f")


def decode(data: bytes, form: SampleFormat) -> Array:
    """Samples × channels."""
    octets, size = np.frombuffer(data, np.uint8), form.width
    if form.kind.endswith("law"):
        return _g711(form.kind)[octets].reshape(-1, form.channels)
    if size not in (1, 2, 4, 8):  # padded with zeros below the least significant byte
        size = 4 if size == 3 else 8
        zeros = (size - form.width, 0) if form.order == "<" else (0, size - form.width)
        octets = np.pad(octets.reshape(-1, form.width), ((0, 0), zeros))
    values = octets.view(f"{form.order}{form.kind}{size}").reshape(-1, form.channels)
    return full_scale(values << form.unused if form.unused else values)


def _g711(law: str) -> Array:
    """The value of each of the 256 codes of ITU-T G.711."""
    octets = np.arange(256)
    bits = octets ^ (0x55 if law == "A-law" else 0xFF)
    exponent, mantissa = bits >> 4 & 7, bits & 15
    size = (8 * mantissa + 132) << exponent
    size = np.where(exponent, size, 16 * mantissa + 8) if law == "A-law" else size - 132
    return np.asarray(np.where(octets & 128, size, -size) / 2**15)
