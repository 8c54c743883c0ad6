"""A link to a Mosquitto on loopback, which can be slow, be cut, or make it seem another broker."""

import socket
import threading
import time
from collections import deque
from contextlib import suppress
from typing import NamedTuple

_PUBLISH, _PUBACK, _SUBSCRIBE = 3, 4, 8
_BAD_VERSION = b"\x20\x02\x00\x01"  # MQTT 3.1.1's CONNACK


class HangUp(NamedTuple):
    reply: bytes = b""


def as_emqx(packet):
    """Makes a short subscription to $queue/TOPIC one that Mosquitto shares."""
    if packet[0] >> 4 != _SUBSCRIBE:
        return packet
    topic = packet[7:-1].replace(b"$queue/", b"$share/queue/")
    body = packet[2:5] + len(topic).to_bytes(2) + topic + packet[-1:]
    return bytes([packet[0], len(body)]) + body


class Relay:
    def __init__(self, port):
        self.rate = None  # bytes a second toward the broker; 0 loses them
        # "3.1.1" refuses MQTT 5, "rude" hangs up on it, and "closed" on everyone.
        self.kind = None  # "capped" sends only 20 messages unacknowledged
        self.closes_after = None  # it is cut, and turns "closed", once a client is sent these bytes
        self.edit = None  # given a client's packet: what goes to the broker, or else a last reply
        self.connections = self.refused = self.lost = 0
        self._port, self._links = port, []
        self._server = socket.create_server(("127.0.0.1", 0))
        threading.Thread(target=self._accept, daemon=True).start()

    def url(self, topic):
        return f"mqtt://127.0.0.1:{self._server.getsockname()[1]}/{topic}"

    def cut(self, links=None):
        for link in list(links or self._links):
            with suppress(OSError):
                link.shutdown(socket.SHUT_RDWR)
            link.close()

    def close(self):
        self.cut([self._server, *self._links])

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._server.accept()
                self._links.append(client)
                threading.Thread(target=self._serve, args=[client], daemon=True).start()

    def _serve(self, client):
        with suppress(OSError):
            connect = client.recv(4096)
            if self.kind == "closed":
                self.refused += 1
            elif b"MQTT\x05" in connect and self.kind in ("3.1.1", "rude"):
                client.sendall(_BAD_VERSION * (self.kind == "3.1.1"))
            else:
                broker = socket.create_connection(("127.0.0.1", self._port))
                self._links.append(broker)
                self.connections += 1
                broker.sendall(connect)
                copy = _Cap().copy if self.kind == "capped" else self._copy
                threading.Thread(target=copy, args=[broker, client], daemon=True).start()
                (self._copy_edited if self.edit else copy)(client, broker, upward=True)
                self.cut([broker])
        self.cut([client])

    def _copy_edited(self, client, broker, upward):
        with suppress(OSError, IndexError), client.makefile("rb") as stream:
            while isinstance(packet := self.edit(_read_packet(stream)), bytes):
                broker.sendall(packet)
            client.sendall(packet.reply)

    def _copy(self, source, target, upward=False):
        with suppress(OSError):
            target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(100 if upward and self.rate else 2**16):
                if upward and self.rate == 0:
                    self.lost += data.count(b'"status"')  # estimates
                    continue
                if upward and self.rate:
                    time.sleep(len(data) / self.rate)
                target.sendall(data)
                if not upward and self.closes_after and self.closes_after in data:
                    self.kind, self.closes_after = "closed", None
                    break
        if upward or self.rate != 0:  # a dead link does not tell that the broker has hung up
            self.cut([source, target])


class _Cap:
    """Keeps messages back while 20 are unacknowledged, whatever the client asked for."""

    def __init__(self):
        self._room, self._kept, self._lock = 20, deque(), threading.Lock()

    def copy(self, source, target, upward=False):
        with suppress(OSError, IndexError), source.makefile("rb") as stream:
            target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while True:
                packet = _read_packet(stream)
                with self._lock:
                    if not upward and packet[0] >> 4 == _PUBLISH:
                        self._kept.append(packet)
                    else:
                        target.sendall(packet)
                        self._room += upward and packet[0] >> 4 == _PUBACK
                    while self._room and self._kept:
                        self._room -= 1
                        (source if upward else target).sendall(self._kept.popleft())


def _read_packet(stream):
    head = stream.read(2)
    while head[-1] & 128:
        head += bytes([stream.read(1)[0]])
    return head + stream.read(sum((byte & 127) << 7 * k for k, byte in enumerate(head[1:])))
