"""WAV and FLAC files. WAV is parsed here, since libraries trust a header that may be stale."""

import struct
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from cbdsbl.errors import need_extra
from cbdsbl.formats.recordings.stored import Request, Stored, full_scale
from cbdsbl.formats.sample_times import at_rate
from cbdsbl.formats.storage import Array, check_size

PCM, FLOAT, A_LAW, MU_LAW, _EXTENSIBLE = 1, 3, 6, 7, 0xFFFE
_WIDTHS = {PCM: range(1, 9), FLOAT: (4, 8), A_LAW: (1,), MU_LAW: (1,)}  # in bytes
WAV_OPENINGS = b"RIFF", b"RIFX", b"RF64", b"BW64"
_TAGS = (b"LIST", b"id3 ", b"ID3", b"TAG", b"cue ", b"bext", b"iXML", b"JUNK")


class SampleFormat(NamedTuple):
    order: str
    code: int
    channels: int
    rate: int
    block: int  # bytes in one sample of all channels
    unused: int = 0  # bits above a sample, as in arecord's S24_LE


def is_decodable(form: SampleFormat) -> bool:
    width, rest = divmod(form.block, form.channels)
    return not rest and width in _WIDTHS.get(form.code, ())


def open_wav(path: Path, request: Request) -> Stored:
    file, size = request.stack.enter_context(path.open("rb")), path.stat().st_size
    form, declared = find_samples(file)
    if form.code not in _WIDTHS:
        return open_compressed_audio(path, request)
    if not is_decodable(form):
        raise ValueError(f"it gives {form.block} bytes to {form.channels} channels")
    first, notes = file.tell(), [f"Sampled at {form.rate} Hz; full scale is 1."]
    length, held = declared // form.block, _samples_held(file, form, declared, size)
    if held != length:
        notes.append(
            f"The file is {'shorter' if held < length else 'longer'} than its header says, so it "
            f"was cut or not closed. Read the {held:,} samples that it holds, not {length:,}."
        )
        length = held

    def read(start: int, stop: int) -> Array:
        file.seek(first + start * form.block)
        values = decode(file.read((stop - start) * form.block), form)
        return values.reshape(stop - start, form.channels)

    times = at_rate(form.rate, length)
    return Stored(None, length, form.channels, read, notes, times, gapless=form.code != FLOAT)


def stored_bytes(path: Path) -> int:
    """Of the samples in a WAV file, whatever its header says."""
    with path.open("rb") as file:
        form, declared = find_samples(file)
        return form.block * _samples_held(file, form, declared, path.stat().st_size)


def _samples_held(file: IO[bytes], form: SampleFormat, declared: int, size: int) -> int:
    length, held = declared // form.block, (size - file.tell()) // form.block
    return length if held > length and _chunk_follows(file, declared, size, form.order) else held


def open_compressed_audio(path: Path, request: Request) -> Stored:
    need_extra("soundfile", "flac", f"Reading the compressed audio in {path}")
    import soundfile

    file = request.stack.enter_context(
        soundfile.SoundFile(request.stack.enter_context(path.open("rb")))
    )
    if file.frames >= 2**62:
        raise ValueError("its header has no length, as when it was not closed")

    if not file.seekable():
        check_size(path, 8 * file.frames * file.channels)
        whole: Array = file.read(file.frames, always_2d=True)

    def read(start: int, stop: int) -> Array:
        if not file.seekable():
            return whole[start:stop]
        file.seek(start)
        return np.asarray(file.read(stop - start, always_2d=True))

    notes = [f"Sampled at {file.samplerate} Hz; full scale is 1."]
    times = at_rate(file.samplerate, file.frames)
    return Stored(None, file.frames, file.channels, read, notes, times, gapless=True)


def find_samples(file: IO[bytes]) -> tuple[SampleFormat, int]:
    """Leaves the file at its first sample. Gives the bytes of samples that it declares."""
    opening = file.read(12)
    if opening[:4] not in WAV_OPENINGS or opening[8:] != b"WAVE":
        raise ValueError("it has no RIFF header")
    order, form, long_size = ">" if opening[:4] == b"RIFX" else "<", None, None
    while len(tag := file.read(8)) == 8:
        name, size = struct.unpack(f"{order}4sI", tag)
        if name == b"data" and form:
            return form, size if long_size is None else long_size
        start, body = file.tell(), file.read(min(size, 40))
        if name == b"ds64":
            long_size = struct.unpack_from("<Q", body, 8)[0]
        elif name == b"fmt ":
            code, channels, rate, _, block = struct.unpack_from(f"{order}HHIIH", body)
            if code == _EXTENSIBLE:
                code = struct.unpack_from(f"{order}I", body, 24)[0]
            form = SampleFormat(order, code, channels, rate, block)
        file.seek(start + size + size % 2)
    raise ValueError("it ends before its samples")


def _chunk_follows(file: IO[bytes], declared: int, size: int, order: str) -> bool:
    """Whether what follows the declared samples is tags or padding, and not more samples."""
    end = file.tell() + declared
    if size - end <= declared % 2:
        return True
    for start in {end, end + declared % 2}:  # not every writer pads to an even length
        file.seek(start)
        name, length = struct.unpack(f"{order}4sI", file.read(8).ljust(8, b"\xff"))
        is_text = all(32 <= mark < 127 for mark in name)
        if name.startswith(_TAGS) or (is_text and _has_length(file, length, size)):
            return True
    return False


def _has_length(file: IO[bytes], length: int, size: int) -> bool:
    """Samples can spell a chunk's name by chance, but hardly its length as well."""
    end = file.tell() + length
    file.seek(end + length % 2)
    return 0 <= size - end <= 1 or file.read(4).rstrip().replace(b"_", b"").isalnum()


def decode(data: bytes, form: SampleFormat) -> Array:
    width, octets = form.block // form.channels, np.frombuffer(data, np.uint8)
    if form.code in (A_LAW, MU_LAW):
        return _g711(form.code)[octets]
    if width not in (1, 2, 4, 8):  # padded with zeros below the least significant byte
        size = 4 if width == 3 else 8
        wide = np.zeros((len(octets) // width, size), np.uint8)
        filled = slice(size - width, size) if form.order == "<" else slice(width)
        wide[:, filled] = octets.reshape(-1, width)
        return full_scale(wide.view(f"{form.order}i{size}"))
    if form.unused:
        return full_scale(octets.view(f"{form.order}i{width}") << form.unused)
    kind = "f" if form.code == FLOAT else "u" if width == 1 else "i"
    return full_scale(octets.view(f"{form.order}{kind}{width}"))


def _g711(code: int) -> Array:
    """The value of each of the 256 codes of ITU-T G.711."""
    octets = np.arange(256)
    bits = octets ^ (0xFF if code == MU_LAW else 0x55)
    exponent, mantissa = bits >> 4 & 7, bits & 15
    if code == MU_LAW:
        size = ((8 * mantissa + 132) << exponent) - 132
    else:
        size = np.where(exponent, (8 * mantissa + 132) << exponent, 16 * mantissa + 8)
    return np.asarray(np.where(octets & 128, size, -size) / 2**15)
