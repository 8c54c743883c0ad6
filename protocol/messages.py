"""The messages. docs/protocol.md gives their meaning and their bytes.

A field's annotation is also its validation: the codec reads the bounds from it.
"""

from enum import IntEnum
from typing import Annotated, Literal, NamedTuple

from cbdsbl.errors import MalformedError
from cbdsbl.protocol.limits import (
    END_OF_FRAME,
    LAST_FRAME,
    LONGEST_PAUSE,
    MAX_N,
    MAX_RESULT_BYTES,
    MAX_SITES,
    SUMMARY_BINS,
)

VERSION = 1

Token = Annotated[int, 0, 2**32 - 1]
Index = Annotated[int, 0, MAX_SITES]
Frame = Annotated[int, 0, LAST_FRAME]
Exchange = Annotated[int, 0, END_OF_FRAME]
Count = Annotated[int, 0, 2**63 - 1]
Flags = Annotated[int, 0, 127]
Positive = Annotated[float, 1e-300, 1e12]
Seconds = Annotated[float, 0, 1e12]
Pause = Annotated[int, 0, LONGEST_PAUSE]  # whole seconds: one byte, where a float takes nine
Offset = Annotated[int, 0, MAX_RESULT_BYTES]
Coordinate = Annotated[float, -1e12, 1e12]  # metres, or degrees
Position = tuple[int, int]  # frame, exchange

# Flags spread one hop an exchange. All but MOVED_ON are passed on by those who hear them.
UNSETTLED = 1  # some node's γ was still moving at the last checkpoint
NODE_LOST = 2
BRIDGE_LOST = 4
ALARM = 8  # standby bridges are needed for the rest of this frame
MOVED_ON = 16  # a member of this bridge has just finished the frame
OWN_LEVELS = 32  # some node offers evidence and no γ, and all are to do so
TROUBLE = NODE_LOST | BRIDGE_LOST | ALARM


class Activity(IntEnum):
    IDLE = 0  # waiting for input
    COMPUTING = 1
    WAITING = 2  # for this bridge's answer
    HELD = 3  # by another bridge
    SITTING_OUT = 4  # of this frame, at this bridge
    LEFT = 5


class Verdict(IntEnum):
    CARRY_ON = 0
    WANTED = 1  # the bridge lacks this node's offer
    OUT = 2  # the bridge has gone on without this node, for this frame
    LEAVING = 3


class Roster(NamedTuple):
    """Nodes heard from since the latest loss. Travels only in frames that have trouble."""

    epoch: Exchange
    bits: bytes


class MaskInfo(NamedTuple):
    """What an offer carries in a masked run."""

    group: Token | None  # the number of the last that this node joined
    vote: Token  # masked; the sum is zero unless a node is unsettled
    key: bytes | None = None


class Offer(NamedTuple):
    """Node to bridge: an offer."""

    run: Token
    member: Index
    frame: Frame
    exchange: Exchange
    flags: Flags
    values: bytes
    roster: Roster | None = None
    mask: MaskInfo | None = None
    ballot: bytes | None = None  # the greatest that the node has seen in this frame


class Average(NamedTuple):
    """Bridge to node: the mean of the offers."""

    run: Token
    frame: Frame
    exchange: Exchange
    flags: Flags
    values: bytes
    active: bytes | None = None  # bitmap of the indices in `values`, unless they are as before
    roster: Roster | None = None
    ballot: bytes | None = None  # the greatest of the offers'
    narrow: bool | None = None  # in a first exchange: later offers may have a byte a value


class Heartbeat(NamedTuple):
    """Node to bridge: I am alive, and here."""

    run: Token
    member: Index
    incarnation: Token
    frame: Frame
    exchange: Exchange
    activity: Annotated[int, 0, max(Activity)]
    next_in: Pause | None = None  # in track mode: until the next one, at most


class HeartbeatReply(NamedTuple):
    """Bridge to node: I am alive, and this is what I need from you."""

    run: Token
    frame: Frame
    exchange: Exchange
    verdict: Annotated[int, 0, max(Verdict)]
    latest: Frame | None = None  # in track mode: the newest round that the bridge knows of


