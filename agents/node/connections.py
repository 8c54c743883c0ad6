"""A node's dealings with its bridges: who is alive, who is in this frame, and what to send."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from cbdsbl.agents.base import HEARTBEATS_PER_TIMEOUT, log
from cbdsbl.agents.node.frame import Frame, Role, Step
from cbdsbl.errors import MalformedError
from cbdsbl.protocol.codec import encode
from cbdsbl.protocol.keepalive import IDLE_PAUSE, Keepalive, keepalive_for
from cbdsbl.protocol.limits import END_OF_FRAME
from cbdsbl.protocol.messages import (
    ALARM,
    UNSETTLED,
    Activity,
    Assignment,
    Average,
    Change,
    FinalGamma,
    Heartbeat,
    HeartbeatReply,
    MaskGroup,
    Message,
    Offer,
    Position,
    Verdict,
    changes_in,
)
from cbdsbl.protocol.vectors import format_for
from cbdsbl.recovery.methods import METHODS

if TYPE_CHECKING:
    from cbdsbl.agents.node.masking import Masker

FromBridge = Average | HeartbeatReply | FinalGamma | MaskGroup

# Many bridges share the idle traffic of four, up to where TCP would send keepalives of its own.
_IDLE_PAUSE_PER_BRIDGE = IDLE_PAUSE / 4
_BEFORE_TCP_KEEPALIVE = 55.0


@dataclass(slots=True)
class Connection:
    site: str
    address: str
    standby: bool
    alive: bool
    keepalive: Keepalive
    answered: bool = False  # at least once
    woken_for: int = -1  # the latest frame for which this standby wants offers
    masker: "Masker | None" = None
    too_few: bool = False  # its latest mask group was too small
    changes: dict[int, bool] = field(default_factory=dict)  # that it knows of, since the last round


class Connections:
    def __init__(
        self,
        name: str,
        assignment: Assignment,
        incarnation: int,
        send: Callable[[str, Message], None],
        now: float,
    ) -> None:
        config = assignment.run_config
        every = config.peer_timeout / HEARTBEATS_PER_TIMEOUT
        self.bridges = {
            site: Connection(
                site, address, standby, bool(address), keepalive_for(config, every, now)
            )
            for site, address, standby, *_ in assignment.bridges
        }
        self.frame: Frame | None = None
        self.member = assignment.member
        self.answered_at = -1.0  # a node that gives answers must soon know of a lost bridge
        self.latest_round = -1  # that any bridge has named, in track mode
        self._changes: dict[int, bool] = {}  # that other nodes have seen
        self.config, self._name, self._send = config, name, send
        self._run, self._incarnation = assignment.run, incarnation
        self._timeout = config.peer_timeout
        self._format = format_for(METHODS[config.method].scale)
        self.idle_at: Position = (0, 0)
        shared_pause = min(_IDLE_PAUSE_PER_BRIDGE * len(self.bridges), _BEFORE_TCP_KEEPALIVE)
        self._idle_pause = max(IDLE_PAUSE, shared_pause)

    @property
    def any_alive(self) -> bool:
        return any(bridge.alive for bridge in self.bridges.values())

    @property
    def all_working(self) -> bool:
        return all(bridge.alive or bridge.standby for bridge in self.bridges.values())

    def begin(self, frame: Frame) -> None:
        self.frame = frame
        self._changes.clear()
        for bridge in self.bridges.values():
            bridge.changes.clear()
            frame.roles[bridge.site] = Role.SPARE if bridge.standby else Role.IN_USE
            if not bridge.alive:
                frame.lose(bridge.site)
            elif bridge.woken_for == frame.number:
                frame.solver.alert(ALARM, loss=False)

    def end(self, frame: Frame) -> None:
        self.frame, self.idle_at = None, (frame.number, END_OF_FRAME)
        for bridge in self.bridges.values():  # the round's answer may undo what was told meanwhile
            bridge.changes.clear()

    def start_over(self, now: float) -> None:
        """The frame numbers go back, which a bridge takes only from a node that was restarted."""
        self._incarnation, self.idle_at = (self._incarnation + 1) % 2**32, (0, 0)
        for bridge in self.bridges.values():
            bridge.woken_for = -1
        self.send_heartbeats(now)

    def open_exchange(self, frame: Frame, now: float) -> None:
        frame.solver.open()
        frame.step = Step.EXCHANGING
        for site in frame.solver.couplings:
            self._offer(frame, self.bridges[site], now)
        self._activate_bridges(frame, now)

    def take_changes(self) -> dict[int, bool]:
        changes, self._changes = self._changes, {}
        return changes

    def tell_changes(self, changes: dict[int, bool]) -> None:
        """To the bridges in use. A node with two passes on what it has confirmed for itself."""
        for bridge in self.bridges.values():
            if bridge.alive and not (bridge.standby and self.all_working):
                news = {i: used for i, used in changes.items() if bridge.changes.get(i) != used}
                if news:
                    bridge.changes.update(news)
                    self._send(bridge.site, Change.of(self._run, self.member, news))

    def receive(self, bridge: Connection, message: FromBridge | Change, now: float) -> None:
        if isinstance(message, Change):
            bridge.changes.update(changes := changes_in(message, self.config.n))
            self._changes.update(changes)
            return
        if isinstance(message, HeartbeatReply) and message.latest is not None:
            self.latest_round = max(self.latest_round, message.latest)
        verdict = message.verdict if isinstance(message, HeartbeatReply) else None
        if verdict == Verdict.LEAVING:
            self._mark_lost(bridge, "it has left", now)
            return
        bridge.keepalive.hear(now)
        bridge.answered = True
        if not bridge.alive:
            bridge.alive = True
            log.info("%s hears bridge %s again", self._name, bridge.site)
        if verdict == Verdict.WANTED and bridge.standby:
            bridge.woken_for = max(bridge.woken_for, message.frame)
        frame = self.frame
        if frame and message.frame == frame.number and frame.roles[bridge.site] is not Role.LOST:
            self._dispatch(frame, bridge, message, now)

    def tick(self, now: float) -> None:
        for bridge in self.bridges.values():
            if bridge.keepalive.silence(now) > self._timeout:
                self._mark_lost(bridge, f"it has not answered for {self._timeout:g} s", now)
            bridge.keepalive.hurry(self._longest_pause(bridge))
            if bridge.keepalive.is_due(now):
                self._heartbeat(bridge, now)

    def hurry(self) -> None:
        """A bridge was restarted, and cannot reach this node until it has heard from it."""
        for bridge in self.bridges.values():
            bridge.keepalive.hurry()

    def send_heartbeats(self, now: float, activity: Activity | None = None) -> None:
        for bridge in self.bridges.values():
            self._heartbeat(bridge, now, activity)

    def _dispatch(self, frame: Frame, bridge: Connection, message: FromBridge, now: float) -> None:
        """Act on a message about the current frame."""
        role = frame.roles[bridge.site]
        match message:
            case FinalGamma():
                self._on_final(frame, bridge, message, now)
            case Average() if frame.awaits(bridge.site, message.exchange):
                frame.solver.take(bridge.site, message)
            case MaskGroup() if frame.awaits(bridge.site, message.exchange):
                self._on_group(frame, bridge, message, now)
            case HeartbeatReply(verdict=Verdict.OUT) if role is Role.IN_USE:
                frame.roles[bridge.site] = Role.OWES_GAMMA
                self._sit_out(frame, now)
            case HeartbeatReply(verdict=Verdict.WANTED) if not frame.sitting_out:
                if frame.awaits(bridge.site, message.exchange):
                    self._offer(frame, bridge, now, whole=True)
                elif role is Role.SPARE:
                    frame.solver.alert(ALARM, loss=False)
                    self._activate_bridges(frame, now)

    def _activate_bridges(self, frame: Frame, now: float) -> None:
        """Couple the working bridges at the start, and the standbys at an alarm."""
        if frame.step is not Step.EXCHANGING or frame.sitting_out:
            return
        for site, bridge in self.bridges.items():
            if frame.solver.flags & ALARM and frame.roles[site] is Role.SPARE:
                frame.roles[site] = Role.IN_USE
            if site not in frame.solver.couplings and frame.roles[site] is Role.IN_USE:
                frame.solver.couple(site)
                self._offer(frame, bridge, now)

    def _offer(self, frame: Frame, bridge: Connection, now: float, whole: bool = False) -> None:
        offer, active = frame.solver.offer_to(bridge.site, whole)
        flags, roster, mask = frame.solver.flags, frame.solver.membership.roster, None
        if bridge.masker is None:
            narrow = frame.solver.model.coarse and frame.solver.couplings[bridge.site].takes_narrow
            pack = self._format.pack_narrow if narrow else self._format.pack
            values = pack(offer if active is None else offer[active])
        else:
            unsettled, flags = bool(flags & UNSETTLED), flags & ~UNSETTLED
            values, mask = bridge.masker.mask(frame.position, offer, active, unsettled, whole)
        bridge.keepalive.sent = now
        bridge.keepalive.hurry()
        head, ballot = (self._run, self.member, *frame.position), frame.solver.model.ballot or None
        self._send(bridge.site, Offer(*head, flags, values, roster, mask, ballot))

    def _heartbeat(self, bridge: Connection, now: float, activity: Activity | None = None) -> None:
        if activity is None:
            activity = self.frame.activity(bridge.site) if self.frame else Activity.IDLE
        position = self.frame.position if self.frame else self.idle_at
        heartbeat = Heartbeat(self._run, self.member, self._incarnation, *position, activity)
        size, longest = len(encode(heartbeat)), self._longest_pause(bridge)
        next_in = bridge.keepalive.note_sent(size, longest, now)
        if next_in is not None and activity != Activity.LEFT:
            heartbeat = heartbeat._replace(next_in=next_in)
        self._send(bridge.site, heartbeat)

    def _longest_pause(self, bridge: Connection) -> float:
        if not bridge.alive:  # its return should be seen soon
            return self._timeout
        if self.frame is not None:
            return 0.0
        return self._timeout if self.answered_at >= bridge.keepalive.sent else self._idle_pause

    def _on_group(self, frame: Frame, bridge: Connection, group: MaskGroup, now: float) -> None:
        if bridge.masker is None:
            raise MalformedError("a mask group, in a run that is not masked")
        if bridge.masker.join(group):
            bridge.too_few = False
            self._offer(frame, bridge, now)
        elif group.moved_on:  # the γ that the others ended with is the best to be had
            frame.roles[bridge.site] = Role.OWES_GAMMA
            self._sit_out(frame, now)
        else:
            if not bridge.too_few:
                log.warning(
                    "%s leaves bridge %s: its mask group is too small", self._name, bridge.site
                )
            bridge.too_few = True
            frame.lose(bridge.site)
            self._heartbeat(bridge, now)
            self._activate_bridges(frame, now)

    def _on_final(self, frame: Frame, bridge: Connection, final: FinalGamma, now: float) -> None:
        if frame.roles[bridge.site] is Role.SPARE or frame.final is not None:
            return
        if final.values is None:
            frame.lose(bridge.site)
            self._activate_bridges(frame, now)
            return
        active = None if final.active is None else frame.solver.active_mask_in(final.active)
        frame.final = final, frame.solver.expand(final.values, active), active
        self._sit_out(frame, now)

    def _sit_out(self, frame: Frame, now: float) -> None:
        if not frame.sitting_out:
            frame.sitting_out = True
            frame.solver.couplings.clear()
            self.send_heartbeats(now)

    def _mark_lost(self, bridge: Connection, why: str, now: float) -> None:
        if bridge.alive:
            bridge.alive = False
            log.warning("%s lost bridge %s at %s: %s", self._name, bridge.site, bridge.address, why)
            if self.frame is not None:
                self.frame.lose(bridge.site)
                self._activate_bridges(self.frame, now)
