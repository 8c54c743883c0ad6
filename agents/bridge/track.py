"""Track mode at a bridge: it announces rounds, passes changes on, and leaves slow nodes out."""

from collections import defaultdict

from cbdsbl.agents.bridge.barrier import Barrier
from cbdsbl.agents.bridge.member import Member
from cbdsbl.agents.bridge.mode import Mode
from cbdsbl.protocol.limits import END_OF_FRAME
from cbdsbl.protocol.messages import Activity, Change, Position, Verdict, changes_in


class Track(Mode):
    def __init__(self, barrier: Barrier, now: float) -> None:
        super().__init__(barrier, now)
        self._patience = self.config.frame_timeout / 2  # leaves time for the round itself
        self._changes: dict[int, bool] = {}  # since the latest round
        self._began = 0.0
        self._majority_at: float | None = None  # when most had offered, in the open exchange
        self._delays: defaultdict[int, float] = defaultdict(float)  # by member, in this round

    def patience(self, number: int, target: Position, now: float) -> tuple[float, bool] | None:
        member = self.barrier.members[number]
        if not member.relay and self._is_straggler(number, now):
            return None
        idle = member.activity == Activity.IDLE or member.position < (target[0], 1)
        return self._patience if idle else self.config.round_timeout, idle

    def absence(self, member: Member, frame: int, now: float) -> str | None:
        has_left = member.activity == Activity.LEFT
        return None if has_left else "it is slow, or has no frame for this round"

    def on_offer(self, number: int, exchange: int, now: float) -> None:
        self._changes.clear()  # the round's answer may undo them
        members = self.barrier.members.values()
        if self._majority_at is not None:
            self._delays[number] += now - self._majority_at
        elif 2 * sum(member.offer is not None for member in members) > len(members):
            self._majority_at = now

    def on_change(self, sender: Member, change: Change, now: float) -> None:
        """Pass on the part that no member has told before."""
        if self.config.masked:
            super().on_change(sender, change, now)
        told = changes_in(change, self.config.n)
        if news := {i: used for i, used in told.items() if self._changes.get(i) != used}:
            self._changes.update(news)
            for member in self.barrier.alive(now):
                if member is not sender:
                    self.barrier.tell(member, Change.of(change.run, change.member, news))

    def on_recall(self, frame: int, now: float) -> None:
        """Rounds, unlike frames, are never numbered anew."""
        self.barrier.averager.closed = frame, END_OF_FRAME
        self._begins(frame, now)

    def on_position(self, member: Member, now: float) -> None:
        number, exchange = member.position
        if exchange and self._begins(number, now) and not self.barrier.standby:
            for other in self.barrier.alive(now):
                if other is not member:
                    self.barrier.reply(other, other.position, Verdict.CARRY_ON)

    def on_retarget(self) -> None:
        self._majority_at = None

    def _begins(self, number: int, now: float) -> bool:
        """Whether this round is news."""
        if self.latest_round is not None and number <= self.latest_round:
            return False
        self.latest_round, self._began = number, now
        self._changes.clear()
        self._delays.clear()
        return True

    def _is_straggler(self, number: int, now: float) -> bool:
        """Whether most of a long round has gone in waiting for it."""
        if self._majority_at is None:
            return False
        delay = self._delays[number] + now - self._majority_at
        return delay > max(self._patience, (now - self._began) / 2)
