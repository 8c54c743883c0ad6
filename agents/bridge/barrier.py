"""A bridge's work in one run: a barrier with deadlines, in front of an average.

Members move through positions (frame, exchange). The bridge always works on the
earliest position for which it holds an offer, and waits only for members that can still reach
it. The member that is furthest behind is therefore never blocked, so nothing can deadlock.
The run's `Mode` says how long to wait.
"""

from collections.abc import Callable

from cbdsbl.agents.base import log
from cbdsbl.agents.bridge.averager import Averager, Offers
from cbdsbl.agents.bridge.masking import MaskGroups
from cbdsbl.agents.bridge.member import Member
from cbdsbl.agents.bridge.mode import Mode
from cbdsbl.errors import MalformedError
from cbdsbl.protocol.codec import encode
from cbdsbl.protocol.limits import END_OF_FRAME
from cbdsbl.protocol.machine import Caller, Throttle
from cbdsbl.protocol.messages import (
    ALARM,
    MOVED_ON,
    NODE_LOST,
    Activity,
    Assignment,
    BridgeEntry,
    FinalGamma,
    Heartbeat,
    HeartbeatReply,
    Message,
    Offer,
    Position,
    Verdict,
)

# Shares of the frame timeout, by absences: a silent sensor must not slow every frame.
_FADING_PATIENCE = (1.0, 0.1)