class Change(NamedTuple):
    """Node to bridge, and bridge to its other nodes, in track mode: the support has changed."""

    run: Token
    member: Index  # who saw it
    appeared: list[Annotated[int, 0, MAX_N]]
    vanished: list[Annotated[int, 0, MAX_N]]

    @staticmethod
    def of(run: int, member: int, changes: dict[int, bool]) -> "Change":
        appeared = [index for index, used in changes.items() if used]
        return Change(run, member, appeared, [i for i, used in changes.items() if not used])


def changes_in(change: Change, n: int) -> dict[int, bool]:
    """Each index, and whether it is now in use."""
    changes = dict.fromkeys(change.vanished, False) | dict.fromkeys(change.appeared, True)
    if max(changes, default=0) >= n:
        raise MalformedError(f"a change at index {max(changes)}, for n={n}")
    return changes


class FinalGamma(NamedTuple):
    """Bridge to node: the final γ of a frame that the node missed, if the bridge has it."""

    run: Token
    frame: Frame
    nodes: Index
    settled: bool
    values: bytes | None
    active: bytes | None
    ballot: bytes | None = None


class MemberKey(NamedTuple):
    member: Index
    key: bytes


class MaskGroup(NamedTuple):
    """Bridge to node: mask your offer with these nodes."""

    run: Token
    frame: Frame
    exchange: Exchange
    number: Token
    lasting: bool  # for the rest of the frame, and not just this exchange
    moved_on: bool  # a member is missing because it has finished the frame
    host: Index | None  # the node at the bridge's own site
    members: list[MemberKey] | None  # None if the node has them under this number


class Profile(NamedTuple):
    """The shape of a node's data, which is all that the coordinator is told of it."""

    n: Annotated[int, 1, MAX_N]
    rows: Annotated[int, 1, MAX_N]
    frames: Count | None  # None for a stream
    knows_noise: bool
    private: bool
    needs_masking: bool | None = None
    noise_model: Count | None = None  # the newest that the node knows
    can_track: bool | None = None
    own_levels: bool | None = None  # it knows that model
    grid: Token | None = None  # it locates talkers, on the grid with this fingerprint
    period: Positive | None = None  # seconds between its frames, if they follow the wall clock


class Traffic(NamedTuple):
    bridge: str
    sent: Count
    received: Count


class Fit(NamedTuple):
    """What a node's frames say of themselves."""

    frames: Count
    error_db: Annotated[float, -1000, 0]
    poor_frames: Count
    missing: Count


class Progress(NamedTuple):
    """A node's running totals."""

    statuses: list[tuple[str, Count]]
    events: list[str]
    fewest_nodes: Index
    unconverged: Count
    iterations: Count
    exchanges: Count
    traffic: list[Traffic]
    computing: Seconds
    waiting: Seconds
    dropped: Count
    fit: Fit | None = None
    measured: Count | None = None  # real numbers in the y of its solved frames
    rejected: Count | None = None  # inputs that it could not use


class Health(NamedTuple):
    """How an agent is doing now."""

    silent: list[str] | None  # the peers that it misses; None until it has had time to tell
    queued: Count  # frames that wait for an answer
    lag_ms: Count
    poor: bool | None  # the fit of its latest frame
    input_age_ms: Count | None = None  # of a stream's last usable frame or reading
    trouble: str | None = None  # why it cannot do its work, though it may hear its peers


class Room(NamedTuple):
    """Where an array is, and where the network hears talkers."""

    area: tuple[Coordinate, Coordinate, Coordinate, Coordinate] | None  # None for bearings
    columns: Annotated[int, 1, SUMMARY_BINS]  # of the summary's levels, along x
    microphones: list[list[Coordinate]]  # x and y
    talkers: list[list[Coordinate]]  # x and y, or a bearing


class Summary(NamedTuple):
    """A coarse picture of a node's latest γ, for the live page."""

    frame: Frame
    levels: bytes
    room: Room | None = None


