"""Lockstep at a bridge: frames with the same number are solved together, in order.

A backlog is passed over once it has held the others up for the frame timeout.
"""

from cbdsbl.agents.bridge.averager import Offers
from cbdsbl.agents.bridge.barrier import Barrier
from cbdsbl.agents.bridge.clocks import ClockWatch
from cbdsbl.agents.bridge.member import Member
from cbdsbl.agents.bridge.mode import Mode
from cbdsbl.agents.bridge.pace import PaceWatch
from cbdsbl.protocol.messages import Activity, Position

_LONGEST_JUMP = 64  # frames that a minority may skip ahead, taking the bridge with it


class Lockstep(Mode):
    def __init__(self, barrier: Barrier, now: float) -> None:
        super().__init__(barrier, now)
        self._pace = PaceWatch(barrier.name, barrier.members, now)
        self._clocks = ClockWatch(barrier.name, {} if barrier.standby else barrier.members, now)

    def patience(self, number: int, target: Position, now: float) -> tuple[float, bool]:
        idle = self.barrier.members[number].activity == Activity.IDLE
        patience = self.config.frame_timeout if idle else self.config.round_timeout
        if self.config.grid is not None and target[1] == 1:
            patience += self._head_start(target, now)
        return patience, idle

    def _head_start(self, target: Position, now: float) -> float:
        """Arrays' timeouts are short, and one with a fast clock must not make the others late."""
        alive = self.barrier.alive(now)
        offered = sorted(m.offered for m in alive if m.offer and m.offer.position == target)
        half = (len(alive) + 1) // 2
        reached = offered[half - 1] if len(offered) >= half > 0 else now
        return min(reached - min(offered, default=now), self.config.peer_timeout)

    def absence(self, member: Member, frame: int, now: float) -> str:
        if member.activity == Activity.LEFT:
            return "it has left"
        if member.position[0] < member.out_of == frame:
            return f"it has a backlog, and is at frame {member.position[0]} of {frame}"
        if member.activity == Activity.IDLE:
            return "it had no input within --frame-timeout"
        limit = self.config.round_timeout
        if now - member.moved <= limit or member.activity != Activity.COMPUTING:
            return "it is catching up"
        return f"it was still computing after the --round-timeout of {limit:g} s"

    def is_stray(self, frame: int, offers: int, now: float) -> bool:
        """A node with a wrong clock must not leave everyone else in the past."""
        last = self.barrier.averager.closed[0]
        if last < 0 or frame <= last + _LONGEST_JUMP:
            return False
        return 2 * offers <= len([m for m in self.barrier.alive(now) if m.position[0] >= last])

    def on_offer(self, number: int, exchange: int, now: float) -> None:
        if exchange == 1:
            self._pass_over_backlog(now)

    def on_restart(self, incarnation: int, now: float) -> None:
        """Restarted nodes may number their frames from the start again."""
        if self.config.served and all(member.restarted for member in self.barrier.alive(now)):
            self.barrier.forget_frames(incarnation)

    def on_position(self, member: Member, now: float) -> None:
        if member.activity == Activity.LEFT:
            self._clocks.on_leaving(member, now)

    def on_close(self, target: Position, offers: Offers, now: float) -> None:
        self._pace.add(target[1], offers, now)

    def tick(self, now: float) -> None:
        self._pass_over_backlog(now)
        self._clocks.tick(self.barrier.averager.group, self.config.peer_timeout, now)

    def _pass_over_backlog(self, now: float) -> None:
        """Stop serving members whose frames the others skipped, unless they are the majority."""
        barrier = self.barrier
        offers = [m for m in barrier.members.values() if m.offer is not None]
        reach = barrier.averager.closed[0] + _LONGEST_JUMP
        overdue = [
            m
            for m in offers
            if now - m.entered > self.config.frame_timeout or (m.stray and m.position[0] > reach)
        ]
        for frame in sorted({member.position[0] for member in overdue}):
            ahead = [m for m in offers if m.position[0] == frame]
            shared = max(member.frame_before for member in ahead)
            behind = [m for m in barrier.alive(now) if self._lags(m, shared, frame)]
            if not 0 < len(behind) <= len(ahead):
                continue
            if self.is_stray(frame, len(ahead), now):
                for member in ahead:
                    barrier.turn_away(member)
                    member.stray = True
            else:
                for member in behind:
                    barrier.turn_away(member)
                    member.out_of = frame
            barrier.retarget(now)
            return

    def _lags(self, member: Member, shared: int, frame: int) -> bool:
        """Whether it holds `frame` up with an earlier one, other than the one just `shared`."""
        own, last = member.position[0], self.barrier.averager.closed[0]
        return member.position != (0, 0) and last <= own < frame and own != shared
