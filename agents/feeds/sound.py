"""A microphone array's sound from a pipe or a file, as a stream's source and its decoder."""

import math
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable
from contextlib import aclosing
from pathlib import Path

from cbdsbl.agents.feeds.channels import ChannelCheck
from cbdsbl.agents.feeds.live_node import LiveNode
from cbdsbl.agents.feeds.pipes import is_regular, read_chunks
from cbdsbl.agents.feeds.stream_runner import Source
from cbdsbl.errors import InputError
from cbdsbl.formats.recordings.audio import plain_bytes
from cbdsbl.formats.recordings.packed import SampleFormat
from cbdsbl.formats.recordings.pcm_stream import PcmStream
from cbdsbl.formats.storage import reading
from cbdsbl.formats.streams.payloads import Frame
from cbdsbl.formats.streams.sound_windows import ClockedWindows, CountedWindows
from cbdsbl.recovery.locating.listener import FRAME

_WHAT = "WAV or raw PCM"
_MOST_WAITING = 2  # windows; an answer to an older one is of no use, and delays the rest


def is_live(source: str) -> bool:
    """Whether this path, or stdin for "-", is no regular file. A missing file is refused."""
    with reading(source, _WHAT):
        return not is_regular(source)


class Sound(Source):
    """`on_format` is told the format, once the first bytes have shown whether they are a header."""

    is_text, held, kept = False, 0, 0

    def __init__(
        self,
        source: str,
        raw: SampleFormat,
        window: float,
        node: LiveNode,
        on_format: Callable[[SampleFormat], None],
    ) -> None:
        super().__init__(self._pieces(source))
        self.dropped: Counter[str] = Counter()
        self.live = is_live(source)
        if self.live:
            self.most_waiting = _MOST_WAITING
        self._name = "Standard input" if source == "-" else source
        self._pcm, self._window = PcmStream(self._name, raw), window
        self._node, self._on_format = node, on_format
        self._windows: CountedWindows | None = None
        self._check, self._has_window = ChannelCheck(node.site), False

    def feed(self, payload: bytes, now: float) -> list[Frame]:
        assert self._windows is not None
        return self._cleaned(self._windows.add(self._pcm.samples(payload), time.time()))

    def expire(self, now: float) -> list[Frame]:
        if now < math.inf or self._windows is None:
            return []
        windows, self._windows = self._windows, None
        return self._cleaned(windows.end(4 * FRAME))

    def conclude(self) -> None:
        """At the end of the input."""
        if not self._has_window:
            raise InputError(
                f"{self._name} ended before it had given a window of {self._window:g} s. Check "
                "the program that records, and give a recording as --input FILE."
            )

    def _cleaned(self, frames: list[Frame]) -> list[Frame]:
        self._has_window |= bool(frames)
        if self.live:  # windows from before the run are stale
            began = self._node.began / self._window
            frames = [frame for frame in frames if (frame.number or 0) + 1 > began]
        return [frame._replace(y=self._check.clean(frame.y)) for frame in frames]

    async def _pieces(self, source: str) -> AsyncIterator[bytes]:
        async with aclosing(read_chunks(source, _WHAT)) as chunks:
            while (piece := self._pcm.open(await anext(chunks, b""))) is None:
                pass
            form, left = self._pcm.form, None
            self._on_format(form)
            cut = ClockedWindows if self.live else CountedWindows
            self._windows = cut(form.channels, form.rate, self._window)
            if self._pcm.is_wav and not self.live:  # tags may follow the samples
                with reading(source, _WHAT):
                    left = plain_bytes(Path("/dev/stdin" if source == "-" else source))
                if left is None:
                    raise InputError(
                        f"{source} has several chunks of samples, or a header that misstates "
                        "their size. Convert it to plain WAV."
                    )
            while True:
                if piece := piece[:left]:
                    yield piece
                left = None if left is None else left - len(piece)
                if not (piece := await anext(chunks, b"")):
                    return
