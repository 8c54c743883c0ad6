"""The shape of every participant: bytes and the time go in, bytes come out, and no I/O is done."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from enum import Enum, auto
from typing import NamedTuple

from cbdsbl.errors import MalformedError, log
from cbdsbl.protocol.codec import decode, encode
from cbdsbl.protocol.messages import Message

REGISTER_EVERY = 0.5  # seconds
_LOG_EVERY = 5.0


class Dialled(NamedTuple):
    """A peer that this machine connects to: the bridge at a site, or the coordinator."""

    site: str | None


class Caller(NamedTuple):
    """A peer that connected to this machine."""

    route: bytes
    site: str | None  # proven by its key; None in a run without keys


Peer = Dialled | Caller
COORDINATOR = Dialled(None)


class Phase(Enum):
    JOINING = auto()  # an agent that has no plan yet
    GATHERING = auto()  # the coordinator, until the run starts
    RUNNING = auto()
    STOPPED = auto()  # a node that has left its bridges, and is saving its result
    REPORTING = auto()  # a node that is handing its result to the coordinator
    DONE = auto()


# Besides these, any phase may lead to DONE.
_TRANSITIONS = {
    (Phase.JOINING, Phase.RUNNING),
    (Phase.GATHERING, Phase.RUNNING),
    (Phase.RUNNING, Phase.STOPPED),
    (Phase.STOPPED, Phase.REPORTING),
}


class Throttle:
    """Counts a recurring fault, and logs it at a bounded rate."""

    def __init__(self) -> None:
        self.count = 0
        self._quiet_until = 0.0

    def warn(self, text: str, now: float) -> None:
        self.count += 1
        if now >= self._quiet_until:
            self._quiet_until = now + _LOG_EVERY
            log.warning("%s%s", text, f" ({self.count} so far)" if self.count > 1 else "")


class Machine(ABC):
    """A driver calls `start`, then `receive` and `tick`, runs `job`, and delivers the `outbox`."""

    def __init__(self, name: str, phase: Phase = Phase.JOINING) -> None:
        self.name, self.phase = name, phase
        self.outbox: list[tuple[Peer, bytes]] = []
        self.addresses: dict[Dialled, str] = {}  # replaced, never edited, when it changes
        self.peer_keys: Mapping[str, str] | None = None  # likewise; by site, or the bundle's
        self.job: Callable[[], None] | None = None  # a computation, safe to run in a thread
        self.job_is_long = False
        self.tick_every = 0.1
        self.wake_at: float | None = None  # when it wants a `tick` between the regular ones
        self.failure: Exception | None = None
        self.dropped = Throttle()

    @property
    def done(self) -> bool:
        return self.phase is Phase.DONE

    @property
    def callers(self) -> int:
        """How many peers its plan has connect to it."""
        return 0

    def enter(self, phase: Phase) -> None:
        if phase not in (self.phase, Phase.DONE) and (self.phase, phase) not in _TRANSITIONS:
            raise RuntimeError(f"{self.name} cannot go from {self.phase.name} to {phase.name}")
        self.phase = phase

    def start(self, now: float) -> None:  # noqa: B027
        """Set the timers going."""

    def receive(self, peer: Peer, data: bytes, now: float) -> None:
        try:
            self.handle(peer, decode(data), now)
        except MalformedError as error:
            sender = "a peer" if peer.site is None else peer.site
            self.dropped.warn(f"{self.name} dropped a message from {sender}: {error}", now)

    def reconnected(self, peer: Dialled, now: float) -> None:  # noqa: B027
        """The connection to a peer is up again. The peer may have restarted, and know nothing."""

    def doubts_key(self, now: float) -> bool:
        """Whether the coordinator's silence may mean that this machine's key was withdrawn."""
        return False

    def turned_away(self, reason: str, now: float) -> None:  # noqa: B027
        """The coordinator refuses this machine, which has begun its work."""

    def send(self, peer: Peer, message: Message) -> None:
        self.outbox.append((peer, encode(message)))

    def fail(self, error: Exception) -> None:
        self.failure = error
        self.enter(Phase.DONE)

    def job_done(self, seconds: float, now: float) -> None:
        """The driver has run `job`, which took this long."""
        raise NotImplementedError

    @abstractmethod
    def handle(self, peer: Peer, message: Message, now: float) -> None: ...

    @abstractmethod
    def tick(self, now: float) -> None: ...

    def leave(self, now: float) -> None:
        """Say goodbye, and be done."""
        self.enter(Phase.DONE)
