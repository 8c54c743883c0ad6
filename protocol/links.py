"""ZeroMQ sockets on an asyncio loop: a ROUTER for callers, and a DEALER per dialled peer.

Sockets are read straight from their descriptors, which costs far less than zmq.asyncio's futures
and cannot lose a message to cancellation.
"""

import asyncio
import errno
import socket
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial

import zmq
from zmq.utils import z85
from zmq.utils.monitor import parse_monitor_message

from cbdsbl.errors import SetupError
from cbdsbl.protocol.addresses import Address, dialable
from cbdsbl.protocol.handshakes import HANDSHAKE_LIMIT, SAME_KEYS, Handshakes
from cbdsbl.protocol.intake import Intake
from cbdsbl.protocol.keys import KEY_LENGTH, Security, is_key
from cbdsbl.protocol.limits import MAX_MESSAGE_BYTES, MAX_QUEUED_MESSAGES, MAX_SITES
from cbdsbl.protocol.loop import in_background, watching_loop
from cbdsbl.protocol.machine import Caller, Dialled, Peer, Throttle
from cbdsbl.protocol.open_files import REMEDY

Socket = zmq.Socket[bytes]
_Receive = Callable[["_Link"], tuple[Peer | None, bytes]]

_READ_BATCH = 64  # messages read before other work gets a turn
_REDIAL_AFTER = 1.0
_CONNECT_LIMIT = 5.0
_LINGER_MS = 300
_CURVE_OVERHEAD = 64  # bytes, at most, that encryption adds to a frame
_REJECTED = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_BROKEN = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
_CONNECTION_EVENTS = zmq.EVENT_CONNECTED | zmq.EVENT_CONNECT_RETRIED | zmq.EVENT_DISCONNECTED
_WATCHED = _REJECTED | _BROKEN | _CONNECTION_EVENTS | zmq.EVENT_HANDSHAKE_SUCCEEDED
_OPENED = zmq.EVENT_CONNECTED | zmq.EVENT_ACCEPTED
# Plain integers: pyzmq's enum flags take microseconds to combine.
_EVENTS, _POLLIN, _NOBLOCK = int(zmq.EVENTS), int(zmq.POLLIN), int(zmq.NOBLOCK)
_MORE, _RCVMORE = int(zmq.NOBLOCK | zmq.SNDMORE), int(zmq.RCVMORE)
_send, _recv, _get = zmq.backend.Socket.send, zmq.backend.Socket.recv, zmq.backend.Socket.get


class _Link:
    """A socket, its monitor, and what the monitor has shown."""

    def __init__(
        self, sock: Socket, peer: str, read: "Callable[[_Link], None]", receive: _Receive
    ) -> None:
        self.sock, self.peer = sock, peer
        self.read, self.receive = partial(read, self), receive
        self.monitor: Socket = sock.get_monitor_socket(_WATCHED | _OPENED)
        self.intake = Intake()
        self.dialled: Dialled | None = None
        self.cut_at: float | None = None
        self.slowed = False  # it was dialled after refusals, and retries seldom
        self.greeted = False  # a handshake succeeded, and libzmq has not had to try again since

    def frame(self) -> zmq.Frame:
        frame = self.sock.recv(_NOBLOCK, copy=False)
        if self.intake.watched:
            self.intake.delivered(int(frame.get(zmq.SRCFD)))
        return frame

    def data(self) -> bytes:
        return self.frame().bytes if self.intake.watched else _recv(self.sock, _NOBLOCK)


