"""Lines in and out of files and pipes. What may block runs in a thread, so heartbeats go on."""

import asyncio
import codecs
import math
import os
import select
import stat
import sys
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Iterator
from contextlib import aclosing, closing, contextmanager
from functools import partial
from pathlib import Path

from cbdsbl.agents.feeds.stream_runner import Send
from cbdsbl.formats.storage import failure_to_write, reading
from cbdsbl.formats.streams.payloads import MAX_PAYLOAD_BYTES, Received
from cbdsbl.protocol.loop import in_background

_CHUNK = 2**16
_JSON_LINES = "a file of JSON lines"


def read_lines(source: str) -> AsyncIterator[bytes]:
    """The lines of a file, or of stdin for "-". A missing file is refused at once."""
    if source != "-":
        with reading(source, _JSON_LINES):
            Path(source).stat()
    return _lines(source)


async def _lines(source: str) -> AsyncIterator[bytes]:
    rest, recode = b"", None
    with reading(source, _JSON_LINES):
        stored = is_regular(source)  # so no line has a time of arrival
        async with aclosing(read_chunks(source, _JSON_LINES)) as chunks:
            async for chunk in chunks:
                recode = recode or _to_utf8(chunk)
                text = rest + recode(chunk)
                if b"\r" in text:  # some serial devices end a line with this alone
                    text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
                *lines, rest = text.split(b"\n")
                rest = rest[: MAX_PAYLOAD_BYTES + 1]  # enough for the decoder to refuse it
                for line in lines:
                    yield Received(line, math.nan) if stored else line
        yield Received(rest, math.nan) if stored else rest


def is_regular(source: str) -> bool:
    """Whether this path, or stdin for "-", is a file that is stored."""
    return stat.S_ISREG((os.fstat(0) if source == "-" else Path(source).stat()).st_mode)


async def read_chunks(source: str, what: str) -> AsyncGenerator[bytes, None]:
    """The bytes of a file, or of stdin for "-", as they come. `what` it should be is for errors."""
    with reading(source, what):
        # Opening a named pipe blocks until it has a writer.
        flags = os.O_RDONLY | getattr(os, "O_BINARY", 0)
        descriptor = 0 if source == "-" else await in_background(partial(os.open, source, flags))
        with closing(_Reader(descriptor)) as reader:
            while chunk := await reader.read():
                yield chunk


def _is_pipe(descriptor: int) -> bool:
    """Whether the system can say when it is ready, which spares a thread.

    A parent on libuv, such as Node.js, gives its children sockets in place of pipes.
    """
    kind = stat.S_IFMT(os.fstat(descriptor).st_mode)
    return sys.platform == "linux" and kind in (stat.S_IFIFO, stat.S_IFSOCK)


class _Reader:
    """A pipe stays watched from one read to the next, unless data comes that nobody waits for."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor, self._is_pipe = descriptor, _is_pipe(descriptor)
        self._loop = asyncio.get_running_loop()
        self._watched = False
        self._chunk: asyncio.Future[bytes] = self._loop.create_future()

    def read(self) -> Awaitable[bytes]:
        if not self._is_pipe:
            return in_background(partial(os.read, self._descriptor, _CHUNK))
        self._chunk = self._loop.create_future()
        if not self._watched:
            self._watched = True
            self._loop.add_reader(self._descriptor, self._on_readable)
            os.set_blocking(self._descriptor, True)  # uvloop clears this, for all who share it
        return self._chunk

    def close(self) -> None:
        if self._watched:
            self._watched = False
            self._loop.remove_reader(self._descriptor)

    def _on_readable(self) -> None:
        if self._chunk.done():
            self.close()
            return
        try:
            self._chunk.set_result(os.read(self._descriptor, _CHUNK))
        except OSError as error:
            self._chunk.set_exception(error)


def _to_utf8(start: bytes) -> Callable[[bytes], bytes]:
    """Windows PowerShell writes its files in UTF-16."""
    if not start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return bytes
    decoder = codecs.getincrementaldecoder("utf-16")("replace")
    return lambda chunk: decoder.decode(chunk).encode()


@contextmanager
def line_writer(target: str) -> Iterator[Send]:
    """Appends to a file, or writes to stdout for "-"."""

    async def send(payloads: list[bytes]) -> None:
        data = b"\n".join([*payloads, b""])
        with _writing(target):
            if rest := data[_write_what_fits(descriptor, data) if is_pipe else 0 :]:
                await in_background(partial(_write_all, descriptor, rest, by_line=is_pipe))

    with _writing(target):
        flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND
        descriptor = os.dup(1) if target == "-" else os.open(target, flags, 0o666)
    try:
        is_pipe = _is_pipe(descriptor)
        if target != "-" and _ends_in_a_torn_line(Path(target)):
            with _writing(target):
                os.write(descriptor, b"\n")
        yield send
    finally:
        os.close(descriptor)


def _ends_in_a_torn_line(path: Path) -> bool:
    """As a full disk leaves it. The next estimate would be lost in that line."""
    if not (path.is_file() and path.stat().st_size and os.access(path, os.R_OK)):
        return False
    with path.open("rb") as file:
        file.seek(-1, os.SEEK_END)
        return file.read(1) != b"\n"


async def synced(target: str, _: int) -> float:
    """Put all lines that were written on the disk. For a pipe, writing is all that can be done."""

    def sync() -> None:
        with open(1 if target == "-" else target, "ab", closefd=target != "-") as file:
            os.fsync(file)

    if Path("/dev/stdout" if target == "-" else target).is_file():
        with _writing(target):
            await in_background(sync)
    return math.inf


@contextmanager
def _writing(target: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        name = "standard output" if target == "-" else target
        text = f"Cannot write to {name}: {error.strerror}. Give another --output."
        raise failure_to_write(error)(text) from None


def _write_what_fits(pipe: int, data: bytes) -> int:
    """Whole lines only, so that those of nodes which share a pipe are not mixed."""
    room = select.poll()
    room.register(pipe, select.POLLOUT)
    start = 0
    # A pipe that is ready takes PIPE_BUF bytes without blocking.
    while (end := data.rfind(b"\n", start, start + select.PIPE_BUF) + 1) and room.poll(0):
        start += os.write(pipe, data[start:end])
    return start


def _write_all(descriptor: int, data: bytes, by_line: bool) -> None:
    for rest in data.splitlines(keepends=True) if by_line else [data]:
        while rest:
            rest = rest[os.write(descriptor, rest) :]
