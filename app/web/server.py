"""`coordinator --web`. Browsers are served from threads, and share one drawing of the page."""

import asyncio
import math
import threading
import time
from collections.abc import Iterable
from urllib.parse import urlsplit
from wsgiref.types import StartResponse, WSGIEnvironment

from cbdsbl.coordinator.history import History
from cbdsbl.coordinator.runtime import Coordinator
from cbdsbl.errors import log
from cbdsbl.monitoring.server import UnavailableError, listen, read_in
from cbdsbl.protocol.addresses import Address
from cbdsbl.web import page
from cbdsbl.web.view import view_of

_FRESH = 0.5  # seconds for which a drawing is used again, at least
_REST = 10  # times as long as it took: browsers get a tenth of the coordinator's time at most


def serve_page(text: str, coordinator: Coordinator) -> None:
    """From the coordinator's loop. It listens from now until the process ends."""
    coordinator.machine.history = History()
    site = _Site(coordinator)
    address = listen(text, "--web", "the live page", 8080, site.respond)
    site.is_local = address.is_loopback
    log.info("The live page is at %s/", str(address).replace("tcp", "http", 1))
    if not address.is_loopback:
        log.warning(
            "--web %s is open beyond this machine, with no password or encryption. Whoever "
            "reaches it sees the sites, their health, and γ or the talkers. Bind it to 127.0.0.1, "
            "or guard the port.",
            text,
        )


class _Site:
    def __init__(self, coordinator: Coordinator) -> None:
        self.is_local = True
        self._coordinator, self._loop = coordinator, asyncio.get_running_loop()
        self._drawing = threading.Lock()
        self._content, self._fresh_until = "", -math.inf

    def respond(self, request: WSGIEnvironment, start: StartResponse) -> Iterable[bytes]:
        status, text = self._answer(request)
        body, kind = text.encode(), "html" if status == "200 OK" else "plain"
        headers = {
            "Content-Type": f"text/{kind}; charset=utf-8",
            "Content-Length": str(len(body)),
            "Content-Security-Policy": page.POLICY,
            "X-Content-Type-Options": "nosniff",
            "Cache-Control": "no-store",
            "Allow": "GET, HEAD",
        }
        start(status, list(headers.items()))
        return [b"" if request["REQUEST_METHOD"] == "HEAD" else body]

    def _answer(self, request: WSGIEnvironment) -> tuple[str, str]:
        if request["REQUEST_METHOD"] not in ("GET", "HEAD"):
            return "405 Method Not Allowed", "This page is read-only.\n"
        if self.is_local and not _names_loopback(request.get("HTTP_HOST", "localhost")):
            return "403 Forbidden", "Open this page as localhost or 127.0.0.1.\n"
        if request["PATH_INFO"] not in ("/", "/now"):
            return "404 Not Found", "The page is at /.\n"
        try:
            content = self._current()
        except UnavailableError as error:
            return "503 Service Unavailable", f"{error}\n"
        return "200 OK", page.whole(content) if request["PATH_INFO"] == "/" else content

    def _current(self) -> str:
        hub, driver = self._coordinator.machine, self._coordinator.driver
        with self._drawing:
            if time.monotonic() >= self._fresh_until:
                view = read_in(self._loop, lambda: view_of(hub, driver.now))
                began = time.thread_time()
                self._content = page.content(view)
                rest = max(_FRESH, _REST * (time.thread_time() - began))
                self._fresh_until = time.monotonic() + rest
            return self._content


def _names_loopback(host: str) -> bool:
    """Another site could point its own name at 127.0.0.1, and have a browser read the page."""
    try:
        return Address(urlsplit(f"//{host}").hostname or "", 0).is_loopback
    except ValueError:
        return False
