"""Finds a member whose frame numbers stay apart from the others', as a wrong clock's do."""

from collections.abc import Mapping, Set
from dataclasses import dataclass

from cbdsbl.agents.base import log
from cbdsbl.agents.bridge.member import Member
from cbdsbl.errors import counted, listed
from cbdsbl.protocol.messages import Activity

_FRAMES = 3  # for which the distance must hold; a backlog would shrink in that time
_LEAST = 0.75  # frames, on average
_REPEAT_AFTER = 3600.0
_REMEDY = (
    "If frames are numbered by time, set its sensor's clock, and check --time-zone and --window. "
    "Or use --mode track, which needs no common clock"
)


@dataclass(slots=True)
class _Apart:
    since: float
    own: int  # its frame then
    usual: int  # and that of most members
    gap: float = 0.0  # summed over time


class ClockWatch:
    """For lockstep, where frames with different numbers are never solved together."""

    def __init__(self, name: str, members: Mapping[int, Member], now: float) -> None:
        self._name, self._members, self._now = name, members, now
        self._apart: dict[int, _Apart] = {}
        self._said: dict[str, float] = {}  # when, by site

    def tick(self, group: Set[int], patience: float, now: float) -> None:
        """`group` took part in the latest exchange. A member is gone after `patience` seconds."""
        passed, self._now = now - self._now, now
        if len(group) >= len(self._members):
            self._apart.clear()
            return
        frames = {
            number: member.position[0]
            for number, member in self._members.items()
            if _has_begun(member) and member.activity != Activity.LEFT
            if member.silence(now) <= patience
        }
        usual = sorted(frames.values())[(len(frames) - 1) // 2] if frames else 0
        outside = frames.keys() - (group if 2 * len(group) > len(frames) else set())
        self._apart = {n: self._apart.get(n) or _Apart(now, frames[n], usual) for n in outside}
        for number, apart in list(self._apart.items()):
            apart.gap += (frames[number] - usual) * min(passed, now - apart.since)
            moves = frames[number] - apart.own, usual - apart.usual
            if min(moves) >= _FRAMES and now > apart.since:
                gap = apart.gap / (now - apart.since)
                if abs(moves[0] - moves[1]) <= 1 and abs(gap) >= _LEAST:
                    self._say([self._members[number]], round(gap), now, "about ")
                del self._apart[number]

    def on_leaving(self, member: Member, now: float) -> None:
        """Files are not read at a clock's pace: one side ends while the other waits to begin."""
        last = member.position[0]
        begun = [each for each in self._members.values() if _has_begun(each)]
        ended = [each for each in begun if each.activity == Activity.LEFT]
        waiting = [each for each in begun if each.frame_before < 0 and each.position[0] > last + 1]
        if waiting and member.frame_before >= 0 and len(ended) + len(waiting) == len(begun):
            few, sign = (ended, -1) if len(ended) < len(waiting) else (waiting, 1)
            self._say(few, sign * (waiting[0].position[0] - last), now, "over ")

    def _say(self, members: list[Member], gap: int, now: float, how: str) -> None:
        sites = listed([each.site for each in members])
        if now >= self._said.get(sites, -_REPEAT_AFTER) + _REPEAT_AFTER:
            self._said[sites] = now
            log.warning(
                "%s: node %s is %s%s %s the others, and shares none with them. %s",
                self._name, sites, how, counted(abs(gap), "frame"),
                "ahead of" if gap > 0 else "behind", _REMEDY,
            )  # fmt: skip


def _has_begun(member: Member) -> bool:
    return member.position != (0, 0)
