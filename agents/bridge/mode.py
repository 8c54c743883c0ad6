"""What a bridge's mode decides: whom the barrier waits for, and for how long."""
# ruff: noqa: B027  (a mode need not act on every event)

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

from cbdsbl.agents.bridge.averager import Offers
from cbdsbl.agents.bridge.member import Member
from cbdsbl.errors import MalformedError
from cbdsbl.protocol.messages import Change, Position

if TYPE_CHECKING:
    from cbdsbl.agents.bridge.barrier import Barrier


class Mode(ABC):
    """The barrier tells it of each event, and asks it each question on which the modes differ."""

    latest_round: int | None = None  # named in every reply to a member

    def __init__(self, barrier: "Barrier", now: float) -> None:
        self.barrier, self.config = barrier, barrier.config

    @abstractmethod
    def patience(self, number: int, target: Position, now: float) -> tuple[float, bool] | None:
        """Seconds to wait for a member, and whether that is for its input. None for no wait."""

    @abstractmethod
    def absence(self, member: Member, frame: int, now: float) -> str | None:
        """Why an exchange closes without this member, unless that is not worth a warning."""

    @abstractmethod
    def on_offer(self, number: int, exchange: int, now: float) -> None: ...

    def is_stray(self, frame: int, offers: int, now: float) -> bool:
        """Whether to turn away this many offers for this frame."""
        return False

    def on_change(self, sender: Member, change: Change, now: float) -> None:
        raise MalformedError("a change, in a run that is masked or in lockstep")

    def on_recall(self, frame: int, now: float) -> None:
        """The bridge has this frame's γ from before a restart."""

    def on_restart(self, incarnation: int, now: float) -> None:
        """A member was restarted."""

    def on_position(self, member: Member, now: float) -> None:
        """A member has said where it is."""

    def on_close(self, target: Position, offers: Offers, now: float) -> None:
        """These offers have been averaged."""

    def on_retarget(self) -> None:
        """The barrier has moved to another exchange."""

    def tick(self, now: float) -> None:
        """Time has passed."""
