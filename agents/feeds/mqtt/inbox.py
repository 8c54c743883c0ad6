"""The messages from a broker that wait to be read, without the repeats."""

import time
import zlib
from collections import OrderedDict, deque
from collections.abc import AsyncIterator
from enum import Enum, auto

from paho.mqtt.client import MQTTMessage, topic_matches_sub

from cbdsbl.agents.base import log
from cbdsbl.agents.feeds.mqtt.acknowledging import Ledger, Receipts
from cbdsbl.agents.feeds.mqtt.connection import MOST_UNACKNOWLEDGED, Connection
from cbdsbl.agents.feeds.mqtt.journal import Journal, Message
from cbdsbl.agents.feeds.mqtt.url import unshared
from cbdsbl.agents.feeds.stream_runner import Progress, Source
from cbdsbl.agents.feeds.waiting import Changes
from cbdsbl.formats.streams.payloads import Received
from cbdsbl.protocol.machine import Throttle

MOST_MESSAGES = 10_000  # at QoS 0; the broker bounds the others
MOST_BYTES = 2**26


class Phase(Enum):
    """Of the messages at QoS 1. A connection only moves down this list."""

    REPEATING = auto()  # a resumed session first sends again what was not acknowledged
    TAKING = auto()
    OVERFLOWED = auto()  # one had no room, so it and all after it wait for a new connection


class Inbox(Source):
    """A message waits here, is then the `ledger`'s until it is safe, and then gets its receipt."""

    live = True

    def __init__(self, topic: str) -> None:
        super().__init__(self._payloads())
        self.topic, self._filter = topic, unshared(topic)
        self.receipts = Receipts()
        self.ledger = Ledger(self.receipts)
        self._phase = Phase.TAKING
        self._waiting: deque[Message] = deque()
        self._bytes = self._arrived = 0  # of those waiting; and the last serial
        self._known: OrderedDict[int, tuple[int, int]] = OrderedDict()  # by id: checksum, serial
        self._changes, self._drops, self._strangers = Changes(), Throttle(), Throttle()
        self._had_session = False
        self._connected_after = 0  # the last serial that an earlier connection brought
        self.lost_sessions = Throttle()

    def resume(self, journal: Journal) -> None:
        self._arrived, messages = self.ledger.resume(journal)
        self.first_frame, self._had_session = self.ledger.next_frame, bool(messages)
        for message in messages:
            self._remember(message)
            if message.serial > self._arrived:
                self._append(message)

    def attach(self, connection: Connection) -> None:
        connection.on_message = self._accept
        self._phase = Phase.REPEATING if connection.resumed else Phase.TAKING
        self.receipts.attach(connection)
        if self._had_session and not connection.resumed:
            self._known.clear()  # its packet ids begin again
            self.lost_sessions.warn(
                "The broker has lost this node's session, and with it any messages that the node "
                "had not got. Have it store sessions, as by Mosquitto's `persistence true`",
                time.monotonic(),
            )
        self._had_session, self._connected_after = True, self._arrived

    @property
    def owed(self) -> bool:
        return self.ledger.owed

    @property
    def flowing(self) -> bool:
        return self._phase is not Phase.OVERFLOWED and not self._waiting and self.receipts.flowing

    def settle(self, progress: Progress) -> None:
        self.ledger.settle(progress)

    def timed_out(self) -> None:
        self.receipts.timed_out()

    def came_late(self) -> None:
        self.receipts.came_late()

    async def wants_resending(self) -> None:
        """Until there is room for the messages that had none. A new connection brings them."""
        await self._changes.until(lambda: self._phase is Phase.OVERFLOWED and not self._waiting)

    def report(self) -> None:
        if dropped := self._drops.count + sum(not each.mid for each in self._waiting):
            log.warning("%d messages were dropped in all", dropped)
        if self._strangers.count:
            log.warning("%d messages on other topics were ignored in all", self._strangers.count)
        if self.lost_sessions.count:
            log.warning("Sessions that the broker lost in all: %d", self.lost_sessions.count)

    async def _payloads(self) -> AsyncIterator[bytes]:
        while True:
            await self._changes.until(lambda: self._waiting)
            message = self._waiting.popleft()
            self._bytes -= len(message.payload)
            self.ledger.take(message)
            self._changes.set()
            payload = Received(message.payload, message.arrival or time.time(), message.topic)
            yield payload
            self.ledger.untimed |= payload.untimed

    def _accept(self, packet: MQTTMessage) -> None:
        mid, payload = packet.mid if packet.qos else 0, bytes(packet.payload)
        # Some brokers send a message again on a live connection, until it gets its one receipt.
        if mid and (self._phase is Phase.OVERFLOWED or (packet.dup and self.receipts.owes(mid))):
            return
        message = Message(
            self._arrived + 1, mid, zlib.crc32(payload), payload, time.time(), packet.topic
        )
        checksum, serial = self._known.get(mid, (None, 0))
        # A broker sets `retain` only on what it replays to a subscription, never on news.
        if packet.retain or not (self._is_subscribed(packet.topic) and payload.strip()):
            serial = 0
        elif not (packet.dup and checksum == message.checksum and self._may_repeat(serial)):
            if not self._has_room(message):
                return
            serial = message.serial
            self._remember(message)
            self._append(message)
        if mid:
            self.receipts.add(serial, mid)

    def _is_subscribed(self, topic: str) -> bool:
        """A session may also hold an earlier process's subscription to another topic."""
        if topic_matches_sub(self._filter, topic) or topic_matches_sub(self.topic, topic):
            return True
        text = f"Ignored a message on {topic!r:.200}, which --input does not match"
        self._strangers.warn(text, time.monotonic())
        return False

    def _may_repeat(self, serial: int) -> bool:
        """Otherwise its packet id may have gone to a new message, whose first copy was lost."""
        acknowledged_earlier = serial <= min(self.receipts.safe, self._connected_after)
        return self._phase is Phase.REPEATING or not acknowledged_earlier

    def _has_room(self, message: Message) -> bool:
        full = bool(self._waiting) and self._bytes + len(message.payload) > MOST_BYTES
        if message.mid:
            self._phase = Phase.OVERFLOWED if full else Phase.TAKING  # repeats come first
        elif full := full or len(self._waiting) >= MOST_MESSAGES:
            text = "Dropped a message at QoS 0: they come faster than they are read"
            self._drops.warn(text, time.monotonic())
        return not full

    def _append(self, message: Message) -> None:
        self._waiting.append(message)
        self._bytes += len(message.payload)
        self._arrived = message.serial
        if message.mid:
            self.ledger.promised = message.serial
        self._changes.set()

    def _remember(self, message: Message) -> None:
        if message.mid:
            self._known[message.mid] = message.checksum, message.serial
            self._known.move_to_end(message.mid)
            if len(self._known) > MOST_UNACKNOWLEDGED:
                self._known.popitem(last=False)
