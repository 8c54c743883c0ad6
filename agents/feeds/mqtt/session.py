"""One session with an MQTT broker, kept up across outages."""

import asyncio
import math
import random
import time
from collections import deque
from collections.abc import Coroutine
from functools import partial
from typing import Any

from cbdsbl.agents.base import log
from cbdsbl.agents.feeds.mqtt.connection import (
    ClosedError,
    Connection,
    Identity,
    NoRetainError,
    OldBrokerError,
    RefusedError,
)
from cbdsbl.agents.feeds.mqtt.inbox import Inbox
from cbdsbl.agents.feeds.mqtt.outbox import Outbox
from cbdsbl.agents.feeds.mqtt.url import Broker, read_login, read_tls
from cbdsbl.agents.feeds.waiting import first
from cbdsbl.errors import SetupError, UnreachableError
from cbdsbl.protocol.machine import Throttle

CLOSE_TIMEOUT = 0.25  # seconds, as are the next two
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 1.5  # so nodes return within one --frame-timeout
_IN_FLIGHT = 10  # estimates
_HEADERS = 10  # bytes of a packet, at most, besides its topic and payload
_CLOSINGS = 3  # in a row on one estimate, after which it may be too large
_TOO_LARGE = 0x95

_UNANSWERED = "it took the connection, and closed it without an answer"
_CHECK_ADDRESS = "Start the broker, check the port and whether it wants mqtt:// or mqtts://"
_CHECK_LOG = "Look in its log: it may be at its max_connections, or "
_CHECK_RULES = "Check its settings, its quotas and its access list"


