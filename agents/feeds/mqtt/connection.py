"""One connection to an MQTT broker: paho's protocol, driven by the event loop."""

import asyncio
import socket
import ssl
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from cbdsbl.agents.feeds.mqtt.url import Broker, Login, setting
from cbdsbl.errors import SetupError
from cbdsbl.protocol.loop import in_background

KEEPALIVE = 15  # seconds
MOST_UNACKNOWLEDGED = 30_000  # messages; well below the 65,535 packet ids
_SLOWEST_LINK = 250  # bytes a second
_FOR_EVER = 2**32 - 1
_BAD_VERSION, _BAD_LOGIN = 132, (134, 135)  # paho gives MQTT 5's reason codes for every version
_NO_RETAIN = 0x9A

_CHECK_LOGIN = "Check CBDSBL_MQTT_USERNAME and CBDSBL_MQTT_PASSWORD."
_CHECK_CERTIFICATE = "Set CBDSBL_MQTT_CERT_FILE and CBDSBL_MQTT_KEY_FILE to a pair that it accepts."
_WRONG_NAME = 62, 64  # OpenSSL's codes, for a host name and for an address
_WRONG_DATE = 9, 10


class ClosedError(ConnectionError):
    """The broker closed the connection."""


class OldBrokerError(ConnectionError):
    """The broker does not speak this version of MQTT."""


class NoRetainError(ConnectionError):
    """The broker keeps no retained messages, and so refuses a will that is one."""


class RefusedError(ConnectionError):
    """The broker has said why it refuses or ends the connection."""


class Identity(NamedTuple):
    client_id: str
    status: str  # the topic of the last will
    login: Login
    tls: ssl.SSLContext | None
    retain: bool = True  # the status


