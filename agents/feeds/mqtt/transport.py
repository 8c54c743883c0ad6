"""A stream's source and target on MQTT brokers."""

import asyncio
import hashlib
import re
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, closing
from functools import partial
from pathlib import Path

from cbdsbl.agents.base import log
from cbdsbl.agents.feeds.mqtt.url import parse_url, setting, unshared
from cbdsbl.agents.feeds.pipes import synced
from cbdsbl.agents.feeds.waiting import first
from cbdsbl.errors import SetupError

try:
    from paho.mqtt.client import topic_matches_sub

    from cbdsbl.agents.feeds.mqtt.inbox import Inbox
    from cbdsbl.agents.feeds.mqtt.journal import open_journal
    from cbdsbl.agents.feeds.mqtt.outbox import Outbox
    from cbdsbl.agents.feeds.mqtt.session import CLOSE_TIMEOUT, Session
except ModuleNotFoundError as error:
    raise SetupError(f"MQTT needs {error.name}. Run: pip install 'cbdsbl[mqtt]'") from None


class Mqtt:
    """`source` and `target` are URLs, or None for an end that is no broker's."""

    def __init__(self, site: str, source: str | None, target: str | None) -> None:
        from_broker, from_topic = parse_url(source, "--input") if source else (None, None)
        to_broker, to_topic = parse_url(target, "--output") if target else (None, None)
        home = to_topic or f"cbdsbl/{re.sub('[+#/]', '_', site)}"
        status = setting("STATUS_TOPIC") or f"{home}/status"
        _check_topics(from_topic, {"--output": to_topic, "CBDSBL_MQTT_STATUS_TOPIC": status})

        # The same command finds its session again. Every broker allows 23 letters and digits.
        digest = hashlib.sha256(repr((site, from_topic, to_topic)).encode()).hexdigest()
        name = setting("CLIENT_ID") or f"cbdsbl{digest[:14]}"
        self.inbox = inbox = Inbox(from_topic) if from_topic else None
        self.outbox = outbox = Outbox(to_topic) if to_topic else None
        shared = from_broker == to_broker
        self._site = site
        self._sessions: list[Session] = []
        if from_broker:
            session = Session(from_broker, name, status, inbox, outbox if shared else None)
            self._sessions.append(session)
        if to_broker and not shared:  # two host names may yet mean one broker
            name += "out" * len(self._sessions)
            self._sessions.append(Session(to_broker, name, status, None, outbox))
        self._jobs: list[asyncio.Task[None]] = []

    @asynccontextmanager
    async def connected(self, wait: float, state: Path | None, output: str) -> AsyncIterator[None]:
        """Waits `wait` seconds for a broker at the start, and for the last estimates at the end."""
        with ExitStack() as stack:
            if self.inbox is not None:
                if state is not None:
                    journal = open_journal(state / f"node-{self._site}.inbox")
                    self.inbox.resume(stack.enter_context(closing(journal)))
                outbox = self.outbox
                delivered = partial(synced, output) if outbox is None else outbox.delivered
                self._jobs.append(asyncio.create_task(self.inbox.ledger.acknowledge(delivered)))
            try:
                for session in self._sessions:
                    await session.open(wait)
                    self._jobs.append(asyncio.create_task(session.failure()))
                yield
                await self._sessions[-1].flush(wait)
            finally:
                await self._close()

    def brokers(self) -> dict[str, bool]:
        return {session.name: session.online for session in self._sessions}

    def lost_sessions(self) -> int:
        return 0 if self.inbox is None else self.inbox.lost_sessions.count

    def fault(self) -> str | None:
        if not all(session.online for session in self._sessions):
            return "it has no connection to its broker"
        if any(session.refusing for session in self._sessions):
            return "its broker refuses its estimates"
        if self.inbox is not None and self.inbox.ledger.disk_is_full:
            return "it has no room for its journal"
        return None

    async def failure(self) -> None:
        """Raises what goes wrong in the background, such as a full disk."""
        done, _ = await asyncio.wait(self._jobs, return_when=asyncio.FIRST_COMPLETED)
        done.pop().result()

    async def _close(self) -> None:
        await first(self._caught_up(), timeout=CLOSE_TIMEOUT)
        await asyncio.gather(*(session.close() for session in self._sessions))
        for job in self._jobs:
            job.cancel()
        await asyncio.gather(*self._jobs, return_exceptions=True)
        if self.inbox is not None:
            self.inbox.report()
        if self.outbox and not (self.inbox is not None and self.inbox.owed):
            log.warning("%d estimates were dropped in all", len(self.outbox))

    async def _caught_up(self) -> None:
        if self.outbox is not None:
            await self.outbox.emptied()
        if self.inbox is not None:
            await self.inbox.ledger.caught_up()


def _check_topics(source: str | None, published: dict[str, str | None]) -> None:
    if source and not _is_filter(source):
        raise SetupError(
            f"--input cannot subscribe to {source!r}. Use printable text, with + only as a whole "
            "level, and # only as the last."
        )
    for option, topic in published.items():
        if topic and (not _is_text(topic) or re.search(r"^\$|[+#]", topic)):
            raise SetupError(
                f"{option} cannot publish on {topic!r}. Use printable text, without +, # or a "
                "leading $."
            )
        if topic and source and topic_matches_sub(unshared(source), topic):
            raise SetupError(
                f"--input {source} matches {topic}, so the node would read its own messages. "
                f"Narrow --input, or change {option}."
            )


def _is_text(topic: str) -> bool:
    return topic.isprintable() and len(topic.encode()) < 2**16


def _is_filter(topic: str) -> bool:
    *levels, last = topic.split("/")
    named = [level for level in levels if level != "+"] + [last] * (last not in ("+", "#"))
    return _is_text(topic) and not re.search("[+#]", "".join(named))
