"""The bridge: takes a plan, and hands its members' messages to that run's `Barrier`."""

from collections.abc import Mapping

import numpy as np

from cbdsbl.agents.base import DEFAULT_WAIT, Agent, log
from cbdsbl.agents.bridge.barrier import Barrier
from cbdsbl.agents.bridge.lockstep import Lockstep
from cbdsbl.agents.bridge.member import Member
from cbdsbl.agents.bridge.mode import Mode
from cbdsbl.agents.bridge.track import Track
from cbdsbl.errors import MalformedError
from cbdsbl.protocol.codec import decode, encode
from cbdsbl.protocol.machine import Caller, Peer, Phase
from cbdsbl.protocol.messages import (
    Activity,
    Assignment,
    BridgeEntry,
    Change,
    FinalGamma,
    Heartbeat,
    Message,
    Offer,
    Register,
    RegisterReply,
)
from cbdsbl.recovery.arrays import Array

MODES: dict[str, type[Mode]] = {"lockstep": Lockstep, "track": Track}


class BridgeMachine(Agent):
    def __init__(
        self,
        site: str,
        address: str,
        coordinator: str,
        incarnation: int,
        wait: float = DEFAULT_WAIT,
    ) -> None:
        super().__init__("bridge", site, coordinator, incarnation, wait)
        self.address = address
        self._barrier: Barrier | None = None
        self._saved_gamma: FinalGamma | None = None  # from before a restart

    @property
    def barrier(self) -> Barrier:
        assert self._barrier is not None, "there is no run while JOINING"
        return self._barrier

    @property
    def members(self) -> dict[int, Member]:
        return {} if self._barrier is None else self._barrier.members

    @property
    def callers(self) -> int:
        return len(self.members)

    def leave(self, now: float) -> None:
        if self._barrier is not None:
            self._barrier.leave()
        self.enter(Phase.DONE)
        if self._barrier is not None and self.config.served:
            self.register(now)  # so that no new plan counts on it

    def peers(self, now: float) -> dict[str, bool | None]:
        members = self.members.values()
        return {m.site: self.barrier.is_alive(m, now) and (bool(m.caller) or None) for m in members}

    def _describe(self, blank: Register) -> Register:
        return blank._replace(address=self.address, finished=self.done)

    def _state(self, now: float) -> dict[str, Array]:
        averager = self.barrier.averager
        final = averager.final_gamma(max(averager.closed[0], 0))
        gamma = np.frombuffer(encode(final), np.uint8)
        dropped = np.array(self.dropped.count)
        return {"address": np.array(self.address), "final_gamma": gamma, "dropped": dropped}

    def _restore(self, state: Mapping[str, Array], plan: Assignment, downtime: float) -> bool:
        final = decode(state["final_gamma"].tobytes())
        self._saved_gamma = final if isinstance(final, FinalGamma) and final.values else None
        self.address, self.dropped.count = state["address"].item(), state["dropped"].item()
        return True

    def _assign(self, assignment: Assignment, now: float) -> None:
        if assignment.run == self.run:
            return
        if any(entry.member >= assignment.run_config.nodes for entry in assignment.members):
            raise MalformedError("a member's number is beyond the number of nodes")
        self._join(assignment)
        own = BridgeEntry(self.site, self.address, any(e.standby for e in assignment.bridges))
        self._barrier = Barrier(
            assignment,
            own,
            MODES[self.config.mode],
            self.incarnation,
            self._post,
            self.dropped,
            now,
        )
        saved, self._saved_gamma = self._saved_gamma, None
        if saved is not None and saved.run == self.run:
            self._barrier.recall(saved, now)

    def _post(self, caller: Caller, data: bytes) -> None:
        self.outbox.append((caller, data))

    def _on_register_reply(self, reply: RegisterReply, now: float) -> None:
        if reply.dismissed:
            self.leave(now)

    def _on_peer_message(self, peer: Peer, message: Message, now: float) -> None:
        if not isinstance(message, (Offer, Heartbeat, Change)) or not isinstance(peer, Caller):
            raise MalformedError(f"a node sends no {type(message).__name__} to a bridge")
        if self.config.served and message.run != self.run:
            return  # one of the two has the new plan first
        member = self.members.get(message.member)
        if message.run != self.run or member is None:
            raise MalformedError("it is not a member of this bridge in this run")
        if peer.site is not None and peer.site != member.site:
            raise MalformedError(f"its key is not that of node {member.site}")
        if isinstance(message, Offer):
            self.barrier.on_offer(member, peer, message, now)
        elif isinstance(message, Heartbeat):
            self.barrier.on_heartbeat(member, peer, message, now)
        else:
            self.barrier.mode.on_change(member, message, now)

    def _on_tick(self, now: float) -> None:
        self.barrier.tick(now)
        members = self.members.values()
        all_left = all(member.activity == Activity.LEFT for member in members)
        quiet = min((member.silence(now) for member in members), default=now)
        patience = self.linger if all_left else max(self.linger, self.wait)
        if not self.config.served and min(quiet, self.coordinator_silence(now)) > patience:
            log.warning("%s ends: its nodes and the coordinator are gone", self.name)
            self.enter(Phase.DONE)