class Connection:
    """Used once. It acknowledges a message only when told to."""

    def __init__(self, broker: Broker, who: Identity, mqtt5: bool) -> None:
        self.mqtt5 = mqtt5
        self.resumed = False  # the broker still had the session
        self.retains = who.retain
        self.goodbye: ReasonCode | None = None  # the broker's reason, if it disconnected with one
        self.most_in_flight = 2**16 - 1  # these two are what the broker takes from us
        self.largest_packet = 2**28 - 1
        self.on_open: Callable[[], None] = lambda: None  # called before the first message
        self.on_message: Callable[[paho.MQTTMessage], None] = lambda _: None
        self._broker, self._loop = broker, asyncio.get_running_loop()
        self._link: Any = None  # the socket
        self._descriptor: int | None = None  # while the loop watches it
        self._replies: dict[int, tuple[asyncio.Future[ReasonCode], int]] = {}  # with bytes sent
        self._unsent: deque[bytes | Callable[[], object]] = deque()  # packets, or calls of paho
        self._rest = b""  # of the packets that were made here, once they have begun to go out
        self._failure: Exception | None = None
        self._ended = asyncio.Event()
        self._alert: str | None = None
        self._keepalive, self._heard = KEEPALIVE, time.monotonic()
        self._client = client = paho.Client(
            CallbackAPIVersion.VERSION2, who.client_id, None if mqtt5 else False,
            protocol=paho.MQTTv5 if mqtt5 else paho.MQTTv311,
            reconnect_on_failure=False, manual_ack=True,
        )  # fmt: skip
        client.connect_timeout = KEEPALIVE
        client.will_set(who.status, b"offline", qos=1, retain=who.retain)
        client.username_pw_set(who.login.username, who.login.password)
        if who.tls:
            client.tls_set_context(who.tls)
        client.on_socket_register_write = lambda *_: None  # so that only `_write` writes

    async def open(self) -> None:
        """Raises SetupError for what waiting will not mend, and else an OSError."""
        client, options = self._client, dict[str, Any]()
        if self.mqtt5:
            wishes = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            wishes.SessionExpiryInterval, wishes.ReceiveMaximum = _FOR_EVER, MOST_UNACKNOWLEDGED
            options = {"clean_start": False, "properties": wishes}
        host, port = self._broker.host, self._broker.port
        try:
            await in_background(partial(client.connect, host, port, KEEPALIVE, **options))
        except ssl.SSLCertVerificationError as error:
            raise _distrust(self._broker, error) from None
        except (ssl.SSLEOFError, ConnectionResetError, BrokenPipeError):
            raise ClosedError from None
        except ssl.SSLError as error:
            self._note_alert(str(error))
            raise self._refusal() or error from None
        link = self._link = client.socket()
        assert isinstance(link, socket.socket)
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.on_connect = lambda _, __, *answer: self._on_connack(*answer)
        client.on_message = lambda _, __, message: self.on_message(message)
        client.on_publish = lambda _, __, mid, reason, ___: self._on_reply(mid, reason)
        client.on_subscribe = lambda _, __, mid, reasons, ___: self._on_reply(mid, reasons[0])
        client.on_disconnect = lambda _, __, flags, reason, ___: self._on_goodbye(flags, reason)
        client.on_socket_close = lambda *_: self._end(self._refusal() or ClosedError())
        client.on_log = lambda _, __, ___, text: self._note_alert(text)  # it is told nowhere else
        self._descriptor = link.fileno()
        self._loop.add_reader(link.fileno(), self._read)
        await asyncio.wait([self._request(lambda: 0)], timeout=KEEPALIVE)
        if self._failure or not client.is_connected():
            raise self._failure or TimeoutError("no answer")

    def close(self) -> None:
        """With no goodbye, so the broker publishes the will."""
        self._end(ConnectionError("it was closed"))
        if self._link:
            self._link.close()

    def disconnect(self) -> None:
        self._send(self._client.disconnect)

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> "asyncio.Future[Any]":
        """The future gets the broker's reason code. It is cancelled if the connection ends."""
        publish = partial(self._client.publish, topic, payload, 1, retain)
        return self._request(lambda: publish().mid, len(payload))

    def subscribe(self, topic: str) -> "asyncio.Future[ReasonCode]":
        return self._request(lambda: self._client.subscribe(topic, qos=1)[1] or 0)

    def acknowledge(self, mids: list[int]) -> None:
        """In one write, or a crash could leave the broker with the end of an answered window."""
        self._send(b"".join(bytes([paho.PUBACK, 2]) + mid.to_bytes(2) for mid in mids))

    async def keep_alive(self) -> None:
        """Raises what ends the connection.

        paho's own check gives up on a ping that is only waiting its turn on a slow link.
        """
        pinged = time.monotonic()
        while self._failure is None:
            with suppress(TimeoutError):
                async with asyncio.timeout(self._keepalive / 10):
                    await self._ended.wait()
            now, (_, oldest) = time.monotonic(), next(iter(self._replies.values()), (None, 0))
            if now - self._heard > 2 * self._keepalive + oldest / _SLOWEST_LINK:
                raise TimeoutError("it fell silent")
            if now - pinged > 0.8 * self._keepalive:
                pinged = now
                self._send(bytes([paho.PINGREQ, 0]))
        raise self._failure

    def _request(self, ask: Callable[[], int], size: int = 0) -> "asyncio.Future[ReasonCode]":
        """`ask` hands paho a packet, and returns its id."""
        reply: asyncio.Future[ReasonCode] = self._loop.create_future()
        if self._failure:
            reply.cancel()
        else:
            self._send(lambda: self._replies.update({ask(): (reply, size)}))
        return reply

    def _send(self, packets: bytes | Callable[[], object]) -> None:
        self._unsent.append(packets)
        self._write()

    def _on_reply(self, mid: int, reason: ReasonCode) -> None:
        reply, _ = self._replies.pop(mid, (None, 0))
        if reply and not reply.done():
            reply.set_result(reason)

    def _on_goodbye(self, flags: paho.DisconnectFlags, reason: ReasonCode) -> None:
        if flags.is_disconnect_packet_from_server:
            self.goodbye = reason

    def _on_connack(self, flags: paho.ConnectFlags, reason: ReasonCode, limits: object) -> None:
        self._client.on_log = None
        if reason.value in _BAD_LOGIN:
            self._end(SetupError(f"{self._broker} refused the login ({reason}). {_CHECK_LOGIN}"))
        elif reason.is_failure:
            kinds = {_BAD_VERSION: OldBrokerError, _NO_RETAIN: NoRetainError}
            self._end(kinds.get(reason.value, RefusedError)(f"it answered: {reason}"))
        else:
            self.resumed = flags.session_present
            self.retains &= bool(getattr(limits, "RetainAvailable", True))
            self.most_in_flight = getattr(limits, "ReceiveMaximum", self.most_in_flight)
            self.largest_packet = getattr(limits, "MaximumPacketSize", self.largest_packet)
            self._keepalive = getattr(limits, "ServerKeepAlive", 0) or KEEPALIVE
            self.on_open()
            self._on_reply(0, reason)

    def _read(self) -> None:
        self._heard = time.monotonic()
        try:
            self._client.loop_read()
            # What TLS has decrypted already does not make the socket readable.
            while isinstance(link := self._client.socket(), ssl.SSLSocket) and link.pending():
                self._client.loop_read()
        except Exception as error:  # paho raises all kinds for a packet that it cannot parse
            self._failure = self._failure or ClosedError(f"it sent a bad packet: {error!r:.80}")
            self.close()

    def _write(self) -> None:
        """In order. Packets made here go to the socket only between two of paho's."""
        try:
            while self._descriptor is not None:
                while self._rest:
                    self._rest = self._rest[self._link.send(self._rest) :]
                self._client.loop_write()
                if self._client.want_write() or not self._unsent:
                    break
                if isinstance(packets := self._unsent.popleft(), bytes):
                    self._rest = packets
                else:
                    packets()
        except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError):
            pass
        except OSError:
            self._failure = self._failure or ClosedError()
            self.close()
        if self._descriptor is None:
            return
        if self._rest or self._client.want_write():
            self._loop.add_writer(self._descriptor, self._write)
        else:
            self._loop.remove_writer(self._descriptor)

    def _end(self, failure: Exception) -> None:
        """Runs before the socket is closed, since its number may then go to another."""
        self._failure = self._failure or failure
        self._ended.set()
        if self._descriptor is not None:
            self._loop.remove_reader(self._descriptor)
            self._loop.remove_writer(self._descriptor)
            self._descriptor = None
        while self._unsent:  # so that their replies are cancelled too
            if callable(ask := self._unsent.popleft()):
                ask()
        for reply, _ in self._replies.values():
            reply.cancel()
        self._replies.clear()

    def _note_alert(self, text: str) -> None:
        if "_ALERT_" in text:
            self._alert = text.partition("] ")[2].partition(" (_ssl")[0]

    def _refusal(self) -> SetupError | None:
        """In TLS 1.3, a client learns only after the handshake that it is not wanted."""
        text = f"{self._broker} refused this client ({self._alert}). {_CHECK_CERTIFICATE}"
        return SetupError(text) if self._alert else None


def _distrust(broker: Broker, error: ssl.SSLCertVerificationError) -> SetupError:
    if error.verify_code in _WRONG_NAME:
        remedy = "Use the host name that is on its certificate."
    elif error.verify_code in _WRONG_DATE:
        remedy = "Check this machine's clock, or renew the certificate."
    elif authority := setting("CA_FILE"):
        remedy = f"Check that {authority}, named by CBDSBL_MQTT_CA_FILE, signed its certificate."
    else:
        remedy = "Set CBDSBL_MQTT_CA_FILE to the authority that signed its certificate."
    return SetupError(f"Cannot trust {broker} ({error.verify_message.rstrip('.')}). {remedy}")
