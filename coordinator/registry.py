"""Who has registered. An id has one holder, and passes on only when that one falls silent."""

from dataclasses import dataclass, field
from enum import Enum, auto

from cbdsbl.protocol.machine import REGISTER_EVERY, Caller
from cbdsbl.protocol.messages import Register

Key = tuple[str, str]  # role and site

_VACANT_AFTER = 4 * REGISTER_EVERY
_DUPLICATE_AFTER = 6 * REGISTER_EVERY
_MOST_RIVALS = 8


def patience(peer_timeout: float) -> float:
    """Seconds of silence after which the coordinator takes an agent as lost."""
    return max(peer_timeout, 10 * REGISTER_EVERY)


class Claim(Enum):
    HOLDER = auto()
    PENDING = auto()  # a restart or a duplicate: it is too early to tell
    DUPLICATE = auto()


@dataclass
class Entry:
    caller: Caller
    latest: Register
    heard: float
    upload: bytearray = field(default_factory=bytearray)
    collected: bool = False
    rivals: dict[int, tuple[Caller, float]] = field(default_factory=dict)  # by incarnation

    def silence(self, now: float) -> float:
        """Seconds past the pause that it announced."""
        return now - self.heard - (self.latest.next_in or 0)

    @property
    def frames_done(self) -> int:
        progress = self.latest.progress
        return sum(count for _, count in progress.statuses) if progress else 0

    @property
    def settled(self) -> bool:
        """The node has finished, and has handed over all that it will."""
        profile = self.latest.profile
        return self.latest.finished and (
            self.collected or (profile is not None and profile.private)
        )


class Registry(dict[Key, Entry]):
    def nodes(self) -> dict[str, Entry]:
        return {site: entry for (role, site), entry in self.items() if role == "node"}

    def claim(self, caller: Caller, message: Register, now: float) -> Claim:
        key = message.role, message.site
        entry = self.get(key)
        if entry is not None and entry.latest.incarnation == message.incarnation:
            if message.finished or not entry.latest.finished:  # else it is a stale message
                entry.latest = message
            entry.caller, entry.heard = caller, now
        elif entry is None or _is_vacant(entry, message, now) or _has_quit(entry, message):
            self[key] = Entry(caller, message, now)
        else:
            if len(entry.rivals) >= _MOST_RIVALS and message.incarnation not in entry.rivals:
                del entry.rivals[next(iter(entry.rivals))]
            _, since = entry.rivals.setdefault(message.incarnation, (caller, now))
            return Claim.DUPLICATE if now - since > _DUPLICATE_AFTER else Claim.PENDING
        return Claim.HOLDER


def _is_vacant(entry: Entry, newcomer: Register, now: float) -> bool:
    """A holder in a pause is asked to speak from when the newcomer is first seen."""
    _, asked = entry.rivals.get(newcomer.incarnation, (None, now))
    return max(entry.silence(now), now - max(asked, entry.heard)) > _VACANT_AFTER


def _has_quit(entry: Entry, newcomer: Register) -> bool:
    """The holder was stopped before its work was done, and a new process wants to go on."""
    profile, progress = entry.latest.profile, entry.latest.progress
    if not entry.settled or newcomer.run or profile is None or progress is None:
        return False
    return entry.frames_done != profile.frames
