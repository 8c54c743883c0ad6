"""A bridge's work in one run: a barrier with deadlines, in front of an average.

Members move in lockstep through positions (frame, exchange). The bridge always works on the
earliest position for which it holds an offer, and waits only for members that can still reach
it. The member that is furthest behind is therefore never blocked, so nothing can deadlock.
Only a backlog is passed over, once it has held the others up for the frame timeout.
"""

from collections.abc import Callable

from cbdsbl.agents.base import log
from cbdsbl.agents.bridge.averager import Averager, Offers
from cbdsbl.agents.bridge.masking import MaskGroups
from cbdsbl.agents.bridge.member import Member
from cbdsbl.agents.bridge.pace import PaceWatch, describe
from cbdsbl.agents.bridge.rounds import Rounds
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
    Change,
    FinalGamma,
    Heartbeat,
    HeartbeatReply,
    Message,
    Offer,
    Position,
    Verdict,
)

_LONGEST_JUMP = 64  # frames that a minority may skip ahead, taking the bridge with it
# Shares of the frame timeout, by absences: a silent sensor must not slow every frame.
_FADING_PATIENCE = (1.0, 0.1)


class Barrier:
    def __init__(
        self,
        assignment: Assignment,
        own: BridgeEntry,
        incarnation: int,
        send: Callable[[Caller, bytes], None],
        dropped: Throttle,
        now: float,
    ) -> None:
        self.run, self.config = assignment.run, assignment.run_config
        self.members = {
            entry.member: Member(entry.site, entry.relay, now, now) for entry in assignment.members
        }
        self._site, self._address, self._standby = own.site, own.address, own.standby
        self._name, self._send, self._dropped = f"bridge {own.site}", send, dropped
        self._rounds = Rounds(self.config) if self.config.tracking else None
        self._pace = PaceWatch(now)
        self._target: Position | None = None  # the earliest position with an offer
        self._opened = 0.0
        self._forget_frames(incarnation)

    def recall(self, final: FinalGamma, now: float) -> None:
        """Take a γ from before a restart."""
        self.averager.recall(final)
        if self._rounds is not None:
            self._rounds.begins(final.frame, now)

    def leave(self) -> None:
        for member in self.members.values():
            self._reply(member, member.position, Verdict.LEAVING)

    def tick(self, now: float) -> None:
        if self._rounds is None:
            self._pass_over_backlog(now)
        self._close_ready(now)

    def _forget_frames(self, first_group: int) -> None:
        self.averager, self._target = Averager(self.run, self.config), None
        self._woken_for = -1
        for member in self.members.values():
            member.offer, member.out_of, member.restarted = None, -1, False
        host = next((number for number, m in self.members.items() if m.site == self._site), None)
        self._groups = MaskGroups(self.run, first_group, host) if self.config.masked else None

    def on_change(self, sender: Member, change: Change, now: float) -> None:
        if self._rounds is None or self._groups is not None:
            raise MalformedError("a change, in a run that is masked or in lockstep")
        if news := self._rounds.news_in(change):
            for member in self.members.values():
                if member is not sender and self.is_alive(member, now):
                    self._tell(member, news)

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
            if self._standby and self._woken_for < message.frame:
                self._wake(message.frame)
            if self._rounds is not None:
                offers = sum(other.offer is not None for other in self.members.values())
                majority = 2 * offers > len(self.members)
                self._rounds.count_offer(message.member, majority, now)
            elif message.exchange == 1:
                self._pass_over_backlog(now)
        self._close_ready(now)

    def on_heartbeat(
        self, member: Member, caller: Caller, heartbeat: Heartbeat, now: float
    ) -> None:
        if heartbeat.incarnation not in member.incarnations:
            if member.incarnations:
                log.info("%s sees that node %s was restarted", self._name, member.site)
                member.position, member.offer, member.absences = (0, 0), None, 0
                self.averager.group -= {heartbeat.member}
                member.restarted = True
                self._start_over_if_all_are_new(heartbeat.incarnation, now)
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

    def _start_over_if_all_are_new(self, first_group: int, now: float) -> None:
        """Restarted nodes may number their frames from the start again."""
        if self.config.served and self._rounds is None:
            members = self.members.values()
            if all(member.restarted or not self.is_alive(member, now) for member in members):
                self._forget_frames(first_group)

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
        begins = self._rounds is not None and position[1] and self._rounds.begins(position[0], now)
        if begins and not self._standby:
            for other in self.members.values():
                if other is not member and self.is_alive(other, now):
                    self._reply(other, other.position, Verdict.CARRY_ON)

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
        elif self._standby and self._woken_for == frame and position[1] != END_OF_FRAME:
            verdict = Verdict.WANTED
        self._reply(member, position, verdict)

    def _wake(self, frame: int) -> None:
        self._woken_for = frame
        for member in self.members.values():
            if member.offer is None:
                self._reply(member, (frame, 0), Verdict.WANTED)

    def _reply(self, member: Member, position: Position, verdict: Verdict) -> None:
        latest = None if self._rounds is None else self._rounds.latest
        self._tell(member, HeartbeatReply(self.run, *position, verdict, latest))

    def _tell(self, member: Member, message: Message) -> None:
        if member.caller is not None:
            self._send(member.caller, encode(message))

    def _pass_over_backlog(self, now: float) -> None:
        """Stop serving members whose frames the others skipped, unless they are the majority."""
        offers = [m for m in self.members.values() if m.offer is not None]
        reach = self.averager.closed[0] + _LONGEST_JUMP
        overdue = [
            m
            for m in offers
            if now - m.entered > self.config.frame_timeout or (m.stray and m.position[0] > reach)
        ]
        for frame in sorted({member.position[0] for member in overdue}):
            ahead = [m for m in offers if m.position[0] == frame]
            shared = max(member.frame_before for member in ahead)
            behind = [m for m in self.members.values() if self._lags(m, shared, frame, now)]
            if not 0 < len(behind) <= len(ahead):
                continue
            if self._is_stray(frame, len(ahead), now):
                for member in ahead:
                    self._turn_away(member)
                    member.stray = True
            else:
                for member in behind:
                    self._turn_away(member)
                    member.out_of = frame
            self._retarget(now)
            return

    def _lags(self, member: Member, shared: int, frame: int, now: float) -> bool:
        """Whether it holds `frame` up with an earlier one, other than the one just `shared`."""
        if member.position == (0, 0) or not self.is_alive(member, now):
            return False
        return (
            self.averager.closed[0] <= member.position[0] < frame and member.position[0] != shared
        )

    def _retarget(self, now: float) -> None:
        pending = [m.offer.position for m in self.members.values() if m.offer is not None]
        self._target, self._opened = min(pending, default=None), now
        if self._rounds is not None:
            self._rounds.next_exchange()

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
            if offers and self._is_stray(target[0], len(offers), now):
                for number in offers:
                    self._turn_away(self.members[number])
            elif offers:
                self._close(target, offers, now)
            self._retarget(now)
        if len(self.averager.group) < len(self.members):
            self._send_final_gammas(now)

    def _awaits(self, number: int, member: Member, target: Position, now: float) -> bool:
        if member.position > target or member.out_of == target[0]:
            return False
        if not self.is_alive(member, now):
            return False
        idle, last = member.activity == Activity.IDLE, self.averager.closed[0]
        patience = self.config.frame_timeout if idle else self.config.round_timeout
        if self._rounds is not None:
            if not member.relay and self._rounds.is_straggler(number, now):
                return False
            if idle or member.position < (target[0], 1):
                idle, patience = True, self._rounds.patience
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
            self._dropped.warn(f"{self._name} gives up frame {target[0]}: {error}", now)
            for number in offers:
                self._turn_away(self.members[number])
            return
        for number, answer in answers.items():
            member = self.members[number]
            member.offer, member.moved, member.absences = None, now, 0
            member.activity, member.stray, member.restarted = Activity.COMPUTING, False, False
            assert member.caller is not None
            self._send(member.caller, answer)
        arrivals = {number: self.members[number].offered for number in offers}
        if self._rounds is None and (setter := self._pace.add(target[1], arrivals, now)):
            slowest = self.members[setter.member]
            log.warning("%s: %s", self._name, describe(setter, slowest.site, slowest.relay))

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
            self._tell(member, group)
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
            if not self._standby:
                flags |= NODE_LOST | ALARM if member.relay else NODE_LOST
            if member.position <= target:
                expected = self._rounds is not None and member.activity == Activity.LEFT
                if not (member.absences or self._standby or expected):
                    why = self._absence_reason(member, frame, now)
                    log.warning("%s goes on without node %s: %s", self._name, member.site, why)
                if member.out_of != frame or not member.absences:
                    member.absences += 1
                member.out_of = frame
        return flags, loss

    def _absence_reason(self, member: Member, frame: int, now: float) -> str:
        if member.activity == Activity.LEFT:
            return "it has left"
        if not self.is_alive(member, now):
            return f"it sent nothing to {self._address} for {self.config.peer_timeout:g} s"
        if self._rounds is not None:
            return "it is slow, or has no frame for this round"
        if member.position[0] < member.out_of == frame:
            return f"it has a backlog, and is at frame {member.position[0]} of {frame}"
        if member.activity == Activity.IDLE:
            return "it had no input within --frame-timeout"
        limit = self.config.round_timeout
        if now - member.moved <= limit or member.activity != Activity.COMPUTING:
            return "it is catching up"
        return f"it was still computing after the --round-timeout of {limit:g} s"

    def _send_final_gammas(self, now: float) -> None:
        for member in self.members.values():
            frame = member.position[0]
            if member.activity == Activity.SITTING_OUT and self._has_ended(frame, now):
                member.activity = Activity.HELD
                self._tell(member, self.averager.final_gamma(frame))

    def _has_ended(self, frame: int, now: float) -> bool:
        return frame < self.averager.closed[0] or not any(
            (frame, 0) < member.position < (frame, END_OF_FRAME)
            and member.out_of != frame
            and self.is_alive(member, now)
            for member in self.members.values()
        )

    def _is_stray(self, frame: int, offers: int, now: float) -> bool:
        """A node with a wrong clock must not leave everyone else in the past."""
        last = self.averager.closed[0]
        if self._rounds is not None or last < 0 or frame <= last + _LONGEST_JUMP:
            return False
        live = [m for m in self.members.values() if self.is_alive(m, now)]
        return 2 * offers <= len([m for m in live if m.position[0] >= last])

    def _turn_away(self, member: Member) -> None:
        frame = member.out_of = member.position[0]
        member.offer = None
        self._tell(member, FinalGamma(self.run, frame, 0, False, None, None))

    def is_alive(self, member: Member, now: float) -> bool:
        return member.activity != Activity.LEFT and member.silence(now) <= self.config.peer_timeout