class Links:
    """All the sockets of one agent."""

    def __init__(self, name: str, security: Security) -> None:
        self.deliver: Callable[[Peer, bytes], None] = lambda peer, data: None
        self.reconnected: Callable[[Dialled], None] = lambda peer: None
        self._name, self._security = name, security
        self._bundle = bundle = security.bundle  # with the keys that are trusted now
        self._sites_by_key = {} if bundle is None else bundle.sites_by_key()
        self._wanted: dict[Dialled, Handshakes] = {}
        self._met: set[Dialled] = set()
        self._loop = watching_loop(name)
        self._context: zmq.Context[Socket] = zmq.Context()
        self._context.set(zmq.MAX_SOCKETS, MAX_SITES)  # the default is enough for 340 bridges
        self._router: _Link | None = None
        self._dealers: dict[Dialled, _Link] = {}
        self._zap: Socket | None = None
        self._unread: set[_Link] = set()
        self._reading: _Link | None = None  # its reader will look at it again anyway
        self.faults: defaultdict[str, Throttle] = defaultdict(Throttle)  # by kind

    def bind(self, address: Address) -> Address:
        """Listen for callers, and return the address with its real port."""
        self._security.allow(address)
        self._router = self._link(zmq.ROUTER, "callers", self._from_caller)
        sock, bundle = self._router.sock, self._bundle
        if bundle is not None:
            self._serve_zap()
            sock.curve_server, sock.curve_secretkey = True, bundle.secret.encode()
            sock.zap_domain = b"cbdsbl"
        try:
            local = address if address.ip or address.host == "*" else _resolve(address)
            sock.ipv6 = ":" in local.host or (local.host == "*" and socket.has_dualstack_ipv6())
            sock.bind(str(local))
        except (zmq.ZMQError, OSError) as error:
            busy = error.errno == errno.EADDRINUSE
            remedy = (
                "Stop what is using the port, or choose another"
                if busy
                else "Give an address of this machine, or tcp://*:PORT,"
            )
            cause = str(error.strerror).split(" (")[0]
            message = f"Cannot listen on {address}: {cause}. {remedy} with --bind."
            raise SetupError(message) from None
        self._watch(self._router)
        return address._replace(port=int(sock.get_string(zmq.LAST_ENDPOINT).rsplit(":", 1)[1]))

    def dial(self, peer: Dialled, text: str) -> None:
        """Connect to a peer, or follow it to a new address."""
        address = dialable(text, "The address")
        if peer not in self._wanted or self._wanted[peer].address != address:
            self._security.allow(address)
            self.hang_up(peer)
            name = "the coordinator" if peer.site is None else f"bridge {peer.site}"
            self._wanted[peer] = Handshakes(name, address, self._warn)
            self._connect(peer)

    def hang_up(self, peer: Dialled) -> None:
        if (handshakes := self._wanted.pop(peer, None)) is not None:
            handshakes.reset()
        if (link := self._dealers.pop(peer, None)) is not None:
            self._close(link, 0 if link.cut_at is not None else _LINGER_MS)

    def trust(self, keys: Mapping[str, str] | None) -> None:
        """Deal only with these sites, under these keys, also on connections that are open."""
        before, own = self._bundle, self._security.bundle
        if before is None or own is None:
            return
        known = set(before.sites.values())
        usable = {site: key for site, key in (keys or {}).items() if key in known or is_key(key)}
        after = self._bundle = own if keys is None else own.knowing(usable)
        self._sites_by_key = after.sites_by_key()
        for peer in self._wanted:
            if peer.site is not None and after.sites.get(peer.site) != before.sites.get(peer.site):
                self._connect(peer)

    def send(self, peer: Peer, data: bytes) -> None:
        """Never blocks. What cannot be queued is dropped: the protocol asks again."""
        link = self._dealers.get(peer) if type(peer) is Dialled else self._router
        if link is None:
            return
        try:
            if type(peer) is Caller:
                route = peer.route
                if self._zap is not None:
                    key, route = route[:KEY_LENGTH].decode(), route[KEY_LENGTH:]
                    if self._sites_by_key.get(key) != peer.site:
                        return
                _send(link.sock, route, _MORE)
            _send(link.sock, data, _NOBLOCK)
        except zmq.Again:
            pass
        self._unread.add(link)

    def catch_up(self) -> None:
        """Call after sending: a send can swallow the edge that signals an incoming message."""
        while self._unread:
            link = self._unread.pop()
            if link is not self._reading and _readable(link.sock):
                self._loop.call_soon(link.read)

    def tick(self, now: float) -> None:
        """Dial again where the link was cut: libzmq gives up after a refusal or a bad frame."""
        for link in filter(None, [self._router, *self._dealers.values()]):
            self._cut_off_floods(link)
        for peer, link in list(self._dealers.items()):
            if link.cut_at is not None and now - link.cut_at > _REDIAL_AFTER:
                if link.greeted:  # after any other end of a connection, libzmq tries again
                    self._warn("frame", f"cut off {link.peer}: an oversized or broken frame")
                self._connect(peer)
            elif not link.slowed and self.refused_by(peer):
                self._connect(peer)

    def greet_again(self, peer: Dialled) -> None:
        """Learn by a new handshake whether the peer still takes this key."""
        link = self._dealers.get(peer)
        if self._bundle is not None and link is not None and link.greeted:
            self._connect(peer)

    def refused_by(self, peer: Dialled) -> bool:
        """Whether the peer is there, but every recent handshake with it has failed."""
        return peer in self._wanted and self._wanted[peer].refusals >= 3

    def close(self) -> None:
        for peer in list(self._wanted):
            self.hang_up(peer)
        if self._router is not None:
            self._close(self._router, _LINGER_MS)
            self._router = None
        if self._zap is not None:
            self._loop.remove_reader(self._zap.fileno())
            self._zap.close(0)
            self._zap = None

    def release(self) -> None:
        """After `close`, wait briefly for last messages to leave. Blocks, so use a thread."""
        self._context.destroy(0)

    def _link(self, kind: int, peer: str, receive: _Receive) -> _Link:
        try:
            return _Link(self._socket(kind), peer, self._read, receive)
        except zmq.ZMQError as error:
            if error.errno != errno.EMFILE:
                raise
            text = f"The limit on open files leaves {self._name} no socket for {peer}. {REMEDY}"
            raise SetupError(text) from None

    def _socket(self, kind: int) -> Socket:
        sock = self._context.socket(kind)
        sock.linger = 0
        sock.hwm = MAX_QUEUED_MESSAGES
        sock.maxmsgsize = MAX_MESSAGE_BYTES + _CURVE_OVERHEAD
        sock.backlog = 1024
        sock.reconnect_ivl, sock.reconnect_ivl_max = 50, 500
        sock.connect_timeout = int(1000 * _CONNECT_LIMIT)
        sock.handshake_ivl = int(1000 * HANDSHAKE_LIMIT)
        sock.tcp_maxrt = 10_000  # a peer that vanished may be back under the same name
        sock.tcp_keepalive, sock.tcp_keepalive_idle = 1, 60
        return sock

    def _connect(self, peer: Dialled) -> None:
        handshakes, bundle = self._wanted[peer], self._bundle
        if (old := self._dealers.pop(peer, None)) is not None:
            self._close(old, 0)
        from_plan = bundle is not self._security.bundle
        if bundle and from_plan and peer.site is not None and peer.site not in bundle.sites:
            return  # its key was withdrawn
        server_key = None if bundle is None else bundle.public_key_of(peer.site)
        link = self._dealers[peer] = self._link(
            zmq.DEALER, handshakes.name, lambda link: (peer, link.data())
        )
        sock, address, link.dialled = link.sock, handshakes.address, peer
        if self.refused_by(peer):  # libzmq backs off only where TCP fails
            link.slowed, sock.reconnect_ivl = True, sock.reconnect_ivl_max
        if bundle is not None and server_key is not None:
            sock.curve_serverkey, sock.curve_publickey = server_key.encode(), bundle.public.encode()
            sock.curve_secretkey = bundle.secret.encode()
        self._watch(link)
        if address.ip or address.host == "localhost":
            sock.ipv6 = ":" in address.host
            sock.connect(str(address))
        else:
            # libzmq would look the name up on its I/O thread, stalling every other link, and
            # would try only the first family that it finds.
            lookup = in_background(partial(_resolve, address, handshakes.lookups))
            handshakes.lookups += 1
            lookup.add_done_callback(lambda found: self._connect_to(link, found))

    def _connect_to(self, link: _Link, found: "asyncio.Future[Address]") -> None:
        if found.cancelled() or found.exception() is not None or link.sock.closed:
            if not link.sock.closed:
                self._warn("name", f"cannot look up the host name of {link.peer}, and tries again")
            link.cut_at = self._loop.time()
            return
        link.sock.ipv6 = ":" in found.result().host
        link.sock.connect(str(found.result()))
        link.cut_at = self._loop.time() + _CONNECT_LIMIT  # unless it connects or fails by then

    def _watch(self, link: _Link) -> None:
        self._loop.add_reader(link.sock.fileno(), link.read)
        self._loop.add_reader(link.monitor.fileno(), self._read_monitor, link)
        self._loop.call_soon(link.read)
        self._loop.call_soon(self._read_monitor, link)

    def _close(self, link: _Link, linger: int) -> None:
        for sock in (link.sock, link.monitor):
            self._loop.remove_reader(sock.fileno())
        link.sock.disable_monitor()
        link.monitor.close(0)
        link.sock.close(linger)

    def _read(self, link: _Link) -> None:
        sock, self._reading = link.sock, link
        try:
            for _ in range(_READ_BATCH):
                if not _readable(sock):
                    return
                peer, data = link.receive(link)
                if _get(sock, _RCVMORE):
                    data = self._discard_parts(sock, peer)
                if peer is not None:
                    self.deliver(peer, data)
            self._loop.call_soon(link.read)
        finally:
            self._reading = None

    def _discard_parts(self, sock: Socket, peer: Peer | None) -> bytes:
        """A message has one frame. One with more is emptied, for the decoder to count and drop."""
        parts = 1
        while _get(sock, _RCVMORE):
            sock.recv(_NOBLOCK, copy=False)
            parts += 1
        sender = f"site {peer.site}" if peer is not None and peer.site else "a peer"
        self._warn("parts", f"got a message of {parts} parts from {sender}, which no agent sends")
        return b""

    def _cut_off_floods(self, link: _Link) -> None:
        self._read_monitor(link)  # a descriptor that was closed may be another's by now
        if link.intake.watched and _readable(link.sock):
            self._loop.call_soon(link.read)
        elif link.intake.cut_off_floods():
            self._warn("parts", f"cut off a message of too many parts, from {link.peer}")

    def _from_caller(self, link: _Link) -> tuple[Peer | None, bytes]:
        """With keys, a caller's route begins with its key, for `send` to check."""
        route = _recv(link.sock, _NOBLOCK)
        if self._zap is None:
            return Caller(route, None), link.data()
        frame = link.frame()
        key = str(frame.get("User-Id"))
        if (site := self._sites_by_key.get(key)) is None:
            self._warn("withdrawn", "ignores a caller whose key is no longer listed")
            return None, b""
        return Caller(key.encode() + route, site), frame.bytes

    def _read_monitor(self, link: _Link) -> None:
        while _readable(link.monitor):
            news = parse_monitor_message(link.monitor.recv_multipart())
            if (event := news["event"]) & _OPENED:
                link.intake.opened(int(news["value"]))
            elif event == zmq.EVENT_DISCONNECTED:
                link.intake.closed(int(news["value"]))
            if link.dialled is not None:
                self._follow(link.dialled, link, event)
            elif event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL:
                self._warn("caller", f"turned a caller away: the keys do not match. {SAME_KEYS}")
            elif event == _BROKEN:
                self._warn(
                    "hang-up",
                    "lost a caller in the handshake: a port check, a poor link, "
                    "or the keys do not match",
                )

    def _follow(self, peer: Dialled, link: _Link, event: int) -> None:
        """Keep track of a dialled link."""
        handshakes, now = self._wanted[peer], self._loop.time()
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            link.cut_at, link.greeted = None, True
            handshakes.reset()
            if peer in self._met:
                self.reconnected(peer)
            self._met.add(peer)
        elif event == zmq.EVENT_CONNECTED:
            link.cut_at = None
            handshakes.begin()
        elif event == zmq.EVENT_CONNECT_RETRIED:
            link.greeted = False
            link.cut_at = link.cut_at and min(link.cut_at, now)
        else:
            link.cut_at = link.cut_at or now
            if event & _REJECTED:
                handshakes.refused()
            elif event == _BROKEN:
                handshakes.broken()

    def _serve_zap(self) -> None:
        """Answer libzmq's ZAP requests. Without this, CURVE would admit any key at all."""
        zap = self._zap = self._context.socket(zmq.REP)
        zap.bind("inproc://zeromq.zap.01")

        def answer() -> None:
            while _readable(zap):
                version, request, _, host, _, _, *credentials = zap.recv_multipart()
                key = z85.encode(credentials[0]) if credentials else b""
                verdict = [b"200", b"", key]
                if key.decode() not in self._sites_by_key:
                    cause = "its key is not a member's, or not a neighbour's"
                    self._warn("key", f"turned away {host.decode()}: {cause}. {SAME_KEYS}")
                    verdict = [b"400", b"unknown key", b""]
                zap.send_multipart([version, request, *verdict, b""])

        self._loop.add_reader(zap.fileno(), answer)
        self._loop.call_soon(answer)

    def _warn(self, kind: str, text: str) -> None:
        self.faults[kind].warn(f"{self._name} {text}", self._loop.time())


def _readable(sock: Socket) -> bool:
    try:  # asking `sock.closed` first would cost a second call into ZeroMQ for each message
        return bool(_get(sock, _EVENTS) & _POLLIN)  # type: ignore[operator]
    except zmq.ZMQError:
        if sock.closed:
            return False
        raise


def _resolve(address: Address, attempt: int = 0) -> Address:
    """One of the name's addresses, IPv4 first; later attempts take the others in turn."""
    found = socket.getaddrinfo(address.host, None, type=socket.SOCK_STREAM)
    hosts = sorted({str(entry[4][0]) for entry in found}, key=lambda host: (":" in host, host))
    return address._replace(host=hosts[attempt % len(hosts)])