class RunConfig(NamedTuple):
    """Settings that hold for every agent of a run."""

    method: str
    tol: Positive
    max_iter: Annotated[int, 1, 1_000_000]
    admm_iter: Annotated[int, 1, 1_000]
    precondition: bool
    learn_noise: bool
    rows: Positive
    n: Annotated[int, 1, MAX_N]
    nodes: Annotated[int, 1, MAX_SITES]
    rho: Positive
    relaxation: Annotated[float, 1e-3, 2]
    diameter: Annotated[int, 1, MAX_SITES]
    peer_timeout: Positive
    round_timeout: Positive
    frame_timeout: Positive
    cold_start: bool | None = None  # no frame starts from the one before
    masked: bool | None = None
    noise_model: Count | None = None  # the newest that every node knows
    tracking: bool | None = None  # track mode: nodes answer from the γ that they have
    link_budget: Positive | None = None  # bytes a second, each way on each link
    frame_rate: Positive | None = None  # at which nodes play their files
    served: bool | None = None  # the network outlives its nodes, and its plan may change
    own_levels: bool | None = None  # every node knows that model
    grid: Token | None = None  # the nodes locate talkers, on the grid with this fingerprint

    @property
    def mode(self) -> str:
        return "track" if self.tracking else "lockstep"


class Register(NamedTuple):
    """Agent to coordinator, at every heartbeat."""

    run: Token  # 0 until assigned
    revision: Count
    role: Literal["node", "bridge"]
    site: str
    incarnation: Token
    address: str | None
    profile: Profile | None
    progress: Progress | None
    finished: bool
    run_config: RunConfig | None = None  # for a coordinator that was restarted
    next_in: Pause | None = None  # until the next one, at most
    health: Health | None = None
    summary: Summary | None = None  # only if the latest RegisterReply asked for it


class BridgeEntry(NamedTuple):
    site: str
    address: str
    standby: bool
    exposes: bool | None = None  # its group is too small for masking, and the user allowed that
    key: str | None = None  # the site's public key


class MemberEntry(NamedTuple):
    site: str
    member: Index
    relay: bool  # it joins working bridges, so its loss may split the network
    key: str | None = None  # the site's public key


class Assignment(NamedTuple):
    """Coordinator to agent: its part of the plan."""

    run: Token
    revision: Count
    run_config: RunConfig
    member: Index  # a node's number
    bridges: list[BridgeEntry]  # for a node
    members: list[MemberEntry]  # for a bridge


class RegisterReply(NamedTuple):
    """Coordinator to agent, in answer to a Register or a ResultChunk that needs no Assignment."""

    started: bool
    missing: list[str]
    received: Offset  # of this node's result
    dismissed: bool  # nothing more is needed from this agent
    wants_summary: bool | None = None


class Refusal(NamedTuple):
    reason: str
    unreachable: bool


class ResultChunk(NamedTuple):
    """Node to coordinator: a piece of its result file."""

    run: Token
    site: str
    offset: Offset
    size: Offset
    data: bytes


class Query(NamedTuple):
    """Anyone to coordinator: how is the run going?"""


class AgentState(NamedTuple):
    role: Literal["node", "bridge"]
    site: str
    state: str
    frames_done: Count
    frames: Count | None
    working_with: list[str] | None = None  # a node's bridges, or a bridge's nodes
    cut_off_from: list[str] | None = None
    queued: Count | None = None
    lag_ms: Count | None = None
    poor: bool | None = None
    poor_frames: Count | None = None
    rejected: Count | None = None
    input_age_ms: Count | None = None
    trouble: str | None = None


class Overview(NamedTuple):
    started: bool
    agents: list[AgentState]


Message = (
    Offer | Average | Heartbeat | HeartbeatReply | FinalGamma
    | Register | Assignment | RegisterReply | Refusal | ResultChunk | Query | Overview
    | MaskGroup | Change
)  # fmt: skip

# Each kind's number on the wire. A released number never changes, and is never used again.
KINDS: dict[int, type[Message]] = {
    0: Offer, 1: Average, 2: Heartbeat, 3: HeartbeatReply, 4: FinalGamma, 5: Register,
    6: Assignment, 7: RegisterReply, 8: Refusal, 9: ResultChunk, 10: Query, 11: Overview,
    12: MaskGroup, 13: Change,
}  # fmt: skip

# Inner records that have grown. Their newer fields are left off when None; the older never are.
FIRST_RELEASE_FIELDS = {
    Profile: 6, Progress: 10, RunConfig: 17, BridgeEntry: 4, MemberEntry: 3, AgentState: 5,
    Health: 4,
}  # fmt: skip