class Barrier:
    def __init__(
        self,
        assignment: Assignment,
        own: BridgeEntry,
        mode: type[Mode],
        incarnation: int,
        send: Callable[[Caller, bytes], None],
        dropped: Throttle,
        now: float,
    ) -> None:
        self.run, self.config = assignment.run, assignment.run_config
        self.members = {
            entry.member: Member(entry.site, entry.relay, now, now) for entry in assignment.members
        }
        self._site, self._address, self.standby = own.site, own.address, own.standby
        self.name, self._send, self._dropped = f"bridge {own.site}", send, dropped
        self._target: Position | None = None  # the earliest position with an offer
        self._opened = 0.0
        self.forget_frames(incarnation)
        self.mode = mode(self, now)

    def recall(self, final: FinalGamma, now: float) -> None:
        """Take a γ from before a restart."""
        self.averager.recall(final)
        self.mode.on_recall(final.frame, now)

    def leave(self) -> None:
        for member in self.members.values():
            self.reply(member, member.position, Verdict.LEAVING)

    def tick(self, now: float) -> None:
        self.mode.tick(now)
        self._close_ready(now)

    def forget_frames(self, first_group: int) -> None:
        self.averager, self._target = Averager(self.run, self.config), None
        self._woken_for = -1
        for member in self.members.values():
            member.offer, member.out_of, member.restarted = None, -1, False
        host = next((number for number, m in self.members.items() if m.site == self._site), None)
        self._groups = MaskGroups(self.run, first_group, host) if self.config.masked else None

    def on_offer(self, member: Member, caller: Caller, message: Offer, now: float) -> None:
        position = message.frame, message.exchange
        if not 0 < message.exchange < END_OF_FRAME:
            raise MalformedError(f"an offer for exchange {message.exchange}")
        if position < member.position:
            return
        groups = self._groups
        usable = position > self.averager.closed and member.out_of != message.frame
        if groups is not None:
            if usable and groups.shuts_out(message.member, position):
                member.out_of = message.frame
            usable = groups.learn_key(message) and usable and member.out_of != message.frame
        offer = self.averager.read(message) if usable else None
        self._note(member, caller, position, Activity.WAITING, now)
        if offer is None:
            self._answer(message.member, member, now)
        elif groups is not None and groups.needs_repeating(message):
            self._send(caller, encode(groups.current))
        else:
            member.offer, member.offered = offer, now
            if self._target is None or position < self._target:
                self._target, self._opened = position, now
            if self.standby and self._woken_for < message.frame:
                self._wake(message.frame)
            self.mode.on_offer(message.member, message.exchange, now)
        self._close_ready(now)

    def on_heartbeat(
        self, member: Member, caller: Caller, heartbeat: Heartbeat, now: float
    ) -> None:
        if heartbeat.incarnation not in member.incarnations:
            if member.incarnations:
                log.info("%s sees that node %s was restarted", self.name, member.site)
                member.position, member.offer, member.absences = (0, 0), None, 0
                self.averager.group -= {heartbeat.member}
                member.restarted = True
                self.mode.on_restart(heartbeat.incarnation, now)
            member.incarnations.append(heartbeat.incarnation)
        position = heartbeat.frame, heartbeat.exchange
        if heartbeat.incarnation != member.incarnations[-1] or position < member.position:
            return
        self._note(member, caller, position, heartbeat.activity, now)
        member.next_in = heartbeat.next_in or 0
        if (
            heartbeat.activity in (Activity.SITTING_OUT, Activity.LEFT)
            and heartbeat.exchange != END_OF_FRAME
        ):
            member.offer, member.out_of = None, heartbeat.frame
        if heartbeat.activity != Activity.LEFT:
            self._answer(heartbeat.member, member, now)
        self._close_ready(now)

    def _note(
        self, member: Member, caller: Caller, position: Position, activity: int, now: float
    ) -> None:
        if position[0] != member.position[0]:
            member.frame_before = -1 if member.position == (0, 0) else member.position[0]
            member.entered = now
        if position != member.position:
            member.offer, member.moved = None, now
        elif activity not in (Activity.IDLE, Activity.COMPUTING):
            member.moved = now
        member.caller, member.heard, member.next_in = caller, now, 0
        member.position, member.activity = position, activity
        self.mode.on_position(member, now)

    def _answer(self, number: int, member: Member, now: float) -> None:
        """Tell a member what it needs in order to go on. This repairs every lost message."""
        assert member.caller is not None
        averager, position = self.averager, member.position
        frame, verdict = position[0], Verdict.CARRY_ON
        waiting = member.activity == Activity.WAITING and member.offer is None
        if waiting and position == averager.closed and number in averager.group:
            self._send(member.caller, averager.repeat())
            return
        if waiting and position > averager.closed and member.out_of != frame:
            verdict = Verdict.WANTED
        elif waiting or member.activity == Activity.SITTING_OUT:
            member.out_of, verdict = frame, Verdict.OUT
            if self._has_ended(frame, now):
                self._send(member.caller, encode(averager.final_gamma(frame)))
                return
        elif self._groups and member.out_of == frame and member.activity == Activity.COMPUTING:
            verdict = Verdict.OUT  # before it sends a late offer, which its masks no longer hide
        elif self.standby and self._woken_for == frame and position[1] != END_OF_FRAME:
            verdict = Verdict.WANTED
        self.reply(member, position, verdict)

    def _wake(self, frame: int) -> None:
        self._woken_for = frame
        for member in self.members.values():
            if member.offer is None:
                self.reply(member, (frame, 0), Verdict.WANTED)

    def reply(self, member: Member, position: Position, verdict: Verdict) -> None:
        self.tell(member, HeartbeatReply(self.run, *position, verdict, self.mode.latest_round))

    def tell(self, member: Member, message: Message) -> None:
        if member.caller is not None:
            self._send(member.caller, encode(message))

    def retarget(self, now: float) -> None:
        pending = [m.offer.position for m in self.members.values() if m.offer is not None]
        self._target, self._opened = min(pending, default=None), now
        self.mode.on_retarget()

    def _close_ready(self, now: float) -> None:
        """Close every exchange that has nobody left to wait for."""
        while self._target is not None:
            target = self._target
            members = self.members.items()
            if any(m.offer is None and self._awaits(n, m, target, now) for n, m in members):
                break
            offers = {
                number: member.offer
                for number, member in self.members.items()
                if member.offer is not None and member.offer.position == target
            }
            if offers and self.mode.is_stray(target[0], len(offers), now):
                for number in offers:
                    self.turn_away(self.members[number])
            elif offers:
                self._close(target, offers, now)
            self.retarget(now)
        if len(self.averager.group) < len(self.members):
            self._send_final_gammas(now)

    def _awaits(self, number: int, member: Member, target: Position, now: float) -> bool:
        if member.position > target or member.out_of == target[0]:
            return False
        if not self.is_alive(member, now) or not (wait := self.mode.patience(number, target, now)):
            return False
        (patience, idle), last = wait, self.averager.closed[0]
        if member.position[0] < last:
            if not idle or target[0] == last or member.absences >= len(_FADING_PATIENCE):
                return False  # it joins again once it has caught up
            patience *= _FADING_PATIENCE[member.absences]
        return now - max(member.moved, self._opened) <= patience

    def _close(self, target: Position, offers: Offers, now: float) -> None:
        flags, loss = 0, False
        if len(offers) < len(self.members):
            flags, loss = self._mark_absent(target, offers, now)
        if self._regroups(target, offers, flags, now):
            return
        try:
            answers = self.averager.close(target, offers, flags, loss)
        except MalformedError as error:  # masks hide whose fault it is
            self._dropped.warn(f"{self.name} gives up frame {target[0]}: {error}", now)
            for number in offers:
                self.turn_away(self.members[number])
            return
        for number, answer in answers.items():
            member = self.members[number]
            member.offer, member.moved, member.absences = None, now, 0
            member.activity, member.stray, member.restarted = Activity.COMPUTING, False, False
            assert member.caller is not None
            self._send(member.caller, answer)
        self.mode.on_close(target, offers, now)

    def _regroups(self, target: Position, offers: Offers, flags: int, now: float) -> bool:
        """Unless these offers' masks cancel, have their senders repeat them in a new group."""
        if self._groups is None:
            return False
        infos = {number: offer.mask for number, offer in offers.items() if offer.mask}
        masked_in = {n: info.group if len(offers[n].values) else None for n, info in infos.items()}
        if self._groups.is_whole(target, masked_in):
            return False
        end, moved_on = (target[0], END_OF_FRAME), bool(flags & MOVED_ON)
        lasting = not any(target < member.position < end for member in self.members.values())
        for number, group in self._groups.form(target, infos, lasting, moved_on).items():
            member = self.members[number]
            member.offer, member.moved = None, now
            self.tell(member, group)
        return True

    def _mark_absent(self, target: Position, offers: Offers, now: float) -> tuple[int, bool]:
        """The flags that absences call for, and whether any of them is a new loss."""
        frame, flags, loss = target[0], 0, False
        for number, member in self.members.items():
            if number in offers:
                continue
            was_here = self.averager.closed[0] == frame and number in self.averager.group
            if was_here and member.position >= (frame, END_OF_FRAME) and member.out_of != frame:
                flags |= MOVED_ON
            elif was_here:
                loss = True
            if not self.standby:
                flags |= NODE_LOST | ALARM if member.relay else NODE_LOST
            if member.position <= target:
                if not (member.absences or self.standby):
                    self._warn_of_absence(member, frame, now)
                if member.out_of != frame or not member.absences:
                    member.absences += 1
                member.out_of = frame
        return flags, loss

    def _warn_of_absence(self, member: Member, frame: int, now: float) -> None:
        why = self.mode.absence(member, frame, now)
        if member.activity != Activity.LEFT and not self.is_alive(member, now):
            why = f"it sent nothing to {self._address} for {self.config.peer_timeout:g} s"
        if why is not None:
            log.warning("%s goes on without node %s: %s", self.name, member.site, why)

    def _send_final_gammas(self, now: float) -> None:
        for member in self.members.values():
            frame = member.position[0]
            if member.activity == Activity.SITTING_OUT and self._has_ended(frame, now):
                member.activity = Activity.HELD
                self.tell(member, self.averager.final_gamma(frame))

    def _has_ended(self, frame: int, now: float) -> bool:
        return frame < self.averager.closed[0] or not any(
            (frame, 0) < member.position < (frame, END_OF_FRAME) and member.out_of != frame
            for member in self.alive(now)
        )

    def turn_away(self, member: Member) -> None:
        frame = member.out_of = member.position[0]
        member.offer = None
        self.tell(member, FinalGamma(self.run, frame, 0, False, None, None))

    def is_alive(self, member: Member, now: float) -> bool:
        return member.activity != Activity.LEFT and member.silence(now) <= self.config.peer_timeout

    def alive(self, now: float) -> list[Member]:
        return [member for member in self.members.values() if self.is_alive(member, now)]
