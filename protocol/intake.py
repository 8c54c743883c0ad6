"""Cuts off a peer that sends ever more parts of one message, all of which ZeroMQ would store.

ZeroMQ shows nothing of a message before its last part, so the kernel is asked how much has come.
"""

import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from cbdsbl.protocol.limits import MAX_MESSAGE_BYTES

MOST_UNFINISHED = MAX_MESSAGE_BYTES + 2**23  # bytes, with room for those in the kernel's buffer
_UNWATCHED = 2**20  # bytes that a connection may bring before its messages are looked out for
_BYTES_RECEIVED = slice(128, 136)  # in Linux's struct tcp_info


class Intake:
    """Of one ZeroMQ socket's connections, which are named by their descriptors."""

    def __init__(self) -> None:
        self.watched: set[int] = set()  # `delivered` need be told only of these
        self._marks: dict[int, int] = {}  # bytes that had come when watching last began

    def opened(self, descriptor: int) -> None:
        if sys.platform == "linux":
            self._marks[descriptor] = 0

    def closed(self, descriptor: int) -> None:
        self._marks.pop(descriptor, None)
        self.watched.discard(descriptor)

    def delivered(self, descriptor: int) -> None:
        """A whole message has come by this connection."""
        self.watched.discard(descriptor)

    def cut_off_floods(self) -> int:
        """Call when no whole message waits to be read. Returns how many connections it cut."""
        floods = 0
        for descriptor, mark in list(self._marks.items()):
            with suppress(OSError), _borrowed(descriptor) as connection:
                info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 256)
                received = int.from_bytes(info[_BYTES_RECEIVED], sys.byteorder)
                if descriptor in self.watched and received - mark > MOST_UNFINISHED:
                    connection.shutdown(socket.SHUT_RDWR)
                    self.closed(descriptor)
                    floods += 1
                elif descriptor not in self.watched and received - mark > _UNWATCHED:
                    self._marks[descriptor] = received
                    self.watched.add(descriptor)
        return floods


@contextmanager
def _borrowed(descriptor: int) -> Iterator[socket.socket]:
    """As non-blocking, so that no default timeout changes the descriptor's mode."""
    kind = socket.SOCK_STREAM | socket.SOCK_NONBLOCK
    connection = socket.socket(socket.AF_INET, kind, 0, descriptor)
    try:
        yield connection
    finally:
        connection.detach()
