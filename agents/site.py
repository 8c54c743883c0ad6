"""A site: its node, and beside it its bridge, on a thread and an event loop of its own."""

import asyncio
import contextvars
import socket
import threading
import time
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from typing import Any

from cbdsbl.agents.base import Agent, log
from cbdsbl.agents.runtime import Credentials, bridge_driver, saved_bridge_address
from cbdsbl.errors import UnreachableError
from cbdsbl.protocol.addresses import Address, parse_address
from cbdsbl.protocol.driver import Driver
from cbdsbl.protocol.loop import in_background, run_blocking

_LOOK_EVERY = 0.1  # seconds


class BridgeThread:
    """Whatever the node computes or loads, it is not on this loop."""

    def __init__(self, make_driver: Callable[[], Driver], context: contextvars.Context) -> None:
        self._make_driver = make_driver
        self._bound, self._released, self._stop = Future[None](), Future[bool](), threading.Event()
        self.ended = in_background(lambda: context.run(lambda: run_blocking(self._run())))

    async def wait_bound(self) -> None:
        bound = asyncio.shield(asyncio.wrap_future(self._bound))
        await asyncio.wait([bound, self.ended], return_when=asyncio.FIRST_COMPLETED)
        if self.ended.done():
            self.ended.result()

    def release(self, when_idle: bool) -> None:
        """In a served network, which dismisses no bridge: end now, or once its nodes are gone."""
        self._released.set_result(when_idle)

    async def close(self) -> None:
        self._stop.set()
        await asyncio.wait([self.ended])
        self.ended.exception()  # raised elsewhere, or second to the node's

    async def _run(self) -> None:
        driver = self._make_driver()
        running = asyncio.create_task(driver.run())
        self._bound.set_result(None)
        await asyncio.sleep(0)  # a task that never started would not close its sockets
        while not (running.done() or self._stop.is_set() or self._may_go(driver)):
            await asyncio.wait([running], timeout=_LOOK_EVERY)
        running.cancel()
        with suppress(asyncio.CancelledError):
            await running

    def _may_go(self, driver: Driver) -> bool:
        bridge = driver.machine
        assert isinstance(bridge, Agent)
        if not self._released.done() or (bridge.run and not bridge.config.served):
            return False
        idle = all(heard is False for heard in bridge.peers(driver.now).values())
        return idle or not self._released.result()


async def run_site(
    who: Credentials,
    node: Coroutine[Any, Any, None] | None,
    bind: str,
    advertise: str | None,
    context: contextvars.Context,
    finite: bool,
) -> None:
    """Until both agents have ended, or either fails. The bridge runs in `context`.

    A `finite` input is meant to end, and neighbours may still be at theirs. When any other ends,
    so does the site, for its supervisor to start it again.
    """
    local = parse_address(bind, "--bind")
    host = None if advertise or not local.is_wildcard else await _own_host(who)
    bridge = BridgeThread(partial(bridge_driver, who, bind, advertise, host), context)
    working = None
    try:
        await bridge.wait_bound()
        if node is not None:
            working = asyncio.create_task(node)
            await asyncio.wait([working, bridge.ended], return_when=asyncio.FIRST_COMPLETED)
            if bridge.ended.done():  # it failed, or the plan has no use for it
                bridge.ended.result()
            await asyncio.shield(working)
            bridge.release(when_idle=finite)
        await asyncio.shield(bridge.ended)
    finally:
        try:
            if working is not None and not working.done():  # first: it says goodbye to the bridge
                working.cancel()
                with suppress(asyncio.CancelledError):
                    await working
        finally:
            await bridge.close()


async def _own_host(who: Credentials) -> str:
    """Waits, since a name may not resolve yet when a machine starts."""
    hub = parse_address(who.coordinator, "--coordinator")
    deadline, warned = time.monotonic() + who.wait, False
    while True:
        try:
            host = await in_background(partial(host_towards, hub))
        except OSError as error:
            trouble = f"Site {who.site} finds no way to the coordinator at {hub}: {error.strerror}"
            if saved := saved_bridge_address(who):  # a saved plan needs no coordinator
                log.warning("%s. It keeps the address %s", trouble, saved)
                return parse_address(saved, "The saved address").host
            if time.monotonic() > deadline:
                raise UnreachableError(f"{trouble}. Check its name, and the network.") from None
            if not warned:
                log.warning("%s. It keeps trying", trouble)
            warned = True
            await asyncio.sleep(1)
        else:
            log.info("Neighbours will dial site %s at %s. --advertise changes that", who.site, host)
            return host


def host_towards(hub: Address) -> str:
    """This machine's address on its route to the coordinator. Nothing is sent."""
    failure = OSError()
    found = socket.getaddrinfo(hub.host, hub.port, type=socket.SOCK_DGRAM)
    for family, kind, _, _, target in sorted(found, key=lambda each: each[0] != socket.AF_INET):
        try:
            with socket.socket(family, kind) as probe:
                probe.connect(target)
                own = Address(probe.getsockname()[0], 0)
        except OSError as error:
            failure = error
        else:  # the coordinator's own machine may know its name as loopback, which no other does
            return hub.host if own.is_loopback else own.host
    raise failure
