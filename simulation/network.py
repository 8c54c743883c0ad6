"""A seeded network with a virtual clock, which drives the same state machines as ZeroMQ does."""

import heapq
import itertools
import random
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

from threadpoolctl import ThreadpoolController

from cbdsbl.protocol.machine import Caller, Dialled, Machine, Peer

Name = tuple[str, str]  # role and site
HUB: Name = ("coordinator", "")
Tap = Callable[[Name, Name, bytes], None]

_HOP = 1e-4  # seconds
_JOB = 1e-4
_thread_pools = cache(ThreadpoolController)  # finding them takes milliseconds


@dataclass(frozen=True)
class LinkFaults:
    loss: float = 0.0  # share of messages
    duplicates: float = 0.0
    delay: float = 0.0  # most seconds added to a message, which also reorders them


class Network:
    def __init__(self, seed: int, link_faults: LinkFaults, tap: Tap | None = None) -> None:
        self.now = 0.0
        self.messages = 0
        self.random = random.Random(seed)
        self.machines: dict[Name, Machine] = {}  # those that are running
        self.island: frozenset[str] = frozenset()  # sites that are cut off from the others
        self.job_seconds: dict[Name, float] = {}
        self.on_step: Callable[[Name, Machine], None] = lambda name, machine: None
        self.link_faults, self._tap = link_faults, tap
        self._events: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()
        self._started: set[Name] = set()
        self._working: set[Machine] = set()
        self._alarms: set[tuple[Machine, float]] = set()

    def later(self, seconds: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._events, (self.now + seconds, next(self._order), action))

    def start(self, name: Name, machine: Machine) -> None:
        self.machines[name] = machine
        machine.start(self.now)

        def tick() -> None:
            if self.machines.get(name) is machine:
                machine.tick(self.now)
                self.step(name)
                self.later(machine.tick_every, tick)

        self.later(0, tick)
        if name in self._started and name[0] != "node":
            self.later(_HOP, lambda: self._reconnect(name))
        self._started.add(name)

    def kill(self, name: Name) -> None:
        self.machines.pop(name, None)

    def run(self, until: float) -> None:
        """Until nothing is left to happen. Raises TimeoutError if the clock gets there first."""
        # As in an agent: on matrices this small, BLAS threads only wait for each other.
        with _thread_pools().limit(limits=1):
            while self._events:
                if self._events[0][0] > until:
                    self.now = until
                    raise TimeoutError(f"still running: {sorted(self.machines)}")
                self.now, _, action = heapq.heappop(self._events)
                action()

    def step(self, name: Name) -> None:
        """Carry out what the machine has asked for."""
        machine = self.machines[name]
        self.on_step(name, machine)
        outbox, machine.outbox = machine.outbox, []
        for peer, data in outbox:
            self._send(name, machine, peer, data)
        if machine.done:
            self.kill(name)
        elif machine.job is not None and machine not in self._working:
            self._working.add(machine)
            self.later(self.job_seconds.get(name, _JOB), lambda: self._work(name, machine))
        if (when := machine.wake_at) is not None and (machine, when) not in self._alarms:
            self._alarms.add((machine, when))
            self.later(max(when - self.now, 0), lambda: self._wake(name, machine, when))

    def _reconnect(self, server: Name) -> None:
        peer = Dialled(None if server == HUB else server[1])
        for name, machine in list(self.machines.items()):
            apart = (name[1] in self.island) != (server[1] in self.island)
            if peer in machine.addresses and server in self.machines and not apart:
                machine.reconnected(peer, self.now)
                self.step(name)

    def _wake(self, name: Name, machine: Machine, when: float) -> None:
        self._alarms.remove((machine, when))
        if self.machines.get(name) is machine and machine.wake_at == when:
            machine.wake_at = None
            machine.tick(self.now)
            self.step(name)

    def _work(self, name: Name, machine: Machine) -> None:
        self._working.remove(machine)
        if self.machines.get(name) is machine and machine.job is not None:
            began = time.perf_counter()
            machine.job()
            machine.job_done(time.perf_counter() - began, self.now)
            self.step(name)

    def _send(self, sender: Name, machine: Machine, peer: Peer, data: bytes) -> None:
        seen_as: Peer
        if isinstance(peer, Dialled):
            if peer not in machine.addresses:
                return
            receiver = HUB if peer.site is None else ("bridge", peer.site)
            seen_as = Caller(" ".join(sender).encode(), sender[1])
        else:
            role, site = peer.route.decode().split(" ", 1)
            receiver, seen_as = (role, site), Dialled(None if sender == HUB else sender[1])
        self.messages += 1
        if self._tap is not None:
            self._tap(sender, receiver, data)

        def deliver() -> None:
            apart = (sender[1] in self.island) != (receiver[1] in self.island)
            if receiver in self.machines and not apart:
                self.machines[receiver].receive(seen_as, data, self.now)
                self.step(receiver)

        link_faults, chance = self.link_faults, self.random.random
        for _ in range(2 if chance() < link_faults.duplicates else 1):
            if chance() >= link_faults.loss:
                self.later(_HOP + link_faults.delay * chance() ** 4, deliver)
