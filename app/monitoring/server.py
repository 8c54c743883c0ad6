"""The HTTP side. Requests are read in threads, and the machine only from its own loop."""

import asyncio
import errno
import socket
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from contextvars import ContextVar
from socketserver import TCPServer, ThreadingMixIn
from typing import TypeVar
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from prometheus_client import CollectorRegistry, Metric, ProcessCollector, make_wsgi_app
from prometheus_client.registry import Collector

from cbdsbl.agents.feeds.live_node import early_observer
from cbdsbl.errors import SetupError, log
from cbdsbl.monitoring.health import check_health
from cbdsbl.monitoring.metrics import metrics_of, metrics_of_machine
from cbdsbl.monitoring.roles import by_role
from cbdsbl.protocol.addresses import Address, parse_address
from cbdsbl.protocol.driver import Driver, observer
from cbdsbl.protocol.machine import Machine

T = TypeVar("T")

_PATIENCE = 3.0  # seconds, for a request to arrive and for the loop to answer it
_serving: "ContextVar[_Monitor]" = ContextVar("serving")


def serve_metrics(text: str) -> None:
    """Report on the driver that starts next."""
    monitor = _Monitor()
    address = listen(text, "--metrics", "metrics", 9464, monitor.respond)
    observer.set(monitor.watch)
    early_observer.set(monitor.expect)
    _serving.set(monitor)
    log.info("Serving %s/metrics and /healthz", str(address).replace("tcp", "http", 1))


def listen(text: str, option: str, what: str, usual_port: int, app: WSGIApplication) -> Address:
    """From now until the process ends. Returns the address, with the port that it got."""
    try:
        address = parse_address(text, option)
    except SetupError:
        raise SetupError(
            f"{option} {text!r} is not an address. Write HOST:PORT, such as "
            f"127.0.0.1:{usual_port}, or *:{usual_port} for every interface."
        ) from None
    try:
        server = _Server(address)
    except OSError as error:
        busy = error.errno == errno.EADDRINUSE
        remedy = "each process its own port" if busy else "an address of this machine"
        raise SetupError(
            f"Cannot serve {what} on {text}: {error.strerror}. Give {remedy} with {option}."
        ) from None
    server.set_app(app)
    threading.Thread(target=server.serve_forever, args=[None], daemon=True).start()
    return address._replace(port=server.server_port)


def watch_bridge_too() -> None:
    """At a site: the driver that starts next in this context is a bridge beside the node."""
    bridge = _serving.get().bridge = _Monitor()
    observer.set(bridge.watch)


def read_in(loop: asyncio.AbstractEventLoop, read: Callable[[], T]) -> T:
    """From another thread."""
    outcome = Future[T]()

    def in_loop() -> None:
        try:
            outcome.set_result(read())
        except Exception as error:
            outcome.set_exception(error)

    try:
        loop.call_soon_threadsafe(in_loop)
    except RuntimeError:  # the loop has closed
        raise UnavailableError("It is stopping.") from None
    try:
        return outcome.result(_PATIENCE)
    except TimeoutError:
        raise UnavailableError(f"It has been stuck for {_PATIENCE:g} s.") from None


class UnavailableError(Exception):
    pass


class _Monitor(Collector):
    def __init__(self) -> None:
        self._watched: tuple[Driver, asyncio.AbstractEventLoop] | None = None
        self._waiting: Machine | None = None  # a node that has no driver yet, so nothing moves it
        self.bridge: _Monitor | None = None
        registry = CollectorRegistry()
        registry.register(self)
        ProcessCollector(registry=registry)
        self._metrics = make_wsgi_app(registry)

    def watch(self, driver: Driver) -> None:
        self._watched = driver, asyncio.get_running_loop()

    def expect(self, machine: Machine) -> None:
        self._waiting = machine

    def collect(self) -> Iterable[Metric]:
        if self._watched is None and self._waiting is not None:
            own = list(metrics_of_machine(self._waiting, 0.0))
        else:
            own = self._read(lambda driver: list(metrics_of(driver)))
        if self.bridge is None:
            return own
        return by_role({"node": own, "bridge": [] if self.bridge.ended else self.bridge.collect()})

    @property
    def ended(self) -> bool:
        """As a bridge has that the plan does not need. One that fails ends the process."""
        return self._watched is not None and self._watched[0].machine.done

    def health(self) -> tuple[bool, str]:
        healthy, text = self._read(lambda driver: check_health(driver.machine, driver.now))
        if self.bridge is None or self.bridge.ended:
            return healthy, text
        also, more = self.bridge.health()
        return healthy and also, f"{text} {more}"

    def respond(self, request: WSGIEnvironment, start: StartResponse) -> Iterable[bytes]:
        status, text = "404 Not Found", "Ask for /metrics or /healthz."
        try:
            if request["PATH_INFO"] == "/metrics":
                body: Iterable[bytes] = self._metrics(request, start)
                return body
            if request["PATH_INFO"] == "/healthz":
                healthy, text = self.health()
                status = "200 OK" if healthy else "503 Service Unavailable"
        except UnavailableError as error:
            status, text = "503 Service Unavailable", str(error)
        start(status, [("Content-Type", "text/plain; charset=utf-8")])
        return [f"{text}\n".encode()]

    def _read(self, read: Callable[[Driver], T]) -> T:
        if self._watched is None:
            why = "It is starting." if self._waiting is None else check_health(self._waiting, 0)[1]
            raise UnavailableError(why)
        driver, loop = self._watched
        return read_in(loop, lambda: read(driver))


class _Handler(WSGIRequestHandler):
    timeout = _PATIENCE

    def log_message(self, format: str, *args: object) -> None:
        pass


class _Server(ThreadingMixIn, WSGIServer):
    daemon_threads = True

    def __init__(self, address: Address) -> None:
        host = address.host
        if host == "*":
            host = "::" if socket.has_dualstack_ipv6() else "0.0.0.0"
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, address.port), _Handler)

    def server_bind(self) -> None:
        """Without the base class's reverse lookup, which can take seconds."""
        if self.address_family == socket.AF_INET6:
            self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, False)
        TCPServer.server_bind(self)
        self.server_name, self.server_port = self.socket.getsockname()[:2]
        self.setup_environ()

    def handle_error(self, request: object, client_address: object) -> None:
        log.debug("An HTTP request broke off", exc_info=True)