class Session:
    """Fills an inbox and empties an outbox, either of which may be None."""

    def __init__(
        self,
        broker: Broker,
        client_id: str,
        status: str,
        inbox: Inbox | None,
        outbox: Outbox | None,
    ) -> None:
        self._broker, self._inbox, self._outbox = broker, inbox, outbox
        self.name, self.online, self.refusing = str(broker), False, False
        self._who = Identity(client_id, status, read_login(), read_tls() if broker.tls else None)
        self._was_online, self._closing = asyncio.Event(), asyncio.Event()
        self._failures, self._refusals = Throttle(), Throttle()
        self._cause, self._remedy = "no answer", _CHECK_ADDRESS
        self._spoke_mqtt5 = False
        self._closings = 0  # while the oldest estimate was on its way
        self._patience = _CLOSINGS
        self._on_its_way = self._largest_taken = 0  # an estimate's bytes
        self._too_large = math.inf
        self._running: asyncio.Task[None] | None = None

    async def open(self, wait: float) -> None:
        self._running = asyncio.create_task(self._stay_online())
        await first(self._was_online.wait(), self.failure(), timeout=wait)
        if not self._was_online.is_set():
            raise UnreachableError(
                f"Cannot reach {self._broker} after {wait:g} s ({self._cause}). {self._remedy}, "
                "or raise --wait."
            )

    async def failure(self) -> None:
        assert self._running is not None
        await asyncio.shield(self._running)

    async def flush(self, wait: float) -> None:
        """Wait until the broker has every estimate."""
        if self._outbox is not None:
            await first(self._outbox.emptied(), self.failure(), timeout=wait)
        if self._outbox:
            raise UnreachableError(
                f"{self._broker} did not take the last estimates in {wait:g} s ({self._cause}). "
                f"{self._remedy}, or raise --wait."
            )

    async def close(self) -> None:
        """Brief, whatever the broker does. If it gets no "offline", it publishes the will."""
        self._closing.set()
        if self._running is not None:
            await asyncio.wait([self._running], timeout=CLOSE_TIMEOUT)
            self._running.cancel()
            await asyncio.gather(self._running, return_exceptions=True)  # raised elsewhere

    async def _stay_online(self) -> None:
        pause = _FIRST_PAUSE
        while not self._closing.is_set():
            began = time.monotonic()
            try:
                await self._serve(await self._connect())
                continue
            except SetupError as refusal:
                if not self._was_online.is_set():  # later, it may be the broker's passing fault
                    raise
                self._cause = str(refusal)
            except OSError as error:
                self._cause, self._remedy = str(error) or "it was lost", _CHECK_ADDRESS
                if isinstance(error, RefusedError):
                    self._remedy = _CHECK_RULES
                elif self._cause == _UNANSWERED:
                    wish = "refuse this certificate" if self._broker.tls else "want mqtts://"
                    self._remedy = f"{_CHECK_LOG}{wish}. Mend that"
            if self._closing.is_set():
                return
            self.online = False
            text = f"No connection to {self._broker} ({self._cause}). Trying again"
            self._failures.warn(text, time.monotonic())
            if time.monotonic() - began > _LONGEST_PAUSE:
                pause = _FIRST_PAUSE
            await first(self._closing.wait(), timeout=pause * random.uniform(0.5, 1))
            pause = min(2 * pause, _LONGEST_PAUSE)

    async def _connect(self, mqtt5: bool = True) -> Connection:
        """Only MQTT 5 lets a client say how many messages it will leave unacknowledged."""
        connection = Connection(self._broker, self._who, mqtt5)
        if self._inbox is not None:
            connection.on_open = partial(self._inbox.attach, connection)
        try:
            await connection.open()
        except BaseException as error:
            self._drop(connection)
            if isinstance(error, NoRetainError) and self._who.retain:
                log.warning("%s retains no messages, so the status is not retained", self._broker)
                self._who = self._who._replace(retain=False)
                return await self._connect(mqtt5)
            closed = isinstance(error, ClosedError)  # which is how some old brokers say no
            if mqtt5 and (isinstance(error, OldBrokerError) or (closed and not self._spoke_mqtt5)):
                return await self._connect(mqtt5=False)
            if closed:
                raise ConnectionError(_UNANSWERED) from None
            raise
        self._spoke_mqtt5 = mqtt5
        return connection

    def _drop(self, connection: Connection) -> None:
        connection.close()
        if self._inbox is not None:
            self._inbox.receipts.detach()

    async def _serve(self, connection: Connection) -> None:
        """Returns on closing, or when the inbox wants its messages sent again."""
        try:
            await first(self._work(connection), connection.keep_alive())
        except ClosedError:
            if (reason := connection.goodbye) is not None and reason.value != _TOO_LARGE:
                raise RefusedError(f"it disconnected: {reason}") from None
            self._closings += self._on_its_way > self._largest_taken
            raise
        finally:
            self._on_its_way = 0
            self._drop(connection)

    async def _work(self, connection: Connection) -> None:
        await self._announce(connection)
        jobs: list[Coroutine[Any, Any, object]] = [self._closing.wait()]
        if self._inbox is not None:
            jobs.append(self._inbox.wants_resending())
        if self._outbox is not None:
            jobs.append(self._publish(connection, self._outbox))
        await first(*jobs)
        if self._closing.is_set():
            await _reply(connection.publish(self._who.status, b"offline", connection.retains))
        connection.disconnect()

    async def _announce(self, connection: Connection) -> None:
        if self._inbox is not None:  # every time, because the broker may have lost the session
            topic = self._inbox.topic
            if (await _reply(connection.subscribe(topic))).is_failure:
                raise SetupError(
                    f"{self._broker} refused a subscription to {topic}. Allow it in the "
                    "broker's access list."
                )
        await _reply(connection.publish(self._who.status, b"online", connection.retains))
        log.info("Connected to %s", self._broker)
        self.online = True
        self._was_online.set()

    async def _publish(self, connection: Connection, outbox: Outbox) -> None:
        """An estimate leaves the outbox as soon as it is confirmed, so it is not sent again."""
        room = connection.largest_packet - len(outbox.topic.encode()) - _HEADERS
        # Not every broker states its limit. One closing is enough for a size that failed before.
        known = self._closings == 1 and len(outbox[0]) >= self._too_large
        if known or self._closings >= self._patience:
            await self._try_stand_in(connection, outbox)
        replies: deque[asyncio.Future[Any]] = deque()
        while True:
            # After a fault, one at a time, to learn which is at fault.
            most = 1 if self._closings else min(_IN_FLIGHT, connection.most_in_flight)
            while len(replies) < min(most, len(outbox)):
                if len(outbox[len(replies)]) > room:
                    outbox.shrink(len(replies), self._broker)
                replies.append(connection.publish(outbox.topic, outbox[len(replies)]))
                replies[-1].add_done_callback(lambda _: outbox.changed.set())
            size = self._on_its_way = len(outbox[0]) if replies else 0
            if not (replies and replies[0].done()):
                outbox.changed.clear()
                await outbox.changed.wait()
                continue
            reason = await _reply(replies.popleft())
            self._on_its_way = 0
            self.refusing = reason.is_failure
            if reason.is_failure:
                self._cause = f"it refused an estimate: {reason}"
                self._remedy = f"Check its quotas, and that its access list allows {outbox.topic}"
                text = f"{self._broker} refused an estimate ({reason}). {self._remedy}"
                self._refusals.warn(text, time.monotonic())
                while replies:
                    await _reply(replies.popleft())
                await asyncio.sleep(_LONGEST_PAUSE)
            else:
                self._largest_taken = max(size, self._largest_taken)
                self._confirm(outbox)

    async def _try_stand_in(self, connection: Connection, outbox: Outbox) -> None:
        """The oldest estimate was too large only if the broker takes a short line in its place."""
        self._closings += 1
        self._patience = 10 * self._closings  # should this fail too
        reason = await _reply(connection.publish(outbox.topic, outbox.stand_in(0)))
        if not reason.is_failure:
            self._too_large = min(self._too_large, len(outbox[0]))
            outbox.shrink(0, self._broker)
            self._confirm(outbox)

    def _confirm(self, outbox: Outbox) -> None:
        self._closings, self._patience = 0, _CLOSINGS
        outbox.confirm()


async def _reply(reply: "asyncio.Future[Any]") -> Any:
    if not reply.done():
        await asyncio.wait([reply])
    if reply.cancelled():
        raise ClosedError
    return reply.result()
