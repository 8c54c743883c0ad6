"""Sound that comes in pieces: raw PCM as arecord writes it, or WAV, which its header gives away."""

import io
import struct

from cbdsbl.errors import InputError, counted, listed
from cbdsbl.formats.recordings.audio import WAV_OPENINGS, find_samples
from cbdsbl.formats.recordings.packed import SampleFormat, decode, is_decodable
from cbdsbl.formats.storage import Array

_LONGEST_HEADER = 2**24
_OTHER_OPENINGS = {b"fLaC": "FLAC", b"OggS": "Ogg", b".snd": "AU", b"FORM": "AIFF", b"riff": "W64"}
_KINDS = {  # the coding, a sample's bytes, and the bits above it that are unused
    "S16_": ("i", 2, 0),
    "S24_3": ("i", 3, 0),
    "S24_": ("i", 4, 8),
    "S32_": ("i", 4, 0),
    "FLOAT_": ("f", 4, 0),
    "FLOAT64_": ("f", 8, 0),
}
_FORMATS = {
    kind + end: (order, *rest)
    for end, order in (("LE", "<"), ("BE", ">"))
    for kind, rest in _KINDS.items()
} | {"U8": ("<", "u", 1, 0), "A_LAW": ("<", "A-law", 1, 0), "MU_LAW": ("<", "µ-law", 1, 0)}


def raw_format(name: str, channels: int, rate: int) -> SampleFormat:
    """`name` is one of arecord's."""
    if name.upper() not in _FORMATS:
        raise InputError(f"--format cannot be {name!r:.40}. Give {listed(list(_FORMATS), 20)}.")
    order, kind, width, unused = _FORMATS[name.upper()]
    return SampleFormat(order, kind, channels, rate, width, unused)


class PcmStream:
    """Give `open` the first pieces until it returns the bytes of samples among them.

    A header's length is ignored, since a writer to a pipe cannot know it.
    """

    def __init__(self, name: str, raw: SampleFormat) -> None:
        self.form, self.is_wav = raw, False
        self.header_bytes = 0
        self._name, self._rest = name, b""

    def open(self, piece: bytes) -> bytes | None:
        """An empty piece is the end of the input."""
        head = self._rest = self._rest + piece
        if piece and len(head) < 12:
            return None
        if kind := _OTHER_OPENINGS.get(head[:4]):
            raise InputError(f"{self._name} holds {kind}. Convert it to WAV or raw PCM.")
        if head[:4] in WAV_OPENINGS and not self._read_header(head, ended=not piece):
            return None
        self._rest = b""
        return head[self.header_bytes :]

    def samples(self, piece: bytes) -> Array:
        """Samples × channels. A piece may end within a sample."""
        data = self._rest + piece
        whole = len(data) - len(data) % self.form.block
        self._rest = data[whole:]
        return decode(data[:whole], self.form)

    def _read_header(self, head: bytes, ended: bool) -> bool:
        try:
            form = find_samples(file := io.BytesIO(head)).form
        except (ValueError, struct.error):
            if ended or len(head) > _LONGEST_HEADER or head[8:12] != b"WAVE":
                raise InputError(
                    f"{self._name} starts like WAV, but has no whole header. Check the program "
                    "that wrote it, or send raw PCM."
                ) from None
            return False
        if form.channels != self.form.channels:
            raise InputError(
                f"{self._name} has {counted(form.channels, 'channel')}, but the geometry gives "
                f"this array {counted(self.form.channels, 'microphone')}. Record that many "
                "channels, or give the geometry a row for each channel."
            )
        if not is_decodable(form):
            raise InputError(
                f"{self._name} holds compressed or unknown samples (WAV format {form.kind}, "
                f"{form.width} bytes each). Convert it to PCM."
            )
        self.form, self.is_wav, self.header_bytes = form, True, file.tell()
        return True
