"""Runs a state machine on real sockets and a real clock."""

import asyncio
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from typing import TypeVarTuple

from cbdsbl.errors import SetupError
from cbdsbl.protocol.handshakes import SAME_KEYS
from cbdsbl.protocol.keys import Security
from cbdsbl.protocol.links import Links
from cbdsbl.protocol.loop import in_background
from cbdsbl.protocol.machine import COORDINATOR, Dialled, Machine, Peer, Phase
from cbdsbl.protocol.open_files import make_room

Given = TypeVarTuple("Given")

_INLINE_JOBS = 4  # short jobs run back to back before the loop gets a turn
_KEY_REFUSED = "Its key was withdrawn or replaced. Stop it, or give it a new bundle."

# Is shown each driver that starts in this context, wherever that driver was made.
observer: "ContextVar[Callable[[Driver], None] | None]" = ContextVar("observer", default=None)


@contextmanager
def opened_links(name: str, security: Security) -> Iterator[Links]:
    """Links that are closed if setting them up fails, and are otherwise a driver's to close."""
    links = Links(name, security)
    try:
        yield links
    except BaseException:
        links.close()
        links.release()
        raise


class Driver:
    """Feeds one machine its messages, ticks and jobs, from whatever loop is running."""

    def __init__(self, machine: Machine, links: Links) -> None:
        self.machine = machine
        self.on_step: Callable[[], None] = lambda: None  # called whenever the machine has moved
        self._links = links
        self._loop = asyncio.get_running_loop()
        self._dialled: dict[Dialled, str] = {}
        self._keys: Mapping[str, str] | None = None
        self._room = 0, 0  # the callers and dialled peers that open files were allowed for
        self._job_in_thread = self._doubting = self._refused = False
        self._finished = asyncio.Event()
        self._alarm: tuple[float, asyncio.TimerHandle] | None = None
        self.now, self._wall = 0.0, time.monotonic()
        self.sent = self.received = 0  # bytes of messages
        self.link_faults = links.faults
        links.deliver = self._receive
        links.reconnected = lambda peer: self.act(machine.reconnected, peer)

    async def run(self) -> None:
        """Until the machine is done. Raises its failure. Cancelling it says goodbye first."""
        timer = self._loop.call_soon(lambda: None)

        def tick() -> None:
            nonlocal timer
            timer = self._loop.call_later(self.machine.tick_every, tick)
            self.act(self._tick)

        try:
            if observe := observer.get():
                observe(self)
            self.act(self.machine.start)
            tick()
            await self._finished.wait()
        finally:
            timer.cancel()
            if self._alarm is not None:
                self._alarm[1].cancel()
            if not self.machine.done:
                self.act(self.machine.leave)
            self._finished.set()
            self._links.close()
            await asyncio.shield(self._loop.run_in_executor(None, self._links.release))
        if self.machine.failure is not None:
            raise self.machine.failure

    def act(self, action: Callable[[*Given, float], None], *given: *Given) -> None:
        """Call `action(*given, now)` on the machine, and carry out what follows from it."""
        if self._finished.is_set():
            return
        try:
            action(*given, self.clock())
            self._step()
            if self.machine.wake_at is not None:
                self._set_alarm(self.machine.wake_at)
        except Exception as error:
            self.machine.fail(error)
        if self.machine.done:
            self._finished.set()

    def _receive(self, peer: Peer, data: bytes) -> None:
        self.received += len(data)
        self.act(self.machine.receive, peer, data)

    def _set_alarm(self, when: float) -> None:
        if self._alarm is not None:
            if self._alarm[0] <= when:
                return
            self._alarm[1].cancel()
        self._alarm = when, self._loop.call_later(when - self.now, self.act, self._wake)

    def _wake(self, now: float) -> None:
        self._alarm = self.machine.wake_at = None
        self.machine.tick(now)

    def clock(self) -> float:
        """Seconds awake. A process that was stalled must not blame its peers for the silence."""
        wall = time.monotonic()
        self.now += min(wall - self._wall, 3 * self.machine.tick_every)
        self._wall = wall
        return self.now

    def _tick(self, now: float) -> None:
        self._make_room()
        self._links.tick(self._loop.time())
        self._watch_key(now)
        self.machine.tick(now)

    def _watch_key(self, now: float) -> None:
        """A withdrawn key is ignored on an open connection. Only a new handshake is refused."""
        doubting, refused = self.machine.doubts_key(now), self._links.refused_by(COORDINATOR)
        if doubting and not self._doubting:
            self._links.greet_again(COORDINATOR)
        if refused and self.machine.phase is Phase.JOINING:
            raise SetupError(
                f"The coordinator at {self._dialled[COORDINATOR]} turned {self.machine.name} away: "
                f"its keys are missing or do not match. {SAME_KEYS}. For a new site or key, first "
                "give the coordinator its new coordinator.key, and send it SIGHUP."
            )
        if refused and not self._refused:
            self.machine.turned_away(_KEY_REFUSED, now)
        self._doubting, self._refused = doubting, refused

    def _make_room(self) -> None:
        if (room := (self.machine.callers, len(self._dialled))) != self._room:
            self._room = room
            make_room(self.machine.name, *room)

    def _step(self) -> None:
        machine = self.machine
        for _ in range(_INLINE_JOBS):
            if machine.peer_keys is not self._keys:
                self._keys = machine.peer_keys
                self._links.trust(self._keys)
            unwanted: Iterable[Dialled] = ()
            if machine.addresses is not self._dialled:
                unwanted = self._dialled.keys() - machine.addresses.keys()
                self._dialled = machine.addresses
                self._make_room()
                for peer, address in self._dialled.items():
                    self._links.dial(peer, address)
            self.on_step()
            if machine.outbox:
                for receiver, data in machine.outbox:
                    self._links.send(receiver, data)
                    self.sent += len(data)
                machine.outbox.clear()
                self._links.catch_up()
            for peer in unwanted:  # after its last messages
                self._links.hang_up(peer)
            if machine.job is None or self._job_in_thread or machine.done:
                return
            if machine.job_is_long:
                self._job_in_thread = True
                in_background(partial(_timed, machine.job)).add_done_callback(self._job_ended)
                return
            machine.job_done(_timed(machine.job), self.clock())
        self._loop.call_soon(self.act, lambda now: None)

    def _job_ended(self, outcome: "asyncio.Future[float]") -> None:
        self._job_in_thread = False
        with suppress(asyncio.CancelledError):
            outcome.exception()  # marks it as seen, in case the machine is already done
            self.act(lambda now: self.machine.job_done(outcome.result(), now))


def _timed(job: Callable[[], None]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start
