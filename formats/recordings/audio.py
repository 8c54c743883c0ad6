"""WAV and FLAC files. WAV is parsed here, since libraries trust a header that may be stale."""

import struct
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, NamedTuple

import numpy as np

from cbdsbl.errors import counted, need_extra
from cbdsbl.formats.recordings.packed import Runs, SampleFormat, decode, is_decodable, open_packed
from cbdsbl.formats.recordings.stored import Request, Stored
from cbdsbl.formats.sample_times import at_rate
from cbdsbl.formats.storage import Array, check_size

FLOAT, _EXTENSIBLE = 3, 0xFFFE
_KINDS = {1: "i", FLOAT: "f", 6: "A-law", 7: "µ-law"}
WAV_OPENINGS = b"RIFF", b"RIFX", b"RF64", b"BW64"
_TAGS = (b"LIST", b"id3 ", b"ID3", b"TAG", b"cue ", b"bext", b"iXML", b"JUNK", b"data")
_NOISE = 0.4  # a mean step; that of random bytes is 2/3 of full scale


class Header(NamedTuple):
    form: SampleFormat  # by the bytes of a block
    by_bits: SampleFormat  # by the bits of a sample, which should come to the same
    declared: int  # bytes of samples in the first chunk


def open_wav(path: Path, request: Request) -> Stored:
    file, size = request.stack.enter_context(path.open("rb")), path.stat().st_size
    header = find_samples(file)
    if header.form.kind not in {"u", *_KINDS.values()}:
        return open_compressed_audio(path, request)
    runs = _runs(file, header, size)
    stored = open_packed(file, form := _settled(file, header, runs[0]), runs)
    if header.form != header.by_bits:
        stored.notes.append(
            "The header contradicts itself on the size of a sample. Judging by their values, "
            f"read {8 * form.width - form.unused} bits from every {counted(form.width, 'byte')}."
        )
    if len(runs) > 1:
        stored.notes.append(f"Joined {len(runs):,} chunks of samples, as if without pauses.")
    elif stored.length != (stated := header.declared // form.block):
        stored.notes.append(
            f"The file is {'shorter' if stored.length < stated else 'longer'} than its header "
            f"says, so it was cut or not closed. Read the {stored.length:,} samples that it "
            f"holds, not {stated:,}."
        )
    if (rest := size - runs[0][0] - sum(length for _, length in runs)) > 1:  # one may be padding
        stored.notes.append(f"Left out (tags and other chunks): {rest:,} bytes.")
    return stored


def plain_bytes(path: Path) -> int | None:
    """Of the samples in a WAV file. None unless they can be played straight from its bytes."""
    with path.open("rb") as file:
        header = find_samples(file)
        run, *others = _runs(file, header, path.stat().st_size)
        plain = is_decodable(header.form) and _settled(file, header, run) == header.form
        return run[1] if plain and not others else None


def open_compressed_audio(path: Path, request: Request) -> Stored:
    need_extra("soundfile", "flac", f"Reading the compressed audio in {path}")
    import soundfile

    keep = request.stack.enter_context
    file = keep(soundfile.SoundFile(keep(path.open("rb"))))
    has_length = file.frames < 2**62  # an encoder that writes to a pipe cannot give one
    if not (has_length and file.seekable()):
        file.seekable = lambda: False  # or each read ends with a seek, which fails at the end
        check_size(path, 8 * file.frames * file.channels * has_length)
        copy = keep(TemporaryFile())  # noqa: SIM115
        while copy.write(file.read(2**16).astype("<f8").tobytes()):
            check_size(path, copy.tell())
        form = SampleFormat("<", "f", file.channels, file.samplerate, 8)
        return open_packed(copy, form, [(0, copy.tell())])

    def read(start: int, stop: int) -> Array:
        file.seek(start)
        return np.asarray(file.read(stop - start, always_2d=True))

    notes = [f"Sampled at {file.samplerate} Hz; full scale is 1."]
    times = at_rate(file.samplerate, file.frames)
    return Stored(None, file.frames, file.channels, read, notes, times, gapless=True)


def find_samples(file: IO[bytes]) -> Header:
    """Leaves the file at its first sample."""
    opening = file.read(12)
    if opening[:4] not in WAV_OPENINGS or opening[8:] != b"WAVE":
        raise ValueError("it has no RIFF header")
    order, forms, long_size = ">" if opening[:4] == b"RIFX" else "<", None, None
    for name, size in _chunks(file, order):
        if name == b"data" and forms:
            return Header(*forms, size if long_size is None else long_size)
        if name == b"ds64":
            long_size = struct.unpack("<8xQ", file.read(16))[0]
        elif name == b"fmt ":
            forms = _formats(file.read(min(size, 40)), order)
    raise ValueError("it ends before its samples")


def _formats(body: bytes, order: str) -> tuple[SampleFormat, SampleFormat]:
    code, channels, rate, _, block, bits = struct.unpack_from(f"{order}HHIIHH", body + bytes(2))
    if code == _EXTENSIBLE:
        code = struct.unpack_from(f"{order}I", body, 24)[0]

    def of_width(width: int) -> SampleFormat:
        kind = "u" if code == width == 1 else _KINDS.get(code, f"{code:#x}")
        return SampleFormat(order, kind, channels, rate, width)

    by_block = of_width(block // channels if channels and not block % channels else 0)
    return by_block, of_width(-(-bits // 8)) if bits else by_block


def _chunks(file: IO[bytes], order: str) -> Iterator[tuple[bytes, int]]:
    """The name and size of each, with the file at its body."""
    while len(tag := file.read(8)) == 8:
        name, size = struct.unpack(f"{order}4sI", tag)
        end = file.tell() + size + size % 2
        yield name, size
        file.seek(end)


def _runs(file: IO[bytes], header: Header, size: int) -> Runs:
    """Samples go on to the file's end, unless a chunk follows where the header says they stop."""
    first, order = file.tell(), header.form.order
    end = first + header.declared
    if 0 <= size - end <= header.declared % 2:
        return [(first, header.declared)]
    for start in (end + header.declared % 2, end):  # not every writer pads to an even length
        if start < size and _is_chunk(file, start, order, size):
            file.seek(start)
            runs = [(first, header.declared)]
            for name, length in _chunks(file, order):
                if name == b"data":
                    runs.append((file.tell(), min(length, size - file.tell())))
                elif not name.strip(b"\0"):  # padding, however long
                    break
            return runs
    return [(first, size - first)]


def _is_chunk(file: IO[bytes], start: int, order: str, size: int) -> bool:
    """Samples can spell a chunk's name by chance, but hardly its length as well."""
    file.seek(start)
    name, length = struct.unpack(f"{order}4sI", file.read(8).ljust(8, b"\xff"))
    file.seek(start + 8 + length + length % 2)
    fits = 0 <= size - start - 8 - length <= 1 or file.read(4).rstrip().replace(b"_", b"").isalnum()
    return name.startswith(_TAGS) or (fits and all(32 <= mark < 127 for mark in name))


def _settled(file: IO[bytes], header: Header, run: tuple[int, int]) -> SampleFormat:
    """Where the header gives a sample two sizes, values from the middle tell which holds."""
    form, by_bits, _ = header
    if not (forms := list(filter(is_decodable, dict.fromkeys((form, by_bits))))):
        raise ValueError("its samples have no usable size")
    if len(forms) == 1 or run[1] < 2 * (both := form.block * by_bits.block):
        return forms[0]
    file.seek(run[0] + max(run[1] // 2 - 2**19, 0) // both * both)
    data = file.read(max(min(run[1], 2**20) // both, 2) * both)
    values, spare = decode(data, form), 8 * (form.width - by_bits.width)
    if spare > 0 and form.kind == "i":
        below = not (values * 2.0 ** (8 * by_bits.width - 1) % 1).any()  # padded, as is usual
        low, high = values.min() * 2.0**spare, values.max() * 2.0**spare
        if 0 <= low < 1 <= high < 2 or (-1 <= low <= high < 2 and not below):  # or above
            return form._replace(unused=spare)
        if below:
            return form
    # Too narrow a size takes low bytes for samples, and those look like noise.
    narrow, wide = forms = sorted(forms, key=lambda each: each.width)
    with np.errstate(all="ignore"):
        steps = [np.abs(np.diff(decode(data, each), axis=0)).mean(axis=0).max() for each in forms]
    return narrow if steps[0] < _NOISE or steps[0] < steps[1] else wide
