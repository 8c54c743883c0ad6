"""Lockstep at a node: it solves every frame with its bridges, one after another."""

from cbdsbl.agents.node.connections import Connections
from cbdsbl.agents.node.feed import Estimate
from cbdsbl.agents.node.frame import Frame
from cbdsbl.agents.node.mode import Mode
from cbdsbl.recovery.arrays import Array


class Lockstep(Mode):
    def advance(self, now: float) -> None:
        if self.connections.frame is not None:
            self.step(self.connections.frame, now)
        elif (arrived := self.node.next_frame(now)) is not None:
            if arrived[0] < self.connections.idle_at[0]:
                self.connections.start_over(now)
            self.begin(*arrived, now)

    def answer(self, frame: Frame, solved: Estimate, now: float) -> Estimate:
        if frame.solver.membership.epoch:  # someone may be waiting to learn that the frame is over
            self.connections.send_heartbeats(now)
        return solved

    def unanswered(self) -> tuple[int, Array] | None:
        frame = self.connections.frame
        return None if frame is None else (frame.number, frame.y)

    def switch(self, connections: Connections, now: float) -> tuple[int, Array] | None:
        unanswered, connections.idle_at = self.unanswered(), self.connections.idle_at
        self.connections = connections
        return unanswered
